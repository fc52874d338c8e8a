"""What `export` returns and prints."""

from typing import TypedDict

from callout_agents.schemas.estimates import EstimateRow

EXPORT_FORMAT = 2


class DistilledSummary(TypedDict):
    """What `callout export --shaper --json` prints."""

    format_version: int
    estimates: list[EstimateRow]  # the file, under its format's name, and then the shaper
    comparisons: list[EstimateRow]  # the file against the shaper
    assumption: str | None  # why the first estimate has no figure, or else what it rests on
    filter: bool  # whether the file must run behind today's throttle
    auction: str
    auction_source: str  # "given", "log" or "shaper"
    format: str
    keys: list[str]  # the features that the file tests
    left_out: list[str]  # the shaper's other features
    cells: int
    bytes: int
    holdout: float
    share: float  # of the candidates that it calls, on the requests that it was made from
    later_auctions: int  # that it is scored on
    warnings: list[str]
