"""The envelope around an OpenRTB request or response, for which there is no standard."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from callout_gym.core import plain
from callout_gym.io import Record, at_path, decoded, number, texts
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
_TIMEOUT = re.compile(r"(?i)time[ds]?[ _-]?out|deadline[ _]exceeded|^(408|504)(\.0)?$")
_NOT_CALLED = re.compile(r"(?i)^(not[ _-]?called|uncalled|throttled)$")
_TRUE = (True, "1", "1.0", "true", "True", "TRUE")
_FALSE = (False, "0", "0.0", "false", "False", "FALSE")


@lru_cache(2**12)
def meaning(name: str) -> str | None:
    """What a field of this name holds: one of the keys of `_NAMES`, or None."""
    return next((key for key, names in _NAMES.items() if re.fullmatch(names, plain(name))), None)


@dataclass
class Envelope:
    """One call, or half of one."""

    record: Record
    request: Record | None = None
    response: Record | None = None  # None if absent or null; `{}` is a no-bid
    has_broken_request: bool = False  # it is text that starts as JSON, and is not
    has_broken_response: bool = False
    paths_found: tuple[str, ...] = ()  # the parts that are where the user said

    def outcome(self) -> str | None:
        """`timeout` or `not_called`, if a field says so."""
        for name, value in self.record.items():
            kind = meaning(name)
            if kind == "timed_out" and value in _TRUE:
                return "timeout"
            if kind == "timeout" and value in _TRUE and number(value) != 1:
                return "timeout"
            if (kind == "called" and value in _FALSE) or (kind == "throttled" and value in _TRUE):
                return "not_called"
            if kind == "outcome" and isinstance(value, str):
                if _TIMEOUT.search(value):
                    return "timeout"
                if _NOT_CALLED.search(value):
                    return "not_called"
        return None

    def value_of(self, role: str, output: Output) -> object:
        """The field that plays one of our roles. Our name for it beats an alias."""
        if chosen := output.columns.chosen.get(role):
            return at_path(self.record, chosen)
        names = [name for name in self.record if output.nesting.role(name) == role]
        if len(names) > 1:
            names.sort(key=lambda name: plain(name) != plain(role))
        return self.record[names[0]] if names else None

    def bidders(self, output: Output) -> list[str]:
        """Who was called. A request may list several."""
        value = self.value_of("bidder", output)
        if isinstance(value, str):
            return [value] if value else []
        if isinstance(value, list):
            return [name for name in value if isinstance(name, str)]
        lists = (texts(self.record, name) for name in self.record if meaning(name) == "calls")
        return next(filter(None, lists), []) if self.response is None else []


def may_be_no_bid(record: Record) -> bool:
    """Whether a record could be an empty response, which does not show what format it is in."""
    parts = (decoded(value) for name, value in record.items() if meaning(name) == "response")
    response = next(parts, record)
    return not response or (
        isinstance(response, dict) and response.keys() <= {"id", "bidid", "cur"}
    )


def envelopes(record: Record, output: Output) -> Iterator[Envelope]:
    """The calls in a record: itself, or one for each item of its list of responses."""
    path = output.paths.get("response", "")
    for name, value in record.items():
        if meaning(name) == "calls" or name == path.partition(".")[0]:
            items = _items(decoded(value) if meaning(name) == "calls" else value)
            if items:
                around = {key: each for key, each in record.items() if key != name}
                request = _opened(around, output).request
                for item in items:
                    envelope = _opened(around | _without_response(item) | {name: item}, output)
                    envelope.request = envelope.request or request
                    if is_response(item):
                        envelope.response = item
                    yield envelope
                return
    yield _opened(record, output)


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


def _opened(record: Record, output: Output) -> Envelope:
    envelope = Envelope(record)
    parts: dict[str, object] = {}
    for name, value in record.items():
        if (kind := meaning(name)) in ("request", "response"):
            parts[kind] = decoded(value)
        elif name != "ext":
            is_raw = isinstance(value, str) and ('"imp"' in value or '"seatbid"' in value)
            part = decoded(value) if is_raw else value
            if is_request(part) or is_response(part):
                parts.setdefault("request" if is_request(part) else "response", part)
    for kind, path in output.paths.items():
        parts[kind] = decoded(at_path(record, path))
    envelope.paths_found = tuple(kind for kind in output.paths if parts[kind] is not None)
    request = parts.get("request")
    response = parts.get("response")
    if is_request(response) or is_response(request):  # one field, such as `body`, holds either
        request, response = (response, None) if is_request(response) else (None, request)
    elif request is not None and request == response:
        request = None
    if is_request(request) or is_request(record):
        envelope.request = request if isinstance(request, dict) else record
    if isinstance(response, dict) or is_response(record):
        envelope.response = response if isinstance(response, dict) else record
    envelope.has_broken_request, envelope.has_broken_response = (
        isinstance(part, str) and part.lstrip().startswith("{") for part in (request, response)
    )
    return envelope
