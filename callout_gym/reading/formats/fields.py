"""The fields that the adapters read, and a typed decoder that never builds any other.

A field that an adapter starts to read must be added here.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypedDict

import msgspec

from callout_gym.io import Record
from callout_gym.reading.formats.envelopes import meaning
from callout_gym.reading.formats.openrtb_objects import BLOCK_LISTS, SPELLINGS

# An object is a dict of the fields that are read. None stands for a whole value, of any type.
Shape = dict[str, "Shape | None"]


def _shape(values: str = "", **objects: Shape) -> Shape:
    shape = dict.fromkeys(values.split()) | objects
    return shape | {other: shape[name] for other, name in SPELLINGS.items() if name in shape}


_GEO = _shape("country")
_PRESENT = _shape()  # only whether a list has items is read
_CONTEXT = _shape(
    site=_shape("domain"),
    app=_shape("bundle domain"),
    device=_shape("devicetype", geo=_GEO),
    user=_shape(
        "buyeruid", geo=_GEO, eids=_PRESENT, ext=_shape(eids=_PRESENT, prebid=_shape("buyeruids"))
    ),
)
_MEDIA = _shape("w h poddur maxseq mincpmpersec durfloors battr", ext=_shape("adpod"))
_IMP = _shape(
    "id tagid bidfloor bidfloorcur pmp qty",
    banner=_shape("w h battr", format=_shape("w h")),
    video=_MEDIA,
    audio=_MEDIA,
    native=_shape("battr"),
    ext=_shape("qty", prebid=_shape("bidder")),
)
_BID = _shape(
    "impid price dealid adomain cat attr bundle",
    ext=_shape(prebid=_shape("floors", meta=_shape("adaptercode"))),
)
_SEAT = _shape("seat bidder group", bid=_BID)
# One field, such as `body`, may hold either a request or a response.
_MESSAGE = _CONTEXT | _shape(
    f"id at test cur nbr {' '.join(BLOCK_LISTS)}",
    imp=_IMP,
    seatbid=_SEAT,
    ext=_shape(
        "responsetimemillis errors warnings seatnonbid",
        prebid=_shape("aliases floors seatnonbid analytics modules auctiontimestamp"),
    ),
)
_PREBID_NAMES = "bidId adUnitCode bidder bidderCode"
_PREBID_CALL = _shape(f"{_PREBID_NAMES} mediaTypes sizes floorData userId", userIdAsEids=_PRESENT)
_PREBID_BID = _shape(
    f"{_PREBID_NAMES} adapterCode requestId originalRequestId cpm currency status rejectionReason "
    "floorData requestTimestamp responseTimestamp"
)
_AD_UNIT = _shape("code mediaTypes sizes floors ortb2Imp", bids=_shape("bid_id"))
# The fields of a record that hold objects, beside those that are named as a request or response.
_RECORD = _CONTEXT | _shape(
    imp=_IMP,
    seatbid=_SEAT,
    AuctionResponse=_MESSAGE,
    RequestWrapper=_MESSAGE,
    auctionContext=_shape("hookExecutionContext", bidRequest=_MESSAGE, bidResponse=_MESSAGE),
    adUnits=_AD_UNIT,
    bidderRequests=_shape(
        "bidderCode auctionStart",
        bids=_PREBID_CALL,
        ortb2=_CONTEXT,
        refererInfo=_shape("domain"),
        adUnitsS2SCopy=_AD_UNIT,
    ),
    noBids=_shape(_PREBID_NAMES),
    bidsReceived=_PREBID_BID,
    bidsRejected=_PREBID_BID,
)
_NESTED_RECORD = "args"
_MAX_NAMES = 200


class LeanDecoder:
    """Decodes a raw record: all its single values, and only what is read of its objects.

    Args:
        named: The paths that the user named. Each name in them is kept whole.
    """

    def __init__(self, named: Iterable[str]) -> None:
        paths = [path.split(".") for name in named for path in (name, *name.split("+"))]
        self._whole = {
            ".".join(path[start:stop])
            for path in paths
            for stop in range(len(path) + 1)
            for start in range(stop)
        }
        self._record = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
        self._any = msgspec.json.Decoder(float_hook=str).decode
        self._decoders: dict[str, Callable[[msgspec.Raw], object]] = {}

    def decode(self, line: str | msgspec.Raw) -> Record:
        """Raise `ValueError` for what is no such object, so that a general decoder can try."""
        record: Record = {}
        for name, raw in self._record(line).items():
            value = (self._decoders.get(name) or self._decoder(name))(raw)
            record[name] = str(value) if type(value) is int else value
        return record

    def _decoder(self, name: str) -> Callable[[msgspec.Raw], object]:
        shape = _MESSAGE if meaning(name) in ("request", "response") else _RECORD.get(name)
        decoder: Callable[[msgspec.Raw], object] = self._any
        if name == _NESTED_RECORD:
            decoder = self._nested
        elif shape is not None and name not in self._whole and len(self._decoders) < _MAX_NAMES:
            typed = msgspec.json.Decoder(self._type(shape), float_hook=str).decode
            decoder = partial(_also_in_a_string, typed) if shape is _MESSAGE else typed
        if len(self._decoders) < _MAX_NAMES:
            self._decoders[name] = decoder
        return decoder

    def _nested(self, raw: msgspec.Raw) -> object:
        return self.decode(raw) if memoryview(raw)[0] == ord("{") else self._any(raw)

    def _type(self, shape: Shape | None) -> Any:
        if shape is None:
            return Any
        fields = {name: self._type(inner) for name, inner in shape.items()}
        fields |= dict.fromkeys(self._whole, Any)
        kind: Any = TypedDict("kind", fields, total=False)  # type: ignore[misc]
        return kind | list[kind | None] | str | None


def _also_in_a_string(decode: Callable[[msgspec.Raw | str], object], raw: msgspec.Raw) -> object:
    value = decode(raw)
    return decode(value) if type(value) is str and value.startswith("{") else value
