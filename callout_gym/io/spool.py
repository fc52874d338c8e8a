"""Chunks of rows that wait in a temporary file until all of a table's columns are known."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from types import TracebackType

import pyarrow as pa

from callout_gym.core import Array
from callout_gym.io.cells import to_numpy

_IN_MEMORY = 2**24  # bytes


class Spool:
    """Keeps chunks that may each have other columns. Use it in a `with` block."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, prefix="callout-")  # noqa: SIM115
        self._chunks: list[tuple[list[str], int]] = []  # column names, and size in bytes

    def __enter__(self) -> "Spool":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._file.close()

    def add(self, chunk: Mapping[str, pa.Array], places: Array) -> None:
        """Keep some columns, and each row's place in its file."""
        arrays = [pa.array(places), *chunk.values()]
        batch = pa.record_batch(arrays, names=[str(at) for at in range(len(arrays))])
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        self._chunks.append((list(chunk), self._file.write(sink.getvalue())))

    def chunks(self, names: Iterable[str]) -> Iterator[tuple[dict[str, pa.Array], Array]]:
        """Each chunk's columns `names`, empty where it lacks one, and its places."""
        names = list(names)
        self._file.seek(0)
        for present, size in self._chunks:
            places, *arrays = pa.ipc.open_stream(self._file.read(size)).read_next_batch().columns
            found = dict(zip(present, arrays, strict=True))
            absent = pa.nulls(len(places), pa.string())
            yield {name: found.get(name, absent) for name in names}, to_numpy(places)
