"""OpenRTB requests and responses, cut down to what a log needs, so that many fit in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from callout_gym.io import Record, child, children, code, number, texts
from callout_gym.io.records import text
from callout_gym.reading.formats.adapter import Output
from callout_gym.reading.formats.features import imp_features, request_features

FIXED_PRICE = "fixed_price"

_AUCTION_TYPES = {
    **dict.fromkeys(("1", "FIRST_PRICE"), "first_price"),
    **dict.fromkeys(("2", "SECOND_PRICE", "SECOND_PRICE_PLUS"), "second_price"),
    **dict.fromkeys(("3", "FIXED_PRICE"), FIXED_PRICE),
}
# Prebid Server's codes. 12 is a request that was not sent for lack of time, and 16 a throttled one.
_ERROR_STATUSES = {"1": "timeout", "12": "not_called", "16": "not_called"}
BLOCK_LISTS = frozenset(("acat", "badv", "bapp", "bcat", "bseat", "wseat"))
_NO_BLOCKS: dict[str, list[str]] = {}
_MEDIA = ("banner", "video", "audio", "native")
# A logger that saves its own objects writes the names of their fields, and not the standard's.
SPELLINGS = {
    spelling: standard
    for standard, spellings in {
        "bidfloor": ("bidFloor", "bid_floor"),
        "bidfloorcur": ("bidFloorCur", "bid_floor_cur"),
        "dealid": ("dealId", "deal_id"),
        "impid": ("impId", "imp_id"),
        "private_auction": ("privateAuction",),
        "seatbid": ("seatBid", "seat_bid"),
        "tagid": ("tagId", "tag_id"),
    }.items()
    for spelling in spellings
}


class Obstacle(NamedTuple):
    """A term of sale that a log cannot hold, and what it does."""

    term: str
    effect: str


class Price(NamedTuple):
    """An amount as the file has it, and its currency."""

    amount: object
    currency: object


class Deal(NamedTuple):
    """The terms of a deal."""

    floor: Price
    auction: str  # "" if it is the request's
    seats: list[str]  # those who may bid on it, if not all
    domains: list[str]  # likewise, the advertisers
    obstacle: Obstacle | None


@dataclass(slots=True)
class Imp:
    """One slot of a request."""

    floor: Price
    deals: dict[str, Deal]  # by id
    deals_only: bool
    candidates: tuple[str, ...]  # the bidders that Prebid Server was asked to call
    multiplier: float  # the impressions that it stands for
    blocked_attributes: list[str]
    obstacle: Obstacle | None
    fields: Record


@dataclass(slots=True)
class BidRequest:
    """A bid request."""

    imps: dict[str, Imp]
    is_test: bool
    synced_bidders: frozenset[str]  # those for which Prebid Server was given a user id
    aliases: frozenset[str]  # the bidders that it defines as other names for an adapter
    enforces_floors: bool
    blocks: dict[str, list[str]]  # its lists of who may not win, or who alone may
    fields: Record
    n_bidders: int = 0  # whose answers have been read so far


@dataclass(slots=True)
class Bid:
    """A bid, or an entry of `seatnonbid`, which has a status code and perhaps a price."""

    imp_id: str
    seat: str
    price: Price
    fields: Record
    status: str | None = None
    adapter: str = ""  # Prebid Server's name for the bidder that it called
    deal_id: str = ""
    floor: Price | None = None  # as Prebid Server notes it on a bid
    domains: Sequence[str] = ()
    categories: Sequence[str] = ()
    attributes: Sequence[str] = ()
    bundle: str = ""


@dataclass(slots=True)
class Response:
    """A bid response. An empty one is a no-bid."""

    bids: list[Bid] = field(default_factory=list)
    non_bids: list[Bid] = field(default_factory=list)
    # The bidders that Prebid Server says it tried, each with its status where it did not bid.
    tried: dict[str, str] | None = None
    lists_no_bids: bool = False  # whether `non_bids` has the plain no-bids too
    obstacle: Obstacle | None = None
    fields: Record = field(default_factory=dict)


NO_BID = Response()  # shared, and never changed


def is_request(value: object) -> bool:
    """Whether a JSON value is a bid request."""
    return isinstance(value, dict) and "id" in value and isinstance(value.get("imp"), list)


def is_response(value: object) -> bool:
    """Whether a JSON value can only be a bid response."""
    if not isinstance(value, dict):
        return False
    if "seatbid" in _standard(value) or ("nbr" in value and "id" in value):
        return True
    if "ext" not in value:
        return False
    extension = child(value, "ext")
    return "seatnonbid" in extension or "responsetimemillis" in extension


class RequestParser:
    """Keeps what a log needs of each request. `default_type` is the `at` of one that has none."""

    def __init__(self, output: Output, default_type: str = "") -> None:
        self._output = output
        self._default_type = default_type
        # The calls of one auction mostly follow one another, with the same imps.
        self._last_imps: tuple[object, bool] = (None, False)
        self._imps: dict[str, Imp] = {}

    def parse(self, request: Record) -> BidRequest:
        output = self._output
        fields = request_features(request, output.table.notes)
        if stated := code(request, "at") or self._default_type:
            fields["auction_type"] = _AUCTION_TYPES.get(stated, stated)
        fields.update(output.named_fields(request, "request"))
        enforces_floors = True
        prebid = child(request, "ext", "prebid")
        if prebid and (floors := child(prebid, "floors")):
            is_enforced = child(floors, "enforcement").get("enforcepbs") is not False
            enforces_floors = is_enforced and not floors.get("skipped")
        if self._last_imps != (request.get("imp"), enforces_floors):
            self._last_imps = (request.get("imp"), enforces_floors)
            imps = map(_standard, children(request, "imp"))
            self._imps = {text(imp, "id"): _parse_imp(imp, enforces_floors, output) for imp in imps}
        blocks = _NO_BLOCKS
        if not BLOCK_LISTS.isdisjoint(request):
            blocks = {name: texts(request, name) for name in BLOCK_LISTS}
        synced = child(request, "user", "ext")
        synced = synced and child(synced, "prebid", "buyeruids")
        is_test = code(request, "test") == "1"
        aliases = frozenset(prebid and child(prebid, "aliases"))
        return BidRequest(
            self._imps, is_test, frozenset(synced), aliases, enforces_floors, blocks, fields
        )


def parse_response(response: Record, output: Output) -> Response:
    """Keep what a log needs of a response: its bids, its non-bids and who was tried."""
    if not response:
        return NO_BID
    parsed = Response()
    currency = text(response, "cur") or "USD"
    for seat in children(_standard(response), "seatbid"):
        bids = [_parse_bid(_standard(bid), seat, currency, output) for bid in children(seat, "bid")]
        parsed.bids += bids
        if code(seat, "group") == "1" and len({bid.imp_id for bid in bids}) > 1:
            parsed.obstacle = Obstacle("seatbid.group", "sells several imps together or not at all")
    if extension := child(response, "ext"):
        seats = children(extension, "seatnonbid")
        parsed.non_bids = [
            _parse_non_bid(non_bid, seat, currency, output)
            for seat in seats or children(child(extension, "prebid"), "seatnonbid")
            for non_bid in children(seat, "nonbid")
        ]
        parsed.tried = _tried(extension)
        parsed.lists_no_bids = bool(seats)
    parsed.fields = output.named_fields(response, "response", is_bid=True)
    return parsed


def non_bid_status(non_bid: Record) -> str:
    """The status of an entry of `seatnonbid`. Only here is 200 sure not to be HTTP's "OK"."""
    status = code(non_bid, "statuscode") or code(non_bid, "status") or "0"
    return "not_called" if status == "200" else status


def error_statuses(extension: Record) -> dict[str, str]:
    """The bidders that Prebid Server shows to have timed out, or not to have been called."""
    statuses = {}
    for kind in ("warnings", "errors"):
        messages = child(extension, kind)
        for bidder in messages.keys() - {"cache", "prebid"}:
            for message in children(messages, bidder):
                status = _ERROR_STATUSES.get(code(message, "code"))
                if status and (kind == "errors" or code(message, "code") == "16"):
                    statuses[bidder] = status
    return dict(sorted(statuses.items()))


def _standard(holder: Record) -> Record:
    """An object with the standard's names for its fields."""
    if SPELLINGS.keys().isdisjoint(holder):
        return holder
    return {SPELLINGS.get(name, name): value for name, value in holder.items()}


def _parse_imp(imp: Record, has_floors: bool, output: Output) -> Imp:
    market = _standard(child(imp, "pmp"))
    multiplier = number((child(imp, "qty") or child(imp, "ext", "qty")).get("multiplier"))
    media = child(imp, "video") or child(imp, "audio")
    obstacle = _floor_by_duration(media)
    is_pod = number(media.get("poddur")) > 0 or number(media.get("maxseq")) > 1
    if is_pod or child(media, "ext", "adpod"):
        obstacle = Obstacle("a dynamic pod", "sells several slots on one imp")
    return Imp(
        floor=_floor(imp if has_floors else {}),
        deals={
            text(deal, "id"): _parse_deal(_standard(deal)) for deal in children(market, "deals")
        },
        deals_only=code(market, "private_auction") == "1",
        candidates=tuple(child(imp, "ext", "prebid", "bidder")),
        multiplier=multiplier if multiplier > 0 else 1.0,
        blocked_attributes=_blocked_attributes(imp),
        obstacle=obstacle,
        fields=imp_features(imp) | output.named_fields(imp, "imp"),
    )


def _blocked_attributes(imp: Record) -> list[str]:
    """Those that all its media block, since a bid may not say which it is for."""
    lists = [texts(child(imp, name), "battr") for name in _MEDIA if imp.get(name) is not None]
    return [each for each in lists[0] if all(each in other for other in lists)] if lists else []


def _parse_deal(deal: Record) -> Deal:
    stated = code(deal, "at")
    obstacle = _floor_by_duration(deal)
    if code(deal, "guar") == "1":
        obstacle = Obstacle("a guaranteed deal (guar)", "wins whatever the others bid")
    auction = _AUCTION_TYPES.get(stated, "" if stated == "0" else stated)
    return Deal(_floor(deal), auction, texts(deal, "wseat"), texts(deal, "wadomain"), obstacle)


def _floor_by_duration(holder: Record) -> Obstacle | None:
    if holder.get("durfloors") or number(holder.get("mincpmpersec")) > 0:
        name = "durfloors" if holder.get("durfloors") else "mincpmpersec"
        return Obstacle(name, "makes the floor depend on the ad's length")
    return None


def amount(holder: Record, key: str) -> object:
    """A price as text. What is no number stays as it is, to be reported."""
    value = holder.get(key)
    return str(value) if type(value) is int else value


def _floor(holder: Record) -> Price:
    return Price(amount(holder, "bidfloor") or "0", text(holder, "bidfloorcur") or "USD")


def _parse_bid(bid: Record, seat: Record, currency: str, output: Output) -> Bid:
    prebid = child(bid, "ext", "prebid")
    floor = child(prebid, "floors")
    return Bid(
        imp_id=text(bid, "impid"),
        seat=text(seat, "seat") or text(seat, "bidder"),
        price=Price(amount(bid, "price"), currency),
        fields=_named_fields(bid, seat, output),
        adapter=text(child(prebid, "meta"), "adaptercode"),
        deal_id=text(bid, "dealid"),
        floor=Price(floor["floorValue"], floor.get("floorCurrency"))
        if "floorValue" in floor
        else None,
        domains=texts(bid, "adomain"),
        categories=texts(bid, "cat"),
        attributes=texts(bid, "attr"),
        bundle=text(bid, "bundle"),
    )


def _parse_non_bid(non_bid: Record, seat: Record, currency: str, output: Output) -> Bid:
    return Bid(
        imp_id=text(non_bid, "impid"),
        seat=text(seat, "seat"),
        price=Price(child(non_bid, "ext", "prebid", "bid").get("price"), currency),
        fields=_named_fields(non_bid, seat, output),
        status=non_bid_status(non_bid),
    )


def _named_fields(bid: Record, seat: Record, output: Output) -> Record:
    in_seat = output.named_fields(seat, "seatbid", is_bid=True)
    return in_seat | output.named_fields(bid, "bid", is_bid=True)


def _tried(extension: Record) -> dict[str, str] | None:
    if "responsetimemillis" not in extension:
        return None
    tried = dict.fromkeys(child(extension, "responsetimemillis"), "no_bid")
    tried.pop("cache", None)  # the time that it took to store the bids
    return tried | error_statuses(extension)
