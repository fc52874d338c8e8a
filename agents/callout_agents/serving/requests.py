"""One live request, as a shaper's model reads it. Nothing that a request holds raises an error."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from callout_agents.models import CALLED_TODAY, RESERVE, SEGMENT, UNSEEN, Candidates, Feature
from callout_agents.serving.model import ShaperModel, spellings
from callout_agents.serving.pacing import fold, quota_places
from callout_agents.serving.uniforms import hashed
from callout_agents.serving.values import Cell, Value, meaning_of, text_of, value_of
from callout_gym.core import Bools, layout, plain
from callout_gym.logs import COLUMNS, TIME_FEATURES, segment_name, time_feature

_TEXT = (str, bytes)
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
    today: Bools  # whom today's throttle would call
    shared: dict[str, Cell]  # what to log on each row
    by_bidder: dict[str, list[Value]]
    candidates: Candidates  # in the order of the model's bidders
    order: list[int]  # the place in `names` of each row of `candidates`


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
        self._of_bidders = {
            one.name: remember(functools.partial(value_of, one))
            for one in features
            if one.name in model.columns.bidder_features
        }
        self._has_floors = any(any(one.values) for one in features if one.name == RESERVE)
        self._numbers = np.flatnonzero([one.kind != "category" for one in features])
        names = ("auction_id", "ad_unit", "timestamp", RESERVE, *model.columns.segment_by)
        self._spellings = {
            name: spellings(model.columns, name) for name in (*names, *(f.name for f in features))
        }
        self._nested = [name for name in self._spellings if "." in name]  # as a log names them

    def fields(self, given: object) -> dict[str, object]:
        """Pick out of a mapping what the shaper reads, by the shaper's names for it."""
        if not isinstance(given, Mapping):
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
        time: int,
        faults: list[str],
    ) -> Request:
        """Encode a request's `fields` and its candidates. `time` is in Unix nanoseconds."""
        names, known, theirs = self._candidates(bidders, faults)
        if today is None:
            is_today = np.ones(len(names), bool)
            if self._encoding.reads_today:
                faults.append("missing today")
        else:
            is_today = self._mark_today(today, names, known, theirs, faults)
        floor = self._floor(fields.get(RESERVE), faults)
        reserve = (floor or 0.0) * self._columns.price_scale
        shared: dict[str, Cell] = {RESERVE: floor or 0.0}
        if (unit := text_of(fields.get("ad_unit"))) is not None:
            shared["ad_unit"] = unit
        by_bidder = {}
        features = self._encoding.features
        places = [bidder.place for bidder in known]
        order = sorted(range(len(names)), key=places.__getitem__)
        if UNSEEN in places:
            faults.append("unknown bidder")
        levels = np.empty((len(names), len(features)), np.int32)
        amounts = np.empty(levels.shape, np.float32)
        for place, feature in enumerate(features):
            name = feature.name
            if name in self._floors:
                value = Value(*feature.encode_number(reserve), None, None)
            elif name == CALLED_TODAY:
                skipped, called = (feature.encode_number(flag)[0] for flag in (0.0, 1.0))
                amounts[:, place] = is_today[order]
                levels[:, place] = np.where(is_today[order], called, skipped)
                continue
            elif name in self._of_bidders:
                values = self._bidders_values(feature, theirs, fields.get(name))
                faults += {value.fault for value in values if value.fault}
                levels[:, place] = [values[row].level for row in order]
                amounts[:, place] = [values[row].number for row in order]
                by_bidder[name] = values
                continue
            elif name == SEGMENT and name not in self._columns.features:
                value = self._segment(feature, fields, shared)
            else:
                given = fields.get(name)
                if given is None and name in self._times:
                    given = time_feature(name, time)
                value = value_of(feature, given)
                shared[name] = value.logged
            levels[:, place] = value.level
            amounts[:, place] = value.number
            if value.fault:
                faults.append(value.fault)
        candidates = Candidates(
            np.array([0, len(order)], np.int64),
            np.array([reserve]),
            np.array(sorted(places), np.int32),
            levels,
            amounts.take(self._numbers, axis=1),
        )
        return Request(names, known, is_today, shared, by_bidder, candidates, order)

    def _mark_today(
        self,
        today: object,
        names: list[Any],
        known: list[Bidder],
        theirs: list[object],
        faults: list[str],
    ) -> Bools:
        """Which candidates are among today's calls. One of those that is no candidate is added."""
        todays_names, todays, _ = self._candidates(today, [])
        candidates = {bidder.folded for bidder in known}
        if any(one.folded not in candidates for one in todays):
            faults.append("today not in bidders")
        for name, bidder in zip(todays_names, todays, strict=True):
            if bidder.folded not in candidates:
                names.append(name)
                known.append(bidder)
                theirs.append(None)
        called = {bidder.folded for bidder in todays}
        return np.array([bidder.folded in called for bidder in known], bool)

    def _candidates(
        self, given: object, faults: list[str]
    ) -> tuple[list[Any], list[Bidder], list[object]]:
        """The names as they were given, who they are, and the features of each."""
        if isinstance(given, Mapping):
            names = list(given)
            theirs = list(given.values())
        else:
            several: Any = given if np.iterable(given) and not isinstance(given, _TEXT) else [given]
            names = [name if isinstance(name, str | int) else text_of(name) for name in several]
            theirs = [None] * len(names)
        known: list[Any] = list(map(self._bidder, names))
        if None in known or len({bidder.folded for bidder in known}) < len(known):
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
        values = []
        read: Callable[[Any], Value] = self._of_bidders[name]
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


def _inner(record: Any, key: str) -> Any:
    return record.get(key) if isinstance(record, Mapping) else None
