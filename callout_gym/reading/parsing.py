"""The first pass over a log: each file is read in pieces, and each piece is parsed into runs."""

import bisect
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from callout_gym.core import PADDING, Array, Bools, CalloutError, Columns, keyword, shown
from callout_gym.io import (
    EMPTY_ROWS,
    FILE_NAME,
    NO_TIME,
    BadRows,
    Cells,
    Labels,
    Table,
    TablePart,
    constant,
    decimal_mark,
    find_date_order,
    name_place,
    read_table,
)
from callout_gym.logs import BIDS_OF, MAX_BIDDERS, ROW_NUMBERS, FileReport, ReadReport, Status
from callout_gym.reading.clearing import count_price_rules
from callout_gym.reading.currencies import convert_bids
from callout_gym.reading.features import FeatureColumn
from callout_gym.reading.formats.unpacker import LogUnpacker
from callout_gym.reading.options import Options
from callout_gym.reading.rows import AS_TEXT, CURRENCY_OF, Rows, parse_rows, refuse_arrays
from callout_gym.reading.sorting.partitioning import hashes
from callout_gym.reading.sorting.runs import SortedBatches
from callout_gym.reading.sources import Part
from callout_gym.reading.vocabulary import Vocabulary

PIECE_ROWS = 2**18
PART_BITS = 36  # a run's `order` is its part's number in the high bits, and its first row's below
NOT_SAMPLED = "outside the sample"
NOT_IN_PERIOD = "outside the period"

_PER_ROW = ("bidder", "bid", "status", *ROW_NUMBERS)
_TEXTS = ("auction_id", "ad_unit")
_MINUTE_BITS = 36  # a run ends where its times cross a multiple of 69 seconds
_MARGIN = 3600 * 10**9  # an auction at the edge of the period may have rows this far outside it
_PRICE_WORD = re.compile(r"^(bids?|cpm|price)[\W_]+|[\W_]+(bid|cpm|price)$", re.I)


class Origin(NamedTuple):
    """A table that some runs came from."""

    first_order: int
    name: str
    unit: str
    headers: dict[str, str]
    parts: list[TablePart]


@dataclass
class Findings:
    """What the first pass learns of the whole log. Every part adds to it, from its own thread."""

    features: list[FeatureColumn]
    names: defaultdict[str, Vocabulary] = field(default_factory=lambda: defaultdict(Vocabulary))
    origins: list[Origin] = field(default_factory=list)
    currencies: set[str] = field(default_factory=set)
    roles: set[str] = field(default_factory=set)  # those that some row has a value for
    latest_time: list[int] = field(default_factory=list)  # of each piece
    price_rules: list[Counter[str]] = field(default_factory=list)  # of each piece
    has_row_for_each_call: bool = False
    is_timed_by_folder: bool = False

    def where(self, runs: SortedBatches, run: int, role: str | None = None) -> str:
        """The file, line and column of a run's first row."""
        origins = sorted(self.origins, key=lambda origin: origin.first_order)
        firsts = [origin.first_order for origin in origins]
        origin = origins[bisect.bisect(firsts, runs.shared["order"][run]) - 1]
        column = f", column {shown(origin.headers[role])}" if role in origin.headers else ""
        place = name_place(int(runs.shared["line"][run]), origin.unit, origin.parts)
        return f"{origin.name}, {place}{column}"

    def header(self, role: str) -> str:
        """What the files call the column that plays `role`."""
        return next(origin.headers[role] for origin in self.origins if role in origin.headers)


class _Enough(Exception):
    """Stops a reader, and carries its table."""


class PartReader:
    """Reads one file or table, and passes the runs of each piece to `emit`."""

    def __init__(
        self,
        part: Part,
        number: int,
        options: Options,
        columns: Columns,
        findings: Findings,
        emit: Callable[[SortedBatches, int], None],  # also takes how many rows the piece had
    ) -> None:
        if columns.knows(FILE_NAME):
            part = replace(part, partition={FILE_NAME: part.label} | part.partition)
        self.part = part
        self.options = options
        self.findings = findings
        self.emit = emit
        self.columns = replace(columns, supplied=list(part.partition))
        self.report = ReadReport()
        self._order = number << PART_BITS
        self._due = PIECE_ROWS
        self._precedents: dict[str, Table] = {}  # the last piece that settled each convention

    def read(self, unpack: LogUnpacker, max_rows: float = math.inf) -> ReadReport:
        """Read the part, or at least its first `max_rows`, and return what became of the rows."""
        unpack.max_rows = max_rows

        def consume(table: Table) -> None:
            self.consume(table)
            if table.n_read >= max_rows:
                raise _Enough(table)

        try:
            table = read_part(self.part, self.columns, self.options, unpack, consume)
        except _Enough as enough:
            (table,) = enough.args
        return self.finish(table)

    def consume(self, table: Table) -> None:
        """Parse and release the rows that `table` holds, once they are enough."""
        if table.n_rows < self._due:
            return
        refuse_arrays(table)
        try:
            conventions = self._conventions(table)
        except CalloutError:  # later rows may yet settle it
            self._due = 2 * table.n_rows
            return
        self._due = PIECE_ROWS
        self._parse(table.release(), *conventions)

    def finish(self, table: Table) -> ReadReport:
        """Parse the last rows, and return what became of them all."""
        if table.n_rows:
            refuse_arrays(table)
            conventions = self._conventions(table)
            self._parse(table.release(), *conventions)
        self._precedents.clear()
        self.findings.has_row_for_each_call |= table.says_who_was_called
        headers = table.headers | self._from_folders(table)
        unused = (*table.unused, *(n for n in self.part.partition if n not in headers.values()))
        n_rows = table.n_read * len(self.options.bid_columns or [""]) + table.n_unreadable
        self.report.files.append(FileReport(table.name, table.form, n_rows, headers, unused))
        if self.options.bid_columns and "auction_id" not in headers and table.notes[EMPTY_ROWS]:
            table.warn(
                "Rows that are empty in every column read were passed over. If they are auctions "
                "without a bid, add a column auction_id to keep them."
            )
        self.report.warnings += table.warnings
        for note, count in table.notes.items():
            self.report.note(note, count)
        self.report.dropped += table.bad_rows.counts
        self.report.first_bad_row = table.bad_rows.first
        return self.report

    def _conventions(self, table: Table) -> tuple[str, str | None]:
        """The decimal mark and the order of day and month."""
        prices = [role for role in table.cells if role in CURRENCY_OF or role.startswith(BIDS_OF)]
        fix = (
            f"Pass {keyword('decimal', 'comma')} if it marks decimals, or "
            f"{keyword('decimal', 'point')} if it marks thousands."
        )
        decimal = self.options.decimal
        date_order = self.options.date_order
        if decimal is None:
            decimal = self._settle("decimal", table, lambda t: decimal_mark(t, prices, fix))
        if date_order is None and "timestamp" in table.cells:
            date_order = self._settle("date", table, lambda t: find_date_order(t, "timestamp"))
        return decimal, date_order

    def _settle(self, convention: str, table: Table, decide: Callable[[Table], str]) -> str:
        """Decide from these rows, or else from them together with some that came before."""
        try:
            answer = decide(table)
        except CalloutError:
            if convention not in self._precedents:
                raise
            earlier = self._precedents[convention].cells
            both = {role: Cells(c.chunks + earlier[role].chunks) for role, c in table.cells.items()}
            return decide(replace(table, cells=both))
        self._precedents[convention] = replace(table, cells=dict(table.cells))
        return answer

    def _from_folders(self, table: Table) -> dict[str, str]:
        """The partition column that plays each role which the file's own columns leave open."""
        if not self.part.partition or not table.headers:
            return {}
        names = [*dict.fromkeys(table.headers.values()), *table.unused]
        return self.columns.supplied_roles(names, table.name)

    def _parse(self, table: Table, decimal: str, date_order: str | None) -> None:
        n_read = table.n_rows
        findings = self.findings
        for role, name in self._from_folders(table).items():
            table.headers[role] = name
            table.cells[role] = Cells([constant(self.part.partition[name].strip(PADDING), n_read)])
            findings.is_timed_by_folder |= role == "timestamp"
        if self.options.bid_columns:
            table = _melted(table, self._order)
        findings.origins.append(
            Origin(self._order, table.name, table.unit, table.headers, table.parts)
        )
        rows = parse_rows(table, self.options, decimal, date_order, self.report)
        if "clearing_price" in table.cells:
            bid_scale = (self.options.scale or {}).get("bid", 1.0)
            findings.price_rules.append(count_price_rules(table, rows, bid_scale))
        for feature in findings.features:
            rows.values |= feature.parse(table, decimal)
        rows.values["line"] = np.concatenate(table.places)
        kept = self._selected(rows, table.good)
        numbers = None if kept.all() else np.flatnonzero(kept)
        if numbers is not None:
            rows.values = {role: values[numbers] for role, values in rows.values.items()}
            rows.labels = {
                role: Labels(c.texts, c.codes[numbers]) for role, c in rows.labels.items()
            }
        runs = SortedBatches(np.zeros(0, np.int64), {})
        if kept.any():
            findings.currencies |= convert_bids(rows, self.options.rates or {}, self.report)
            runs = self._runs(rows)
        self._order += table.n_rows
        self.emit(runs, n_read)

    def _selected(self, rows: Rows, good: Bools) -> Bools:
        """The good rows that are in the sample, and in or near the period."""
        tests = {}
        if self.options.sample < 1:
            ids = rows.labels["auction_id"]
            tests[NOT_SAMPLED] = (hashes(ids.texts) < self.options.sample * 2.0**64)[ids.codes]
        since, until = self.options.period
        if (self.options.since or self.options.until) and "timestamp" in rows.values:
            times = rows.values["timestamp"]
            near = (times >= max(since - _MARGIN, -NO_TIME)) & (
                times < min(until + _MARGIN, NO_TIME)
            )
            tests[NOT_IN_PERIOD] = near | (times == NO_TIME)
        for reason, passed in tests.items():
            self.report.dropped[reason] += int((good & ~passed).sum())
            good = good & passed
        return good

    def _runs(self, rows: Rows) -> SortedBatches:
        """Store once what neighbouring rows share, and give names their codes in the whole log."""
        findings = self.findings
        values = rows.values
        labels = rows.labels
        values["bidder"] = findings.names["bidder"].encode(labels.pop("bidder"))
        check_bidder_count(len(findings.names["bidder"]), 10 * MAX_BIDDERS)
        stated = values["status"]
        if "weight" in values and np.any(values["weight"] > 1):
            findings.has_row_for_each_call = True
        if ((stated >= Status.NO_BID.value) & (stated <= Status.NOT_CALLED.value)).any():
            findings.has_row_for_each_call = True
        of_features = [column for feature in findings.features for column in feature.columns]
        per_row = {role: values.pop(role) for role in (*_PER_ROW, *of_features) if role in values}
        lines = values.pop("line")
        times = values.pop("timestamp", None)

        keys = [*values.values(), *(column.codes for column in labels.values())]
        starts = _run_starts(keys if times is None else [*keys, times >> _MINUTE_BITS])
        sizes = np.diff(starts, append=len(lines))
        shared = {role: column[starts] for role, column in values.items()}
        for name in of_features:
            if name in per_row and _is_constant_in_runs(per_row[name], starts):
                shared[name] = per_row.pop(name)[starts]
        shared |= {"line": lines[starts], "order": starts + self._order}
        if times is not None:
            shared["timestamp"] = np.minimum.reduceat(times, starts)
            if len(timed := shared["timestamp"][shared["timestamp"] != NO_TIME]):
                findings.latest_time.append(int(timed.max()))
        texts = {}
        for role, column in labels.items():
            if role in _TEXTS or role.startswith(AS_TEXT):
                codes = column.codes[starts]
                is_all = np.array_equal(codes, np.arange(len(column.texts)))
                texts[role] = column.texts if is_all else column.texts.take(codes)
            else:
                names = findings.names[role]
                shared[role] = names.encode(Labels(column.texts, column.codes[starts]), sizes)
        for role, cells in (per_row | shared).items():
            if cells.dtype == float and role not in findings.roles and not np.isnan(cells).all():
                findings.roles.add(role)
        return SortedBatches(sizes, per_row, shared, texts)


def read_part(
    part: Part,
    columns: Columns,
    options: Options,
    unpack: LogUnpacker,
    consume: Callable[[Table], None],
) -> Table:
    """Read a part's cells, which `consume` may take as they come."""
    return read_table(
        part.source,
        columns,
        bad_rows=BadRows(options.skip_bad_rows, can_skip=True),
        unpack=unpack,
        consume=consume,
        encoding=options.encoding,
    )


def check_bidder_count(count: int, maximum: int = MAX_BIDDERS) -> None:
    """Refuse a log with more than `maximum` bidders, as a column of ids would give."""
    if count > maximum:
        raise CalloutError(
            f"The log has at least {count:,} bidders, and the limit is {MAX_BIDDERS:,}. Check that "
            f"the right column is read ({keyword('columns', {'bidder': 'NAME'})}), or group the "
            "smallest."
        )


def _run_starts(columns: list[Array]) -> Array:
    is_start = np.zeros(len(columns[0]), bool)
    is_start[0] = True
    for column in columns:
        is_start[1:] |= _changes(column)
    return np.flatnonzero(is_start)


def _is_constant_in_runs(column: Array, starts: Array) -> bool:
    changes = _changes(column)
    changes[starts[1:] - 1] = False
    return not changes.any()


def _changes(column: Array) -> Bools:
    """[rows - 1], whether the next row has another value."""
    exact = column.view(np.int64) if column.dtype == float else column  # NaN equals NaN
    changes: Bools = exact[1:] != exact[:-1]
    return changes


def _melted(table: Table, first_id: int) -> Table:
    """A table with a column for each bidder, as one with a row for each."""
    bids = {role: table.cells.pop(role) for role in list(table.cells) if role.startswith(BIDS_OF)}
    table.cells.setdefault("auction_id", Cells([pa.array(first_id + np.arange(table.n_rows))]))
    cells = {role: Cells(column.chunks * len(bids)) for role, column in table.cells.items()}
    cells["bid"] = Cells([chunk for column in bids.values() for chunk in column.chunks])
    headers = [table.headers[role] for role in bids]
    names = [_PRICE_WORD.sub("", header) or header for header in headers]
    names = names if len(set(names)) == len(names) else headers
    cells["bidder"] = Cells([constant(name, table.n_rows) for name in names])
    return replace(
        table,
        cells=cells,
        headers=table.headers | {"bid": " or ".join(headers)},
        places=table.places * len(bids),
        n_rows=table.n_rows * len(bids),
    )
