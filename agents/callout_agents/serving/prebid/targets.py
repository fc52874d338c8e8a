"""What each form can test, and how it spells a feature's values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from callout_agents.models import CALLED_TODAY, MUST_CALL, RESERVE, SEGMENT, Feature
from callout_agents.serving.model import ShaperModel
from callout_agents.serving.tables.call_table import DEFAULT
from callout_agents.serving.tables.keyed_table import MISSING
from callout_gym import CalloutError
from callout_gym.core import Array, Ints, keyword, listed, plain, shown
from callout_gym.logs import POOL, feature_value
from callout_gym.reading import STAND_INS

TABLE = "table"
JS = "prebid-js"
JAVA = "prebid-server-java"
GO = "prebid-server-go"
FORMATS = (TABLE, JS, JAVA, GO)
# Prebid's schema functions. `ifSyncedId` is an argument of an exclusion, but serves as one here.
COUNTRY = "deviceCountry"
DEVICE = "deviceType"
AD_UNIT = "adUnitCode"
DOMAIN = "domain"
BUNDLE = "bundle"
EIDS = "eidAvailable"
SYNCED = "ifSyncedId"

# For each function, the `plain` names of the columns that are taken to hold what it reads.
_COUNTRY = {COUNTRY: ("country", "countrycode", "geo", "geocountry", "devicegeocountry")}
_USER = ("usermatched", "hasuserid")
_EIDS = {EIDS: (*_USER, "eidavailable")}
_PLACE = {
    DEVICE: ("device", "devicetype", "devicedevicetype"),
    BUNDLE: ("bundle", "appbundle"),
}
_OF_REQUEST: dict[str, dict[str, tuple[str, ...]]] = {
    JS: {**_COUNTRY, **_PLACE, DOMAIN: ("domain", "sitedomain"), AD_UNIT: ("adunit", "adunitcode")},
    JAVA: {
        **_COUNTRY,
        **_PLACE,
        # Java fills site.publisher.domain with the registrable domain, and then tests that.
        DOMAIN: ("publisherdomain", "sitepublisherdomain"),
        AD_UNIT: ("placement", "tagid", "imptagid", "gpid"),
        **_EIDS,
    },
    GO: {**_COUNTRY, **_EIDS},
}
_SYNCED = (*_USER, "synced", "cookiesynced")
# OpenRTB's numbers for the usual words.
_DEVICE_TYPES = {
    **dict.fromkeys(("desktop", "pc", "computer"), "2"),
    **dict.fromkeys(("tv", "ctv", "connectedtv", "smarttv"), "3"),
    **dict.fromkeys(("phone", "smartphone", "mobile"), "4"),
    "tablet": "5",
    "settopbox": "7",
    **{str(number): str(number) for number in range(1, 9)},
}
_NO_DEVICE = ("0", "unknown", "other")
_RESERVED = (DEFAULT, "true", "false", "undefined")  # conditions that mean something to an engine


class Key(NamedTuple):
    """A feature that the file tests."""

    name: str
    function: str | None  # in rules
    place: int  # among the model's features
    spellings: tuple[str | None, ...]  # of each level and of a missing value; None for `*`

    @property
    def texts(self) -> list[str]:
        """The values that the file may list."""
        return list(dict.fromkeys(filter(None, self.spellings)))

    def codes(self, levels: Array) -> Ints:
        """Each row's index into `texts`, or -1, from the levels of all the model's features."""
        index = {text: code for code, text in enumerate(self.texts)}
        codes = [index.get(text or "", -1) for text in (*self.spellings, None)]
        return np.array(codes)[levels[:, self.place]]


class _UntestableError(Exception):
    """Its text completes "... cannot test this feature:"."""


def function_for(target: str, name: str, of_bidder: bool) -> str | None:
    """The function with which a Prebid target reads a column, if it has one."""
    if of_bidder:
        return SYNCED if target == JAVA and plain(name) in _SYNCED else None
    name = plain(name).removeprefix("ortb2")
    return next((one for one, names in _OF_REQUEST[target].items() if name in names), None)


def why_untestable(name: str) -> str:
    """Why no rule can test a feature that has stand-ins, and which field to name instead."""
    field = {"country": "device.geo.country", "domain": "site.domain"}[plain(name)]
    return f"the log has {STAND_INS[plain(name)]}, which no rule reads, so fit with {field}"


def spelled(function: str, text: str | None) -> str | None:
    """What a function gives for a log's value, or None if no rule can name that."""
    if function in (EIDS, SYNCED):
        return "true" if text == "1" else "false"
    if text is None:
        return None
    if function == DEVICE:
        return _DEVICE_TYPES.get(plain(text))
    return None if text in _RESERVED or "|" in text else text  # Java splits conditions at a bar


def choose_keys(model: ShaperModel, target: str, by: Sequence[str] | str | None) -> list[Key]:
    """The features in `by`, or else all that the target can test, in the order of the file."""
    keys: dict[str, Key] = {}
    reasons: dict[str, str] = {}
    for place, feature in enumerate(model.bid_model.encoding.features):
        try:
            keys[feature.name] = _key(model, target, feature, place)
        except _UntestableError as reason:
            reasons[feature.name] = str(reason)
    # A call carries all of a request's ad units, so by default it does not hang on one of them.
    of_requests = (key for key in keys.values() if key.name not in model.columns.unit_features)
    chosen = sorted(of_requests, key=lambda key: len(key.texts))
    if by is not None:
        names = dict.fromkeys(
            _named(name, keys, reasons, target) for name in ([by] if isinstance(by, str) else by)
        )
        chosen = [keys[name] for name in names]
    if target == TABLE:
        return chosen
    by_function = {key.function: key for key in chosen}
    if by is not None and len(by_function) < len(chosen):
        twins = [key.name for key in chosen if by_function[key.function] is not key]
        raise CalloutError(f"{target} reads {shown(twins[0])} as another of the keys. Drop one.")
    # These vary within an auction, whose bidders and ad units must share one draw of the group.
    return sorted(
        by_function.values(), key=lambda key: (key.function == SYNCED, key.function == AD_UNIT)
    )


def _named(given: object, keys: dict[str, Key], reasons: dict[str, str], target: str) -> str:
    names = [*keys, *reasons]
    name = next((one for one in names if one == given), None)
    name = name or next((one for one in names if plain(one) == plain(str(given))), None)
    if name in keys:
        return name
    reason = reasons.get(name or "", "the shaper was not fitted with it")
    fix = f"Choose from: {listed(keys, 20)}" if keys else f"Leave out {keyword('by')}"
    raise CalloutError(f"{target} cannot test {shown(given)}: {reason}. {fix}.")


def _key(model: ShaperModel, target: str, feature: Feature, place: int) -> Key:
    name = feature.name
    columns = model.columns
    texts = [*feature.texts, *(feature_value(value, True) for value in feature.values), None]
    if name == CALLED_TODAY:
        raise _UntestableError("only a shaper is told what today's throttle would call")
    if name == MUST_CALL:
        raise _UntestableError("only a shaper is told which calls must be made")
    if target == TABLE:
        if feature.kind == "binned" or (name == RESERVE and name not in columns.features):
            raise _UntestableError("a look-up needs exact values, so log it in bands and fit again")
        unlisted = (DEFAULT, MISSING, POOL if name == SEGMENT else None)
        spellings = [None if text in unlisted else text for text in texts[:-1]]
        return Key(name, None, place, (*spellings, MISSING))
    if plain(name) in columns.stand_ins:
        raise _UntestableError(why_untestable(name))
    of_bidder = name in columns.bidder_features
    function = function_for(target, name, of_bidder)
    if function is None or feature.kind == "binned":
        if of_bidder:
            raise _UntestableError("it differs between bidders, and a rule sees only the request")
        if target == JS and plain(name) in _EIDS[EIDS]:
            raise _UntestableError("Prebid.js's eidAvailable is false even where there are ids")
        if target == JAVA and function_for(JS, name, of_bidder) == DOMAIN:
            raise _UntestableError("Java tests site.publisher.domain, so fit with that feature")
        known = listed([names[0] for names in _OF_REQUEST[target].values()], 20)
        raise _UntestableError(f"rules are written only for columns named like {known}")
    if function in (EIDS, SYNCED) and not set(texts) <= {"0", "1", None}:
        raise _UntestableError("its values are not just true and false")
    if function == DEVICE:
        for text in filter(None, texts):
            if plain(text) not in (*_DEVICE_TYPES, *_NO_DEVICE):
                raise _UntestableError(f"{shown(text)} is none of OpenRTB's device types")
    return Key(name, function, place, tuple(spelled(function, text) for text in texts))
