"""Prebid.js: `auctionEnd` payloads, streams of events, and `pbjs.getBidResponses()`."""

from collections import OrderedDict, defaultdict
from dataclasses import dataclass, field

from callout_gym.io import Record, child, children
from callout_gym.io.records import text
from callout_gym.reading.formats.adapter import Adapter, BidderAnswer, DistinctIds
from callout_gym.reading.formats.features import FIRST_PRICE, rules_group
from callout_gym.reading.formats.openrtb_objects import Price
from callout_gym.reading.formats.prebid_auction import Call, PrebidAuction
from callout_gym.reading.formats.prebid_floors import (
    NO_FLOOR,
    UNKNOWN_FLOOR,
    floor_by_rules,
    floor_on_bids,
    is_enforced,
    is_under,
)

MAX_OPEN_AUCTIONS = 5_000  # whose events wait for their `auctionEnd`

# The list of a payload to which each kind of event adds its arguments.
_LISTS = {
    "bidRequested": "bidderRequests",
    "bidResponse": "bidsReceived",
    "bidRejected": "bidsRejected",
    "noBid": "noBids",
}
_FIRST_EVENTS = ("auctionInit", "bidRequested")  # these never come after the auction's end
_NO_END = (
    "Some auctions have events but no auctionEnd in their file. They were left out, unless a "
    "later file has it."
)
_OF_THE_EVENT = ("eventType", "elapsedTime", "id", "sequence", "auctionEnd", "auctionStatus")
_is_of_the_event = _OF_THE_EVENT.__contains__
_BULKY = frozenset(("ad", "vastXml", "native", "metrics", "adserverTargeting", "gdprConsent"))


@dataclass
class _Events:
    """What the events so far say of an auction."""

    place: int
    envelope: Record
    start: Record = field(default_factory=dict)  # the arguments of `auctionInit`
    lists: dict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    timeouts: list[Record] = field(default_factory=list)
    timed_out_ids: set[str] = field(default_factory=set)
    awaits_end: bool = False  # it has begun, and has not yet been counted as cut off


class PrebidJs(Adapter):
    """Reads each auction from its `auctionEnd`, or from its other events if the log has no ends."""

    name = "Prebid auctionEnd"

    def __init__(self) -> None:
        self._open: OrderedDict[str, _Events] = OrderedDict()
        self._ids = DistinctIds()
        self._has_ends = False
        self._has_floors = False
        self._enforces_floors = True  # only bids tell, so the last word holds for later auctions

    def recognises(self, record: Record) -> bool:
        if "eventType" in record:  # as `pbjs.getEvents()` and analytics adapters wrap them
            return "args" in record or "elapsedTime" in record
        return "bidderRequests" in record or "bidsReceived" in record

    def read(self, record: Record, place: int) -> None:
        kind = text(record, "eventType")
        if "eventType" not in record:
            self._read_end(record, {}, place)
        elif kind == "auctionEnd":
            self._read_end(child(record, "args"), record, place)
        else:
            self.spans_files = True
            self.output.note("Prebid events other than auctionEnd")
            for arguments in children(record, "args") or [child(record, "args")]:
                self._keep_event(kind, arguments, record, place)

    def finish(self) -> None:
        while self._open and not self._has_ends:
            self._close_oldest()
        for events in self._open.values():
            self._note_if_cut_off(events)

    def _note_if_cut_off(self, events: _Events) -> None:
        if events.awaits_end:
            self.output.note("Prebid auctions without an auctionEnd in their file", _NO_END)
            events.awaits_end = False

    def _read_end(self, payload: Record, envelope: Record, place: int) -> None:
        self._has_ends = True
        events = self._open.pop(text(payload, "auctionId"), None)
        if events and not payload.get("seatNonBids"):
            payload = payload | {"seatNonBids": events.lists["seatNonBids"]}
        auction_id = self._ids.of(
            text(payload, "auctionId"), text(payload, "timestamp"), self.output
        )
        self._read_payload(payload, events.timeouts if events else [], envelope, place, auction_id)

    def _keep_event(self, kind: str, arguments: Record, envelope: Record, place: int) -> None:
        auction_id = text(arguments, "auctionId")
        builds_payload = not self._has_ends and (kind in _LISTS or kind == "auctionInit")
        is_needed = builds_payload or kind in ("bidTimeout", "pbsAnalytics", "seatNonBid")
        if not auction_id or not (is_needed or kind in _FIRST_EVENTS):
            return
        if auction_id not in self._open:
            if len(self._open) == MAX_OPEN_AUCTIONS:
                self._close_oldest()
            self._open[auction_id] = _Events(place, envelope | {"args": None})
        events = self._open[auction_id]
        events.awaits_end |= kind in _FIRST_EVENTS
        if not is_needed:
            return
        arguments = {name: value for name, value in arguments.items() if name not in _BULKY}
        if kind == "auctionInit":
            events.start = arguments
        elif kind == "bidTimeout":
            events.timeouts.append(arguments)
            events.timed_out_ids.add(text(arguments, "bidId"))
        elif kind not in _LISTS:
            events.lists["seatNonBids"] += children(arguments, "seatnonbid")
        elif (
            arguments.get("requestId") is None
            or text(arguments, "requestId") not in events.timed_out_ids
        ):
            events.lists[_LISTS[kind]].append(arguments)

    def _close_oldest(self) -> None:
        """In a log that has ends, an auction without one is cut off, and is left out."""
        auction_id, events = self._open.popitem(last=False)
        if self._has_ends:
            self._note_if_cut_off(events)
            return
        self.name = "Prebid events"
        lists = events.lists
        requests = lists["bidderRequests"] or children(events.start, "bidderRequests")
        # Without `bidRequested`, the no-bids and timeouts are the only record of their calls.
        requests = requests or [{"bids": [each]} for each in lists["noBids"] + events.timeouts]
        payload: Record = {**events.start, **lists, "auctionId": auction_id}
        payload["bidderRequests"] = requests
        times = [text(each, "auctionStart") for each in requests]
        times += [text(bid, "requestTimestamp") for bid in lists["bidsReceived"]]
        if lists["bidderRequests"] and any(times):
            payload.setdefault("timestamp", next(filter(None, times)))
        self._read_payload(payload, events.timeouts, events.envelope, events.place, auction_id)

    def _read_payload(
        self, payload: Record, timeouts: list[Record], envelope: Record, place: int, auction_id: str
    ) -> None:
        output = self.output
        auction = PrebidAuction(payload, timeouts, output)
        videos = (child(unit, "mediaTypes", "video") for unit in auction.ad_units.values())
        if any(video.get("context") == "adpod" for video in videos):
            output.refuse(place, "an ad pod", "sells several slots on one ad unit")
            return
        output.table.says_who_was_called |= any(call.bidder for call in auction.calls)
        by_unit: dict[str, list[tuple[BidderAnswer, Record]]] = defaultdict(list)
        for answer, bid in auction.answers():
            by_unit[answer.ad_unit].append((answer, bid))
        labels = auction.labels(envelope)
        if group := rules_group(labels):  # an ad unit that lost all its bidders was still for sale
            for code in auction.ad_units:
                by_unit.setdefault(code, [(BidderAnswer(code), {})])
        if not by_unit:
            output.note("payloads without a request passed over")
        shared = FIRST_PRICE | labels | group | output.plain_fields(envelope, _is_of_the_event)
        shared |= output.plain_fields(payload, _is_of_the_event)
        named = output.named_fields(payload)
        first_calls = {call.ad_unit: call for call in reversed(auction.calls)}
        for code, answers in by_unit.items():
            bids = [bid for _, bid in answers if bid]
            floor = self._floor(auction.ad_units.get(code, {}), first_calls.get(code), bids)
            if (
                floor == UNKNOWN_FLOOR
                and self._has_floors
                and any(a.status == "bid" for a, _ in answers)
            ):
                floor = NO_FLOOR  # the floors module saw these bids, and had no rule for them
            for answer, bid in answers:
                answer.reserve, answer.reserve_currency = floor
                if bid and answer.status == "bid" and is_under(bid, floor):
                    answer.reserve = answer.bid
                    answer.reserve_currency = answer.currency
                    output.note_under_floor()
                if named:
                    answer.fields = answer.fields | named
            output.add(auction_id, [answer for answer, _ in answers], shared, place)

    def _floor(self, ad_unit: Record, call: Call | None, bids: list[Record]) -> Price:
        """The floor that held on an ad unit. Without bids or rules, the payload does not tell."""
        signal = child(call.request, "floorData") if call else {}
        on_bids = floor_on_bids(bids)
        self._has_floors |= bool(signal or on_bids)
        for enforced in map(is_enforced, bids):
            self._enforces_floors = self._enforces_floors if enforced is None else enforced
        if signal.get("skipped") is True or not self._enforces_floors:
            return NO_FLOOR
        if on_bids or signal.get("location", "adUnit") != "adUnit":
            return on_bids or UNKNOWN_FLOOR
        return floor_by_rules(ad_unit, text(call.fields, "domain") if call else "") or UNKNOWN_FLOOR


class PrebidBidResponses(PrebidJs):
    """`pbjs.getBidResponses()`: the bids on each ad unit, and nothing of the calls."""

    name = "Prebid getBidResponses"

    def recognises(self, record: Record) -> bool:
        if type(next(iter(record.values()), None)) not in (dict, list):
            return False
        bids = _bids_by_ad_unit(record)
        return bool(bids) and all("cpm" in bid and "auctionId" in bid for bid in bids)

    def read(self, record: Record, place: int) -> None:
        by_auction = defaultdict(list)
        for bid in _bids_by_ad_unit(record):
            by_auction[text(bid, "auctionId")].append(bid)
        for auction_id, bids in by_auction.items():
            payload: Record = {"auctionId": auction_id, "bidsReceived": bids}
            if times := [time for bid in bids if (time := text(bid, "requestTimestamp"))]:
                payload["timestamp"] = min(times)
            self._read_payload(payload, [], {}, place, auction_id)


def _bids_by_ad_unit(record: Record) -> list[Record]:
    """All the bids, if each field is an ad unit's `{"bids": [...]}` or its list of bids."""
    bids = []
    for code, value in record.items():
        if not isinstance(value, list) and "bids" not in child(record, code):
            return []
        found = children(record, code) or children(child(record, code), "bids")
        if found and all(bid.get("adUnitCode") != code for bid in found):
            return []
        bids += [bid | {"adUnitCode": code} for bid in found]
    return bids
