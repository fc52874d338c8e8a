"""Splitting a log into auctions to learn from and auctions to score on, each with all its hours."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from callout_gym import BidLog
from callout_gym.core.arrays import Ints
from callout_gym.toolkit import Log, take_slots

DAY = 86_400 * 10**9
_MINUTE = 60 * 10**9
_MIN_DAYS = 2.9  # three days of traffic end a little before the third is over
_TEST_SHARE = 0.25
_CYCLES = 97  # a prime, so that the blocks of a day do not keep step with the clock


@dataclass(frozen=True, eq=False)
class Subset:
    """Some runs of a log's auctions, as a log."""

    log: Log
    edges: Ints  # ascending: the first auction of each run, and the one after its last

    @property
    def n_slots(self) -> int:
        """How many auctions it holds."""
        return int(np.sum(self.edges[1::2] - self.edges[::2]))

    def blocks(self) -> Iterator[BidLog]:
        """Its part of each of the log's blocks."""
        for first, block in numbered_blocks(self.log):
            if first >= self.edges[-1]:
                return
            passed = np.searchsorted(self.edges, first + np.arange(block.n_slots), side="right")
            if len(slots := np.flatnonzero(passed % 2)):
                yield take_slots(block, slots)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.log, name)


class Split(NamedTuple):
    """A log in two parts."""

    train: Subset
    test: Subset
    test_days: int  # 0 where the parts alternate


def split_log(log: Log) -> Split:
    """Hold out the last whole days of a long log, and every fourth block of a short one.

    Budgets run out by evening, so the last quarter of one day is not like the next day.
    """
    by_minute = Counter[int]()
    for block in log.blocks():
        if block.timestamps is None:
            return alternate(log)
        minutes, counts = np.unique(block.timestamps // _MINUTE, return_counts=True)
        by_minute.update(dict(zip(minutes.tolist(), counts.tolist(), strict=True)))
    days = (max(by_minute) - min(by_minute)) * _MINUTE / DAY
    test_days = max(1, round(_TEST_SHARE * days))
    last_minute = max(by_minute) - test_days * DAY // _MINUTE
    n_train = sum(count for minute, count in by_minute.items() if minute <= last_minute)
    # A stray time or a gap can leave those days with nearly none of the traffic, or nearly all.
    if days < _MIN_DAYS or not 0.5 <= n_train / log.n_slots <= 0.9:
        return alternate(log)
    train, test = np.array([0, n_train]), np.array([n_train, log.n_slots])
    return Split(Subset(log, train), Subset(log, test), test_days)


def alternate(log: Log) -> Split:
    """Hold out the last quarter of each of about a hundred runs of auctions."""
    cycles = max(1, min(_CYCLES, log.n_slots // 4))
    quarters = np.arange(4 * cycles + 1) * log.n_slots // (4 * cycles)
    starts, middles, stops = quarters[:-1:4], quarters[3::4], quarters[4::4]
    train, test = np.column_stack([starts, middles]), np.column_stack([middles, stops])
    return Split(Subset(log, train.ravel()), Subset(log, test.ravel()), test_days=0)


def numbered_blocks(log: Log) -> Iterator[tuple[int, BidLog]]:
    """Each block, with the number of its first auction."""
    first = 0
    for block in log.blocks():
        yield first, block
        first += block.n_slots
