"""`Table`: the wanted columns of one file, and the place in it of every row."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from callout_gym.core import (
    ANOTHER_SHAPE,
    PADDING,
    Array,
    Bools,
    CalloutError,
    fixed_by,
    keyword,
    shown,
)
from callout_gym.io.cells import Cells, as_text, encoded_text, to_numpy, with_texts

# The role of a column that is read only to see what it holds is this, and then its name.
TRIAL = "trial "
EMPTY_ROWS = "empty rows passed over"  # a key of `Table.notes`


@dataclass
class BadRows:
    """Stops at the first bad row, or counts them all."""

    skip: bool = False
    can_skip: bool = False  # whether the reader takes `skip_bad_rows`
    counts: Counter[str] = field(default_factory=Counter)
    first: str | None = None

    def report(
        self, reason: str, message: str, fix: str, count: int = 1, **keywords: object
    ) -> None:
        """`message` names one of `count` rows that are bad for `reason`. `keywords` mend them."""
        if not self.skip:
            way_out = f", or pass {keyword('skip_bad_rows', True)} to leave such rows out"
            error = CalloutError(f"{message}. {fix}{way_out if self.can_skip else ''}.")
            raise fixed_by(error, **keywords)
        self.counts[reason] += count
        self.first = self.first or message


class TablePart(NamedTuple):
    """A sheet of a workbook or a file in an archive, whose places start after `offset`."""

    offset: int
    title: str
    unit: str


def name_place(place: int, unit: str, parts: Sequence[TablePart]) -> str:
    """A place in a table, such as `line 5` or `sheet 'Bids', row 5`."""
    for part in reversed(parts):
        if place > part.offset:
            return f"{part.title}, {part.unit} {place - part.offset}"
    return f"{unit} {place}"


@dataclass
class Table:
    """A reader calls `use` once and `add` for each chunk; parsers then `reject` the bad rows.

    So that a long file need not fit in memory, `add` calls `consume`, which may `release` the rows.
    """

    name: str
    bad_rows: BadRows
    encoding: str = "utf-8"  # of a text file without a byte-order mark
    form: str = ""
    unit: str = "line"  # what `places` count
    says_who_was_called: bool = False  # by its very form
    headers: dict[str, str] = field(default_factory=dict)  # the file's name for each role
    unused: tuple[str, ...] = ()
    cells: dict[str, Cells] = field(default_factory=dict)
    places: list[Array] = field(default_factory=list)
    notes: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    parts: list[TablePart] = field(default_factory=list)
    consume: Callable[["Table"], None] | None = None
    n_rows: int = 0  # those held
    n_read: int = 0  # those held and those released
    n_unreadable: int = 0  # rows that were skipped before they had cells

    def use(self, picked: Mapping[str, int], names: Sequence[str]) -> None:
        """Record which of the file's columns plays each role."""
        self.headers = {role: names[at] for role, at in picked.items()}
        self.unused = tuple(n for at, n in enumerate(names) if n and at not in picked.values())
        self.cells = {role: Cells([]) for role in picked}

    def add(self, chunk: Mapping[str, pa.Array], places: Array) -> None:
        """Take some rows, but for empty ones and repeats of the header."""
        encoded = {role: self._encoded(role, values) for role, values in chunk.items()}
        empty = _all_cells_are(dict.fromkeys(encoded, ""), encoded)
        header = _all_cells_are(self.headers, encoded)
        self.notes[EMPTY_ROWS] += int(np.count_nonzero(empty))
        self.notes["repeats of the header passed over"] += int(np.count_nonzero(header))
        keep = ~(empty | header)
        if not keep.all():
            places = places[keep]
            encoded = {role: self._encoded(role, encoded[role].filter(keep)) for role in encoded}
        if keep.any():
            for role, values in encoded.items():
                self.cells[role].chunks.append(values)
            self.places.append(places.astype(np.uint32))
            self.n_rows += len(self.places[-1])
            self.n_read += len(self.places[-1])
            if self.consume:
                self.consume(self)

    def release(self) -> "Table":
        """Move the rows held to a table of their own, which shares the notes and warnings."""
        piece = replace(self, headers=dict(self.headers), consume=None)
        self.cells = {role: Cells([]) for role in self.cells}
        self.places = []
        self.n_rows = 0
        return piece

    def take_back(self, piece: "Table") -> None:
        """Hold again the rows that were released as `piece`."""
        for role, column in piece.cells.items():
            self.cells[role].chunks.extend(column.chunks)
        self.places += piece.places
        self.n_rows += piece.n_rows

    def unreadable(self, place: int, reason: str, problem: str, fix: str) -> None:
        """Report a row that cannot be split into cells."""
        self.bad_rows.report(reason, f"{self.name}, {self.unit} {place}: {problem}", fix)
        self.n_unreadable += 1

    def warn(self, warning: str) -> None:
        """Give a warning, unless it has been given already."""
        if warning not in self.warnings:
            self.warnings.append(warning)

    @cached_property
    def good(self) -> Bools:
        """The rows that nothing has rejected."""
        return np.ones(self.n_rows, bool)

    def reject(
        self, rows: Bools, role: str, reason: str, fix: str = "Correct it", /, **keywords: object
    ) -> None:
        """Report `rows` as bad. `reason` completes "The cell is ...", and `keywords` mend them."""
        rows = rows & self.good
        if rows.any():
            row = int(rows.argmax())
            cell = self.cells[role].at(row)
            message = f"{self.where(row, role)}: {shown(cell) if cell else 'the cell'} is {reason}"
            self.bad_rows.report(f"{role} is {reason}", message, fix, int(rows.sum()), **keywords)
            self.good[rows] = False

    def where(self, row: int, role: str | None = None) -> str:
        """The file, line and column of a cell."""
        column = f", column {shown(self.headers[role])}" if role in self.headers else ""
        return f"{self.name}, {self.place(row)}{column}"

    def place(self, row: int) -> str:
        """A row's place in its file, such as `line 5`."""
        return name_place(int(np.concatenate(self.places)[row]), self.unit, self.parts)

    def where_is(self, text: str, role: str) -> str:
        """The first place of `text` in a column of text."""
        found = self.cells[role].parsed(lambda texts: to_numpy(pc.equal(as_text(texts), text)))
        return self.where(int(found.argmax()), role)

    def _encoded(self, role: str, values: pa.Array) -> pa.Array:
        kind = values.type
        if pa.types.is_integer(kind) or pa.types.is_float64(kind) or pa.types.is_timestamp(kind):
            return values
        try:
            # Through text, the float32 0.1 becomes the float64 0.1, and still meets that floor.
            encoded = encoded_text(values)
            encoded.dictionary.validate(full=True)  # a damaged file's text may not be UTF-8
        except pa.ArrowException as error:
            if role.startswith(TRIAL):
                return encoded_text(pa.nulls(len(values)))
            raise CalloutError(
                f"{self.name}, column {shown(self.headers[role])}: cells of type {kind} cannot be "
                f"read as text. Give each row one plain value. {ANOTHER_SHAPE}"
            ) from error
        return with_texts(encoded, pc.utf8_trim(encoded.dictionary, PADDING))


def _all_cells_are(texts: Mapping[str, str], chunk: Mapping[str, pa.Array]) -> Bools:
    found = np.ones(len(next(iter(chunk.values()))), bool)
    for role, values in chunk.items():
        if pa.types.is_dictionary(values.type):
            equal = to_numpy(pc.equal(values.dictionary, texts[role]))
            if not equal.any():
                return np.zeros(len(found), bool)
            found &= equal[to_numpy(values.indices)]
        elif texts[role] or not (values.null_count or pa.types.is_floating(values.type)):
            return np.zeros(len(found), bool)
        else:
            found &= to_numpy(values.is_null(nan_is_null=True))
        if not found.any():
            break
    return found
