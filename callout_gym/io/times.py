"""Times as logs hold them: ISO 8601, Unix time in any unit, and dates as spreadsheets show them."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from callout_gym.core.arrays import Floats, Ints
from callout_gym.core.errors import CalloutError, keyword, shown
from callout_gym.io.cells import as_text, matches, to_numpy
from callout_gym.io.numbers import NOTHING
from callout_gym.io.table import Table

# Both come after every real time, so that the earliest time of an auction is a plain minimum.
NO_TIME = np.iinfo(np.int64).max
_UNREADABLE = NO_TIME - 1
_LAST_SECOND = 9.2e9  # nanoseconds overflow in the year 2262

_NUMBER = r"^\d{1,19}([.,]\d*)?$"
_EXPONENT = r"^\d(\.\d+)?[eE]\+?[01]?\d$"
_COMPACT_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{6})?$"
_LOCAL_DATE = r"^(\d\d?)[/.-](\d\d?)[/.-](\d{4}|\d\d)\b,?"
_ABOVE_12 = r"(1[3-9]|[23]\d)"


def read_times(table: Table, role: str, date_order: str | None) -> Ints:
    """A column in Unix nanoseconds, with `NO_TIME` for an empty cell. Other rows are rejected.

    A time without a zone is taken as UTC.
    """
    order = date_order or _date_order(table, role)
    times: Ints = table.cells[role].parsed(lambda values: _parse(values, order))
    ignore = keyword("columns", {role: ""})
    fix = f"Write it as 2024-03-05T10:00:00Z or Unix time, ignore the column with {ignore}"
    table.reject(times == _UNREADABLE, role, "not a date and time", fix)
    return times


def _date_order(table: Table, role: str) -> str:
    cells = table.cells[role]
    example = cells.first(_LOCAL_DATE)
    if example is None or cells.first(rf"^{_ABOVE_12}[/.-]\d\d?[/.-]|^\d\d?\.\d\d?\.\d\d"):
        return "dmy"
    if cells.first(rf"^\d\d?[/-]{_ABOVE_12}[/-]"):
        return "mdy"
    raise CalloutError(
        f"{table.where_is(example, role)}: {shown(example)} could have the day or the month "
        f"first. Pass {keyword('date_order', 'dmy')} or {keyword('date_order', 'mdy')}."
    )


def _parse(values: pa.Array, date_order: str) -> Ints:
    if pa.types.is_timestamp(values.type):
        try:
            return _nanoseconds(values.cast(pa.timestamp("ns", values.type.tz)))
        except pa.ArrowInvalid:
            pass  # some are out of range, and text will show which
    elif (counts := _as_unix_counts(values)) is not None:
        return _in_nanoseconds(counts, 0, counts.astype(np.float64))
    encoded = as_text(values).dictionary_encode()
    texts = encoded.dictionary
    times = np.full(len(texts), NO_TIME)
    numeric = matches(texts, f"{_NUMBER}|{_EXPONENT}") & ~matches(texts, _COMPACT_DATE)
    written = ~numeric & ~matches(texts, rf"^{NOTHING}?$")
    if numeric.any():
        times[numeric] = _from_unix(texts.filter(numeric))
    if written.any():
        times[written] = _from_written(texts.filter(written), date_order)
    return times[to_numpy(encoded.indices)]


def _as_unix_counts(values: pa.Array) -> Ints | None:
    """The usual case, quickly: whole numbers, none of which could be a date like 20240305."""
    try:
        counts: Ints = to_numpy(values.cast(pa.int64()).fill_null(0))
    except pa.ArrowException:
        return None
    could_be_date = (counts < 10**8) | ((counts >= 10**13) & (counts < 10**14))
    return None if could_be_date.any() else counts


def _nanoseconds(times: pa.Array) -> Ints:
    return to_numpy(times.cast(pa.int64()).fill_null(NO_TIME))


def _from_unix(texts: pa.Array) -> Ints:
    """The whole part and the fraction are kept apart, since a float would round them."""
    texts = pc.replace_substring(texts, ",", ".")
    if matches(texts, "[eE]").any():
        texts = pa.array([_without_exponent(text) for text in texts.to_pylist()])
    parts = pc.extract_regex(texts, r"^(?P<whole>\d{1,19})\d*\.?(?P<fraction>\d{0,9})")
    whole = to_numpy(parts.field("whole").cast(pa.uint64()))
    billionths = to_numpy(pc.utf8_rpad(parts.field("fraction"), 9, "0").cast(pa.int64()))
    return _in_nanoseconds(whole.astype(np.int64), billionths, to_numpy(texts.cast(pa.float64())))


def _in_nanoseconds(whole: Ints, billionths: Ints | int, size: Floats) -> Ints:
    """The size of a Unix time tells its unit."""
    per_second = 1000 ** np.searchsorted([1e11, 1e14, 1e17], size, side="right")
    times = whole * (10**9 // per_second) + billionths // per_second
    return np.where(size / per_second < _LAST_SECOND, times, _UNREADABLE)


def _without_exponent(text: str) -> str:
    return np.format_float_positional(float(text)) if "e" in text.lower() else text


def _from_written(texts: pa.Array, date_order: str) -> Ints:
    # Older versions of Arrow wrap a far year around, instead of refusing it.
    for zone in ("UTC", None) if matches(texts, "^(19|2[01])").all() else ():
        try:
            return _nanoseconds(texts.cast(pa.timestamp("ns", zone)))
        except pa.ArrowInvalid:
            pass  # not all are ISO 8601 of this kind
    month_and_day = r"\2-\1" if date_order == "dmy" else r"\1-\2"
    for pattern, replacement in (
        (_LOCAL_DATE, rf"\3-{month_and_day}"),
        (r"^(\d\d-\d\d?-\d)", r"20\1"),
        (r" ?\([^()]*\)$", ""),  # JavaScript ends with the name of the zone
        (r" ?(?:GMT|UTC)([+-]\d)", r" \1"),  # dateutil would take GMT+1 for an hour behind
        (r" (?:GMT|UTC)$", "Z"),
        (r"(:\d\d),(\d)", r"\1.\2"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    dated = matches(texts, r"^\d{4}\D\d\d?\D\d|^\d{8}|[A-Za-z]{3}.*\d{4}")
    # With a "month" above 12, dateutil would swap it with the day, and not say so.
    dated &= ~matches(texts, rf"^\d{{4}}\D{_ABOVE_12}")
    times = np.full(len(texts), _UNREADABLE)
    for form in ("ISO8601", "mixed"):
        left = dated & (times == _UNREADABLE)
        times[left] = _through_pandas(to_numpy(texts)[left], form)
    return times


def _through_pandas(texts: np.ndarray, form: str) -> Ints:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about cells that are then reported as bad rows
        parsed = pd.to_datetime(texts, format=form, utc=True, errors="coerce").tz_localize(None)
    in_range = (parsed >= pd.Timestamp.min.ceil("D")) & (parsed <= pd.Timestamp.max.floor("D"))
    times = np.full(len(texts), _UNREADABLE)
    times[in_range] = parsed[in_range].as_unit("ns").to_numpy().view(np.int64)
    return times
