"""`summary.json`: as reports read it, and what every file of format 1 must hold."""

from collections.abc import Mapping
from typing import Annotated, Any, NotRequired, TypedDict

from msgspec import Meta

Row = Mapping[str, Any]  # reports compose its keys, as in `name + "_low"`


class Intervals(TypedDict):
    """What the intervals rest on: so many `samples`, whose `unit` is "seeds" or "blocks"."""

    level: float
    unit: str
    samples: int


class _Facts(TypedDict):
    format_version: int
    callout_gym_version: str | None
    command: str | None  # that repeats the run
    intervals: Intervals
    warnings: list[str]
    policies: dict[str, str | None]  # from each label to its built-in name
    policy_arguments: dict[str, str | None]  # from each label to the text that it was given as
    filling: Row | None  # how much rests on imputed bids
    period_ends: list[int]


class Summary(_Facts):
    """`Results.summary`. The tables are described under the properties of `Results`."""

    settings: Row
    failures: list[Row]
    reference: Row  # today's calls
    verdicts: list[Row]
    scores: list[Row]
    savings: list[Row]
    long_term: list[Row]
    losers: list[Row]
    yardsticks: list[Row]
    timeline: list[Row]
    bidder_effects: list[Row]
    scenarios: NotRequired[list[Row]]  # if bidders react, on a log


class _Cell(TypedDict):
    policy: str
    share: float


class _Verdict(_Cell):
    verdict: str
    reason: str
    calls: float
    revenue: float
    welfare: float
    calls_saved: float | None
    limit_spent: float | None
    filled_share: float | None
    participation: float | None
    revenue_low: float | None
    revenue_high: float | None
    welfare_low: float | None
    welfare_high: float | None
    gain_on_rqt: float | None
    gain_on_rqt_low: float | None
    gain_on_rqt_high: float | None
    gain_on_gra: float | None
    gain_on_gra_low: float | None
    gain_on_gra_high: float | None
    welfare_gain: float | None
    welfare_gain_low: float | None
    welfare_gain_high: float | None
    vs_rqt: float | None
    vs_rqt_low: float | None
    vs_rqt_high: float | None
    vs_gra: float | None
    vs_gra_low: float | None
    vs_gra_high: float | None
    welfare_vs_rqt: float | None
    welfare_vs_rqt_low: float | None
    welfare_vs_rqt_high: float | None
    revenue_kept: float | None
    revenue_kept_low: float | None
    revenue_kept_high: float | None
    discounted_revenue: float | None
    discounted_revenue_low: float | None
    discounted_revenue_high: float | None
    discounted_vs_rqt: float | None
    discounted_vs_rqt_low: float | None
    discounted_vs_rqt_high: float | None


class _Market(TypedDict):
    kind: str


class _Settings(TypedDict):
    market: _Market
    n_bidders: int
    horizon: int
    auction: str
    feedback: str
    limit: str
    always_call: list[str]
    shares: list[float]
    seeds: list[int]
    window: Any
    bidder_quota: Any
    slot_quota: Any
    total_quota: Any
    retention: Any
    half_life: float | None
    cut: float | None
    cut_share: float | None
    discount: float | None


class _Failure(TypedDict):
    policy: str
    error: str


class _Reference(_Cell):
    calls: float | None
    revenue: float | None
    revenue_low: float | None
    revenue_high: float | None


class _Score(TypedDict):
    policy: str
    score: float
    score_low: float | None
    score_high: float | None
    vs_rqt: float | None
    vs_rqt_low: float | None
    vs_rqt_high: float | None


class _Saving(TypedDict):
    policy: str
    target: float | None
    share: float | None
    calls_saved: float | None
    revenue_kept: float | None
    revenue_kept_low: float | None
    revenue_kept_high: float | None


class _Game(TypedDict):
    keeps_bidders: list[str]
    reading: str
    share: float | None
    outside_option: float | None
    min_discount: float | None


class _Losers(_Cell):
    against: str
    bidders: list[str]
    seed: float | None
    mean_count: float | None


class _Reached(TypedDict):
    policy: str
    reached: float | None
    reached_low: float | None
    reached_high: float | None
    gap_closed: float | None
    gap_closed_low: float | None
    gap_closed_high: float | None


class _Yardstick(TypedDict):
    yardstick: str
    policies: list[_Reached]
    share: float | None
    revenue: float | None
    revenue_low: float | None
    revenue_high: float | None
    vs_rqt: float | None
    vs_rqt_low: float | None
    vs_rqt_high: float | None


class _Timeline(_Cell):
    revenue_per_slot: list[float]
    participation: list[Any] | None


class _BidderEffects(_Cell):
    percentiles: Annotated[list[float], Meta(min_length=21, max_length=21)]


class _Scenario(_Cell):
    bidding: str
    revenue_kept: float | None
    calibration_error: float | None


class StoredSummary(_Facts):
    """A `Summary` with the columns that its rows have had in every release."""

    settings: _Settings
    failures: list[_Failure]
    reference: _Reference
    verdicts: list[_Verdict]
    scores: list[_Score]
    savings: list[_Saving]
    long_term: list[_Game]
    losers: list[_Losers]
    yardsticks: list[_Yardstick]
    timeline: list[_Timeline]
    bidder_effects: list[_BidderEffects]
    scenarios: NotRequired[list[_Scenario]]
