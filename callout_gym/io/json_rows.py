"""JSON as a table. Nested fields are columns with dotted names, such as `device.geo.country`."""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from callout_gym.io.columns import Columns
from callout_gym.io.delimited import MAX_COLUMNS
from callout_gym.io.json_values import (
    MAX_NESTING,
    is_json_lines,
    too_deep,
    values_by_line,
    values_in_turn,
)
from callout_gym.io.table import Table
from callout_gym.io.text import TextFile

Record = dict[str, Any]
# Gives the rows of an object whose shape it knows, such as a Prebid payload, and None for others.
Unpacker = Callable[[Record, Table], Iterable[Record] | None]

_CHUNK = 2**15


def read_json(file: TextFile, columns: Columns, table: Table, unpack: Unpacker | None) -> None:
    """Read the wanted fields of `file` into `table`."""
    by_line = is_json_lines(file)
    table.form = file.described("JSON Lines" if by_line else "JSON")
    fields = _Fields(columns)
    for line, value in (values_by_line if by_line else values_in_turn)(file, table):
        if not isinstance(value, dict):
            fix = 'Write each row as {"name": value, ...}'
            table.unreadable(line, "not a JSON object", "not a JSON object", fix)
            continue
        try:
            for row in _rows(value, columns, table, unpack):
                fields.add(row, line)
        except RecursionError:
            raise too_deep(table, line) from None
    fields.hand_to(table)


def flattened(record: Record, prefix: str = "", depth: int = 1) -> Record:
    """The leaves of nested objects, under dotted names. A list is a leaf."""
    if depth > MAX_NESTING:
        raise RecursionError
    flat = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat.update(flattened(value, f"{prefix}{key}.", depth + 1))
        else:
            flat[prefix + key] = value
    return flat


def _rows(
    record: Record, columns: Columns, table: Table, unpack: Unpacker | None
) -> Iterator[Record]:
    """The rows in one object: itself, or those of the table or the list of rows that it holds."""
    unpacked = unpack(record, table) if unpack else None
    if unpacked is not None:
        yield from unpacked
        return
    if not any(isinstance(value, list | dict) for value in record.values()):
        yield record
        return
    by_column = _from_columns(record, columns)
    if by_column is not None:
        yield from by_column
        return
    flat = flattened(record)
    lists = [key for key, value in flat.items() if _lists_rows(value, columns, table, unpack)]
    if len(lists) != 1:
        yield flat
        return
    for item in flat.pop(lists[0]):
        for row in _rows(item, columns, table, unpack):
            yield flat | row


def _lists_rows(value: Any, columns: Columns, table: Table, unpack: Unpacker | None) -> bool:
    if not (isinstance(value, list) and value and all(isinstance(item, dict) for item in value)):
        return False
    if unpack and unpack(value[0], table) is not None:
        return True
    return any(map(columns.knows, flattened(value[0])))


def _from_columns(record: Record, columns: Columns) -> Iterable[Record] | None:
    """The rows of a table that is stored column by column, in the ways that pandas has."""
    names, data = record.get("columns"), record.get("data")
    if isinstance(names, list) and isinstance(data, list):
        if all(isinstance(row, list) and len(row) == len(names) for row in data):
            return (dict(zip(map(str, names), row, strict=True)) for row in data)
    elif sum(map(columns.knows, record)) >= len(columns.required):
        values = list(record.values())
        if all(isinstance(value, list) and len(value) == len(values[0]) for value in values):
            return (dict(zip(record, row, strict=True)) for row in zip(*values, strict=True))
        if all(isinstance(value, dict) and value.keys() == values[0].keys() for value in values):
            return ({name: record[name][index] for name in record} for index in values[0])
    return None


class _Fields:
    """Keeps every field that might be wanted, since any row may be the first to have one."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.wanted: dict[str, bool] = {}
        self.rows: list[Record] = []
        self.lines: list[int] = []
        self.chunks: list[tuple[dict[str, pa.Array], np.ndarray]] = []

    def add(self, row: Record, line: int) -> None:
        if not row.keys() <= self.wanted.keys():
            for name in row:
                known = self.columns.knows(name)
                if known or len(self.wanted) < MAX_COLUMNS:
                    self.wanted[name] = known
        self.rows.append({name: row[name] for name in row if self.wanted.get(name)})
        self.lines.append(line)
        if len(self.rows) == _CHUNK:
            self._encode()

    def hand_to(self, table: Table) -> None:
        self._encode()
        if not self.chunks:
            return
        names = list(self.wanted)
        table.use(self.columns.pick(names, table.name), names)
        on_one_line = self.chunks[0][1][0] == self.chunks[-1][1][-1]
        table.unit = "record" if on_one_line else "line"
        for number, (chunk, lines) in enumerate(self.chunks):
            absent = pa.nulls(len(lines), pa.string())
            table.add(
                {role: chunk.get(name, absent) for role, name in table.headers.items()},
                np.arange(len(lines)) + number * _CHUNK + 1 if on_one_line else lines,
            )

    def _encode(self) -> None:
        if self.rows:
            names = [name for name, wanted in self.wanted.items() if wanted]
            chunk = {name: _texts([row.get(name) for row in self.rows]) for name in names}
            self.chunks.append((chunk, np.array(self.lines)))
            self.rows, self.lines = [], []


def _texts(values: list[Any]) -> pa.Array:
    try:
        texts = pa.array(values, pa.string())
    except (pa.ArrowException, UnicodeEncodeError):  # true, a list, or half a surrogate pair
        texts = pa.array([value if value is None else _text(value) for value in values])
    return texts.dictionary_encode()


def _text(value: Any) -> str:
    return value.encode(errors="replace").decode() if isinstance(value, str) else json.dumps(value)
