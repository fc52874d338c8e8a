"""Finding columns that give away an auction's outcome, and so were not known before the call."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from callout_gym.core import Array, Bools, Floats, Ints, plain
from callout_gym.reading.identifiers import why_it_identifies

ENOUGH = 20  # cases on each side, before a pattern that could be chance counts
_WORDS = ("none", "unknown", "undefined", "n/a", "na", "no_bid", "nobid")
PLACEHOLDERS = ("0", "-1", "0x0", "-", *(f(w) for w in _WORDS for f in (str, str.title, str.upper)))

_AFTER = "it is known only after the call"
_OF_THE_THROTTLE = "it comes from the throttle that a model is to replace"
_BY_ROLE = {
    **dict.fromkeys(("bid", "status", "loss_reason", "outcome", "clearing_price"), _AFTER),
    **dict.fromkeys(("call_probability", "holdout", "holdout_probability"), _OF_THE_THROTTLE),
    **dict.fromkeys(("shaped", "shaped_probability", "shaper_id"), _OF_THE_THROTTLE),
    "holdout_call_probability": _OF_THE_THROTTLE,
    "weight": _AFTER,
    "auction_id": "it differs for every auction",
    "bidder": "a model always knows the bidder",
    "timestamp": "no time comes twice, though the features hour and weekday are derived from it",
}
_ANSWERS = re.compile(
    r"(bid|bidder)?(latency|responsetime|timetorespond|rtt)(ms|millis)?|responsems"
    r"|(is|has|did)?(won|win|winner|bid|timedout)|crid|creative(id|size|width|height)?|adomain"
    r"|(clearing|winning|win|original|paid)(price|cpm|bid|bidder)|revenue|(bid)?rejectionreason"
    r"|bid(price|cpm|amount|advertiser|dealid)|cpm|(n|num)bids|bidcount|(highest|second|top)(bid|price|cpm)"
    r"|(bid|auction)?(result|outcome)|(is|was)?(served|rendered|clicked)|nbr|nobidreason|httpstatus"
    r"|metrics(adapter|addbid|requestbids).*"
)
_MISSING, _PLACEHOLDER, _VALUE = range(3)


def reason_by_name(header: str, roles: Sequence[str]) -> str | None:
    """Why a column with this name, which plays these roles, cannot be a feature; else None."""
    by_role = next((_BY_ROLE[role] for role in roles if role in _BY_ROLE), None)
    if by_role is None and _ANSWERS.fullmatch(plain(header)):
        return f"its name says that {_AFTER} (rename it if that is not so)"
    return by_role or why_it_identifies(header)


def is_filled_only_by_bids(
    n_bids: int, imputed_bids: int, n_others: int, imputed_others: int
) -> bool:
    """Whether a column has values only beside bids, more often than chance would explain."""
    if imputed_others or n_others < 2 or not imputed_bids:
        return False
    chance = (n_bids / (n_bids + n_others)) ** imputed_bids
    return bool(2 * imputed_bids >= n_bids or chance < 0.001)


@dataclass
class LeakageEvidence:
    """How a feature's values go with bids, and whether they differ within auctions."""

    reason: str | None = None  # why its name alone rules it out
    # [rows or auctions, without or with a bid, missing or placeholder or value]
    counts: Ints = field(default_factory=lambda: np.zeros((2, 2, 3), np.int64))
    lowest: Floats = field(default_factory=lambda: np.full(2, np.nan))  # [without or with a bid]
    highest: Floats = field(default_factory=lambda: np.full(2, np.nan))
    differs: bool = False  # two rows of an auction have different values
    has_gaps: bool = False  # one row of an auction has a value, and another has none

    def count(
        self, level: int, values: Floats, is_placeholder: Bools, others: Array, bids: Array
    ) -> None:
        """Add rows (`level` 0) or auctions (`level` 1).

        Each value stands for so many `others` without a bid, and so many `bids`.
        """
        is_missing = np.isnan(values)
        for side, weights in enumerate((others, bids)):
            total = np.count_nonzero if weights.dtype == bool else np.sum
            n_missing = total(weights * is_missing)
            n_placeholders = total(weights * is_placeholder)
            n_values = total(weights) - n_missing - n_placeholders
            self.counts[level, side] += (n_missing, n_placeholders, n_values)
            if level == 0:
                part = values.take(np.flatnonzero(weights))
                self.lowest[side] = np.fmin.reduce(part, initial=self.lowest[side])
                self.highest[side] = np.fmax.reduce(part, initial=self.highest[side])

    def absorb(self, other: "LeakageEvidence") -> None:
        self.counts += other.counts
        self.lowest = np.fmin(self.lowest, other.lowest)
        self.highest = np.fmax(self.highest, other.highest)
        self.differs |= other.differs
        self.has_gaps |= other.has_gaps

    @property
    def is_of_bidder(self) -> bool:
        """Whether it differs within an auction.

        An empty cell takes the value of the auction's other rows, except in a column with only
        one value, where empty means "no".
        """
        is_flag = np.fmin.reduce(self.lowest) == np.fmax.reduce(self.highest)
        return self.differs or (self.has_gaps and bool(is_flag))

    @property
    def is_empty(self) -> bool:
        return not self.counts[..., _PLACEHOLDER:].any()

    @property
    def suspicion(self) -> str | None:
        """A pattern that an outcome would show, though a very good feature might show it too."""
        others, bids = self.counts[0]
        if min(others.sum(), bids.sum()) < ENOUGH:
            return None
        if not others[_VALUE] and (bids.sum() / self.counts[0].sum()) ** bids[_VALUE] < 1e-6:
            return "is 0 or a like placeholder on every row without a bid"
        return None

    def leak(self, lacks_no_bids: bool) -> str | None:
        """Why it cannot be a feature, or None.

        Args:
            lacks_no_bids: Whether the log lacks the rows of the bidders that did not bid.
        """
        if self.reason:
            return self.reason
        for others, bids in self.counts.tolist():
            imputed_bids = sum(bids[_PLACEHOLDER:])
            imputed_others = sum(others[_PLACEHOLDER:])
            if is_filled_only_by_bids(sum(bids), imputed_bids, sum(others), imputed_others):
                return f"it is filled only where somebody bid, so {_AFTER}"
            is_large = min(sum(others), sum(bids)) >= ENOUGH and self.lowest[1] < self.highest[1]
            if is_large and not others[_VALUE] and bids[_VALUE] >= 0.99 * sum(bids):
                return f"it is 0 or a like placeholder wherever nobody bid, so {_AFTER}"
        is_constant = (self.lowest == self.highest).all() and not self.counts[0, :, _MISSING].any()
        if (
            is_constant
            and self.lowest[0] != self.lowest[1]
            and self.counts[0].sum(1).min() >= ENOUGH
        ):
            return "it tells exactly who bid (if it is a sampling weight, read it as the weight)"
        if lacks_no_bids and self.is_of_bidder:
            return (
                "it differs by bidder and the log holds only returned bids, so it is filled only "
                "where somebody bid"
            )
        return None
