"""JSON Lines in blocks: Arrow parses those of flat rows, and the others go record by record."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from callout_gym.core import Columns, Ints
from callout_gym.io.cells import without_structs
from callout_gym.io.json_rows import Unpacker
from callout_gym.io.json_values import too_deep
from callout_gym.io.records import MAX_NESTING
from callout_gym.io.table import Table
from callout_gym.io.text import TextFile

_OBJECT = re.compile(r'\{\s*"')
_FILLED = re.compile(r"\S")
_FIRST_BLOCK = 2**15  # characters, which show whether the rows are flat
_BLOCK = 2**22
_MAX_CELLS = 2**24  # in one block, since Arrow gives every row a cell for each name
_MAX_FAILURES = 4  # blocks in a row that Arrow is asked for in vain
_EXACT = 2.0**53


def line_values(
    file: TextFile, table: Table, unpacker: Unpacker, is_log: bool
) -> Iterator[tuple[int, object]]:
    """Each line's value with its number. Blocks of flat rows go straight to the unpacker's rows."""
    flat = _FlatParser(unpacker.rows.columns)
    for first, block in _blocks(file):
        if unpacker.rows.n_rows >= unpacker.max_rows:
            return
        if block.isspace():
            continue
        if not is_log and unpacker.has_flat_rows and (parsed := flat.parse(block)):
            columns, lines = parsed
            unpacker.rows.add_columns(columns, first + lines)
        else:
            yield from _values(block, first, table, unpacker, is_log)


def _blocks(file: TextFile) -> Iterator[tuple[int, str]]:
    with file.open() as stream:
        for _, start in itertools.islice(file.blocks(stream, _FIRST_BLOCK), 1):
            yield 1, start
            yield from file.blocks(stream, _BLOCK, 1 + start.count("\n"))


def _values(
    block: str, first: int, table: Table, unpacker: Unpacker, is_log: bool
) -> Iterator[tuple[int, object]]:
    for number, line in _filled_lines(block, first):
        if is_log and not line.startswith("{"):
            start = _OBJECT.search(line)
            if start is None:
                table.notes["log lines without JSON passed over"] += 1
                continue
            line = line[start.start() :]
        try:
            value = unpacker.decode(line.rstrip().removesuffix(","))
        except json.JSONDecodeError as error:
            problem = f"not valid JSON at column {error.colno} ({error.msg})"
            table.unreadable(number, "not valid JSON", problem, "Correct it")
        except RecursionError:
            raise too_deep(table, number) from None
        else:
            yield number, value


def _filled_lines(block: str, number: int) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers. Blank ones cost no time in Python."""
    at = 0
    while at < len(block):
        if block[at] != "{":
            found = _FILLED.search(block, at)
            if found is None:
                return
            number += block.count("\n", at, found.start())
            at = found.start()
        end = block.index("\n", at)
        yield number, block[at:end]
        at = end + 1
        number += 1


class _FlatParser:
    """Parses blocks whose every line is one row. It declines any other, and so raises no error.

    Arrow is always told the fields, since it would otherwise build any depth and number of them.
    """

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._schema: pa.Schema | None = None
        self._n_failures = 0

    def parse(self, block: str) -> tuple[dict[str, pa.Array], Ints] | None:
        """The block's columns under dotted names, and the index of each row's line."""
        if self._n_failures >= _MAX_FAILURES:
            self._n_failures = (self._n_failures + 1) % (4 * _MAX_FAILURES)  # try again later
            return None
        data = block.encode(errors="replace")
        lines = _object_lines(data)
        parsed = None
        if lines is not None:
            parsed = self._columns_of(data, len(lines))
            if parsed is None and _is_shallow(data) and self._learn_fields(data):
                parsed = self._columns_of(data, len(lines))
        self._n_failures = 0 if parsed else self._n_failures + 1
        return (parsed, lines) if parsed and lines is not None else None

    def _columns_of(self, data: bytes, n_rows: int) -> dict[str, pa.Array] | None:
        if self._schema is None or n_rows * _count_fields(self._schema) > _MAX_CELLS:
            return None
        try:
            parsed = pyarrow.json.read_json(
                pa.BufferReader(data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                pyarrow.json.ParseOptions(self._schema, unexpected_field_behavior="error"),
            )
        except pa.ArrowException:
            return None
        parsed = without_structs(parsed)
        columns = {
            name: c.combine_chunks()
            for name, c in zip(parsed.column_names, parsed.columns, strict=True)
        }
        if parsed.num_rows != n_rows or len(columns) < parsed.num_columns:
            return None
        return columns if all(map(self._is_plain, columns, columns.values())) else None

    def _is_plain(self, name: str, values: pa.Array) -> bool:
        if pa.types.is_list(values.type):  # it may hold rows
            return not (self._columns.knows(name) or pa.types.is_nested(values.type.value_type))
        if pa.types.is_floating(values.type) and self._columns.knows(name):
            return bool((pc.max(pc.abs(values)).as_py() or 0) < _EXACT)  # or an id loses digits
        return True

    def _learn_fields(self, data: bytes) -> bool:
        try:
            schema = pa.schema(pa.infer_type(msgspec.json.Decoder(dict).decode_lines(data)))
        except (msgspec.MsgspecError, pa.ArrowException, ValueError):
            return False
        schemas = [schema] if self._schema is None else [self._schema, schema]
        try:
            self._schema = pa.unify_schemas(schemas, promote_options="permissive")
        except pa.ArrowException:  # a field has changed its type
            self._schema = schema
        return True


def _object_lines(data: bytes) -> Ints | None:
    """The indices of the lines that are not empty, or None unless each is in braces."""
    letters = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(letters == ord("\n"))
    starts = np.concatenate([[0], ends[:-1] + 1])
    filled = np.flatnonzero(ends > starts)
    is_object = (letters[starts[filled]] == ord("{")) & (letters[ends[filled] - 1] == ord("}"))
    return filled if is_object.all() else None


def _is_shallow(data: bytes) -> bool:
    return all(line.count(b"{") + line.count(b"[") <= MAX_NESTING for line in data.split(b"\n"))


def _count_fields(fields: Iterable[pa.Field]) -> int:
    kinds = (field.type for field in fields)
    return sum(1 + _count_fields(map(kind.field, range(kind.num_fields))) for kind in kinds)
