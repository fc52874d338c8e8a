"""The keywords of `read_log`, checked."""

import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa

from callout_gym.core import (
    CalloutError,
    Columns,
    keyword,
    one_of,
    plain,
    real_number,
    shown,
    whole_number,
)
from callout_gym.io import NO_TIME, BadRows, Table, currency_code, read_times
from callout_gym.logs import (
    ALIASES,
    BIDS_OF,
    COLUMNS,
    FEATURE,
    MAX_SEGMENTS,
    REQUIRED,
    SEGMENT_BY,
    STATUS_NAMES,
    TIME_FEATURES,
)
from callout_gym.reading.formats.unpacker import ENVELOPE_PARTS

Moment = str | int | date | np.datetime64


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
    features: Sequence[str] | None = None
    bid_columns: Sequence[str] | None = None
    statuses: Mapping[str, str] | None = None
    scale: Mapping[str, float] | None = None
    sample: float = 1.0
    since: Moment | None = None
    until: Moment | None = None
    encoding: str = "utf-8"
    merge_repeats: bool = False

    def __post_init__(self) -> None:
        self.columns = _checked_columns(self.columns) or None
        self.segment_by = _checked_names("segment_by", self.segment_by) or None
        self.features = _checked_names("features", self.features) or None
        self.bid_columns = _checked_names("bid_columns", self.bid_columns) or None
        self.statuses = {
            word: one_of("status", status, STATUS_NAMES)
            for word, status in _mapping("statuses", self.statuses, "{'Winner': 'bid'}").items()
        } or None
        self.scale = {
            one_of("price", COLUMNS.role_of(role), ("bid", "reserve")): real_number(
                f"The scale of {role}", factor, above=True
            )
            for role, factor in _mapping("scale", self.scale, "{'bid': 1e-6}").items()
        } or None
        self.sample = real_number("sample", self.sample, 0, 1, above=True)
        self.since, self.until = (None if t is None else str(t) for t in (self.since, self.until))
        self.period = _moment("since", self.since, -NO_TIME), _moment("until", self.until, NO_TIME)
        if self.period[0] >= self.period[1]:
            raise CalloutError(f"{keyword('since')} must be earlier than {keyword('until')}.")
        self.rates = {
            currency_code(code): real_number(f"The rate of {code}", rate, above=True)
            for code, rate in _mapping("rates", self.rates, "{'EUR': 1.25}").items()
        } or None
        self.sampling_rate = real_number("sampling_rate", self.sampling_rate, 0, 1, above=True)
        self.skip_bad_rows = bool(self.skip_bad_rows)
        if self.max_segments is not None:
            self.max_segments = whole_number("max_segments", self.max_segments, 1, MAX_SEGMENTS)
        try:
            self.encoding = io.TextIOWrapper(io.BytesIO(), self.encoding).encoding
        except (LookupError, TypeError, ValueError):
            raise CalloutError(
                f"{shown(self.encoding)} is not an encoding. Name one such as cp1252 or utf-16-le."
            ) from None
        if self.decimal is not None:
            one_of("decimal", self.decimal, ("point", "comma"))
        if self.date_order is not None:
            one_of("date_order", self.date_order, ("dmy", "mdy", "ymd"))

    def changed(self) -> dict[str, object]:
        """The options that are not at their defaults, fit for JSON."""
        values = ((option, getattr(self, option.name)) for option in fields(self))
        return {option.name: value for option, value in values if value != option.default}

    def with_keywords(self, keywords: Mapping[str, Any]) -> "Options":
        """These options and `keywords`. Two dicts are merged."""
        merged: dict[str, Any] = {
            name: {**(getattr(self, name) or {}), **value} if isinstance(value, dict) else value
            for name, value in keywords.items()
        }
        return replace(self, **merged)

    def wanted(self) -> Columns:
        """The columns to look for."""
        chosen = {role: name for role, name in (self.columns or {}).items() if role in ALIASES}
        if self.segment_by:
            chosen["segment"] = ""
        extra = {SEGMENT_BY + name: name for name in self.segment_by or ()}
        extra |= {FEATURE + name: name for name in self.features or ()}
        optional = [FEATURE + name for name in self.features or () if plain(name) in TIME_FEATURES]
        wanted = replace(COLUMNS, chosen=chosen, extra=extra, optional=optional)
        if not self.bid_columns:
            return wanted
        bids = {BIDS_OF + name: name for name in self.bid_columns}
        chosen |= {"bidder": "", "bid": "", "status": ""}
        return replace(wanted, required=(), chosen=chosen, extra=extra | bids, exclusive=bids)


def _moment(name: str, value: Moment | None, default: int) -> int:
    """Unix nanoseconds, by the rules for a log's own times."""
    if value is None:
        return default
    table = Table(name, BadRows())
    table.use({"timestamp": 0}, [name])
    table.add({"timestamp": pa.array([str(value)])}, np.ones(1))
    with suppress(CalloutError):
        if table.n_rows and (moment := int(read_times(table, "timestamp", None)[0])) != NO_TIME:
            return moment
    raise CalloutError(
        f"{keyword(name)} must be a time such as 2024-03-05 or 2024-03-05T10:00:00Z, "
        f"not {shown(value)}."
    )


def _mapping(name: str, value: object, example: str) -> Mapping[str, Any]:
    if value is None:
        return {}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return value
    raise CalloutError(f"{name} must be a dict such as {example}, not {shown(value)}.")


def _checked_columns(columns: object) -> dict[str, str]:
    checked = {}
    for ours, theirs in _mapping("columns", columns, "{'bid': 'my_cpm'}").items():
        role = one_of("column of a log", COLUMNS.role_of(ours), [*ALIASES, *ENVELOPE_PARTS])
        checked[role] = "" if theirs is None else str(theirs)
        if role in REQUIRED and not checked[role]:
            raise CalloutError(f"A log needs {role}. Name its column, as in {role}=NAME.")
    return checked


def _checked_names(option: str, names: object) -> list[str]:
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    if isinstance(names, Sequence) and all(isinstance(name, str) for name in names):
        return list(dict.fromkeys(names))
    raise CalloutError(f"{option} must be a list of column names, not {shown(names)}.")
