"""Times as logs hold them: ISO 8601, Unix time in any unit, and dates as spreadsheets show them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from callout_gym.core import Bools, Floats, Ints, keyword
from callout_gym.io.cells import Cells, as_text, matches, to_numpy
from callout_gym.io.numbers import NOTHING
from callout_gym.io.table import Table
from callout_gym.io.written_times import (
    LAST_SECOND,
    NO_TIME,
    UNREADABLE,
    find_date_order,
    from_written,
    in_nanoseconds,
    refuse_ambiguous_zones,
)

__all__ = ["NO_TIME", "read_times"]

_EMPTY = rf"^{NOTHING}?$"
_NUMBER = r"^\d{1,19}([.,]\d*)?$"
_EXPONENT = r"^\d([.,]\d+)?[eE]\+?[01]?\d$"
_ROUNDED_EXPONENT = r"^\d([.,]\d{1,7})?[eE]\+(09|1\d)$"  # too few digits to tell the second
_MM = "(0[1-9]|1[0-2])"
_DD = r"(0[1-9]|[12]\d|3[01])"
_HH = r"([01]\d|2[0-3])"
_DAY = rf"(19|20)\d\d{_MM}[0-3]\d"
# As Unix time, 2024031410 lies in the 2030s, and 202403141000 in 1976.
_COMPACT = rf"^{_DAY}(\d{{6}}(\d{{3}})?)?$"
_COMPACT_OR_UNIX = rf"^{_DAY}{_HH}([0-5]\d)?$"
_ROUNDED_COMPACT = r"^20[0-3]\d{9}$"
# The order of the parts of 240314100000 is unknown, and as Unix time it lies in 1977.
_CLOCK = rf"{_HH}([0-5]\d([0-5]\d(\d{{3}})?)?)?"
_SHORT_YEAR = rf"(\d\d{_MM}{_DD}|({_DD}{_MM}|{_MM}{_DD})\d\d){_CLOCK}"
_YEAR_LAST = rf"({_DD}{_MM}|{_MM}{_DD})20\d\d({_CLOCK})?"
_UNORDERED_COMPACT = rf"^({_SHORT_YEAR}|{_YEAR_LAST})$|{_EMPTY}"
_LIKELY_TIMES = np.array(["2003", "2040"], "datetime64[ns]").view(np.int64)
# A spreadsheet counts days from 1899-12-30. These are the years 2010 to 2039.
_SERIAL_DAYS = (40179, 51136)
_SERIAL_OF_1970 = 25569
_LONGEST_SERIAL_SPAN = 1500  # days; a wider span is more likely to be of seconds
_LOOKED_AT = 100  # rows, before a whole column is tried


def read_times(table: Table, role: str, date_order: str | None) -> Ints:
    """Parse a column of times, and reject the rows whose cell is not one.

    Args:
        table: The table, which also gets a warning where a reading had to be assumed.
        role: The column.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, or None to tell from the cells.

    Returns:
        Unix nanoseconds, shape `(rows,)`, with `NO_TIME` for an empty cell. A time without a
        zone is taken as UTC.
    """
    cells = table.cells[role]
    serial_days = _serial_days(cells)
    if serial_days is not None:
        table.warn(
            "Times such as 45365.42 were read as a spreadsheet's count of days. With fewer than 5 "
            "decimals they have lost the seconds, so export the column as text if you can.",
        )
        milliseconds = np.round((np.nan_to_num(serial_days) - _SERIAL_OF_1970) * 86_400_000)
        return np.where(np.isnan(serial_days), NO_TIME, milliseconds.astype(np.int64) * 10**6)
    refuse_ambiguous_zones(table, role)
    if cells.unusual().first(_ROUNDED_EXPONENT):
        table.warn(
            "Times such as 1.71041E+12 have lost digits, as in a spreadsheet, so the order of the "
            "auctions and any window by the clock may be wrong. Export the column as text.",
        )
    order = date_order or find_date_order(table, role)
    times: Ints = cells.parsed(lambda values: _parse(values, order, table))
    ignore = keyword("columns", {role: ""})
    fix = f"Write it as 2024-03-05T10:00:00Z or Unix time, ignore the column with {ignore}"
    if _has_unordered_dates(cells, times):
        reason = "a date whose year is not written first and in full"
        table.reject(times != NO_TIME, role, reason, fix, columns={role: ""})
    table.reject(times == UNREADABLE, role, "not a date and time", fix, columns={role: ""})
    return times


def _has_unordered_dates(cells: Cells, times: Ints) -> bool:
    """Whether every cell looks like such a date, and none was read as a likely time."""

    def is_date(values: pa.Array) -> Bools:
        texts = as_text(values)
        return matches(texts, _UNORDERED_COMPACT) & ~matches(texts, _COMPACT)

    if not is_date(cells.chunks[0].slice(0, _LOOKED_AT)).all():
        return False
    is_likely = (times >= _LIKELY_TIMES[0]) & (times < _LIKELY_TIMES[1])
    return not is_likely.any() and bool(cells.parsed(is_date).all())


def _serial_days(cells: Cells) -> Floats | None:
    """The column as numbers, if all of them are days as a spreadsheet counts them."""

    def as_days(values: pa.Array) -> Floats:
        texts = as_text(values)
        is_serial = matches(texts, r"^\d{5}([.,]\d*)?$")
        days = pc.if_else(is_serial, pc.replace_substring(texts, ",", "."), "inf")
        return np.where(matches(texts, _EMPTY), np.nan, to_numpy(days.cast(pa.float64())))

    sample = as_text(cells.chunks[0].slice(0, _LOOKED_AT))
    if np.isinf(as_days(sample)).any():
        return None
    days: Floats = cells.parsed(as_days)
    filled = days[~np.isnan(days)]
    if not len(filled) or not _SERIAL_DAYS[0] <= filled.min() <= filled.max() < _SERIAL_DAYS[1]:
        return None
    return days if np.ptp(filled) <= _LONGEST_SERIAL_SPAN else None


def _parse(values: pa.Array, date_order: str, table: Table) -> Ints:
    if pa.types.is_timestamp(values.type):
        try:
            return in_nanoseconds(values.cast(pa.timestamp("ns", values.type.tz)))
        except pa.ArrowInvalid:
            pass  # some are out of range, and text will show which
    elif (counts := _as_unix_counts(values)) is not None:
        return _from_counts(counts, 0, counts.astype(np.float64))
    encoded = as_text(values).dictionary_encode()
    texts = encoded.dictionary
    times = np.full(len(texts), NO_TIME)
    in_exponent = matches(texts, _EXPONENT)
    if in_exponent.any():
        texts = pa.array(map(_without_exponent, texts.to_pylist(), in_exponent), pa.string())
    numeric = matches(texts, _NUMBER)
    written = ~numeric & ~matches(texts, _EMPTY)
    if numeric.any():
        times[numeric] = _from_digits(texts.filter(numeric), in_exponent[numeric], table)
    if written.any():
        times[written] = from_written(texts.filter(written), date_order, table)
    return times[to_numpy(encoded.indices)]


def _as_unix_counts(values: pa.Array) -> Ints | None:
    """The usual case, quickly: whole numbers, none of which could be a date like 20240305."""
    try:
        counts: Ints = to_numpy(values.cast(pa.int64()).fill_null(0))
    except pa.ArrowException:
        return None
    could_be_date = counts < 10**8
    for n_digits in (10, 12, 14, 17):  # those that start with a year from 1900 to 2099
        could_be_date |= (counts >= 19 * 10 ** (n_digits - 2)) & (
            counts < 21 * 10 ** (n_digits - 2)
        )
    return None if could_be_date.any() else counts


def _from_digits(texts: pa.Array, in_exponent: Bools, table: Table) -> Ints:
    """Dates without separators, such as 202403141000, and Unix times."""
    digits = pc.replace_substring_regex(texts, r"[.,]0*$", "")
    compact = matches(digits, _COMPACT)
    either = matches(digits, _COMPACT_OR_UNIX)
    # One Unix time in five of the 2030s looks like a date, so all the cells must.
    if (compact | either).all():
        compact |= either
    times = _from_unix(texts)
    if compact.any():
        dates = pc.utf8_rpad(digits.filter(compact), 17, "0")
        parts = r"^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d{3})$"
        dates = pc.replace_substring_regex(dates, parts, r"\1-\2-\3T\4:\5:\6.\7")
        times[compact] = from_written(dates, "dmy", table)
    # 2.02403E+11 was such a date, and has lost its day.
    times[in_exponent & ~compact & matches(digits, _ROUNDED_COMPACT)] = UNREADABLE
    return times


def _from_unix(texts: pa.Array) -> Ints:
    """The whole part and the fraction are kept apart, since a float would round them."""
    texts = pc.replace_substring(texts, ",", ".")
    parts = pc.extract_regex(texts, r"^(?P<whole>\d{1,19})\d*\.?(?P<fraction>\d{0,9})")
    whole = to_numpy(parts.field("whole").cast(pa.uint64()))
    billionths = to_numpy(pc.utf8_rpad(parts.field("fraction"), 9, "0").cast(pa.int64()))
    return _from_counts(whole.astype(np.int64), billionths, to_numpy(texts.cast(pa.float64())))


def _from_counts(whole: Ints, billionths: Ints | int, size: Floats) -> Ints:
    """The size of a Unix time tells its unit."""
    per_second = 1000 ** np.searchsorted([1e11, 1e14, 1e17], size, side="right")
    times = whole * (10**9 // per_second) + billionths // per_second
    return np.where(size / per_second < LAST_SECOND, times, UNREADABLE)


def _without_exponent(text: str, has_one: bool) -> str:
    return np.format_float_positional(float(text.replace(",", "."))) if has_one else text
