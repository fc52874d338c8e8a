"""One Prebid.js auction, as its `auctionEnd` payload tells it."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from callout_gym.io import Record, child, children, number
from callout_gym.io.records import text
from callout_gym.reading.formats.adapter import BidderAnswer, Output
from callout_gym.reading.formats.features import LABEL, as_flag, request_features
from callout_gym.reading.formats.openrtb_objects import amount, non_bid_status
from callout_gym.reading.formats.prebid_floors import slot_shapes

_UUID_FIRST = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}-")


@dataclass(slots=True)
class Call:
    """A request to one bidder for one ad unit. A stored request on the server names no bidder."""

    ad_unit: str
    bidder: str
    request: Record
    fields: Record
    status: str = "timeout"  # if it brought no bid; a call that is in no list of answers timed out


class PrebidAuction:
    """Ties a payload's bids and no-bids to the calls that they answer."""

    def __init__(self, payload: Record, timeouts: Collection[Record], output: Output) -> None:
        """`timeouts` are the requests that `bidTimeout` events named."""
        self.payload = payload
        self.output = output
        self.ad_units: dict[str, Record] = {}
        for ad_unit in children(payload, "adUnits"):  # twins share a code, and are one slot
            self.ad_units.setdefault(text(ad_unit, "code"), ad_unit)
        self._context: Record | None = None
        self._unit_fields: dict[str, Record] = {}
        self.calls: list[Call] = []
        for bidder_request in children(payload, "bidderRequests"):
            fields = self._bidder_fields(bidder_request)
            for request in children(bidder_request, "bids"):
                code = text(request, "adUnitCode")
                bidder = text(request, "bidder") or text(bidder_request, "bidderCode")
                self.calls.append(
                    Call(code, bidder, request, fields | self._request_fields(code, request))
                )
        self._by_id: dict[str, Call] = {}
        self._by_name: dict[tuple[str, str], list[Call]] = defaultdict(list)
        for call in self.calls:
            self._by_id[text(call.request, "bidId")] = call
            self._by_name[call.ad_unit, call.bidder].append(call)
        self._by_id.pop("", None)
        self._timed_out = {id(call) for request in timeouts for call in self._calls_of(request)}

    def answers(self) -> Iterator[tuple[BidderAnswer, Record]]:
        """A row for each bid, with the bid, and one for each call that brought none, with `{}`."""
        answered = set()
        for source in ("bidsReceived", "bidsRejected"):
            for bid in children(self.payload, source):
                answer = self._answer_to(bid, source == "bidsRejected")
                if answer:
                    answered.add((answer.ad_unit, answer.bidder))
                    yield answer, bid
        for request in children(self.payload, "noBids"):
            for call in self._calls_of(request):
                call.status = "timeout" if id(call) in self._timed_out else "no_bid"
        self._apply_non_bids()
        with_rows = {ad_unit for ad_unit, _ in answered}
        with_rows |= {call.ad_unit for call in self.calls if call.bidder}
        for call in self.calls:
            if call.bidder and (call.ad_unit, call.bidder) not in answered:
                yield BidderAnswer(call.ad_unit, call.bidder, call.status, fields=call.fields), {}
            elif call.ad_unit not in with_rows:
                yield BidderAnswer(call.ad_unit, fields=call.fields), {}

    def labels(self, envelope: Record) -> Record:
        """The auction's analytics labels. A page's labels include those of its other auctions."""
        labels = child(envelope, "labels") | child(self.payload, "analyticsLabels")
        if not labels:
            return {}
        prefix = f"{text(self.payload, 'auctionId')}-"
        ours = {key.removeprefix(prefix): labels[key] for key in labels if key.startswith(prefix)}
        endings = tuple(f"-{key}" for key in ours)
        others = [key for key in labels if key.endswith(endings) or _UUID_FIRST.match(key)]
        kept = {key: labels[key] for key in labels.keys() - others} | ours
        return {LABEL + key: kept[key] for key in sorted(kept)}

    def _bidder_fields(self, bidder_request: Record) -> Record:
        context = child(bidder_request, "ortb2")
        if context != self._context:  # most bidders are told the same
            self._context = context
            self._features = request_features(context, self.output.table.notes)
        fields = dict(self._features)
        if "ortb2" not in bidder_request:
            del fields["has_user_id"]
        if "domain" not in fields and (
            domain := text(child(bidder_request, "refererInfo"), "domain")
        ):
            fields["domain"] = domain
        fields.update(self.output.named_fields(bidder_request))
        return fields

    def _request_fields(self, code: str, request: Record) -> Record:
        of_unit = self._unit_fields.get(code)
        if of_unit is None:
            ad_unit = self.ad_units.get(code, {})
            of_unit = self._unit_fields[code] = _size(ad_unit) | self.output.named_fields(ad_unit)
        fields = self.output.named_fields(request, is_bid=True)
        if "size" not in of_unit:
            fields |= _size(request)
        if request.get("userIdAsEids") or request.get("userId"):
            fields["has_user_id"] = as_flag(True)
        return fields | of_unit if fields else of_unit

    def _calls_of(self, request: Record) -> list[Call]:
        if call := self._by_id.get(text(request, "bidId")):
            return [call]
        return self._by_name.get((text(request, "adUnitCode"), bidder_of(request)), [])

    def _answer_to(self, bid: Record, is_rejected: bool) -> BidderAnswer | None:
        """The row of a bid, or None if the bid was late or belongs to no ad unit."""
        # By its request, since an adapter may answer under another name. `multibid` renews the id.
        call = self._by_id.get(text(bid, "originalRequestId") or text(bid, "requestId"))
        ad_unit = call.ad_unit if call else text(bid, "adUnitCode")
        bidder = (call.bidder if call else "") or self._bidder_called(ad_unit, bid)
        call = call or next(iter(self._by_name.get((ad_unit, bidder), ())), None)
        status = bid_status(bid, is_rejected)
        if status == "rejected":
            self.output.note_rejected()
            if not (bidder and (call or ad_unit)):
                return None
        is_late = number(bid.get("responseTimestamp")) > number(self.payload.get("auctionEnd"))
        if is_late and id(call) in self._timed_out:
            self.output.note("bids that came after their timeout passed over")
            return None
        fields = self.output.named_fields(bid, is_bid=True) | (call.fields if call else {})
        answer = BidderAnswer(ad_unit, bidder, status, fields=fields)
        if status != "rejected":  # whose price may not even have been converted
            answer.bid = amount(bid, "cpm")
            answer.currency = bid.get("currency")
        return answer

    def _bidder_called(self, ad_unit: str, bid: Record) -> str:
        names = (bidder_of(bid), text(bid, "adapterCode"))
        called = (name for name in names if name and (ad_unit, name) in self._by_name)
        return next(called, names[1] or names[0])

    def _apply_non_bids(self) -> None:
        """Take the statuses that Prebid Server gave, which `noBids` does not tell apart."""
        seats = children(self.payload, "seatNonBids")
        imps = self._server_imps() if seats else {}
        for seat in seats:
            for non_bid in children(seat, "nonbid"):
                imp_id = text(non_bid, "impid")
                bidder = text(seat, "seat")
                ad_unit, bid_ids = imps.get(imp_id, (imp_id, set()))
                calls = self._by_name.get((ad_unit, bidder), [])
                stored = self._by_name.get((ad_unit, ""))
                if stored and not calls:
                    calls = [Call(ad_unit, bidder, stored[0].request, stored[0].fields)]
                    self.calls += calls
                on_this_twin = [call for call in calls if text(call.request, "bidId") in bid_ids]
                for call in on_this_twin or calls:
                    call.status = non_bid_status(non_bid)

    def _server_imps(self) -> dict[str, tuple[str, set[str]]]:
        """The code and bid ids of each imp id. Twin ad units are `top`, `top-2`, and so on."""
        copies = (children(r, "adUnitsS2SCopy") for r in children(self.payload, "bidderRequests"))
        imps: dict[str, tuple[str, set[str]]] = {}
        suffixes: Counter[str] = Counter()
        for ad_unit in next(filter(None, copies), children(self.payload, "adUnits")):
            imp_id = code = text(ad_unit, "code")
            while imp_id in imps:
                suffixes[code] += 1
                imp_id = f"{code}-{suffixes[code] + 1}"
            imps[imp_id] = (code, {text(bid, "bid_id") for bid in children(ad_unit, "bids")})
        return imps


def _size(holder: Record) -> Record:
    return next(({"size": size} for _, size in slot_shapes(holder) if size), {})


def bidder_of(entry: Record) -> str:
    """The bidder that a bid or a request names."""
    return text(entry, "bidder") or text(entry, "bidderCode")


def bid_status(bid: Record, is_rejected: bool = False) -> str:
    """`bid`, `below_floor` or `rejected`. Older versions mark a rejected bid by its `status`."""
    if not is_rejected and bid.get("status") != "bidRejected":
        return "bid"
    is_low = "floor" in text(bid, "rejectionReason").lower() or text(bid, "cpm") == "0"
    return "below_floor" if is_low else "rejected"
