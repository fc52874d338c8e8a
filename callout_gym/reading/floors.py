"""Giving a floor to the auctions without bids, where a log records floors only beside bids.

Left at 0, such a floor would tell a policy that nobody is going to bid. The remedy is the last
observation carried forward, within the auction's segment and ad unit.
"""

import numpy as np
import pandas as pd

from callout_gym.core import Bools, Floats, Ints
from callout_gym.reading.auctions import renumbered
from callout_gym.reading.leakage import ENOUGH
from callout_gym.reading.sorting.runs import SortedBatches
from callout_gym.reading.strata import BLANK, POSITIVE, ZERO, Strata, floor_kinds


class FloorCarrier:
    """Decides from a log's counts which floors to carry over, and carries them.

    Attributes:
        n_carried: How many auctions get a floor that is carried over.
        is_exact: Whether the floor is constant wherever it is carried, so that it is surely right.
        lowest: The lowest reserve of the finished log.
        highest: The highest.
    """

    def __init__(self, strata: Strata) -> None:
        segments, units = strata.columns()
        n_strata = len(units)
        # Strata that differ only in an ignored ad unit get the same number.
        self._strata = np.zeros(n_strata, np.int64)
        for column in (*segments.values(), units):
            self._strata[:] = renumbered(self._strata * (column.max() + 2) + column)
        self._lacks = np.zeros((n_strata, 3), bool)  # [strata, floor]: whether it stands for none
        self._first = np.zeros(n_strata)  # the floor before the stratum's first bid
        highest = np.zeros(n_strata)
        levels = ((np.zeros(n_strata, np.int64), 1), (units + 1, 1), (self._strata, ENOUGH))
        for groups, minimum in levels:  # the whole log, an ad unit, a stratum
            counts = np.zeros((groups.max() + 1, 2, 3), np.int64)
            np.add.at(counts, groups, strata.counts)
            counts = counts[groups]
            with_zeros = _lacks_only_without_bids(counts, [BLANK, ZERO], ENOUGH)
            self._lacks[:, ZERO] |= with_zeros
            self._lacks[:, BLANK] |= with_zeros | _lacks_only_without_bids(counts, [BLANK], minimum)
            self._lacks[:, BLANK] |= _is_blank_only_without_bids(counts, minimum)
            has_bids = counts[:, 1].any(axis=1)
            self._first[has_bids] = _by_group(np.fmin, strata.lowest, groups)[has_bids]
            highest[has_bids] = _by_group(np.fmax, strata.highest, groups)[has_bids]
        self._lacks[self._first == 0] = False

        # Where a log states 0 without a bid too, its blanks stand for the other floors.
        self._skips_zeros = bool((strata.counts[:, 0, ZERO] * ~self._lacks[:, ZERO]).any())
        carried = strata.counts[:, 0] * self._lacks
        has_zeros = strata.counts[:, 1, : ZERO + 1 - self._skips_zeros].any(axis=1)
        self.n_carried = int(carried.sum())
        self.is_exact = not (carried.any(axis=1) & ((self._first < highest) | has_zeros)).any()
        has_none = strata.counts[..., :POSITIVE].sum() > self.n_carried
        self.lowest = 0.0 if has_none else float(np.nanmin(strata.lowest))
        self.highest = float(np.fmax.reduce(strata.highest, initial=0))

    def start(self) -> Floats:
        """The state that `reserves` takes for the first block."""
        latest = np.zeros(len(self._first))
        latest[self._strata] = self._first
        return latest

    def reserves(self, auctions: SortedBatches, latest: Floats) -> Floats:
        """The reserves of the next auctions in time. `latest` is updated for those after them."""
        floors, strata, has_bid = (auctions.shared[k] for k in ("reserve", "stratum", "has_bid"))
        reserves: Floats = np.nan_to_num(floors)
        if not self.n_carried:
            return reserves
        keys = self._strata[strata]
        is_observed = has_bid & ~(self._skips_zeros & (floors == 0))
        observed = pd.Series(np.where(is_observed, reserves, np.nan))
        carried = observed.groupby(keys).ffill().to_numpy()
        carried = np.where(np.isnan(carried), latest[keys], carried)
        last = observed.groupby(keys).last().dropna()
        latest[last.index] = last
        return np.where(~has_bid & self._lacks[strata, floor_kinds(floors)], carried, reserves)


def _lacks_only_without_bids(counts: Ints, kinds: list[int], minimum: int) -> Bools:
    """Whether 90% of the auctions without bids have such a floor, and most others a real one."""
    without = counts[:, 0]
    with_bids = counts[:, 1]
    lacking = without[:, kinds].sum(axis=1)
    found: Bools = (lacking >= np.maximum(0.9 * without.sum(axis=1), minimum)) & (
        with_bids[:, POSITIVE] >= np.maximum(0.5 * with_bids.sum(axis=1), minimum)
    )
    return found


def _is_blank_only_without_bids(counts: Ints, minimum: int) -> Bools:
    """Whether every auction with a bid states a floor, and others do not, beyond chance."""
    without = counts[:, 0]
    with_bids = counts[:, 1]
    cases = np.minimum(without[:, BLANK], with_bids[:, POSITIVE])
    found: Bools = (with_bids[:, BLANK] == 0) & (
        cases >= np.where(without[:, POSITIVE], ENOUGH, minimum)
    )
    return found


def _by_group(how: np.ufunc, values: Floats, groups: Ints) -> Floats:
    """For each value, the extreme of its group, or 0 if the group has none."""
    extremes = np.full(groups.max() + 1, np.nan)
    how.at(extremes, groups, values)
    return np.nan_to_num(extremes[groups])
