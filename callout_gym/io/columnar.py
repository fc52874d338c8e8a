"""Tables whose columns have types already: Parquet files, Arrow streams and DataFrames."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from callout_gym.core import CalloutError, Columns, shown
from callout_gym.io.arrow_streams import SavedStream
from callout_gym.io.cells import PROBE, binary_as_text, repeats_itself, without_structs
from callout_gym.io.table import Table

MAX_ROWS_PER_BYTE = 20  # real logs take a byte or more for each row
MAX_TEXT_PER_BYTE = 1000

_CHUNK = 2**18
_FEW_ROWS = 10**7
_LONG_TEXT = 256  # bytes
_FEW_BYTES = 2**26


def read_parquet(path: Path, columns: Columns, table: Table) -> None:
    """Read the wanted columns into `table`. The fields of a struct have dotted names."""
    table.form = "Parquet"
    table.unit = "row"
    # Opened here, so that Arrow cannot take the name for a URL.
    with reporting_damage(table.name), pa.OSFile(str(path)) as source:
        file = pyarrow.parquet.ParquetFile(source, buffer_size=2**20, pre_buffer=False)
        names = without_structs(file.schema_arrow.empty_table()).column_names
        if not names:  # an empty part, from a writer that knew no schema
            return
        table.use(columns.pick(names, table.name), names)
        wanted = list(set(table.headers.values()))
        _refuse_expansion(file.metadata.num_rows, source.size(), table)
        refuse_repeated_long_texts(source, table.name, wanted)
        file = pyarrow.parquet.ParquetFile(
            source,
            metadata=file.metadata,
            read_dictionary=_repetitive(file, wanted),
            buffer_size=2**20,
            pre_buffer=False,
        )
        _add_batches(file.iter_batches(_CHUNK, columns=wanted, use_threads=False), table)


def read_batches(stream: SavedStream, columns: Columns, table: Table) -> None:
    """Read the wanted columns of an Arrow stream into `table`."""
    names = without_structs(pa.Table.from_batches([], stream.schema)).column_names
    table.use(columns.pick(names, table.name), names)
    _add_batches(stream.batches(), table)


def _add_batches(batches: Iterable[pa.RecordBatch], table: Table) -> None:
    first = 1
    for batch in batches:
        flat = without_structs(pa.Table.from_batches([batch]))
        chunk = {role: flat[name].chunk(0) for role, name in table.headers.items()}
        table.add(chunk, np.arange(first, first + len(flat)))
        first += len(flat)


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn Arrow's errors about the Parquet file `name` into a `CalloutError`."""
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise CalloutError(
            f"{name} is a truncated or damaged Parquet file ({str(error).strip()}). "
            "Copy or export it again."
        ) from error


def read_frame(frame: pd.DataFrame, columns: Columns, table: Table) -> None:
    """Read the wanted columns, or named index levels, into `table`. Rows count from 0."""
    table.form = "DataFrame"
    table.unit = "row"
    frame = with_index_as_columns(frame)
    names = [str(name) for name in frame.columns]
    picked = columns.pick(names, table.name)
    table.use(picked, names)
    for first in range(0, len(frame), _CHUNK):
        rows = frame.iloc[first : first + _CHUNK]
        chunk = {role: to_arrow(rows.iloc[:, at]) for role, at in picked.items()}
        table.add(chunk, np.arange(first, first + len(rows)))


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn the named levels of the index into columns, unless a column has their name."""
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(levels) if levels else frame


def _refuse_expansion(n_rows: int, n_bytes: int, table: Table) -> None:
    if n_rows > max(_FEW_ROWS, MAX_ROWS_PER_BYTE * n_bytes):
        raise CalloutError(
            f"{table.name} packs {n_rows:,} rows into {n_bytes:,} bytes, and the limit is "
            f"{MAX_ROWS_PER_BYTE} rows for each byte. Check that it does not just repeat a row."
        )


def refuse_repeated_long_texts(
    source: pa.NativeFile, name: str, wanted: Sequence[str] | None = None
) -> None:
    """Parquet stores a text once however many rows have it, so a small file can fill the memory."""
    schema = pyarrow.parquet.ParquetFile(source).schema
    paths = [column.path for column in schema if column.physical_type == "BYTE_ARRAY"]
    file = pyarrow.parquet.ParquetFile(source, read_dictionary=paths, buffer_size=2**20)
    n_bytes = 0
    for path in paths:
        if wanted is not None and path not in wanted:
            continue
        for group in range(file.num_row_groups):
            # The first row brings the group's whole dictionary with it.
            first = next(file.iter_batches(1, [group], [path], use_threads=False), None)
            if first is None or _text_lengths(first.column(0))[0] <= _LONG_TEXT:
                continue
            for batch in file.iter_batches(_CHUNK, [group], [path], use_threads=False):
                n_bytes += _text_lengths(batch.column(0))[1]
            if n_bytes > max(_FEW_BYTES, MAX_TEXT_PER_BYTE * source.size()):
                raise CalloutError(
                    f"{name} packs {n_bytes:,} bytes of text into {source.size():,}, and the limit "
                    f"is {MAX_TEXT_PER_BYTE:,} for each byte. Check that column {shown(path)} does "
                    "not just repeat a long value."
                )


def _text_lengths(values: pa.Array) -> tuple[int, int]:
    """The longest text in a column's dictionary, and the bytes of all its rows."""
    while pa.types.is_nested(values.type):
        values = values.field(0) if pa.types.is_struct(values.type) else values.values
    if not pa.types.is_dictionary(values.type):
        return 0, 0
    lengths = pc.binary_length(values.dictionary)
    return pc.max(lengths).as_py() or 0, pc.sum(lengths.take(values.indices)).as_py() or 0


def _repetitive(file: pyarrow.parquet.ParquetFile, wanted: list[str]) -> list[str]:
    """The text columns that start with few distinct values, and are quickest to read as codes."""
    if file.metadata.num_rows < _CHUNK // 8:
        return []
    batch = next(file.iter_batches(PROBE, columns=wanted), None)
    start = pa.table({}) if batch is None else without_structs(pa.Table.from_batches([batch]))
    texts = [field.name for field in start.schema if field.type in (pa.string(), pa.large_string())]
    return [name for name in texts if repeats_itself(start[name].chunk(0))]


def to_arrow(column: pd.Series) -> pa.Array:
    """Convert any pandas column. Python objects and categories become text."""
    if column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype):
        # Python objects may be of mixed types, and integers among them wider than 64 bits.
        is_binary = pd.api.types.infer_dtype(column) == "bytes"
        texts = column.astype(object).map(binary_as_text if is_binary else str, na_action="ignore")
        column = texts.astype("string")
    try:
        values = pa.array(column, from_pandas=True)
    except pa.ArrowException:  # a type that Arrow lacks, such as a sparse one
        return to_arrow(column.astype(object))
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
