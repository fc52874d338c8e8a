"""What `estimate` returns and prints."""

from typing import TypedDict

from callout_agents.schemas.estimates import BidderRow, EstimateRow, MoneyRow, SilenceRow

READOUT_FORMAT = 2


class ComparisonRow(EstimateRow):
    """One policy against another on the same auctions."""

    # The first one's revenue less the other's, as a part of today's, with its 95% interval.
    revenue_difference: float | None
    revenue_difference_low: float | None
    revenue_difference_high: float | None


class PeriodRow(EstimateRow):
    """An estimate on a run of auctions."""

    first: str | None  # the times of its first and last auctions, in UTC
    last: str | None
    auctions: int


class UnpacedRow(EstimateRow):
    """The log's own calls, on the auctions where quotas left the holdout a chance."""

    auctions: int


class TrafficRow(TypedDict):
    """What it takes for the interval of the revenue kept to reach a half-width of `precision`."""

    precision: float
    half_width: float  # so far
    more_auctions: int  # of the log, which may be a sample
    more_days: float | None  # at the log's own rate


class StepRow(TypedDict):
    """One step of a ramp."""

    shaper_id: str | None
    traffic: float
    auctions: int


class RolloutSummary(TypedDict):
    """What ran in a rollout."""

    steps: list[StepRow]
    shaped_auctions: int
    added_calls: float  # to bidders that today's throttle skips, as a part of its calls
    ran_as_fitted: dict[str, bool]  # for each shaper that was given, and that the log names


class EstimateSummary(TypedDict):
    """What `callout estimate --json` prints."""

    format_version: int
    estimates: list[EstimateRow]
    comparisons: list[ComparisonRow]  # each shaper or table against each other one
    periods: list[PeriodRow]  # this and the next two are of the first of `estimates`
    bidders: list[BidderRow]
    traffic: TrafficRow | None
    money: MoneyRow | None  # with terms, on a log with times
    silences: list[SilenceRow]
    unpaced: UnpacedRow | None  # only where pacing cost the whole log its interval
    assumption: str | None  # why the first estimate has no figure, or else what it rests on
    filters: list[str]  # the policies that are scored behind today's throttle
    rollout: RolloutSummary | None
    auction: str
    auction_source: str  # "given", "log" or "shaper"
    auctions: int
    holdout_auctions: int
    warnings: list[str]
