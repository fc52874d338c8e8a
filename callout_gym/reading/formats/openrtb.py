"""OpenRTB 2.6: requests and responses, together in one record or each in its own."""

from collections import OrderedDict
from dataclasses import dataclass, field

from callout_gym.core import ANOTHER_SHAPE, CalloutError, keyword, plain, shown
from callout_gym.io import Record, children, number
from callout_gym.io.records import text
from callout_gym.reading.formats.adapter import Adapter, Output
from callout_gym.reading.formats.envelopes import Envelope, envelopes, meaning, names_a_response
from callout_gym.reading.formats.openrtb_answers import RoundTrip, turns_on_terms
from callout_gym.reading.formats.openrtb_objects import (
    Bid,
    BidRequest,
    RequestParser,
    Response,
    is_response,
    parse_response,
)

MAX_WAITING = 100_000  # requests and responses that wait for their other half

_SECOND_PRICE = "2"  # the standard's default for `at`
_NO_ID = "Some calls have neither a request nor an auction id, and were passed over."
_ONLY_A_PRICE = (
    "Some records among the OpenRTB ones have a price but no request or response, and were passed "
    "over. If they are bids, and not notices of a win, put them in a file of their own."
)
_BROKEN = "Some responses are not valid JSON, and count as no bid."
_NO_REQUEST = (
    "Some responses have no request near them or in an earlier file. Their bids count even if the "
    "request was a test, and have a floor only if it is somewhere in the log."
)


@dataclass(slots=True)
class _Message:
    """A request or a response, and what its envelope says."""

    place: int
    auction_id: str
    bidder: str
    fields: Record
    floor: object  # the envelope's, for a response that has no request
    request: BidRequest | None = None
    response: Response | None = None
    outcome: str | None = None


@dataclass(slots=True)
class _Auction:
    requests: dict[str, _Message] = field(default_factory=dict)  # by bidder, "" if it is to all
    responses: list[_Message] = field(default_factory=list)
    n_messages: int = 0


class OpenRtb(Adapter):
    """Joins each response to its request by the auction's id and the bidder."""

    name = "OpenRTB"
    takes_the_rest = True  # a no-bid or a timeout may have neither a request nor a response

    def __init__(self) -> None:
        # Requests that were given up on, since their responses may be far on, or in a later file.
        self._unanswered: OrderedDict[tuple[str, str], _Message] = OrderedDict()
        # The first bids and requests that were read without their other half, by auction.
        self._lone_bids: dict[str, list[Bid]] = {}
        self._lone_requests: dict[str, BidRequest] = {}
        self._has_requests = False
        self._parts_found: set[str] = set()
        self._has_bids = self._names_bidders = False

    def start(self, output: Output) -> None:
        super().start(output)
        self._waiting: OrderedDict[str, _Auction] = OrderedDict()
        self._n_waiting = 0
        self._parser = RequestParser(output, _SECOND_PRICE)
        # Whether each record so far that has a response has its request too, and some have.
        self._has_whole_calls: bool | None = None
        # The first record decides: rows of the user's own may carry their request along.
        self._is_openrtb: bool | None = None

    def recognises(self, record: Record) -> bool:
        if self._is_openrtb is False:
            return False
        if self.output.paths or (self._is_openrtb and names_a_response(record)):
            return True
        found = list(envelopes(record, self.output))
        has_response = any(is_response(envelope.response) for envelope in found)
        has_parts = has_response or any(envelope.request for envelope in found)
        if self._is_openrtb is None and self._has_prices(record, has_response):
            self._is_openrtb = False
        elif has_parts:
            self._is_openrtb = True
        return has_parts and bool(self._is_openrtb)

    def read(self, record: Record, place: int) -> None:
        parsed: dict[int, BidRequest] = {}  # one request may go with many responses
        for envelope in envelopes(record, self.output):
            self._parts_found.update(envelope.paths_found)
            if envelope.has_broken_request:
                problem = "the request is not valid JSON"
                self.output.table.unreadable(place, "not valid JSON", problem, "Correct it")
                continue
            request = None
            if envelope.request is not None:
                self._has_requests = True
                request = parsed.get(id(envelope.request))
                request = request or self._parser.parse(envelope.request)
                parsed[id(envelope.request)] = request
            self._take(envelope, request, place)

    def finish(self) -> None:
        self.spans_files |= bool(self._waiting)
        self._release_all()
        self._refuse_lost_terms()
        paths = self.output.paths
        bidder = self.output.columns.chosen.get("bidder")
        if bidder and self._has_bids and not self._names_bidders:
            raise CalloutError(
                f"{self.output.table.name} has no bidder at {shown(bidder)}. Correct the path in "
                f"{keyword('columns', {'bidder': bidder})}."
            )
        for part in sorted(paths.keys() - self._parts_found):
            raise CalloutError(
                f"{self.output.table.name} has no {part} at {shown(paths[part])}. Correct the path "
                f"in {keyword('columns', {part: paths[part]})}, or leave it out if the requests "
                "and the responses are in different files."
            )

    def _refuse_lost_terms(self) -> None:
        """Bids that lie far from their request get its floor later, but not its other terms."""
        for auction_id, bids in self._lone_bids.items():
            request = self._lone_requests.get(auction_id)
            if request and any(turns_on_terms(request, bid) for bid in bids):
                raise CalloutError(
                    f"{self.output.table.name}: a deal, a block list or a qty of the request "
                    f"{shown(auction_id)} bears on a bid that comes before it, or over "
                    f"{MAX_WAITING:,} records after. Name the files of requests first, or join "
                    f"each response to its request. {ANOTHER_SHAPE}"
                )

    def _has_prices(self, record: Record, has_response: bool) -> bool:
        """Whether the record is an ordinary row, or has a list of them."""
        nesting = self.output.nesting
        roles = nesting.required_in(record)
        if has_response:
            return len(roles) == len(self.output.columns.required)
        lists = (children(record, name) for name in record if name != "imp")
        in_lists = any("bid" in nesting.required_in(items[0]) for items in lists if items)
        return "bid" in roles or "bids" in record or in_lists

    def _take(self, envelope: Envelope, request: BidRequest | None, place: int) -> None:
        output = self.output
        outcome = envelope.outcome()
        values = envelope.values(output)
        auction_id = self._auction_id(envelope, values.get("auction_id"))
        bidders = envelope.bidders(values.get("bidder"))
        if not auction_id and request is None and not is_response(envelope.response):
            output.note("records without an auction id passed over", _NO_ID if bidders else None)
            return
        has_parts = request or envelope.response is not None
        if not (has_parts or outcome) and number(values.get("bid")) > 0:
            output.note("records with only a price passed over", _ONLY_A_PRICE)
            return
        if request is None:
            self._has_whole_calls = False
            self.spans_files = True
        elif envelope.response is not None and self._has_whole_calls is None:
            self._has_whole_calls = True
            self._release_all()
        response = None
        if envelope.response is not None or outcome or request is None or self._has_whole_calls:
            response = parse_response(envelope.response or {}, output)
        if envelope.has_broken_response:
            output.note("responses that are not valid JSON read as no bid", _BROKEN)
        if chosen := output.columns.chosen.get("bidder"):
            bids = response.bids if response else []
            self._has_bids |= bool(bids)
            self._names_bidders |= bool(bidders) or any(chosen in bid.fields for bid in bids)
        is_named = bidders or "bidder" in output.columns.chosen or self._sole_bidder(auction_id)
        if response and not is_named and any(not (b.seat or b.adapter) for b in response.bids):
            fix = f"Say where it is, as in {keyword('columns', {'bidder': 'PATH'})}"
            output.table.unreadable(place, "no bidder", "nothing names the bidder", fix)
            return
        fields = output.plain_fields(envelope.record, meaning)
        floor = values.get("reserve")
        for bidder in bidders or [""]:
            message = _Message(place, auction_id, bidder, fields, floor, request, response, outcome)
            self._join(message)

    def _auction_id(self, envelope: Envelope, stated: object) -> str:
        """An exchange may send each bidder another request id, so the envelope's id comes first."""
        inner = text(envelope.request or envelope.response or {}, "id")
        if type(stated) in (str, int) and str(stated) not in ("", inner):
            names = {"auctionid", "auction"}.intersection(map(plain, envelope.record))
            if names or not inner or "auction_id" in self.output.columns.chosen:
                return str(stated)
        return inner or text(envelope.record, "id")

    def _sole_bidder(self, auction_id: str) -> str:
        """The bidder of an auction's only request, to which a nameless response must belong."""
        requests = self._waiting[auction_id].requests if auction_id in self._waiting else {}
        return next(iter(requests)) if len(requests) == 1 else ""

    def _join(self, message: _Message) -> None:
        auction_id = message.auction_id
        if message.request and message.response and not self._waiting:
            self._emit(message, message)
            return
        auction = self._waiting.get(auction_id)
        if auction and message.request and message.bidder in auction.requests:
            self._release(auction_id)  # the id is being used again
        if not (message.bidder or message.request):
            message.bidder = self._sole_bidder(auction_id)
        auction = self._waiting.setdefault(auction_id, _Auction())
        if message.request:
            auction.requests[message.bidder] = message
        if message.response:
            auction.responses.append(message)
        auction.n_messages += 1
        self._n_waiting += 1
        while self._n_waiting > MAX_WAITING:
            self._release(next(iter(self._waiting)))

    def _release_all(self) -> None:
        while self._waiting:
            self._release(next(iter(self._waiting)))

    def _release(self, auction_id: str) -> None:
        auction = self._waiting.pop(auction_id)
        self._n_waiting -= auction.n_messages
        answered = set()
        for reply in auction.responses:
            call = reply if reply.request else self._request_of(reply, auction)
            answered.add(call.bidder if call else None)
            if call is None:
                self.output.note("responses without a request", _NO_REQUEST)
                if reply.response and reply.response.bids and len(self._lone_bids) < MAX_WAITING:
                    self._lone_bids.setdefault(auction_id, []).extend(reply.response.bids)
                names_imps = reply.response and (reply.response.bids or reply.response.non_bids)
                if self._has_requests and not names_imps:
                    continue  # its request has rows of its own, one for each imp
            self._emit(call, reply)
        for bidder, call in auction.requests.items():
            if bidder not in answered:
                self._emit(call, call)
                if call.request and len(self._lone_requests) < MAX_WAITING:
                    self._lone_requests[auction_id] = call.request
                self._unanswered[auction_id, bidder] = call
                if len(self._unanswered) > MAX_WAITING:
                    self._unanswered.popitem(last=False)

    def _request_of(self, reply: _Message, auction: _Auction) -> _Message | None:
        """The request to this bidder, or else the one to all."""
        for bidder in (reply.bidder, ""):
            call = auction.requests.get(bidder) or self._unanswered.get((reply.auction_id, bidder))
            if call:
                return call
        return None

    def _emit(self, call: _Message | None, reply: _Message) -> None:
        output = self.output
        request = call.request if call else None
        if request and request.is_test:
            output.note("test requests passed over")
            return
        response = reply.response or Response()
        output.table.says_who_was_called |= bool(request and reply.bidder) or bool(response.tried)
        trip = RoundTrip(request, response, output, reply.bidder, reply.outcome)
        answers = trip.answers(reply.place)
        chosen = output.columns.chosen.get("bidder")
        for answer in answers if chosen or reply.floor is not None else ():
            if reply.floor is not None and not (request and answer.reserve != "0"):
                answer.reserve = reply.floor
                answer.reserve_currency = None
            if chosen and answer.bidder:
                answer.fields = answer.fields | {chosen: answer.bidder}
        shared = reply.fields
        if call is not reply:
            shared = reply.fields | call.fields if call else output.blank_features() | reply.fields
        output.add(reply.auction_id, answers, shared, reply.place, call.place if call else None)
