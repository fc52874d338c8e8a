"""Following the level of each bidder's bids through time.

A bidder's raw bids mostly reflect the segments that it was called on. So its level `L` is the time
effect of a two-way fixed-effects model, which a Kalman filter of fixed prior variance follows:

    log bid = mean of the bidder in the segment + L + noise,   with L = 0 at first
"""

from typing import NamedTuple

import numpy as np

from callout_gym.core import Floats, Ints


class EpochBids(NamedTuple):
    """The bids of the epoch that has just ended, on some lanes."""

    counts: Floats  # [lanes, segments, n], as are the next two
    log_totals: Floats
    earlier_counts: Floats
    noise: Floats  # [lanes, n]: the variance of a log bid


class BidLevels:
    """Several filters for each bidder, whose caller may move each level between epochs.

    Args:
        shape: Lanes, filters, segments and bidders.
        spread: The standard deviation of a level before an epoch's bids are seen.
    """

    def __init__(self, shape: tuple[int, int, int, int], spread: float) -> None:
        self.levels = np.zeros((*shape[:2], shape[3]))  # [lanes, filters, n]
        self._totals = np.zeros(shape)  # of the log bids so far, less their levels
        self._variance = spread**2

    def forget(self, lanes: Ints) -> None:
        """Start these lanes afresh."""
        self.levels[lanes] = 0
        self._totals[lanes] = 0

    def correct(self, lanes: Ints, bids: EpochBids) -> Floats:
        """Move the levels towards the bids, and return their log-likelihood under each filter."""
        counts = bids.counts
        earlier = bids.earlier_counts
        # A segment's change is a difference of two means, and counts by the precision of that.
        inverse = 1 / np.maximum(counts + earlier, 1)
        evidence = (counts * earlier * inverse).sum(axis=1)[:, np.newaxis]
        levels = self.levels[lanes]
        totals = self._totals[lanes]
        surprise = (earlier * inverse * bids.log_totals).sum(axis=1)[:, np.newaxis]
        surprise = surprise - np.einsum("lsn,lfsn->lfn", counts * inverse, totals)
        surprise -= evidence * levels
        spread = self._variance * evidence + bids.noise[:, np.newaxis]
        self.levels[lanes] = levels = levels + self._variance * surprise / spread
        totals += bids.log_totals[:, np.newaxis] - counts[:, np.newaxis] * levels[:, :, np.newaxis]
        self._totals[lanes] = totals
        return np.asarray(-0.5 * surprise**2 / (np.maximum(evidence, 1e-9) * spread))
