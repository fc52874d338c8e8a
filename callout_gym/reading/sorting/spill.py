"""Keeping runs in a temporary file, and merging sorted ones from it.

`merge` is the second half of an external merge sort, with forecasting (Knuth, The Art of Computer
Programming, volume 3, section 5.4.6).
"""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from callout_gym.core import Array, CalloutError, Ints
from callout_gym.reading.sorting.runs import SortedBatches, join

PAGE = 256  # runs
IN_MEMORY = 192 * 2**20  # bytes that a `SpillFile` holds before it writes any


class _Column(NamedTuple):
    position: int  # in the file
    dtype: np.dtype[np.generic]


class SpillFile:
    """A file without a name, which the system deletes however the process ends."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._end = self._n_held = 0
        self._lock = threading.Lock()

    def store(self, runs: SortedBatches) -> "SortedBatches | StoredRuns":
        """Keep `runs`, so that any range of them can be read back. The first stay in memory."""
        with self._lock:
            self._n_held += runs.nbytes
            if self._n_held <= IN_MEMORY:
                return runs
        texts = {name: tuple(map(self._write, string_buffers(t))) for name, t in runs.texts.items()}
        return StoredRuns(
            self,
            self._write(runs.offsets),
            {name: self._write(values) for name, values in runs.rows.items()},
            {name: self._write(values) for name, values in runs.shared.items()},
            texts,
        )

    def read(self, column: _Column, start: int, stop: int) -> Array:
        values = np.empty(stop - start, column.dtype)
        with self._at(column.position + start * column.dtype.itemsize) as file:
            file.readinto(values.data)  # type: ignore[attr-defined]
        return values

    def _write(self, values: Array) -> _Column:
        with self._lock:
            column = _Column(self._end, values.dtype)
            self._end += values.nbytes
        with self._at(column.position) as file:
            file.write(np.ascontiguousarray(values).data)
            file.flush()
        return column

    @contextmanager
    def _at(self, position: int) -> Iterator[IO[bytes]]:
        try:
            with self._lock:
                if self._file is None:
                    self._file = tempfile.TemporaryFile(prefix="callout-")  # noqa: SIM115
                    weakref.finalize(self, _close, self._file)
                self._file.seek(position)
                yield self._file
        except OSError as error:
            raise CalloutError(
                f"This log needs temporary space on disk: {error.strerror or error}. Set the "
                "environment variable TMPDIR to a folder that has 100 bytes free for each row."
            ) from error


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # a full disk was reported when it happened
        file.close()


@dataclass(frozen=True)
class StoredRuns:
    """Where the columns of some runs lie in a `SpillFile`."""

    file: SpillFile
    offsets: _Column
    rows: dict[str, _Column]
    shared: dict[str, _Column]
    texts: dict[str, tuple[_Column, ...]]

    def between(self, start: int, stop: int) -> SortedBatches:
        """Read the runs from `start` to `stop`."""
        read = self.file.read
        offsets = read(self.offsets, start, stop + 1)
        texts = {}
        for name, (offset_column, byte_column) in self.texts.items():
            ends = read(offset_column, start, stop + 1)
            buffers = map(pa.py_buffer, (ends - ends[0], read(byte_column, ends[0], ends[-1])))
            texts[name] = pa.LargeStringArray.from_buffers(stop - start, *buffers)
        return SortedBatches(
            np.diff(offsets),
            {name: read(column, offsets[0], offsets[-1]) for name, column in self.rows.items()},
            {name: read(column, start, stop) for name, column in self.shared.items()},
            texts,
        )


class SortedRuns(NamedTuple):
    """Runs in order, with the first of every `PAGE` of them kept in memory."""

    runs: SortedBatches | StoredRuns
    n_runs: int
    page_firsts: SortedBatches


def merge(
    parts: Sequence[SortedRuns], order_of: Callable[[SortedBatches], Ints], runs_at_once: int
) -> Iterator[SortedBatches]:
    """Yield the runs of all `parts` in order, about `runs_at_once` at a time."""
    firsts = join([part.page_firsts for part in parts])
    owners = np.repeat(np.arange(len(parts)), [len(part.page_firsts) for part in parts])
    pages = order_of(firsts)  # the order in which they will be needed
    step = max(1, runs_at_once // PAGE)
    loaded = np.zeros(len(parts), np.int64)
    waiting: list[SortedBatches] = []
    for start in range(0, len(pages), step):
        wanted = PAGE * np.bincount(owners[pages[start : start + step]], minlength=len(parts))
        for at in np.flatnonzero(wanted).tolist():
            stop = min(loaded[at] + wanted[at], parts[at].n_runs)
            waiting.append(parts[at].runs.between(loaded[at], stop))
            loaded[at] = stop
        # Whatever sorts before the first run of the next page is in its final place.
        sentinel = firsts.take(pages[start + step : start + step + 1])
        runs = join([*waiting, sentinel])
        order = order_of(runs)
        ready = int(np.argmax(order == len(runs) - 1)) if len(sentinel) else len(runs)
        waiting = [runs.take(order[ready + 1 :])]
        yield runs.take(order[:ready])


def string_buffers(texts: pa.Array) -> tuple[Ints, Array]:
    """The offsets and the bytes of an array of large strings, without copying."""
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    return ends, np.frombuffer(data or b"", np.uint8)
