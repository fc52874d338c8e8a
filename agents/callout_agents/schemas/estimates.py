"""The rows in which `fit`, `estimate` and `export` compare one policy with another."""

from typing import Literal, NotRequired, TypedDict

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
    # With take rates, the same for what the exchange keeps.
    net_revenue_kept: NotRequired[float | None]
    net_revenue_kept_low: NotRequired[float | None]
    net_revenue_kept_high: NotRequired[float | None]


class MoneyRow(TypedDict):
    """The first estimate in money a day, at the log's own rate. Bids are taken as CPMs."""

    currency: str | None
    log_days: float  # that the rate is from
    revenue: float  # today's
    revenue_lost: float | None  # negative for a gain
    net_revenue: float | None
    net_revenue_lost: float | None
    traffic_cost: float | None
    traffic_cost_saved: float | None


SilenceKind = Literal["outage", "budget", "left", "unclear"]


class SilenceRow(TypedDict):
    """A spell in which calls to a bidder brought no bids."""

    bidder: str
    kind: SilenceKind
    first: str | None  # in UTC
    last: str | None
    share: float  # of the auctions


class BidderRow(TypedDict):
    """One bidder's calls and spend under a policy, as parts of those under its base."""

    bidder: str
    base_calls: float
    base_spend: float
    calls_kept: float | None
    spend_kept: float | None
    spend_kept_low: float | None
    spend_kept_high: float | None
