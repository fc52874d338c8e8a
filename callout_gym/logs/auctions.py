"""Grouping rows into auctions: what each one's rows must agree on, and their order in time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from callout_gym.core.arrays import Array, Bools, Floats, Ints
from callout_gym.core.errors import keyword, shown
from callout_gym.io.cells import Codes, to_numpy
from callout_gym.io.table import BadRows
from callout_gym.io.times import NO_TIME
from callout_gym.logs.rows import Rows
from callout_gym.logs.schema import SEGMENT_BY

_SAME_RESERVE = 1e-6  # relative; a converted or float32 floor is not exact


@dataclass(frozen=True)
class Auctions:
    """What is known of each auction, in order of first appearance."""

    of_row: Codes
    ids: pa.Array
    ad_units: pa.Array | None
    reserves: Floats
    timestamps: Ints | None
    segment_parts: list[tuple[tuple[str, ...], Codes]]  # a column's names and codes; -1 is blank

    def order(self) -> Ints:
        """By time, then by id and ad unit, so that the order of the rows does not matter."""
        if self.timestamps is None:
            return np.arange(len(self.ids))
        keys = {"time": self.timestamps}
        for name, texts in (("id", self.ids), ("ad_unit", self.ad_units)):
            if texts is not None:  # the shorter first, which puts 9 before 10
                keys |= {f"length of {name}": pc.utf8_length(texts), name: texts}
        order = pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys])
        return to_numpy(order).astype(np.int64)


def number_auctions(rows: Rows) -> Codes:
    """Each row's auction, numbered in order of first appearance. Each ad unit is an auction."""
    keys = rows.labels["auction_id"].codes.astype(np.int64)
    if "ad_unit" in rows.labels:
        keys = keys * len(rows.labels["ad_unit"].texts) + rows.labels["ad_unit"].codes
    return pd.factorize(keys)[0].astype(np.int32)


def group_auctions(rows: Rows, of_row: Codes, bad_rows: BadRows) -> Auctions | None:
    """The auctions of `rows`, without those that contradict themselves; None if none is left."""
    checker = _Checker(rows, of_row, bad_rows)
    reserves = np.zeros(checker.n_auctions)
    if "reserve" in rows.values:
        reserves = checker.reserves(rows.values["reserve"])
    roles = [role for role in rows.labels if role == "segment" or role.startswith(SEGMENT_BY)]
    segment_parts = [checker.segments(role) for role in roles]
    times = rows.values.get("timestamp")
    timestamps = None if times is None or (times == NO_TIME).all() else checker.earliest(times)
    if checker.bad.any():
        rows.keep(~checker.bad[of_row])
        return group_auctions(rows, number_auctions(rows), bad_rows) if len(rows) else None

    first_rows = checker.first_rows(np.ones(len(rows), bool))
    ids, units = rows.labels["auction_id"], rows.labels.get("ad_unit")
    if units is not None and units.matching("^$").all():
        units = None
    return Auctions(
        of_row=of_row,
        ids=ids.texts.take(ids.codes[first_rows]),
        ad_units=None if units is None else units.texts.take(units.codes[first_rows]),
        reserves=reserves,
        timestamps=timestamps,
        segment_parts=segment_parts,
    )


class _Checker:
    """Finds one value for each auction. An empty cell takes that of the auction's other rows."""

    def __init__(self, rows: Rows, of_row: Codes, bad_rows: BadRows) -> None:
        self.rows, self.of_row, self.bad_rows = rows, of_row, bad_rows
        self.n_auctions = int(of_row.max()) + 1
        self.bad = np.zeros(self.n_auctions, bool)

    def first_rows(self, among: Bools) -> Ints:
        """Each auction's first row `among` these, or the very last row if it has none."""
        first = np.full(self.n_auctions, len(among) - 1)
        np.minimum.at(first, self.of_row[among], np.flatnonzero(among))
        return first

    def reserves(self, values: Floats) -> Floats:
        agreed, first = self._first_values(values, ~np.isnan(values), 0.0)
        differs = np.abs(values - agreed[self.of_row]) > _SAME_RESERVE * values
        self._conflict(differs, first, "reserve", "floors", values)
        return agreed

    def segments(self, role: str) -> tuple[tuple[str, ...], Codes]:
        names, codes = self.rows.labels[role].names()
        agreed, first = self._first_values(codes, codes >= 0, -1)
        differs = (codes >= 0) & (codes != agreed[self.of_row])
        if differs.any():
            self._conflict(differs, first, role, "segments", np.array(names, object)[codes])
        return names, agreed

    def earliest(self, times: Ints) -> Ints:
        earliest = np.full(self.n_auctions, NO_TIME)
        np.minimum.at(earliest, self.of_row, times)
        untimed = (earliest == NO_TIME)[self.of_row]
        if untimed.any():
            row = int(untimed.argmax())
            problem = f"{self._opening(row, 'timestamp')} has no time, though others do"
            fix = f"Give it one, ignore all times with {keyword('columns', {'timestamp': ''})}"
            self._report(untimed, "auction has no time", problem, fix)
        return earliest

    def _first_values(self, values: Array, given: Bools, default: float) -> tuple[Array, Ints]:
        first = self.first_rows(given)
        found = given[first] & (self.of_row[first] == np.arange(self.n_auctions))
        return np.where(found, values[first], default), first

    def _conflict(self, differs: Bools, first: Ints, role: str, what: str, values: Array) -> None:
        if differs.any():
            row = int(differs.argmax())
            other = int(first[self.of_row[row]])
            problem = (
                f"{self._opening(row, role)} has conflicting {what}: {shown(values[row])} here "
                f"and {shown(values[other])} at {self.rows.where(other)}"
            )
            by_unit = keyword("columns", {"ad_unit": "NAME"})
            fix = f"Make them agree, tell its ad units apart with {by_unit}"
            self._report(differs, f"auction has conflicting {what}", problem, fix)

    def _opening(self, row: int, role: str) -> str:
        ids = self.rows.labels["auction_id"]
        return f"{self.rows.where(row, role)}: auction {shown(ids.texts[ids.codes[row]].as_py())}"

    def _report(self, rows: Bools, reason: str, problem: str, fix: str) -> None:
        """There is no telling which of its rows is right, so a whole auction goes."""
        before = int(self.bad[self.of_row].sum())
        self.bad[self.of_row[rows]] = True
        count = int(self.bad[self.of_row].sum()) - before
        if count:
            self.bad_rows.report(reason, problem, fix, count)
