"""One live request, as a shaper's model reads it. Nothing that a request holds raises an error."""

import contextlib
import functools
import itertools
import operator
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from callout_agents.models import CALLED_TODAY, MUST_CALL, RESERVE, SEGMENT, UNSEEN, Feature
from callout_agents.serving.forecasting import RequestInputs
from callout_agents.serving.keys import hashed
from callout_agents.serving.model import ShaperModel, spellings
from callout_agents.serving.pacing import fold, quota_places
from callout_agents.serving.values import Cell, Value, known_values, meaning_of, text_of, value_of
from callout_gym.core import Array, layout, plain
from callout_gym.logs import COLUMNS, TIME_FEATURES, segment_name, time_feature

AD_UNITS = "ad_units"
MAX_UNITS = 100  # of a request; further ones are left out

_FLAGS = (CALLED_TODAY, MUST_CALL)
_TEXT = (str, bytes)
_NAME = (str, int)
_FAULT = operator.attrgetter("fault")
_FOLDED = operator.attrgetter("folded")
_REMEMBERED = 256  # values of each kind that recur, such as a bidder feature's


class Bidder(NamedTuple):
    """One candidate."""

    place: int  # among the model's bidders, or UNSEEN
    folded: str
    name: str  # as the model spells it, if it knows the bidder
    key: int  # of its coin
    quota: int  # its place among the quotas, or -1


class Request(NamedTuple):
    """A request, read. Its lists are in the order in which the candidates were given."""

    names: list[Any]  # as they were given
    bidders: list[Bidder]
    today: list[bool]  # whom today's throttle would call
    must_call: list[bool]
    units: list[dict[str, Cell]]  # what to log on the rows of each ad unit
    by_bidder: dict[str, list[Value]]
    inputs: RequestInputs


class RequestReader:
    """Reads requests for one shaper. Each method adds what was wrong to a list of `faults`."""

    def __init__(self, model: ShaperModel) -> None:
        self._columns = model.columns
        self._encoding = model.bid_model.encoding
        self._quotas = quota_places(model.quotas)
        remember = functools.lru_cache(_REMEMBERED, typed=True)
        self._keys = remember(self._find_keys)
        self._bidder = functools.lru_cache(
            _REMEMBERED + len(self._encoding.bidder_names), typed=True
        )(self._find_bidder)
        features = self._encoding.features
        self._floors = {one.name for one in features if COLUMNS.role_of(one.name) == RESERVE}
        self._times = {one.name for one in features if plain(one.name) in TIME_FEATURES}
        of_bidders = {*model.columns.bidder_features, *_FLAGS} - self._floors
        self._of_bidders = [one for one in features if one.name in of_bidders]
        self._of_units = [one for one in features if one.name not in of_bidders]
        self._is_of_bidder = np.array([one.name in of_bidders for one in features])
        self._is_number = np.array([one.kind != "category" for one in features])
        self._values = {one.name: remember(functools.partial(value_of, one)) for one in features}
        self._known = {one.name: known_values(one) for one in self._of_units}
        self._has_floors = any(any(one.values) for one in features if one.name == RESERVE)
        names = ("auction_id", "ad_unit", AD_UNITS, "timestamp", RESERVE, *model.columns.segment_by)
        self._spellings = {
            name: spellings(model.columns, name) for name in (*names, *(f.name for f in features))
        }
        self._nested = [name for name in self._spellings if "." in name]  # as a log names them

    def fields(self, given: object) -> dict[str, object]:
        """Pick out of a mapping what the shaper reads, by the shaper's names for it."""
        if type(given) is not dict and not isinstance(given, Mapping):
            return {}
        found = {name: given[key] for name, key in self._keys(tuple(given))}
        for name in self._nested:
            if name not in found:
                found[name] = functools.reduce(_inner, name.split("."), given)
        return found

    def read(
        self,
        fields: Mapping[str, object],
        bidders: object,
        today: object,
        must_call: object,
        time: int,
        faults: list[str],
    ) -> Request:
        """Encode a request's `fields` and its candidates. `time` is in Unix nanoseconds."""
        names, known, theirs = self._candidates(bidders, faults)
        marks = {}
        for kind, given in (("today", today), (MUST_CALL, must_call)):
            if given is not None:
                marks[kind] = self._among(kind, given, names, known, theirs, faults)
        is_must = is_today = [False] * len(names)
        if forced := marks.get(MUST_CALL):
            is_must = [bidder.folded in forced for bidder in known]
        if today is None:
            is_today = [True] * len(names)
            faults += ["missing today"] if self._encoding.reads_today else []
        elif called := marks["today"] | (forced or set()):
            is_today = [bidder.folded in called for bidder in known]

        places, _, _, keys, quotas = zip(*known, strict=True) if known else ((),) * 5
        if UNSEEN in places:
            faults.append("unknown bidder")
        by_bidder = {}
        own: list[float] = []
        for feature in self._of_bidders:
            if feature.name in _FLAGS:
                pair = [self._values[feature.name](flag) for flag in (0, 1)]
                values = [
                    pair[flag] for flag in (is_must if feature.name == MUST_CALL else is_today)
                ]
            else:
                values = self._bidders_values(feature, theirs, fields.get(feature.name))
                by_bidder[feature.name] = values
            levels, numbers, _, wrong = zip(*values, strict=True) if values else ((),) * 4
            own += levels + numbers
            faults += filter(None, wrong)
        units = []
        shared: list[float] = []
        for unit in self._units(fields, faults):
            units.append(self._read_unit(unit, time, shared, faults))
        inputs = RequestInputs(
            _array("q", [*quotas, *is_must, *places, *is_today, *keys], (5, len(names))),
            _array("d", own, (len(self._of_bidders), 2, len(names))),
            _array("d", shared, (len(units), len(shared) // len(units))),
            self._is_of_bidder,
            self._is_number,
        )
        return Request(names, known, is_today, is_must, units, by_bidder, inputs)

    def _units(self, fields: Mapping[str, object], faults: list[str]) -> list[Mapping[str, object]]:
        """The fields of each ad unit. The request's own stand in for those that it lacks."""
        given = fields.get(AD_UNITS)
        if given is None:
            return [fields]
        several = given if isinstance(given, list | tuple) else ()
        own = [self.fields(unit) for unit in several[:MAX_UNITS] if isinstance(unit, Mapping)]
        if not own or len(own) < len(several):
            faults.append(f"malformed {AD_UNITS}")
        units: dict[str, Mapping[str, object]] = {}
        for number, unit in enumerate(own, 1):
            name = text_of(unit.get("ad_unit")) or str(number)
            while name in units:  # in a log, two of one name would be one auction
                name = f"{name}-{number}"
            stated = {key: value for key, value in unit.items() if value is not None}
            units[name] = {**fields, **stated, "ad_unit": name}
        return list(units.values()) or [fields]

    def _read_unit(
        self, fields: Mapping[str, object], time: int, inputs: list[float], faults: list[str]
    ) -> dict[str, Cell]:
        """Add an ad unit's reserve, levels and numbers to `inputs`, and return what to log."""
        floor = self._floor(fields.get(RESERVE), faults)
        reserve = (floor or 0.0) * self._columns.price_scale
        inputs.append(reserve)
        logged: dict[str, Cell] = {RESERVE: floor or 0.0}
        if (unit := fields.get("ad_unit")) is not None and (unit := text_of(unit)) is not None:
            logged["ad_unit"] = unit
        for feature in self._of_units:
            name = feature.name
            if name in self._floors:
                inputs += feature.encode_number(reserve)
                continue
            if name == SEGMENT and name not in self._columns.features:
                value = self._segment(feature, fields, logged)
            else:
                given = fields.get(name)
                if given is None and name in self._times:
                    given = time_feature(name, time)
                known = self._known[name].get(given) if type(given) is str else None
                value = known or value_of(feature, given)
                logged[name] = value.logged
            inputs += value[:2]
            if value.fault:
                faults.append(value.fault)
        return logged

    def _among(
        self,
        kind: str,
        given: object,
        names: list[Any],
        known: list[Bidder],
        theirs: list[object],
        faults: list[str],
    ) -> set[str]:
        """The folded names in `today` or `must_call`. One that is no candidate is added."""
        its_names, its_bidders, _ = self._candidates(given, [])
        folded = {bidder.folded for bidder in its_bidders}
        if strangers := folded.difference([bidder.folded for bidder in known]):
            faults.append(f"{kind} not in bidders")
            for name, bidder in zip(its_names, its_bidders, strict=True):
                if bidder.folded in strangers:
                    names.append(name)
                    known.append(bidder)
                    theirs.append(None)
        return folded

    def _candidates(
        self, given: object, faults: list[str]
    ) -> tuple[list[Any], list[Bidder], list[object]]:
        """The names as they were given, who they are, and the features of each."""
        if isinstance(given, Mapping):
            names = list(given)
            theirs = list(given.values())
        else:
            several: Any = given if np.iterable(given) and not isinstance(given, _TEXT) else [given]
            names = [name if isinstance(name, _NAME) else text_of(name) for name in several]
            theirs = [None] * len(names)
        known: list[Any] = list(map(self._bidder, names))
        if not all(known) or len(set(map(_FOLDED, known))) < len(known):
            firsts = {one.folded: row for row, one in reversed(list(enumerate(known))) if one}
            if None in known:
                faults.append("malformed bidder")
            if len(firsts) + known.count(None) < len(known):
                faults.append("repeated bidder")
            kept = sorted(firsts.values())
            names, known, theirs = ([of[row] for row in kept] for of in (names, known, theirs))
        return names, known, theirs

    def _find_bidder(self, given: object) -> Bidder | None:
        if (name := text_of(given)) is None:
            return None
        place = self._encoding.index_of(name)
        name = name if place == UNSEEN else self._encoding.bidder_names[place]
        return Bidder(place, fold(name), name, hashed(name), self._quotas.get(fold(name), -1))

    def _find_keys(self, keys: tuple[object, ...]) -> list[tuple[str, object]]:
        texts = [key for key in keys if isinstance(key, str)]
        spelled = {plain(key): key for key in texts} | {key: key for key in texts}
        return [
            (name, spelled[found])
            for name, spellings in self._spellings.items()
            if (found := next(filter(spelled.__contains__, spellings), None))
        ]

    def _bidders_values(
        self, feature: Feature, theirs: Iterable[Any], default: object
    ) -> list[Value]:
        name = feature.name
        read: Callable[[Any], Value] = self._values[name]
        with contextlib.suppress(TypeError):  # the quick way needs dicts, and values with a hash
            values = list(map(read, map(dict.get, theirs, itertools.repeat(name))))
            if not any(map(_FAULT, values)):
                return values
        values = []
        for features in theirs:
            if type(features) is dict and name in features:
                given = features[name]
            elif (given := self.fields(features).get(name)) is None:
                given = default
            try:
                values.append(read(given))
            except TypeError:  # it has no hash
                values.append(value_of(feature, given))
        return values

    def _floor(self, given: object, faults: list[str]) -> float | None:
        meaning = meaning_of(given)
        if type(meaning) is float and 0 <= meaning * self._columns.price_scale <= layout.MAX_PRICE:
            return meaning if meaning <= layout.MAX_PRICE else None
        if meaning is not None or self._has_floors:
            faults.append("missing floor" if meaning is None else "malformed floor")
        return None

    def _segment(
        self, feature: Feature, fields: Mapping[str, object], shared: dict[str, Cell]
    ) -> Value:
        columns = self._columns.segment_by
        columns = columns if columns and SEGMENT not in fields else (SEGMENT,)
        parts = {name: text_of(fields.get(name)) for name in columns}
        shared |= parts
        name = segment_name(parts.values())
        fault = None if name in feature.index else f"unknown {SEGMENT}"
        return Value(feature.level_of(name), 0.0, name, fault)


def _array(kind: str, values: Sequence[float], shape: tuple[int, ...]) -> Array:
    """A read-only array. `np.array` is slower, since it looks at the type of each value."""
    return np.ndarray(shape, kind, struct.pack(f"{len(values)}{kind}", *values))


def _inner(record: Any, key: str) -> Any:
    return record.get(key) if isinstance(record, Mapping) else None
