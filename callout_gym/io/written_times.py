"""Times that are written out: ISO 8601, local forms of a date, and zones by name."""

import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from callout_gym.core import CalloutError, Ints, fixed_by, keyword, shown
from callout_gym.io.cells import matches, to_numpy
from callout_gym.io.table import Table
from callout_gym.io.zones import MEANINGS, zone_named

# Both come after every real time, so that the earliest time of an auction is a plain minimum.
NO_TIME = np.iinfo(np.int64).max
UNREADABLE = NO_TIME - 1
LAST_SECOND = 9.2e9  # nanoseconds overflow in the year 2262

_FIELDS_OF_A_DATE = (
    r"^(?P<first>\d\d?)(?P<mark>[/.-])(?P<second>\d\d?)[/.-](?P<last>\d{4}|\d\d)(?:\b|T)"
)
_CLOCK = r"[ T]\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?"

# Every form that is read. None is guessed, so a day and a month are never swapped row by row.
_DATES = (
    *("%Y/%m/%d", "%Y/%b/%d", "%Y %b %d", "%Y %B %d", "%d/%b/%Y", "%d/%B/%Y", "%b/%d/%Y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d%b%Y"),
)
_LOCAL_DATES = {
    "dmy": ("%d/%m/%Y", "%d/%m/%y"),
    "mdy": ("%m/%d/%Y", "%m/%d/%y"),
    "ymd": ("%y/%m/%d",),
}
_FIRST_FIELD = {"dmy": "day", "mdy": "month", "ymd": "year"}
_CLOCKS = ("%H:%M:%S", "%H:%M:%S.%f", "%H:%M", "%I:%M:%S %p", "%I:%M:%S.%f %p", "%I:%M %p")
_MIDNIGHT_OF_1900 = pd.Timestamp(1900, 1, 1).value  # the day of a clock that is parsed alone
_MAX_ZONES = 1000

_DATE_CLOCK_AND_ZONE = (
    r"^(?P<date>[^:]*?)(?:[ T](?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: (?i:[ap]m)\b)?)"
    r" ?(?P<zone>.*))?$"
)
# Patterns in RE2's syntax, and their replacements. Together they give the three parts above.
_RESPELLINGS = (
    (r"\pZ+", " "),
    (r"^(\d{4})(\d\d)(\d\d)(,| at | \d:)", r"\1-\2-\3\4"),
    (r"^(\d{4})(\d\d)(\d\d)[-_ T](\d\d)", r"\1-\2-\3 \4"),
    (r"^(\d{4}-\d\d-\d\d)[ T](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{4}-\d\d-\d\d)[ T](\d\d)(\d\d)", r"\1 \2:\3"),
    (r"(\d)[ T](\d\d?)(Z|[+-]\d\d:?\d\d| ?(?i:[ap]m))?$", r"\1 \2:00\3"),
    (
        r"^(\d{4}-\d\d-\d\d|\d\d?/[A-Za-z]{3}/\d{4})[-_:](\d\d:)",
        r"\1 \2",
    ),  # Ad Manager, web servers
    (r"^(.*\d) (\d\d?:\d\d\S*(?: \S+)?) (\d{4})$", r"\1 \3 \2"),  # as `date` and Java print it
    (r"^(\d\d?:\d\d\S*(?: [AP]M)?),? (.*\d{4}.*)$", r"\2 \1"),
    (r"^([^:]*\d) (GMT|UTC)$", r"\1"),
    (r"(:\d\d),(\d)", r"\1.\2"),
    (r"(:\d\d(?:\.\d+)?) ?(?i:([ap])\.?m\b\.?)", r"\1 \2M"),
    # An offset says it all, so the name that follows it is dropped.
    (r"(:\d\d(?:\.\d+)?(?: .M)? ?(?:GMT|UTC)?(?:Z|[+-]\d\d?(?::?\d\d)?)) ?[(\[A-Za-z].*$", r"\1"),
    (r"(GMT|UTC) ?\(.*\)$", r"\1"),
    (r" ?[(\[]([A-Z]{2,5}|\w+/[\w/+-]+)[)\]]$", r" \1"),
)
_ORNAMENTS = (
    (r"^(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
    (r"(\d)(?:st|nd|rd|th)\b(?: of)?", r"\1"),
    (r"(?i)\bsept\b", "Sep"),
    (r"[.,] | at$| -$|,$|,", " "),
    (r"[.-]", "/"),
)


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
    """`dmy`, `mdy` or `ymd`, as the column shows. If it could be more than one, ask."""
    cells = table.cells[role]
    example = cells.first(_FIELDS_OF_A_DATE)
    if example is None:
        return "dmy"
    fields = (pc.extract_regex(texts, _FIELDS_OF_A_DATE).drop_null() for texts in cells.texts())
    dates = pd.concat(pa.Table.from_struct_array(part).to_pandas() for part in fields)
    orders = _possible_orders(dates.drop_duplicates())
    if len(orders) == 1:
        return orders[0]
    first = " or the ".join(_FIRST_FIELD[order] for order in orders)
    choices = " or ".join(keyword("date_order", order) for order in orders)
    error = CalloutError(
        f"{table.where_is(example, role)}: {shown(example)} could have the {first} first. "
        f"Pass {choices}."
    )
    raise fixed_by(error, date_order=orders[0])


def _possible_orders(dates: pd.DataFrame) -> list[str]:
    """The likeliest comes first. A date that fits none is left for the parser to report."""
    first, second, last = (dates[name].astype(int) for name in ("first", "second", "last"))
    has_points = (dates["mark"] == ".").any()  # nobody writes the month first with those
    orders = ["dmy", "mdy"]
    if (first > 12).any() or has_points:
        orders = ["dmy"]
    elif (second > 12).any():
        orders = ["mdy"]
    is_padded = (dates["first"].str.len() == 2) & (dates["second"].str.len() == 2)
    if not (is_padded & (second <= 12) & last.between(1, 31)).all():
        return orders
    # A log spans days rather than years.
    as_written = np.ptp(365 * last + 30 * second + first)
    year_first = np.ptp(365 * first + 30 * second + last)
    if year_first > 3 * as_written:
        return orders
    if year_first < as_written:
        return ["ymd", *orders]
    if has_points:
        return orders
    return ["ymd", *orders] if (dates["mark"] == "-").all() else [*orders, "ymd"]


def in_nanoseconds(times: pa.Array) -> Ints:
    """Arrow timestamps in nanoseconds as integers, with `NO_TIME` for null."""
    return to_numpy(times.cast(pa.int64()).fill_null(NO_TIME))


def from_written(texts: pa.Array, date_order: str, table: Table) -> Ints:
    """Unix nanoseconds, or `UNREADABLE`. A time without a zone is in UTC."""
    # Older versions of Arrow wrap a far year around, instead of refusing it.
    for stated in ("UTC", None) if matches(texts, "^(19|2[01])").all() else ():
        try:
            return in_nanoseconds(texts.cast(pa.timestamp("ns", stated)))
        except pa.ArrowInvalid:
            pass  # not all are ISO 8601 of this kind
    for pattern, replacement in _RESPELLINGS:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    parts = pc.extract_regex(texts, _DATE_CLOCK_AND_ZONE)
    dates = pc.struct_field(parts, "date").fill_null("")
    clocks = pc.struct_field(parts, "clock").fill_null("")
    days = _parsed(_without_ornaments(dates), (*_DATES, *_LOCAL_DATES[date_order]))
    hours = _parsed(pc.if_else(pc.equal(clocks, ""), "0:00", clocks), _CLOCKS)
    is_read = (days != UNREADABLE) & (hours != UNREADABLE)
    times = np.where(is_read, days + (hours - _MIDNIGHT_OF_1900), UNREADABLE)

    zones = pc.struct_field(parts, "zone").fill_null("").dictionary_encode()
    for code, name in enumerate(zones.dictionary.to_pylist()[:_MAX_ZONES]):
        rows = is_read & (to_numpy(zones.indices) == code)
        if name:
            zone = zone_named(name)
            times[rows] = _from_local(times[rows], zone, table) if zone else UNREADABLE
    times[to_numpy(zones.indices) >= _MAX_ZONES] = UNREADABLE
    return times


def _without_ornaments(dates: pa.Array) -> pa.Array:
    for pattern, replacement in _ORNAMENTS:
        dates = pc.replace_substring_regex(dates, pattern, replacement)
    return pc.utf8_trim_whitespace(dates)


def _parsed(texts: pa.Array, forms: Sequence[str]) -> Ints:
    """Nanoseconds by the first of `forms` that each text has, or else `UNREADABLE`."""
    encoded = texts.dictionary_encode()
    distinct = to_numpy(encoded.dictionary)
    times = np.full(len(distinct), UNREADABLE)
    has_digit = matches(encoded.dictionary, r"\d")  # pandas reads "now" in any format
    for form in forms:
        left = np.flatnonzero(has_digit & (times == UNREADABLE))
        parsed = pd.to_datetime(distinct[left], format=form, errors="coerce")
        in_range = (parsed.year > pd.Timestamp.min.year) & (parsed.year < pd.Timestamp.max.year)
        times[left[in_range]] = parsed[in_range].as_unit("ns").to_numpy().view(np.int64)
    return times[to_numpy(encoded.indices)]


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
