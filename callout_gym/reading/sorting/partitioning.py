"""Gathering runs into groups of whole auctions, each small enough for memory.

Most logs keep an auction's rows close together. Their pieces are then groups already, but for the
few ids that occur in two. Those ids, or all of them if the rows are scattered, are partitioned by
a hash, as in a Grace hash join.
"""

import threading
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from callout_gym.core import Array, Bools, Ints, Keys, bits, kernel
from callout_gym.reading.sorting.runs import SortedBatches, join, stable_order
from callout_gym.reading.sorting.spill import SpillFile, StoredRuns, string_buffers

BATCH_BYTES = 48 * 2**20  # the most that one thread works on at a time
PIECE_BYTES = 3 * 2**20  # the least

_BUCKETS = 4096
_MAX_KEYS = 25_000_000  # that are held to find the ids which occur in two pieces


class _Piece(NamedTuple):
    runs: SortedBatches | StoredRuns
    keys: Keys  # the hash of each run's id


class Partitioner:
    """Takes runs in any order, from any thread, and gives them back in groups of whole auctions."""

    def __init__(self, may_spill: bool) -> None:
        self.nbytes = 0
        self._may_spill = may_spill
        self._held: list[SortedBatches] = []
        self._file = SpillFile()
        self._is_scattered = False
        self._pieces: list[_Piece] = []  # as they came
        self._batches: list[
            tuple[SortedBatches | StoredRuns, Ints]
        ] = []  # by bucket, with their starts
        self._bucket_bytes = np.zeros(_BUCKETS)
        self._held_bytes = self._n_keys = 0
        self._lock = threading.Lock()

    def add(self, runs: SortedBatches) -> None:
        """Take some runs, and store those held so far once they fill a batch."""
        with self._lock:
            self._held.append(runs)
            self.nbytes += runs.nbytes
            self._held_bytes += runs.nbytes
            enough = PIECE_BYTES if self._pieces and not self._is_scattered else BATCH_BYTES
            if not self._may_spill or self._held_bytes < enough:
                return
            # The first rows waited in case the log was small. They go on in the usual pieces.
            minimum = enough if self._is_scattered else PIECE_BYTES
            held = self._take_held()
        batch: list[SortedBatches] = []
        while held:
            batch.append(held.pop(0))
            if not held or sum(part.nbytes for part in batch) >= minimum:
                self._spill(batch)

    def groups(self) -> list[Callable[[], SortedBatches]]:
        """Return a function that loads each group. An id's runs are all in one group."""
        if not (self._pieces or self._batches):
            return [partial(join, [join(self._take_held())])] if self._held else []
        self._spill(self._take_held())
        repeated = None if self._is_scattered else self._repeated_keys()
        self._is_scattered = True
        loaders: list[Callable[[], SortedBatches]] = []
        while self._pieces:
            stored, keys = self._pieces.pop(0)
            moves = np.ones(len(keys), bool) if repeated is None else _is_among(keys, repeated)
            if moves.any():
                self.add(_load_some(stored, moves))
            if not moves.all():
                loaders.append(partial(_load_some, stored, ~moves))
        self._spill(self._take_held())
        used = np.flatnonzero(self._bucket_bytes)
        group = np.cumsum(self._bucket_bytes[used]) // BATCH_BYTES
        starts = used[np.unique(group, return_index=True)[1]]
        return loaders + [partial(self._load, *ends) for ends in pairwise([*starts, _BUCKETS])]

    def _take_held(self) -> list[SortedBatches]:
        held = self._held
        self._held = []
        self._held_bytes = 0
        return held

    def _spill(self, batch: list[SortedBatches]) -> None:
        """Store the runs in `batch`, and empty it."""
        if not batch:
            return
        runs = join(batch)
        batch.clear()
        keys = hashes(runs.texts["auction_id"])
        if not self._is_scattered:
            is_clustered = 2 * len(_distinct(keys)) <= runs.n_rows
            if is_clustered and self._n_keys < _MAX_KEYS:
                self._n_keys += len(keys)
                self._pieces.append(_Piece(self._file.store(runs), keys))
                return
            self._is_scattered = True
        buckets = (keys % np.uint64(_BUCKETS)).astype(np.int64)
        starts = np.concatenate([[0], np.cumsum(np.bincount(buckets, minlength=_BUCKETS))])
        stored = self._file.store(runs.take(stable_order(buckets)))
        with self._lock:
            self._batches.append((stored, starts))
            self._bucket_bytes += np.diff(starts) * (runs.nbytes / len(runs))

    def _repeated_keys(self) -> Keys:
        """The sorted keys that more than one piece has."""
        keys = np.concatenate([_distinct(piece.keys) for piece in self._pieces])
        keys.sort()
        return _distinct(keys[1:][keys[1:] == keys[:-1]])

    def _load(self, first: int, stop: int) -> SortedBatches:
        return join([batch.between(starts[first], starts[stop]) for batch, starts in self._batches])


def _distinct(keys: Keys) -> Keys:
    keys = np.sort(keys)  # quicker than `np.unique`, which hashes
    return np.delete(keys, np.flatnonzero(keys[1:] == keys[:-1]))


def _is_among(keys: Keys, sorted_keys: Keys) -> Bools:
    if not len(sorted_keys):
        return np.zeros(len(keys), bool)
    found: Bools = sorted_keys.take(np.searchsorted(sorted_keys, keys), mode="clip") == keys
    return found


def _load_some(stored: SortedBatches | StoredRuns, wanted: Bools) -> SortedBatches:
    edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
    if len(edges) <= 8:  # as when only the auctions at a piece's two ends reach beyond it
        return join([stored.between(start, stop) for start, stop in edges])
    return stored.between(0, len(wanted)).take(np.flatnonzero(wanted))


def hashes(texts: pa.Array) -> Keys:
    """A 64-bit hash of each large string. It decides what a sample holds, so it never changes."""
    keys = np.empty(len(texts), np.uint64)
    _hash(*string_buffers(texts), keys)
    return keys


@kernel
def _hash(offsets: Ints, data: Array, keys: Keys) -> None:
    """Each eight bytes of a text, as a little-endian number, go through SplitMix64 in turn."""
    for text in range(len(keys)):
        start = offsets[text]
        stop = offsets[text + 1]
        key = np.uint64(stop - start)
        for first in range(start, stop, 8):
            word = np.uint64(0)
            for at in range(min(8, stop - first)):
                word |= np.uint64(data[np.uint64(first + at)]) << np.uint64(8 * at)
            key = bits(key ^ word, 0)
        keys[text] = key
