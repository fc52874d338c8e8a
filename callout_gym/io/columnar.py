"""Tables whose columns have types already: Parquet files and DataFrames."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from callout_gym.core.errors import CalloutError
from callout_gym.io.columns import Columns
from callout_gym.io.table import Table

_CHUNK = 2**18


def read_parquet(path: Path, columns: Columns, table: Table) -> None:
    """Read the wanted columns into `table`. The fields of a struct have dotted names."""
    table.form, table.unit = "Parquet", "row"
    try:
        # Opened here, so that Arrow cannot take the name for a URL.
        with pa.OSFile(str(path)) as source:
            file = pyarrow.parquet.ParquetFile(source, pre_buffer=False)
            names = _flat(file.schema_arrow.empty_table()).column_names
            table.use(columns.pick(names, table.name), names)
            first = 1
            for batch in file.iter_batches(_CHUNK, columns=list(set(table.headers.values()))):
                flat = _flat(pa.Table.from_batches([batch]))
                chunk = {role: flat[name].combine_chunks() for role, name in table.headers.items()}
                table.add(chunk, np.arange(first, first + len(flat)))
                first += len(flat)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise CalloutError(
            f"{path} is a truncated or damaged Parquet file ({str(error).strip()}). "
            "Copy or export it again."
        ) from error


def read_frame(frame: pd.DataFrame, columns: Columns, table: Table) -> None:
    """Read the wanted columns, or named index levels, into `table`. Rows count from 0."""
    table.form, table.unit = "DataFrame", "row"
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    if levels:
        frame = frame.reset_index(levels)
    names = [str(name) for name in frame.columns]
    picked = columns.pick(names, table.name)
    table.use(picked, names)
    for first in range(0, len(frame), _CHUNK):
        rows = frame.iloc[first : first + _CHUNK]
        chunk = {role: _to_arrow(rows.iloc[:, at]) for role, at in picked.items()}
        table.add(chunk, np.arange(first, first + len(rows)))


def _flat(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def _to_arrow(column: pd.Series) -> pa.Array:
    if column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype):
        # Python objects may be of mixed types, and integers among them wider than 64 bits.
        column = column.astype(object).map(str, na_action="ignore").astype("string")
    try:
        values = pa.array(column, from_pandas=True)
    except pa.ArrowException:  # a type that Arrow lacks, such as a sparse one
        return _to_arrow(column.astype(object))
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
