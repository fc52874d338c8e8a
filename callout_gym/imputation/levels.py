"""An auction's level: how far its bids lie above what those bidders usually bid there."""

import numpy as np
from numpy.typing import NDArray

from callout_gym.core import Floats, Ints
from callout_gym.logs import BidLog

# Far below any real difference in level, and far above rounding error.
_TIE_BREAK = 1e-7
_MAX_SHRINKAGE = 100.0


def auction_levels(log: BidLog, slots: NDArray[np.int32], groups: Ints) -> tuple[Floats, Floats]:
    """The level of each slot, and for each row that of its slot without the row's own bid.

    A level is the shrunken mean of the log-bids' residuals from the means of their `groups`.
    A missing bid had no part in its slot's level, so a donor must have none in its own: else
    independent bidders would be filled in as though they moved together.
    """
    has_bid = log.bids > 0
    residuals = np.log(log.bids, out=np.zeros(len(slots)), where=has_bid)
    means = np.bincount(groups, residuals) / np.maximum(np.bincount(groups, has_bid), 1)
    residuals -= means[groups]
    residuals *= has_bid
    sums = np.bincount(slots, residuals, log.n_slots).astype(np.float64)
    counts = np.bincount(slots, has_bid, log.n_slots).astype(np.float64)
    weights = counts + shrinkage(residuals, sums, counts)
    # Among auctions of equal level, such as those without a bid, the nearest in time count.
    clock = np.linspace(0, _TIE_BREAK, log.n_slots)
    leave_one_out = (sums[slots] - residuals) / (weights[slots] - has_bid) + clock[slots]
    return sums / weights + clock, leave_one_out


def shrinkage(residuals: Floats, sums: Floats, counts: Floats) -> float:
    """The variance of a bid's own noise over that of the part which an auction's bids share."""
    squares = float(np.square(residuals).sum())
    pairs = float((counts * (counts - 1)).sum())
    shared = (float(np.square(sums).sum()) - squares) / max(pairs, 1)
    if shared <= 0:
        return _MAX_SHRINKAGE
    noise = squares / float(counts.sum()) - shared
    return min(max(noise / shared, 1 / _MAX_SHRINKAGE), _MAX_SHRINKAGE)
