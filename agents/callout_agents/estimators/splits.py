"""Splitting a log into auctions to learn from and auctions to score on, each with all its hours."""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from callout_gym import BidLog
from callout_gym.core import Ints
from callout_gym.logs import Log, join_logs

DAY = 86_400 * 10**9
_MIN_BLOCK_ROWS = 2**19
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

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[BidLog]:
        """Read only its own runs, and join short ones into blocks of a useful size."""
        parts = []
        n_rows = 0
        for first, last in self._runs(start, self.n_slots if stop is None else stop):
            for part in self.log.blocks(first, last):
                parts.append(part)
                n_rows += len(part.bids)
                if n_rows >= _MIN_BLOCK_ROWS:
                    yield join_logs(parts)
                    parts = []
                    n_rows = 0
        if parts:
            yield join_logs(parts)

    def time_of(self, slot: int) -> int | None:
        """The time of one of its own auctions."""
        first, _ = next(self._runs(slot, slot + 1))
        return self.log.time_of(first)

    def _runs(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Where its auctions `start` to `stop` lie in the log."""
        n_before = 0
        for first, last in self.edges.reshape(-1, 2).tolist():
            low = max(first, first + start - n_before)
            high = min(last, first + stop - n_before)
            if low < high:
                yield low, high
            n_before += last - first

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
    first = log.time_of(0)
    last = log.time_of(log.n_slots - 1)
    if first is None or last is None:
        return alternate(log)
    days = (last - first) / DAY
    test_days = max(1, round(_TEST_SHARE * days))
    test_start = last - test_days * DAY
    n_train = bisect.bisect(range(log.n_slots), test_start, key=lambda slot: log.time_of(slot) or 0)
    # A stray time or a gap can leave those days with nearly none of the traffic, or nearly all.
    if days < _MIN_DAYS or not 0.5 <= n_train / log.n_slots <= 0.9:
        return alternate(log)
    train = np.array([0, n_train])
    test = np.array([n_train, log.n_slots])
    return Split(Subset(log, train), Subset(log, test), test_days)


def alternate(log: Log) -> Split:
    """Hold out the last quarter of each of about a hundred runs of auctions."""
    cycles = max(1, min(_CYCLES, log.n_slots // 4))
    quarters = np.arange(4 * cycles + 1) * log.n_slots // (4 * cycles)
    starts = quarters[:-1:4]
    middles = quarters[3::4]
    stops = quarters[4::4]
    train = np.column_stack([starts, middles])
    test = np.column_stack([middles, stops])
    return Split(Subset(log, train.ravel()), Subset(log, test.ravel()), test_days=0)


def numbered_blocks(log: Log) -> Iterator[tuple[int, BidLog]]:
    """Each block, with the number of its first auction."""
    first = 0
    for block in log.blocks():
        yield first, block
        first += block.n_slots
