"""What one value of a feature means, alike in reading a log and in serving.

This module loads neither pandas nor Arrow. `features.feature_column` is its twin for a column.
"""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal, overload

import numpy as np

from callout_gym.core import NULL_MARKERS, PADDING, Floats, Ints

TIME_FEATURES = ("hour", "weekday")  # derived from the time where no column has that name
POOL = "(other)"  # the segment that rare ones are pooled into
BLANK = "(none)"  # in the name of a segment, for a part that is missing
MAX_EXACT = 2**53  # a longer whole number is an id, whose digits a float would lose

_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?")
_WITH_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]+)?")
_TRUTH = {"true": 1.0, "false": 0.0}
MISSING_TEXTS = NULL_MARKERS | {"", "NaT", "inf", "-inf", "Infinity", "-Infinity"}
_HOUR = 3600 * 10**9


@overload
def feature_value(value: object, category: Literal[False]) -> float: ...
@overload
def feature_value(value: object, category: Literal[True]) -> str | None: ...
@overload
def feature_value(value: object, category: bool) -> float | str | None: ...


def feature_value(value: object, category: bool) -> float | str | None:
    """Read one raw value of a feature as `read_log` does.

    `1`, `1.0`, `True`, `"1"` and `"true"` are one value, outer spaces do not count, and letter
    case does. `None`, NaN, infinity, `""` and markers such as `"NULL"` are missing.

    Args:
        value: A Python or NumPy value.
        category: Whether the feature is a category, which is so if it has `feature_levels`.

    Returns:
        For a category, the level's text, or None if it is missing. Otherwise the number, or NaN
        if it is missing or is no number.
    """
    meaning = interpret(value)
    if not category:
        return meaning if isinstance(meaning, float) else math.nan
    if isinstance(meaning, float):
        return str(int(meaning)) if meaning.is_integer() else repr(meaning)
    return meaning


def segment_name(parts: Iterable[object]) -> str:
    """Name a segment after the values of the columns that make it."""
    return " / ".join(
        BLANK if interpret(part) is None else str(part).strip(PADDING) for part in parts
    )


def interpret(value: object) -> float | str | None:
    """Return the finite number that a value stands for, else its text, or None if it is missing."""
    if value is None:
        return None
    # Through text, the float32 0.1 becomes the float64 0.1, as it does in a file.
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip(
        PADDING
    )
    if text in MISSING_TEXTS:
        return None
    if "," in text and _WITH_THOUSANDS.fullmatch(text):
        text = text.replace(",", "")
    if _NUMBER.fullmatch(text):
        number = float(text)
        if abs(number) >= MAX_EXACT and text.lstrip("+-").isdigit():
            return text
        return number if math.isfinite(number) else text
    return _TRUTH.get(text.lower(), unicodedata.normalize("NFC", text))


@overload
def time_feature(name: str, nanoseconds: int) -> float: ...
@overload
def time_feature(name: str, nanoseconds: Ints) -> Floats: ...


def time_feature(name: str, nanoseconds: int | Ints) -> float | Floats:
    """Derive a feature from Unix time, in UTC.

    Args:
        name: `"hour"` or `"weekday"`, in any letter case.
        nanoseconds: One time, or an array of them.

    Returns:
        The hour from 0 to 23, or the weekday from 0 for Monday to 6.
    """
    hours = nanoseconds // _HOUR
    count = hours % 24 if "hour" in name.lower() else (hours // 24 + 3) % 7
    return count.astype(float) if isinstance(count, np.ndarray) else float(count)
