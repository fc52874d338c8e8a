"""From a table's cells to the rows of a log: each cell is parsed and checked on its own."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from callout_gym.core.arrays import Array, Bools, Floats
from callout_gym.core.errors import keyword
from callout_gym.core.layout import MAX_PRICE
from callout_gym.io.cells import Labels, as_text, matches
from callout_gym.io.columns import plain
from callout_gym.io.numbers import (
    NOTHING,
    currencies_in,
    currency_code,
    decimal_mark,
    read_numbers,
)
from callout_gym.io.table import Table
from callout_gym.io.times import NO_TIME, read_times
from callout_gym.logs.bid_log import Status
from callout_gym.logs.options import Options
from callout_gym.logs.read_report import ReadReport
from callout_gym.logs.schema import STATUSES

NO_STATUS = 254
_UNKNOWN_STATUS = 255
_BLANKS = {"bid": np.nan, "reserve": np.nan, "timestamp": NO_TIME, "status": np.uint8(NO_STATUS)}
_CURRENCY_OF = {"bid": "currency", "reserve": "reserve_currency"}


@dataclass
class Rows:
    """The good rows of all the tables, column by column. A role that no table has is absent."""

    tables: Sequence[Table]
    labels: dict[str, Labels]
    values: dict[str, Array]
    kept: Bools  # over the rows of all the tables

    def __len__(self) -> int:
        return len(self.values["bid"])

    def keep(self, rows: Bools) -> None:
        """Drop all but `rows`."""
        if rows.all():
            return
        self.kept[self.kept] = rows
        for role, labels in self.labels.items():
            self.labels[role] = Labels(labels.texts, labels.codes[rows])
        for role, values in self.values.items():
            self.values[role] = values[rows]

    def where(self, row: int, role: str | None = None) -> str:
        """The file, line and column of a cell."""
        row = int(np.flatnonzero(self.kept)[row])
        for table in self.tables:
            if row < table.n_rows:
                return table.where(row, role)
            row -= table.n_rows
        raise IndexError(row)


def parse_rows(tables: Sequence[Table], options: Options, report: ReadReport) -> Rows:
    """Parse and join `tables`, whose cells are let go of on the way."""
    parts = [_parse(table, options, report) for table in tables]
    labels: dict[str, Labels] = {}
    values: dict[str, Array] = {}
    if len(parts) == 1:
        labels, values = parts[0]
    else:
        sizes = [table.n_rows for table in tables]
        for role in dict.fromkeys(role for part, _ in parts for role in part):
            found = zip((part.pop(role, None) for part, _ in parts), sizes, strict=True)
            labels[role] = Labels.joined([part or Labels.blank(n) for part, n in found])
        for role in dict.fromkeys(role for _, part in parts for role in part):
            columns = zip((part.pop(role, None) for _, part in parts), sizes, strict=True)
            values[role] = np.concatenate(
                [np.full(n, _BLANKS[role]) if part is None else part for part, n in columns]
            )
    good = np.concatenate([table.good for table in tables])
    rows = Rows(tables, labels, values, np.ones(len(good), bool))
    rows.keep(good)
    return rows


def _parse(
    table: Table, options: Options, report: ReadReport
) -> tuple[dict[str, Labels], dict[str, Array]]:
    labels = {role: table.cells[role].labels() for role in table.cells if role not in _BLANKS}
    for role in ("auction_id", "bidder"):
        table.reject(labels[role].matching("^$"), role, "empty", "Fill it in")
    table.reject(
        labels["auction_id"].matching(r"^\d([.,]\d+)?[eE]\+\d\d$"),
        "auction_id",
        "an id that was rounded as a number, which merges auctions",
        "Export the ids as text",
    )
    for role in labels:
        del table.cells[role]

    values: dict[str, Array] = {}
    fix = (
        f"Pass {keyword('decimal', 'comma')} if it marks decimals, or "
        f"{keyword('decimal', 'point')} if it marks thousands."
    )
    decimal = options.decimal or decimal_mark(table, tuple(_CURRENCY_OF), fix)
    for role, currency_role in _CURRENCY_OF.items():
        if role in table.cells:
            values[role] = _prices(table, role, decimal, report)
            written = currencies_in(table, role)
            if written is not None:
                stated = labels.get(currency_role, labels.get("currency"))
                labels[currency_role] = _currencies(table, role, written, stated)
    if "timestamp" in table.cells:
        values["timestamp"] = read_times(table, "timestamp", options.date_order)
    if "status" in table.cells:
        values["status"] = _statuses(table)
    table.cells.clear()
    pa.default_memory_pool().release_unused()
    return labels, values


def _prices(table: Table, role: str, decimal: str, report: ReadReport) -> Floats:
    prices = read_numbers(table, role, decimal)
    table.reject(prices < 0, role, "negative", "Write 0 or nothing where there is no price")
    table.reject(prices > MAX_PRICE, role, f"above the limit of {MAX_PRICE:g}")
    word = f"^{NOTHING}$"
    if table.cells[role].unusual().first(word):
        words = table.cells[role].parsed(lambda cells: matches(as_text(cells), word))
        report.note(f"{role}s such as NULL or NaN read as empty", words.sum(), doubtful=True)
    return prices


def _currencies(table: Table, role: str, written: Labels, stated: Labels | None) -> Labels:
    """The currency that is `stated` in a column, else the one `written` with the price."""
    if stated is None:
        return written
    both = Labels.joined(
        [
            Labels(pa.array(map(currency_code, part.texts.to_pylist()), pa.string()), part.codes)
            for part in (written, stated)
        ]
    )
    from_price, from_column = np.split(both.codes, 2)
    blank = stated.matching("^$")
    # Many currencies are written with $ or ¥.
    differs = (from_price != from_column) & ~blank & ~written.matching("^[$¥]?$")
    table.reject(differs, role, "in another currency than its row states")
    return Labels(both.texts, np.where(blank, from_price, from_column))


def _statuses(table: Table) -> Array:
    labels = table.cells["status"].labels()
    codes = np.array([_status(text) for text in labels.texts.to_pylist()], np.uint8)
    statuses = codes[labels.codes]
    names = ", ".join(status.name.lower() for status in Status)
    ignore = keyword("columns", {"status": ""})
    fix = f"Use {names} or a seat-non-bid code, ignore the column with {ignore}"
    table.reject(statuses == _UNKNOWN_STATUS, "status", "not a known status", fix)
    return statuses


def _status(text: str) -> int:
    if re.fullmatch(f"{NOTHING}?", text):
        return NO_STATUS
    return STATUSES.get(plain(text.removesuffix(".0")), _UNKNOWN_STATUS)
