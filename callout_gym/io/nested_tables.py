"""The rows of Parquet, an Arrow stream or a DataFrame as the records that JSON would give."""

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from callout_gym.core import Columns
from callout_gym.io.archives import check_expansion
from callout_gym.io.cells import binary_as_text
from callout_gym.io.columnar import refuse_repeated_long_texts, with_index_as_columns
from callout_gym.io.json_rows import Unpacker
from callout_gym.io.nesting import NOT_ROWS

_BATCH = 2**10  # few, since a row may hold a whole request and its creatives


def parquet_holds_records(path: Path, columns: Columns, unpacker: Unpacker) -> bool:
    """Whether each row needs unpacking: it has a list of rows, or is in a raw format."""
    with pa.OSFile(str(path)) as source:
        return holds_records(pyarrow.parquet.read_schema(source), columns, unpacker)


def holds_records(schema: pa.Schema, columns: Columns, unpacker: Unpacker) -> bool:
    """As `parquet_holds_records`, for any table with this schema."""
    in_lists = (name for field in schema for name in _names_in_list_types(field))
    lists = [field.name for field in schema if _is_list(field.type)]
    maps = tuple(f"{field.name}." for field in schema if pa.types.is_map(field.type))
    return (
        _has_wanted(in_lists, columns)
        or _are_rows_in_parallel(lists, columns)
        or any(name.startswith(maps) for name in _named(columns))
        or unpacker.takes_whole_rows(schema.names, columns)
    )


def parquet_records(path: Path, name: str) -> Iterator[tuple[int, object]]:
    """Each row with its number, counted from 1."""
    with pa.OSFile(str(path)) as source:
        file = pyarrow.parquet.ParquetFile(source, pre_buffer=False)
        refuse_repeated_long_texts(source, name)
        file.scan_contents()  # raises at damage on which `group.column` would end the process
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        n_bytes = n_records = 0
        for group in groups:
            chunks = list(map(group.column, range(group.num_columns)))
            # Each value takes a byte or more in JSON, however well it is encoded here.
            n_bytes += sum(max(chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
            n_records += max((chunk.num_values for chunk in chunks), default=0)
        check_expansion(name, source.size(), n_bytes, n_records)
        yield from batch_records(file.schema_arrow, file.iter_batches(_BATCH))


def batch_records(
    schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> Iterator[tuple[int, object]]:
    """Each row with its number, counted from 1."""
    schema = pa.schema([field.with_type(_as_text(field.type)) for field in schema])
    parts = (b.slice(start, _BATCH) for b in batches for start in range(0, len(b), _BATCH))
    rows = (row for part in parts for row in pa.table(part).cast(schema).to_pylist())
    return enumerate(map(_as_json, rows), 1)


def frame_holds_records(frame: pd.DataFrame, columns: Columns, unpacker: Unpacker) -> bool:
    """As `parquet_holds_records`, judged by the first rows."""
    if unpacker.takes_whole_rows([str(name) for name in frame.columns], columns):
        return True
    objects = frame.head(_BATCH).loc[:, frame.dtypes.to_numpy() == np.dtype(object)]
    first = objects.head(1).to_dict("list").items() if objects.columns.is_unique else ()
    lists = [str(name) for name, row in first if row and isinstance(row[0], list | np.ndarray)]
    if _are_rows_in_parallel(lists, columns):
        return True
    cells = ((str(name), cell) for name, column in objects.items() for cell in column)
    return _has_wanted((name for cell in cells for name in _names_in_lists(*cell)), columns)


def frame_records(frame: pd.DataFrame) -> Iterator[tuple[int, object]]:
    """Each row with its number, counted from 0. Named index levels are fields too."""
    frame = with_index_as_columns(frame)
    for number, row in enumerate(frame.itertuples(index=False, name=None)):
        yield number, _as_json(dict(zip(frame.columns, row, strict=True)))


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType) and not pa.types.is_map(kind)


def _named(columns: Columns) -> tuple[str, ...]:
    return (*columns.chosen.values(), *columns.extra.values())


def _are_rows_in_parallel(lists: list[str], columns: Columns) -> bool:
    chosen = columns.chosen.values()
    return sum(name in chosen or columns.role_of(name) in columns.required for name in lists) > 1


def _has_wanted(names: Iterable[str], columns: Columns) -> bool:
    last_parts = {name.rpartition(".")[2] for name in _named(columns)}
    return any(name in last_parts or columns.knows(name) for name in set(names))


def _names_in_list_types(field: pa.Field, in_list: bool = False) -> Iterator[str]:
    """The names of the struct fields within `field` that lie in a list."""
    if _is_list(field.type) and not NOT_ROWS.search(field.name):
        yield from _names_in_list_types(field.type.value_field, in_list=True)
    elif pa.types.is_struct(field.type):
        for inner in field.type:
            yield from [inner.name] if in_list else []
            yield from _names_in_list_types(inner, in_list)


def _names_in_lists(name: str, value: object) -> Iterator[str]:
    """The keys of the first dict in a list, and of those in its own lists."""
    is_list = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    first = next(iter(cast(list[object], value)), None) if is_list else None
    if isinstance(first, dict) and not NOT_ROWS.search(name):
        for key, inner in first.items():
            yield str(key)
            yield from _names_in_lists(str(key), inner)


def _as_text(kind: pa.DataType) -> pa.DataType:
    """`kind` with text for numbers and times, which Arrow spells quickly and without rounding."""
    if _is_list(kind):
        return pa.large_list(_as_text(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_as_text(field.type)) for field in kind])
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_timestamp, pa.types.is_date)
    return pa.string() if any(test(kind) for test in tests) else kind


def _as_json(value: object) -> object:
    """A value as the JSON decoder would give it: numbers are text, and null fields are absent."""
    if isinstance(value, str | bool) or value is None:
        return value
    if isinstance(value, Mapping):
        fields = ((key, _as_json(item)) for key, item in value.items() if item is not None)
        return {str(key): item for key, item in fields if item is not None}
    if isinstance(value, list | tuple | np.ndarray):
        if len(value) and isinstance(value[0], tuple) and len(value[0]) == 2:  # an Arrow map
            return _as_json(dict(value))
        return [_as_json(item) for item in value]
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, bytes):
        return binary_as_text(value)
    if value is pd.NA or value is pd.NaT or (isinstance(value, float) and math.isnan(value)):
        return None
    return str(value).removesuffix(".0")
