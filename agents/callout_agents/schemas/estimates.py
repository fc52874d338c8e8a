"""The rows in which `fit`, `estimate` and `export` compare one policy with another."""

from typing import TypedDict

LOGGED = "logged"
ALL = "all"
# The two arms of a rollout.
TODAY = "today"
SHAPED = "shaped"


class EstimateRow(TypedDict):
    """One policy against today's calls, or against calling everyone (`all`).

    Today's calls are `logged`, except in a rollout, where they are `today`.
    """

    policy: str
    against: str
    method: str
    calls_saved: float | None
    revenue_kept: float | None  # None where the log cannot tell, or the interval is too wide
    revenue_kept_low: float | None  # the 95% interval
    revenue_kept_high: float | None
    revenue_kept_at_least: float | None  # its low end if no unknown call brings a bid


class BidderRow(TypedDict):
    """One bidder's calls and spend under a policy, as parts of those under its base."""

    bidder: str
    base_calls: float
    base_spend: float
    calls_kept: float | None
    spend_kept: float | None
    spend_kept_low: float | None
    spend_kept_high: float | None
