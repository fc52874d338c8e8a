"""Arrow streams, such as DuckDB relations and Polars frames, which may be read only once."""

import tempfile
from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import pyarrow as pa

from callout_gym.core import CalloutError

_BATCH = 2**17  # rows


@runtime_checkable
class ArrowStream(Protocol):
    """Anything that gives record batches by Arrow's PyCapsule interface."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


class SavedStream:
    """A stream's batches in a temporary file, so that they can be read again."""

    name = "The Arrow stream"

    def __init__(self, source: ArrowStream) -> None:
        self._file = tempfile.TemporaryFile(prefix="callout-")  # noqa: SIM115
        try:
            reader = pa.RecordBatchReader.from_stream(source)
            self.schema = reader.schema
            options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
            with pa.ipc.new_stream(self._file, self.schema, options=options) as writer:
                for batch in reader:
                    for start in range(0, len(batch), _BATCH):
                        writer.write_batch(batch.slice(start, _BATCH))
        except Exception as error:  # the database that makes the stream has errors of its own
            raise CalloutError(
                f"{self.name} could not be read to its end ({error}). Check the query that makes "
                "it, and the free space in the folder that TMPDIR names."
            ) from error
        if len(set(self.schema.names)) < len(self.schema):
            raise CalloutError(f"{self.name} has two columns of one name. Rename one.")

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The batches from the first, for one reader at a time."""
        self._file.seek(0)
        yield from pa.ipc.open_stream(self._file, options=pa.ipc.IpcReadOptions(use_threads=False))
