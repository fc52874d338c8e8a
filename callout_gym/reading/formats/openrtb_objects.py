"""OpenRTB requests and responses, cut down to what a log needs, so that many fit in memory."""

from dataclasses import dataclass, field
from typing import NamedTuple

from callout_gym.io import Record, child, children, code
from callout_gym.io.records import text
from callout_gym.reading.formats.adapter import Output
from callout_gym.reading.formats.features import imp_features, request_features

_AUCTION_TYPES = {"1": "first_price", "2": "second_price"}
_ERROR_STATUSES = {"1": "timeout", "16": "not_called"}  # Prebid Server's; 16 is "throttled"


class Price(NamedTuple):
    """An amount as the file has it, and its currency."""

    amount: object
    currency: object


@dataclass(slots=True)
class Imp:
    """One slot of a request."""

    floor: Price
    deal_floors: dict[str, Price]  # by deal id
    deals_only: bool
    candidates: tuple[str, ...]  # the bidders that Prebid Server was asked to call
    fields: Record


@dataclass(slots=True)
class BidRequest:
    """A bid request."""

    imps: dict[str, Imp]
    is_test: bool
    synced_bidders: frozenset[str]  # those for which Prebid Server was given a user id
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


@dataclass(slots=True)
class Response:
    """A bid response. An empty one is a no-bid."""

    bids: list[Bid] = field(default_factory=list)
    non_bids: list[Bid] = field(default_factory=list)
    # The bidders that Prebid Server says it tried, each with its status where it did not bid.
    tried: dict[str, str] | None = None
    lists_no_bids: bool = False  # whether `non_bids` has the plain no-bids too
    fields: Record = field(default_factory=dict)


def is_request(value: object) -> bool:
    """Whether a JSON value is a bid request."""
    return isinstance(value, dict) and "id" in value and isinstance(value.get("imp"), list)


def is_response(value: object) -> bool:
    """Whether a JSON value can only be a bid response."""
    if not isinstance(value, dict):
        return False
    if "seatbid" in value or ("nbr" in value and "id" in value):
        return True
    extension = child(value, "ext")
    return "seatnonbid" in extension or "responsetimemillis" in extension


def parse_request(request: Record, output: Output, default_type: str = "") -> BidRequest:
    """Keep what a log needs of a request. `default_type` is its `at` where it has none."""
    fields = request_features(request, output.table.notes)
    if auction_type := _AUCTION_TYPES.get(code(request, "at") or default_type):
        fields["auction_type"] = auction_type
    floors = child(request, "ext", "prebid", "floors")
    has_floors = not floors.get("skipped") and (
        child(floors, "enforcement").get("enforcepbs") is not False
    )
    imps = children(request, "imp")
    return BidRequest(
        imps={text(imp, "id"): _parse_imp(imp, has_floors, output) for imp in imps},
        is_test=code(request, "test") == "1",
        synced_bidders=frozenset(child(request, "user", "ext", "prebid", "buyeruids")),
        fields=fields | output.named_fields(request, "request"),
    )


def parse_response(response: Record, output: Output) -> Response:
    """Keep what a log needs of a response: its bids, its non-bids and who was tried."""
    currency = text(response, "cur") or "USD"
    extension = child(response, "ext")
    seats = children(extension, "seatnonbid")
    return Response(
        bids=[
            _parse_bid(bid, seat, currency, output)
            for seat in children(response, "seatbid")
            for bid in children(seat, "bid")
        ],
        non_bids=[
            _parse_non_bid(non_bid, seat, currency, output)
            for seat in seats or children(child(extension, "prebid"), "seatnonbid")
            for non_bid in children(seat, "nonbid")
        ],
        tried=_tried(extension),
        lists_no_bids=bool(seats),
        fields=output.named_fields(response, "response", is_bid=True),
    )


def non_bid_status(non_bid: Record) -> str:
    """The status of an entry of `seatnonbid`. Only here is 200 sure not to be HTTP's "OK"."""
    status = code(non_bid, "statuscode") or code(non_bid, "status") or "0"
    return "not_called" if status == "200" else status


def error_statuses(extension: Record) -> dict[str, str]:
    """The bidders that Prebid Server's `ext.errors` shows to have timed out or been throttled."""
    errors = child(extension, "errors")
    return {
        bidder: _ERROR_STATUSES[code(error, "code")]
        for bidder in errors
        for error in children(errors, bidder)
        if code(error, "code") in _ERROR_STATUSES and bidder not in ("cache", "prebid")
    }


def _parse_imp(imp: Record, has_floors: bool, output: Output) -> Imp:
    market = child(imp, "pmp")
    return Imp(
        floor=_floor(imp if has_floors else {}),
        deal_floors={text(deal, "id"): _floor(deal) for deal in children(market, "deals")},
        deals_only=code(market, "private_auction") == "1",
        candidates=tuple(child(imp, "ext", "prebid", "bidder")),
        fields=imp_features(imp) | output.named_fields(imp, "imp"),
    )


def _floor(holder: Record) -> Price:
    return Price(holder.get("bidfloor") or "0", text(holder, "bidfloorcur") or "USD")


def _parse_bid(bid: Record, seat: Record, currency: str, output: Output) -> Bid:
    prebid = child(bid, "ext", "prebid")
    floor = child(prebid, "floors")
    return Bid(
        imp_id=text(bid, "impid"),
        seat=text(seat, "seat") or text(seat, "bidder"),
        price=Price(bid.get("price"), currency),
        fields=_named_fields(bid, seat, output),
        adapter=text(child(prebid, "meta"), "adaptercode"),
        deal_id=text(bid, "dealid"),
        floor=Price(floor.get("floorValue"), floor.get("floorCurrency")) if floor else None,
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
