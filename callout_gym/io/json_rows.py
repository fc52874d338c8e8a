"""Records, such as the objects of a JSON file, as the rows of a table."""

import json
import math
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from callout_gym.core import Array, Columns, MissingColumn, shown
from callout_gym.io.json_values import too_deep
from callout_gym.io.nesting import Nesting
from callout_gym.io.records import DECODER, Record
from callout_gym.io.spool import Spool
from callout_gym.io.table import Table
from callout_gym.io.text import MAX_COLUMNS

MAX_FOREIGN_ROWS = 100_000  # at the start of a file, without any field that is wanted

_CHUNK = 2**14


class RowCollector:
    """Keeps every field that might be wanted, since any row may be the first to have one."""

    def __init__(self, columns: Columns, table: Table, spool: Spool) -> None:
        self.columns = columns
        self.table = table
        self._spool = spool
        self._is_wanted: dict[str, bool] = {}  # for each name so far
        self._rows: list[Record] = []
        self._places: list[int] = []
        self._first_place: int | None = None
        self._on_one_line = True
        self.n_rows = 0

    def wanted(self, fields: Record) -> Record:
        """Those of `fields` that might be picked. The others are listed as unused columns."""
        is_wanted = self._is_wanted
        if not fields.keys() <= is_wanted.keys():
            self._note_names(fields)
        return {name: value for name, value in fields.items() if is_wanted.get(name)}

    def _note_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._is_wanted:
                known = self.columns.knows(name)
                if known or len(self._is_wanted) < MAX_COLUMNS:
                    self._is_wanted[name] = known

    def add(self, row: Record, place: int) -> None:
        """Take a row that came from line or row number `place`. It is held as it is."""
        if not row.keys() <= self._is_wanted.keys():
            self._note_names(row)
        self._rows.append(row)
        self._places.append(place)
        self.n_rows += 1
        if self.n_rows == MAX_FOREIGN_ROWS and not any(self._is_wanted.values()):
            self._refuse_foreign_rows()
        if len(self._rows) == _CHUNK:
            self._spool_rows()

    def add_columns(self, columns: dict[str, pa.Array], places: Array) -> None:
        """Take many rows at once."""
        self._spool_rows()
        self._note_names(columns)
        self._store({name: columns[name] for name in columns if self._is_wanted.get(name)}, places)
        self.n_rows += len(places)
        if self.n_rows >= MAX_FOREIGN_ROWS and not any(self._is_wanted.values()):
            self._refuse_foreign_rows()

    def fill_table(self) -> None:
        """Pick the columns, and hand all the rows to the table."""
        self._spool_rows()
        if self._first_place is None:
            return
        table = self.table
        names = list(self._is_wanted)
        table.use(self.columns.pick(names, table.name), names)
        # The line number of a file with one line would tell nothing.
        count_records = self._on_one_line and table.unit == "line"
        if count_records:
            table.unit = "record"
        self._warn_of_changed_fields()
        headers = dict(table.headers)
        first = 1
        for chunk, places in self._spool.chunks(headers.values()):
            table.add(
                {role: chunk[name] for role, name in headers.items()},
                np.arange(first, first + len(places)) if count_records else places,
            )
            first += len(places)

    def _warn_of_changed_fields(self) -> None:
        """Find a column whose value some rows hold under another name, or as an object."""
        table = self.table
        columns = self.columns
        for role, name in table.headers.items():
            if role not in columns.aliases or role in columns.chosen:
                continue
            for other in table.unused:
                is_alias = self._is_wanted[other] and columns.role_of(other) == role
                if other.startswith(f"{name}.") or (is_alias and self._alternate(name, other)):
                    table.warn(
                        f"Some rows have {shown(other)} where others have {shown(name)}, and only "
                        f"{shown(name)} was read. If both are the {role}, give them one name."
                    )
                    break

    def _alternate(self, name: str, other: str) -> bool:
        """Whether some row has a value for `other`, and none has one for both."""
        is_used = False
        for chunk, _ in self._spool.chunks((name, other)):
            filled = chunk[other].is_valid()
            if chunk[name].filter(filled).is_valid().true_count:
                return False
            is_used |= filled.true_count > 0
        return is_used

    def _refuse_foreign_rows(self) -> None:
        """Name the missing columns now, and not after minutes on a file of something else."""
        try:
            self.columns.pick(list(self._is_wanted), self.table.name)
        except MissingColumn as error:
            limit = f"The limit is {MAX_FOREIGN_ROWS:,} rows before the first with such a column."
            raise MissingColumn(f"{error} {limit}") from None

    def _spool_rows(self) -> None:
        if not self._rows:
            return
        names = [name for name, is_wanted in self._is_wanted.items() if is_wanted]
        self._store(_columns(self._rows, names), np.array(self._places))
        self._rows = []
        self._places = []

    def _store(self, chunk: dict[str, pa.Array], places: Array) -> None:
        if self._first_place is None:
            self._first_place = int(places[0])
        self._on_one_line &= bool((places == self._first_place).all())
        self._spool.add(chunk, places)


class Unpacker:
    """Turns the records of one file after another into rows.

    This one finds our columns in nested objects. A subclass may know other shapes of record.
    """

    max_rows = math.inf  # for a look at a file's start: reading stops once it has so many

    def takes_whole_rows(self, names: Sequence[str], columns: Columns) -> bool:
        """Whether each row of a table with these columns is a record that needs unpacking."""
        return False

    def start(self, rows: RowCollector) -> None:
        """Begin a file, whose rows go to `rows`."""
        self.rows = rows
        self.nesting = Nesting(rows.columns, rows.table.name, rows.wanted)

    @property
    def has_flat_rows(self) -> bool:
        """Whether this file's records have shown that each is one row, and needs no unpacking."""
        return False

    def decode(self, line: str) -> object:
        """The value in a line of JSON, or the parts of it that `read` needs."""
        return DECODER.decode(line)

    def read(self, record: Record, place: int) -> None:
        """Unpack one record."""
        for row in self.nesting.rows(record):
            self.rows.add(self.rows.wanted(row), place)

    def finish(self) -> None:
        """End a file, and give up any rows that were held back."""


def read_records(
    records: Iterable[tuple[int, object]], columns: Columns, table: Table, unpacker: Unpacker
) -> None:
    """Read `records`, each with its line or row number, into `table`, one at a time."""
    with Spool() as spool:
        rows = RowCollector(columns, table, spool)
        unpacker.start(rows)
        for place, record in records:
            if not isinstance(record, dict):
                fix = 'Write each row as {"name": value, ...}'
                table.unreadable(place, "not a JSON object", "not a JSON object", fix)
                continue
            try:
                unpacker.read(record, place)
            except RecursionError:
                raise too_deep(table, place) from None
            if rows.n_rows >= unpacker.max_rows:
                break
        unpacker.finish()
        rows.fill_table()


def _columns(rows: list[Record], names: list[str]) -> dict[str, pa.Array]:
    try:
        structs = pa.array(rows, pa.struct([(name, pa.string()) for name in names]))
    except (pa.ArrowException, UnicodeEncodeError):
        return {name: _texts([row.get(name) for row in rows]) for name in names}
    return dict(zip(names, structs.flatten(), strict=True))


def _texts(values: list[object]) -> pa.Array:
    try:
        return pa.array(values, pa.string())
    except (pa.ArrowException, UnicodeEncodeError):  # a number, a list, or half a surrogate pair
        return pa.array([value if value is None else _text(value) for value in values])


def _text(value: object) -> str:
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    return str(value) if type(value) is int else json.dumps(value)
