"""What `fit` returns, prints and stores as `fit.json`."""

from typing import NotRequired, TypedDict

from callout_agents.schemas.estimates import BidderRow, EstimateRow, MoneyRow, SilenceRow
from callout_agents.schemas.evaluation import Row
from callout_agents.schemas.readout import ComparisonRow
from callout_gym.logs import Duplicate

FIT_FORMAT = 2


class FeatureRow(TypedDict):
    """How much a feature matters."""

    feature: str
    of: str  # "request" or "bidder"
    calls_moved: float  # the part of the calls that change when its values are shuffled


class FitSummary(TypedDict):
    """What `callout fit --json` prints, and `fit.json` holds."""

    format_version: int
    estimates: list[EstimateRow]
    assumption: str | None  # why the first estimate has no figure, or else what it rests on
    filter: bool  # whether it only drops calls that today's throttle makes
    needs_today: bool  # whether it reads what today's throttle would call
    shaper_id: str
    auction: str
    auction_source: str  # "given" or "log"
    aim: dict[str, float]
    objective: str  # "gross" or "net"
    money: MoneyRow | None  # with terms, on a log with times
    previous: ComparisonRow | None  # against the shaper that it was refreshed from
    duplicates: list[Duplicate]
    silences: list[SilenceRow]
    price_per_call: float
    holdout: float
    floor: float
    earlier_auctions: int  # that it learned from
    later_auctions: int  # that it is scored on
    test_days: int  # the last whole days that those are, or 0 if they alternate with the others
    curve: list[EstimateRow]  # the shaper at other prices
    random: list[EstimateRow]  # dropping today's calls at random, at several rates
    features: list[FeatureRow]
    bidders: list[BidderRow]
    scenarios: NotRequired[list[Row]]  # if bidders react, where that was asked
    limits: list[str]  # of any estimate from a log
    warnings: list[str]
