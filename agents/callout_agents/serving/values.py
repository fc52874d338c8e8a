"""One value of a live request, read as `read_log` would read it. Nothing here raises an error."""

import math
import numbers
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from callout_agents.models import NO_NUMBER, Feature
from callout_gym.core import PADDING
from callout_gym.logs import MISSING_TEXTS, feature_value, interpret

Cell = str | float | None  # a value as it is logged

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_TIME = 9.2e18  # nanoseconds overflow in the year 2262
_PLAIN = 1e15  # a smaller number means itself


class Value(NamedTuple):
    """One feature's value, read."""

    level: int
    number: float
    logged: Cell
    fault: str | None


def known_values(feature: Feature) -> dict[str, Value]:
    """What `value_of` gives for each of a category's texts."""
    return {text: Value(level, math.nan, text, None) for text, level in feature.index.items()}


def value_of(feature: Feature, given: object) -> Value:
    """Encode a value. One that is malformed is taken as missing."""
    meaning = meaning_of(given)
    is_category = feature.kind == "category"
    if isinstance(meaning, float) and not is_category:
        return Value(*feature.encode_number(meaning), meaning, None)
    if isinstance(meaning, float | str) and is_category:
        text = meaning if isinstance(meaning, str) else str(feature_value(meaning, True))
        fault = None if text in feature.index else f"unknown {feature.name}"
        return Value(feature.level_of(text), math.nan, text, fault)
    fault = "missing" if meaning is None else "malformed"
    return Value(feature.missing, NO_NUMBER, None, f"{fault} {feature.name}")


def meaning_of(given: object) -> float | str | Exception | None:
    """The number or text that a value stands for, None if it is missing, or why it is neither."""
    if (type(given) is float or type(given) is int) and -_PLAIN < given < _PLAIN:
        return float(given)
    try:
        if not isinstance(given, str | bytes) and isinstance(given, Collection):
            return TypeError("a collection is not one value")
        meaning = interpret(given)
        if isinstance(meaning, str):
            meaning.encode()  # half of a surrogate pair cannot be written to a log
    except Exception as error:  # a caller's object may raise anything when it is made text
        return error
    return meaning


def text_of(given: object) -> str | None:
    """An id or a name as a log would hold it, or None if it is missing or malformed."""
    if type(given) is str and given.isascii():  # as most are
        text = given.strip(PADDING)
        return None if text in MISSING_TEXTS else text
    if given is None or not isinstance(meaning_of(given), float | str):
        return None
    text = given.decode(errors="replace") if isinstance(given, bytes) else str(given)
    return text.strip(PADDING)


def time_of(given: object) -> int | None:
    """Unix nanoseconds, from Unix time in any unit, ISO 8601 or a `datetime`; otherwise None."""
    try:
        moment = given if type(given) is int or isinstance(given, datetime) else _parsed(given)
        if isinstance(moment, datetime):
            since = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH
            time = since // timedelta(microseconds=1) * 1000
        else:  # its size tells its unit
            unit = 1000 ** (3 - (moment >= 1e11) - (moment >= 1e14) - (moment >= 1e17))
            time = int(moment) * unit + round(moment % 1 * unit / 1000) * 1000
    except (ValueError, OverflowError, TypeError):
        return None
    return time if 0 <= time < _LAST_TIME else None


def _parsed(given: object) -> float | datetime:
    text = text_of(given) or ""
    if text.isdigit():
        return int(text)
    is_number = isinstance(given, numbers.Real) or text.replace(".", "", 1).isdigit()
    return float(text) if is_number else datetime.fromisoformat(text)
