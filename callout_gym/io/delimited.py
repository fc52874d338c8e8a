"""CSV and its relatives, in blocks: Arrow parses the tidy ones and Python's `csv` the rest."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from callout_gym.core.arrays import Ints
from callout_gym.core.errors import CalloutError
from callout_gym.io.columns import Columns
from callout_gym.io.files import from_cell
from callout_gym.io.table import Table
from callout_gym.io.text import MAX_LINE, TextFile

MAX_TITLE_ROWS = 100
MAX_COLUMNS = 10_000

_FORMS = {",": "CSV", ";": "CSV with semicolons", "\t": "TSV", "|": "CSV with bars"}
_BLOCK = 4 * 2**20

_Chunk = dict[int, pa.Array]  # by position in the header


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    names: list[str]


def read_delimited(file: TextFile, columns: Columns, table: Table) -> None:
    """Read the wanted columns of `file` into `table`."""
    with _long_cells(), file.open() as stream:
        header = _find_header(file, columns)
        picked = columns.pick(header.names, table.name)
        table.use(picked, header.names)
        table.form = file.described(_FORMS[header.delimiter])
        table.notes["lines above the header passed over"] = header.line - 1
        wanted = sorted(set(picked.values()))
        line = 1 + sum(1 for _ in itertools.islice(file.lines(stream), header.line))
        while block := stream.read(_BLOCK):
            n_lines = block.count("\n")
            rest = next(file.lines(stream, line + n_lines), "")
            n_lines += bool(rest) or not block.endswith("\n")
            block += rest
            chunk = _parse_tidy(block, n_lines, header, wanted)
            if chunk is not None:
                places = np.arange(line, line + n_lines)
            else:
                # A quoted cell may run on past the block.
                lines = itertools.chain(io.StringIO(block), file.lines(stream, line + n_lines))
                chunk, places, n_lines = _parse_untidy(lines, line, n_lines, header, wanted, table)
            table.add({role: _unescaped(chunk[at]) for role, at in picked.items()}, places)
            line += n_lines


@contextmanager
def _long_cells() -> Iterator[None]:
    """Logs hold whole creatives, and `csv` has one limit on a cell for the whole process."""
    usual = csv.field_size_limit(MAX_LINE)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _find_header(file: TextFile, columns: Columns) -> _Header:
    """The first line that names the most columns that we know, else the first of the widest."""
    best, best_score = _Header(1, ",", []), (0, 0)
    with file.open() as stream:
        for number, line in enumerate(itertools.islice(file.lines(stream), MAX_TITLE_ROWS + 1), 1):
            for delimiter in _FORMS:
                if line.count(delimiter) >= MAX_COLUMNS:
                    continue
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                names = [cell.strip() for cell in cells]
                known = sum(map(columns.knows, {name for name in names if len(name) < 1000}))
                score = (known, sum(map(bool, names)) if known == 0 else 0)
                if score > best_score:
                    best, best_score = _Header(number, delimiter, names), score
            if best_score[0] >= max(len(columns.required), 3):
                break
    if not best.names:
        raise CalloutError(
            f"{file.path} has no header in its first {MAX_TITLE_ROWS} lines. Start it with a "
            f"line that names its columns, of which there may be {MAX_COLUMNS:,}."
        )
    return best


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
    rows, places = [], []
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
        elif not "".join(cells).strip() or cells[0].startswith("```"):
            table.notes["empty rows passed over"] += 1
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
    return pa.array([from_cell(text) for text in encoded.dictionary.to_pylist()]).take(
        encoded.indices
    )
