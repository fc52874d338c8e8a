"""The keywords of `read_log`, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from callout_gym.core.errors import CalloutError, one_of, real_number, shown, whole_number
from callout_gym.io.columns import Columns
from callout_gym.io.numbers import currency_code
from callout_gym.logs.schema import ALIASES, COLUMNS, MAX_SEGMENTS, REQUIRED, SEGMENT_BY


@dataclass
class Options:
    """How to read a log. `read_log` describes each field."""

    columns: Mapping[str, str] | None = None
    segment_by: Sequence[str] | None = None
    max_segments: int | None = None
    rates: Mapping[str, float] | None = None
    sampling_rate: float = 1.0
    decimal: str | None = None
    date_order: str | None = None
    skip_bad_rows: bool = False

    def __post_init__(self) -> None:
        self.columns = _checked_columns(self.columns) or None
        self.segment_by = _checked_names(self.segment_by) or None
        self.rates = {
            currency_code(code): real_number(f"The rate of {code}", rate, above=True)
            for code, rate in _mapping("rates", self.rates, "{'EUR': 1.25}").items()
        } or None
        self.sampling_rate = real_number("sampling_rate", self.sampling_rate, 0, 1, above=True)
        self.skip_bad_rows = bool(self.skip_bad_rows)
        if self.max_segments is not None:
            self.max_segments = whole_number("max_segments", self.max_segments, 1, MAX_SEGMENTS)
        if self.decimal is not None:
            one_of("decimal", self.decimal, ("point", "comma"))
        if self.date_order is not None:
            one_of("date_order", self.date_order, ("dmy", "mdy"))

    def changed(self) -> dict[str, object]:
        """The options that are not at their defaults, fit for JSON."""
        values = ((option, getattr(self, option.name)) for option in fields(self))
        return {option.name: value for option, value in values if value != option.default}

    def wanted(self) -> Columns:
        """The columns to look for."""
        chosen = dict(self.columns or {})
        if self.segment_by:
            chosen["segment"] = ""
        extra = {SEGMENT_BY + name: name for name in self.segment_by or ()}
        return replace(COLUMNS, chosen=chosen, extra=extra)


def _mapping(name: str, value: object, example: str) -> Mapping[str, Any]:
    if value is None:
        return {}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return value
    raise CalloutError(f"{name} must be a dict such as {example}, not {shown(value)}.")


def _checked_columns(columns: object) -> dict[str, str]:
    checked = {}
    for ours, theirs in _mapping("columns", columns, "{'bid': 'my_cpm'}").items():
        role = one_of("column of a log", COLUMNS.role_of(ours), ALIASES)
        checked[role] = "" if theirs is None else str(theirs)
        if role in REQUIRED and not checked[role]:
            raise CalloutError(f"A log needs {role}. Name its column, as in {role}=NAME.")
    return checked


def _checked_names(names: object) -> list[str]:
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    if isinstance(names, Sequence) and all(isinstance(name, str) for name in names):
        return list(dict.fromkeys(names))
    raise CalloutError(f"segment_by must be a list of column names, not {shown(names)}.")
