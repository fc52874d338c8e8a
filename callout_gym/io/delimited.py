"""CSV and its relatives, in blocks: Arrow parses the tidy ones and Python's `csv` the rest."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from callout_gym.core import (
    PADDING,
    CalloutError,
    Columns,
    Ints,
    MissingColumn,
    fix_of,
    fixed_by,
    from_cell,
)
from callout_gym.io.json_rows import Unpacker, read_records
from callout_gym.io.records import Record
from callout_gym.io.table import EMPTY_ROWS, Table
from callout_gym.io.text import MAX_COLUMNS, MAX_LINE, TextFile

MAX_TITLE_ROWS = 100

_FORMS = {",": "CSV", ";": "CSV with semicolons", "\t": "TSV", "|": "CSV with bars"}
_BLOCK = 4 * 2**20

_Chunk = dict[int, pa.Array]  # by position in the header


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    names: list[str]
    gave_up: bool = False  # whether the search for it stopped at `MAX_TITLE_ROWS`


class NotOurTable(MissingColumn):
    """The text has no header that names any of the columns that we need."""


def read_delimited(file: TextFile, columns: Columns, table: Table, unpacker: Unpacker) -> None:
    """Read the wanted columns of `file` into `table`."""
    with _long_cells():
        header = _find_header(file, columns, unpacker)
        table.form = file.described(_FORMS[header.delimiter])
        table.notes["lines above the header passed over"] = header.line - 1
        if unpacker.takes_whole_rows(header.names, columns):
            read_records(_records(file, header, table), columns, table, unpacker)
            return
        picked = _pick(header, columns, table)
        table.use(picked, header.names)
        for chunk, places in _chunks(file, header, sorted(set(picked.values())), table):
            table.add({role: _unescaped(chunk[at]) for role, at in picked.items()}, places)


def _pick(header: _Header, columns: Columns, table: Table) -> dict[str, int]:
    try:
        return columns.pick(header.names, table.name)
    except CalloutError as error:
        if sum(map(columns.knows, set(header.names))) >= min(2, len(columns.required)):
            raise
        limit = f" If the header comes later, note the limit of {MAX_TITLE_ROWS} lines above it."
        foreign = NotOurTable(f"{error}{limit if header.gave_up else ''}")
        raise fixed_by(foreign, **fix_of(error)) from None


def _chunks(
    file: TextFile, header: _Header, wanted: list[int], table: Table
) -> Iterator[tuple[_Chunk, Ints]]:
    """The cells in the `wanted` positions and the line of each row, a block at a time."""
    with file.open() as stream:
        line = 1 + sum(1 for _ in itertools.islice(file.lines(stream), header.line))
        has_escapes = None  # until a quote with a backslash before it is seen
        while found := next(file.blocks(stream, _BLOCK, line), None):
            _, block = found
            if has_escapes is None and '\\"' in block:
                has_escapes = _escapes_quotes(block, header)
            if has_escapes:
                block = _with_doubled_quotes(block)
            n_lines = block.count("\n")
            if not block.strip(f" \n{header.delimiter}"):
                table.notes[EMPTY_ROWS] += n_lines
            elif (chunk := _parse_tidy(block, n_lines, header, wanted)) is not None:
                yield chunk, np.arange(line, line + n_lines)
            else:
                # A quoted cell may run on past the block.
                later = file.lines(stream, line + n_lines)
                lines = itertools.chain(
                    io.StringIO(block), map(_with_doubled_quotes, later) if has_escapes else later
                )
                chunk, places, n_lines = _parse_untidy(lines, line, n_lines, header, wanted, table)
                yield chunk, places
            line += n_lines


def _escapes_quotes(block: str, header: _Header) -> bool:
    """Whether a quote in a cell is written `\\"`, as Spark and MySQL do, and not doubled."""
    start = block.rfind("\n", 0, block.index('\\"')) + 1
    line = block[start : block.index("\n", start)]

    def is_row(text: str) -> bool:
        try:
            reader = csv.reader([text], delimiter=header.delimiter, strict=True)
            return len(next(reader)) == len(header.names)
        except csv.Error:
            return False

    return not is_row(line) and is_row(_with_doubled_quotes(line))


def _with_doubled_quotes(text: str) -> str:
    return "\\".join(part.replace('\\"', '""') for part in text.split("\\\\"))


def _records(file: TextFile, header: _Header, table: Table) -> Iterator[tuple[int, Record]]:
    """Each row as a record of its filled cells, but for repeats of the header."""
    for chunk, places in _chunks(
        file, header, [at for at, n in enumerate(header.names) if n], table
    ):
        names = [header.names[at] for at in chunk]
        rows = zip(*(cells.to_pylist() for cells in chunk.values()), strict=True)
        for place, row in zip(places.tolist(), rows, strict=True):
            cells = [cell.strip() for cell in row]
            if any(cells) and cells != names:
                yield place, {name: cell for name, cell in zip(names, cells, strict=True) if cell}


@contextmanager
def _long_cells() -> Iterator[None]:
    """Logs hold whole creatives, and `csv` has one limit on a cell for the whole process."""
    usual = csv.field_size_limit(MAX_LINE)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _find_header(file: TextFile, columns: Columns, unpacker: Unpacker) -> _Header:
    """The first line that names the most columns that we know, else the first of the widest."""
    best = _Header(1, ",", [])
    best_score = (0, 0)
    too_wide = None
    number = 0
    with file.open() as stream:
        for number, line in enumerate(itertools.islice(file.lines(stream), MAX_TITLE_ROWS + 1), 1):
            for delimiter in _FORMS:
                if line.count(delimiter) >= MAX_COLUMNS:
                    too_wide = too_wide or (number, line.count(delimiter) + 1)
                    continue
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                names = [cell.strip() for cell in cells]
                short = [name for name in dict.fromkeys(names) if len(name) < 1000]
                known = sum(map(columns.knows, short))
                if unpacker.takes_whole_rows(short, columns):
                    return _Header(number, delimiter, names)
                score = (known, sum(map(bool, names)) if known == 0 else 0)
                if score > best_score:
                    best = _Header(number, delimiter, names)
                    best_score = score
            if best_score[0] >= max(len(columns.required), 3):
                break
    name = file.content.name
    if too_wide and best_score[0] < len(columns.required):
        raise CalloutError(
            f"{name}, line {too_wide[0]}: {too_wide[1]:,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. Export only the columns that you need."
        )
    if not best.names:
        raise NotOurTable(
            f"{name} has no header, and the limit is {MAX_TITLE_ROWS} lines above it. Start it "
            "with a line that names its columns."
        )
    return replace(best, gave_up=number > MAX_TITLE_ROWS)


def _parse_tidy(block: str, n_lines: int, header: _Header, wanted: list[int]) -> _Chunk | None:
    """The block's columns if every line is one whole row, else None."""
    # Arrow keeps a quote that follows a space, and closes one that the last line leaves open.
    left_open = block.count('"', block.rfind("\n", 0, -1) + 1) % 2
    if left_open or ('"' in block and f'{header.delimiter} "' in block):
        return None
    data = block.encode()
    names = [str(at) for at in range(len(header.names))]
    try:
        parsed = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=header.delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                include_columns=[names[at] for at in wanted],
                column_types={names[at]: pa.string() for at in wanted},
            ),
        )
    except pa.ArrowInvalid:
        return None
    if parsed.num_rows != n_lines:
        return None
    return {at: parsed[names[at]].combine_chunks() for at in wanted}


def _parse_untidy(
    lines: Iterable[str], first: int, n_lines: int, header: _Header, wanted: list[int], table: Table
) -> tuple[_Chunk, Ints, int]:
    """The rows that start in the next `n_lines`, their line numbers, and the lines they took."""
    reader = csv.reader(
        _without_padding(lines, header.delimiter),
        delimiter=header.delimiter,
        skipinitialspace=True,
        strict=True,
    )
    width = len(header.names)
    named = max(at for at, name in enumerate(header.names) if name) + 1
    rows = []
    places = []
    while reader.line_num < n_lines:
        line = first + reader.line_num
        try:
            cells = next(reader)
        except csv.Error as error:
            # Skipping is not offered: an open quote swallows an unknown number of rows.
            raise CalloutError(
                f"{table.name}, line {line}: a quoted cell does not end where it should ({error}). "
                "Close the quote, and double any quote inside the cell."
            ) from error
        if len(cells) >= named and not "".join(cells[width:]).strip():
            rows.append([cells[at] for at in wanted])
            places.append(line)
        elif not "".join(cells).strip():
            table.notes[EMPTY_ROWS] += 1
        else:
            problem = f"{len(cells)} cells where the header has {width}"
            fix = "Complete the row"
            if len(cells) > width:
                fix = f"Put quotes around any cell that holds {header.delimiter!r}"
            table.unreadable(line, "wrong number of cells", problem, fix)
    chunk = {at: pa.array([row[i] for row in rows], pa.string()) for i, at in enumerate(wanted)}
    return chunk, np.array(places, np.int64), reader.line_num


def _without_padding(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """A strict reader finds open quotes, but also objects to spaces after a closing one."""
    quoted = re.compile(rf'((?:"[^"]*+")++)( +(?={re.escape(delimiter)}|$))?')
    for line in lines:
        padded = '" ' in line and line.count('"') % 2 == 0
        yield quoted.sub(r"\1", line) if padded else line


def _unescaped(texts: pa.Array) -> pa.Array:
    """Take off the apostrophe that keeps a name from running as a formula."""
    if not pc.any(pc.match_substring(texts, "'")).as_py():
        return texts
    encoded = texts.dictionary_encode()
    names = [from_cell(text.lstrip(PADDING)) for text in encoded.dictionary.to_pylist()]
    return pa.array(names).take(encoded.indices)
