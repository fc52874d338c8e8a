"""The envelope around an OpenRTB request or response, for which there is no standard."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from callout_gym.core import plain
from callout_gym.io import Record, at_path, decoded, number, texts
from callout_gym.io.records import text
from callout_gym.reading.formats.adapter import Output
from callout_gym.reading.formats.openrtb_objects import is_request, is_response

# What each field of an envelope may be called, without case or punctuation.
_NAMES = {
    "request": r"(raw|o(pen)?rtb)?(bid)?req(uest)?(body|json|payload)?",
    "response": r"(raw|o(pen)?rtb)?(bid)?(res|resp|response|reply)(body|json|payload)?",
    "calls": r"(bid|bidder)?responses|replies|calls|callouts|bidders|dsps",
    "timed_out": r"(is|did|has)?timedout|(is|did)timeout",
    "called": r"(is|was)?called",
    "throttled": r"(is|was)?throttled",
    "outcome": r"(http|response)?status(code)?|outcome|result|error",
    "timeout": "timeout",  # a flag, or else the time limit
}
_PARTS = ("request", "response")
_TIMEOUT = re.compile(r"(?i)time[ds]?[ _-]?out|deadline[ _]exceeded|^(408|504)(\.0)?$")
_NOT_CALLED = re.compile(r"(?i)^(not[ _-]?called|uncalled|throttled)$")
_TRUE = (True, "1", "1.0", "true", "True", "TRUE")
_FALSE = (False, "0", "0.0", "false", "False", "FALSE")


@lru_cache(2**12)
def meaning(name: str) -> str | None:
    """What a field of this name holds: one of the keys of `_NAMES`, or None."""
    return next((key for key, names in _NAMES.items() if re.fullmatch(names, plain(name))), None)


class _Layout(NamedTuple):
    """What the names of a record's fields say, which is the same for most records of a file."""

    names: tuple[str, ...]
    parts: dict[str, str]  # the field that is named as the `request`, and as the `response`
    lists: tuple[str, ...]  # those named as a list of calls
    outcomes: tuple[
        tuple[str, str], ...
    ]  # those that may say how the call ended, and their meaning
    others: tuple[str, ...]


@lru_cache(2**8)
def _layout(names: tuple[str, ...]) -> _Layout:
    kinds = {name: meaning(name) or "" for name in names}
    return _Layout(
        names=names,
        parts={kind: name for name, kind in kinds.items() if kind in _PARTS},
        lists=tuple(name for name, kind in kinds.items() if kind == "calls"),
        outcomes=tuple(pair for pair in kinds.items() if pair[1] not in ("", "calls", *_PARTS)),
        others=tuple(name for name, kind in kinds.items() if kind not in _PARTS and name != "ext"),
    )


def names_a_response(record: Record) -> bool:
    """Whether a record has a field that is named as the response, even an empty one."""
    return "response" in _layout(tuple(record)).parts


@dataclass(slots=True)
class Envelope:
    """One call, or half of one."""

    record: Record
    layout: _Layout
    request: Record | None = None
    response: Record | None = None  # None if absent or null; `{}` is a no-bid
    has_broken_request: bool = False  # it is text that starts as JSON, and is not
    has_broken_response: bool = False
    paths_found: tuple[str, ...] = ()  # the parts that are where the user said

    def outcome(self) -> str | None:
        """`timeout` or `not_called`, if a field says so."""
        for name, kind in self.layout.outcomes:
            value = self.record[name]
            if kind == "timed_out" and value in _TRUE:
                return "timeout"
            if kind == "timeout" and value in _TRUE and number(value) != 1:
                return "timeout"
            if (kind == "called" and value in _FALSE) or (kind == "throttled" and value in _TRUE):
                return "not_called"
            if kind == "outcome" and (word := text(self.record, name)):
                if _TIMEOUT.search(word):
                    return "timeout"
                if _NOT_CALLED.search(word):
                    return "not_called"
        return None

    def values(self, output: Output) -> Record:
        """The fields that play our roles, by role."""
        values = {role: self.record[name] for role, name in output.roles(self.layout.names)}
        for role, path in output.chosen_paths:
            values[role] = at_path(self.record, path)
        return values

    def bidders(self, named: object) -> list[str]:
        """Who was called, given the value of the bidder's field. A request may list several."""
        if type(named) is str or type(named) is int:
            return [str(named)] if named != "" else []
        if isinstance(named, list):
            return texts({"": named}, "")
        lists = (texts(self.record, name) for name in self.layout.lists)
        return next(filter(None, lists), []) if self.response is None else []


def may_be_no_bid(record: Record) -> bool:
    """Whether a record could be an empty response, which does not show what format it is in."""
    parts = (decoded(value) for name, value in record.items() if meaning(name) == "response")
    response = next(parts, record)
    return not response or (
        isinstance(response, dict) and response.keys() <= {"id", "bidid", "cur"}
    )


def envelopes(record: Record, output: Output) -> list[Envelope]:
    """The calls in a record: itself, or one for each item of its list of responses."""
    layout = _layout(tuple(record))
    named = output.paths.get("response", "").partition(".")[0]
    for name in (*layout.lists, named) if named in record else layout.lists:
        if items := _items(decoded(record[name]) if name in layout.lists else record[name]):
            around = {key: each for key, each in record.items() if key != name}
            request = _opened(around, output).request
            found = [_opened(around | _without_response(i) | {name: i}, output) for i in items]
            for envelope, item in zip(found, items, strict=True):
                envelope.request = envelope.request or request
                if is_response(item):
                    envelope.response = item
            return found
    return [_opened(record, output, layout)]


def _items(value: object) -> list[Record]:
    """The calls in a list of them, or in an object that has a response for each bidder."""
    if isinstance(value, list):
        return [item for item in value if isinstance(item, dict)]
    if not isinstance(value, dict) or is_response(value) or "ext" in value:
        return []
    is_by_bidder = all(
        not meaning(name) and (each is None or (isinstance(each, dict) and not is_request(each)))
        for name, each in value.items()
    )
    return [{"bidder": name, **(each or {})} for name, each in value.items() if is_by_bidder]


def _without_response(item: Record) -> Record:
    return {name: value for name, value in item.items() if name not in ("seatbid", "nbr", "ext")}


def _opened(record: Record, output: Output, layout: _Layout | None = None) -> Envelope:
    layout = layout or _layout(tuple(record))
    envelope = Envelope(record, layout)
    parts = {}
    for kind, name in layout.parts.items():
        parts[kind] = record[name]
    for name in layout.others if len(parts) < len(_PARTS) else ():
        value = record[name]
        is_raw = isinstance(value, str) and ('"imp"' in value or '"seatbid"' in value)
        part = decoded(value) if is_raw else value
        if is_request(part) or is_response(part):
            parts.setdefault("request" if is_request(part) else "response", part)
    if output.paths:
        parts |= {kind: at_path(record, path) for kind, path in output.paths.items()}
        envelope.paths_found = tuple(kind for kind in output.paths if parts[kind] is not None)
    request = parts.get("request")
    response = parts.get("response")
    if type(request) is str or type(response) is str:
        request = decoded(request)
        response = decoded(response)
        envelope.has_broken_request = _starts_as_object(request)
        envelope.has_broken_response = _starts_as_object(response)
    has_request = is_request(request)
    if response and is_request(response):  # one field, such as `body`, holds either
        request, response = response, None
        has_request = True
    elif not has_request and is_response(request):
        request, response = None, request
    elif request is not None and request == response:
        request = None
    if has_request or is_request(record):
        envelope.request = request if isinstance(request, dict) else record
    if isinstance(response, dict):
        envelope.response = response
    elif is_response(record):
        envelope.response = record
    return envelope


def _starts_as_object(value: object) -> bool:
    return isinstance(value, str) and value.lstrip().startswith("{")
