"""Times that are written out: ISO 8601, local forms of a date, and zones by name."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from callout_gym.core.arrays import Ints
from callout_gym.core.errors import CalloutError, keyword, shown
from callout_gym.io.cells import matches, to_numpy
from callout_gym.io.table import Table
from callout_gym.io.zones import MEANINGS, NOT_A_ZONE, ZONE_AT_END, zone_named

# Both come after every real time, so that the earliest time of an auction is a plain minimum.
NO_TIME = np.iinfo(np.int64).max
UNREADABLE = NO_TIME - 1
LAST_SECOND = 9.2e9  # nanoseconds overflow in the year 2262

_LOCAL_DATE = r"^(\d\d?)[/.-](\d\d?)[/.-](\d{4}|\d\d)\b,?"
_ABOVE_12 = r"(1[3-9]|[23]\d)"
_CLOCK = r"[ T]\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?"


def refuse_ambiguous_zones(table: Table, role: str) -> None:
    """Ask what an abbreviation such as CST stands for, if the column has one."""
    names = "|".join(MEANINGS)
    example = table.cells[role].unusual().first(rf"{_CLOCK} ({names})( \d{{4}})?$")
    if example is not None:
        name = next(word for word in example.split() if word in MEANINGS)
        raise CalloutError(
            f"{table.where_is(example, role)}: the zone {name} in {shown(example)} could be "
            f"{' or '.join(MEANINGS[name])}. Write that name or an offset such as +01:00 in its "
            f"place, or ignore the times with {keyword('columns', {role: ''})}."
        )


def find_date_order(table: Table, role: str) -> str:
    """`dmy` or `mdy`, as the column shows. If it could be either, ask."""
    cells = table.cells[role]
    example = cells.first(_LOCAL_DATE)
    if example is not None:
        _refuse_year_first(table, role, example)
    if example is None or cells.first(rf"^{_ABOVE_12}[/.-]\d\d?[/.-]|^\d\d?\.\d\d?\.\d\d"):
        return "dmy"
    if cells.first(rf"^\d\d?[/-]{_ABOVE_12}[/-]"):
        return "mdy"
    raise CalloutError(
        f"{table.where_is(example, role)}: {shown(example)} could have the day or the month "
        f"first. Pass {keyword('date_order', 'dmy')} or {keyword('date_order', 'mdy')}."
    )


def _refuse_year_first(table: Table, role: str, example: str) -> None:
    """In dates such as 24-03-05 and 24-03-06, what changes is the day and not the year."""
    first, _, last = re.findall(r"\d+", example)[:3]
    if len(last) != 2:
        return

    def other_than(field: str) -> str:
        return "|".join(f"0?{day}" for day in range(1, 32) if day != int(field))

    cells = table.cells[role]
    later = cells.first(rf"^{first}\D\d\d?\D({other_than(last)})\b")
    if later is not None and cells.first(rf"^({other_than(first)})\D\d\d?\D{last}\b") is None:
        raise CalloutError(
            f"{table.where_is(later, role)}: {shown(example)} and {shown(later)} seem to start "
            "with the year. Write it with four digits or, if they are years apart, pass "
            f"{keyword('date_order', 'dmy')} or {keyword('date_order', 'mdy')}."
        )


def in_nanoseconds(times: pa.Array) -> Ints:
    """Arrow timestamps in nanoseconds as integers, with `NO_TIME` for null."""
    return to_numpy(times.cast(pa.int64()).fill_null(NO_TIME))


def from_zoned(texts: pa.Array, date_order: str, table: Table) -> Ints:
    """Written times, of which some may end with the name of a zone."""
    if not matches(texts, r"[A-Za-z]{2}|\]$").any():
        return from_written(texts, date_order)
    for pattern, replacement in (
        (
            rf"({_CLOCK} ?(?:Z|[+-]\d\d:?\d\d)) ?(\[[\w/+-]+\]|[A-Za-z_/]{{3,}})$",
            r"\1",
        ),  # the offset says it all
        (r"(\d)\[", r"\1 ["),
        (rf"({_CLOCK}) ?\(([A-Z]{{2,5}}|\w+/[\w/+-]+)\)$", r"\1 \2"),
        (r"(:\d\d(?:[.,]\d+)?)([A-Z]{3,5})$", r"\1 \2"),
        (r"(:\d\d) ([A-Z]{3,5}) (\d{4})$", r"\1 \3 \2"),  # as `date` and Java print it
    ):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    parts = pc.extract_regex(texts, ZONE_AT_END)
    zones = pc.struct_field(parts, "zone").fill_null("")
    zones = pc.if_else(pc.is_in(zones, pa.array(NOT_A_ZONE)), "", zones).dictionary_encode()
    is_local = pc.not_equal(zones.dictionary_decode(), "")
    times = from_written(pc.if_else(is_local, parts.field("local"), texts), date_order).copy()
    codes = to_numpy(zones.indices)
    known = np.array([not name or bool(zone_named(name)) for name in zones.dictionary.to_pylist()])
    times[~known[codes]] = UNREADABLE
    for code in np.flatnonzero(known):
        if zone := zone_named(zones.dictionary[code].as_py()):
            rows = (codes == code) & (times != UNREADABLE)
            times[rows] = _from_local(times[rows], zone, table)
    return times


def _from_local(clock_times: Ints, zone: datetime.tzinfo, table: Table) -> Ints:
    """UTC times from those that a zone's clocks showed. A time that they skipped is unreadable."""
    in_range = np.abs(clock_times) < LAST_SECOND * 1e9
    local = pd.DatetimeIndex(np.where(in_range, clock_times, 0).view("datetime64[ns]"))
    first, second = (
        local.tz_localize(zone, ambiguous=np.full(len(local), is_summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        for is_summer in (True, False)
    )
    if (first < second).any():
        table.warn(
            "Some times lie in the hour that the clocks repeat, and were put in its first run.",
        )
    return np.where(np.isnat(first) | ~in_range, UNREADABLE, first.view(np.int64))


def from_written(texts: pa.Array, date_order: str) -> Ints:
    """Unix nanoseconds, or `UNREADABLE`, for times that are in UTC or have an offset."""
    # Older versions of Arrow wrap a far year around, instead of refusing it.
    for zone in ("UTC", None) if matches(texts, "^(19|2[01])").all() else ():
        try:
            return in_nanoseconds(texts.cast(pa.timestamp("ns", zone)))
        except pa.ArrowInvalid:
            pass  # not all are ISO 8601 of this kind
    month_and_day = r"\2-\1" if date_order == "dmy" else r"\1-\2"
    for pattern, replacement in (
        (_LOCAL_DATE, rf"\3-{month_and_day}"),
        (r"^(\d\d-\d\d?-\d)", r"20\1"),
        # JavaScript names the zone after its offset. Without an offset, the name matters.
        (r"([+-]\d\d?(?::?\d\d)?|Z|GMT|UTC) ?\([^()]*\)$", r"\1"),
        (r" ?(?:GMT|UTC)([+-]\d)", r" \1"),  # dateutil would take GMT+1 for an hour behind
        (r"( \d{4}) (?:GMT|UTC)$", r"\1"),
        (r" (?:GMT|UTC)$", "Z"),
        (r"^(\d{4}-\d\d-\d\d)[-_:](\d\d:)", r"\1T\2"),  # as Ad Manager writes it
        (r"^(\d\d?)/([A-Za-z]{3})/(\d{4}):", r"\1 \2 \3 "),  # as web servers write it
        (r"^(\d{8})[-_ ](\d\d|\d{4}|\d{6})$", r"\1T\2"),
        (r"(:\d\d),(\d)", r"\1.\2"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    dated = matches(texts, r"^\d{4}\D\d\d?\D\d|^\d{8}|[A-Za-z]{3}.*\d{4}")
    # With a "month" above 12, dateutil would swap it with the day, and not say so.
    dated &= ~matches(texts, rf"^\d{{4}}\D{_ABOVE_12}")
    times = np.full(len(texts), UNREADABLE)
    for form in ("ISO8601", "mixed"):
        left = dated & (times == UNREADABLE)
        times[left] = _through_pandas(to_numpy(texts)[left], form)
    return times


def _through_pandas(texts: np.ndarray, form: str) -> Ints:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about cells that are then reported as bad rows
        parsed = pd.to_datetime(texts, format=form, utc=True, errors="coerce").tz_localize(None)
    in_range = (parsed >= pd.Timestamp.min.ceil("D")) & (parsed <= pd.Timestamp.max.floor("D"))
    times = np.full(len(texts), UNREADABLE)
    times[in_range] = parsed[in_range].as_unit("ns").to_numpy().view(np.int64)
    return times
