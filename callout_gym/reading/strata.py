"""Counting a log's auctions by stratum: one value of each segment column, on one ad unit."""

from collections.abc import Sequence

import numpy as np

from callout_gym.core import Array, Ints
from callout_gym.io import Codes, Labels, to_numpy
from callout_gym.reading.auctions import renumbered
from callout_gym.reading.sorting.runs import SortedBatches
from callout_gym.reading.vocabulary import Vocabulary

BLANK, ZERO, POSITIVE = range(3)  # what an auction's floor is

_MAX_AD_UNITS = 100_000  # more are ids of single impressions


class Strata:
    """Enough to name the segments and to carry floors over, without holding the auctions."""

    def __init__(self, segment_roles: Sequence[str]) -> None:
        self.counts = np.zeros((0, 2, 3), np.int64)  # [strata, without or with a bid, floor]
        self.lowest = np.zeros(0)  # [strata], of the positive floors; NaN if there is none
        self.highest = np.zeros(0)
        self.sum_of_log_floors = 0.0
        self.units = Vocabulary()
        self._roles = segment_roles
        self._index: dict[tuple[int, ...], int] = {}

    def add(self, auctions: SortedBatches) -> Codes:
        """Count `auctions`, and return the stratum of each."""
        columns = [*(auctions.shared[role] for role in self._roles), self._unit_codes(auctions)]
        local = np.zeros(len(auctions), np.int32)
        for column in columns:
            local = renumbered(local * (column.max() + np.int64(2)) + column)
        examples = np.empty(local.max() + 1, np.int64)
        examples[local] = np.arange(len(local))
        keys = zip(*(column[examples].tolist() for column in columns), strict=True)
        codes = [self._index.setdefault(key, len(self._index)) for key in keys]
        strata: Codes = np.array(codes, np.int32)[local]

        added = len(self._index) - len(self.counts)
        self.counts = np.pad(self.counts, ((0, added), (0, 0), (0, 0)))
        self.lowest, self.highest = (
            np.append(known, np.full(added, np.nan)) for known in (self.lowest, self.highest)
        )
        floors = auctions.shared["reserve"]
        kinds = 6 * strata.astype(np.int64) + 3 * auctions.shared["has_bid"] + floor_kinds(floors)
        self.counts += np.bincount(kinds, minlength=self.counts.size).reshape(-1, 2, 3)
        positive = floors > 0
        np.fmin.at(self.lowest, strata[positive], floors[positive])
        np.fmax.at(self.highest, strata[positive], floors[positive])
        self.sum_of_log_floors += float(np.log(floors[positive]).sum())
        return strata

    def columns(self) -> tuple[dict[str, Ints], Ints]:
        """Each stratum's code in each segment column, and that of its ad unit. A blank is -1."""
        *segments, units = np.array(list(self._index), np.int64).T
        if len(self.units) > _MAX_AD_UNITS:
            units = np.full(len(units), -1)
        return dict(zip(self._roles, segments, strict=True)), units

    def _unit_codes(self, auctions: SortedBatches) -> Codes:
        if "ad_unit" not in auctions.texts or len(self.units) > _MAX_AD_UNITS:
            return np.full(len(auctions), -1, np.int32)
        encoded = auctions.texts["ad_unit"].dictionary_encode()
        return self.units.encode(Labels(encoded.dictionary, to_numpy(encoded.indices)))


def floor_kinds(floors: Array) -> Ints:
    """`BLANK`, `ZERO` or `POSITIVE` for each floor."""
    kinds: Ints = (floors >= 0).astype(np.int64) + (floors > 0)
    return kinds
