"""The analytics logs of Prebid Server, in Go and in Java."""

from collections.abc import Iterator

from callout_gym.io import Record, child, children, number, texts
from callout_gym.io.records import text
from callout_gym.logs import STATUSES, Status
from callout_gym.reading.formats.adapter import Adapter, BidderAnswer, DistinctIds, Output
from callout_gym.reading.formats.features import FIRST_PRICE, LABEL, rules_group
from callout_gym.reading.formats.openrtb_answers import RoundTrip
from callout_gym.reading.formats.openrtb_objects import (
    RequestParser,
    error_statuses,
    parse_response,
)

_AUCTIONS = ("/openrtb2/auction", "/openrtb2/amp")
_ENDPOINTS = ("/openrtb2/", "/cookie_sync", "/set_uid", "/setuid", "/event", "/notification")
_MAX_RESULTS = 1000  # of rules in one auction, each of which visits every row
_OTHER_AUCTIONS = "Auctions of /openrtb2/video sell ad pods, and were passed over."
_is_read = ("type", "StartTime").__contains__


class _PrebidServer(Adapter):
    """What the two servers' logs share: each record is a whole request."""

    def __init__(self) -> None:
        self._ids = DistinctIds()

    def start(self, output: Output) -> None:
        super().start(output)
        self._parser = RequestParser(output)

    def read_auction(
        self, record: Record, request: Record, response: Record, hooks: Record, place: int
    ) -> None:
        """`hooks` is where else than in the response the modules' analytics tags may be."""
        output = self.output
        if "id" not in response:
            output.note("Prebid Server requests that failed passed over")
            return
        parsed_request = self._parser.parse(request) if children(request, "imp") else None
        if parsed_request and parsed_request.is_test:
            output.note("test requests passed over")
            return
        parsed = parse_response(response, output)
        if parsed.tried is None:
            # Go leaves out an empty list of times. Beside bids, it must have been cut out.
            imps = parsed_request.imps.values() if parsed_request and parsed.bids else ()
            parsed.tried = {bidder: "no_bid" for imp in imps for bidder in imp.candidates}
            parsed.tried |= error_statuses(child(response, "ext"))
        prebid = child(response, "ext", "prebid")
        results = list(_rule_results([prebid.get("analytics"), prebid.get("modules"), hooks]))
        answers = RoundTrip(parsed_request, parsed, output).answers(place)
        removed = {one for result in results[:_MAX_RESULTS] for one in _apply_rule(result, answers)}
        answers = [
            one for one in answers if one.bidder.casefold() in removed or not _is_blocked(one)
        ]
        output.table.says_who_was_called |= bool(parsed.tried)
        shared = FIRST_PRICE | output.plain_fields(record, _is_read)
        time = record.get("StartTime") or prebid.get("auctiontimestamp")
        if time is not None:
            shared["timestamp"] = time
        # Apps and stored requests send the same id every time.
        priced = (one for one in answers if number(one.bid) > 0)
        occasion = f"{time} {[(one.ad_unit, one.bidder, number(one.bid)) for one in priced]}"
        auction_id = self._ids.of(text(request, "id") or text(response, "id"), occasion, output)
        output.add(auction_id, answers, shared, place, request_place=place)


class PrebidServerGo(_PrebidServer):
    """The file logger's lines, each with `Request`, `Response` and `StartTime`."""

    name = "Prebid Server (Go)"

    def recognises(self, record: Record) -> bool:
        return "Status" in record and text(record, "type").startswith(_ENDPOINTS)

    def read(self, record: Record, place: int) -> None:
        if _is_auction(record, self.output):
            request = child(record, "Request") or child(record, "RequestWrapper")
            response = child(record, "Response") or child(record, "AuctionResponse")
            self.read_auction(record, request, response, {}, place)


class PrebidServerJava(_PrebidServer):
    """The log reporter's lines, each a response with a `type`, or a whole `AuctionEvent`."""

    name = "Prebid Server (Java)"

    def recognises(self, record: Record) -> bool:
        return "auctionContext" in record or text(record, "type").startswith(_ENDPOINTS)

    def read(self, record: Record, place: int) -> None:
        context = child(record, "auctionContext")
        if context:
            response = child(record, "bidResponse") or child(context, "bidResponse")
            request = child(context, "bidRequest")
            hooks = child(context, "hookExecutionContext")
            self.read_auction(record, request, response, hooks, place)
        elif _is_auction(record, self.output):
            self.read_auction(record, {}, child(record, "event") or record, {}, place)


def _is_auction(record: Record, output: Output) -> bool:
    endpoint = text(record, "type")
    if endpoint not in _AUCTIONS:
        warning = _OTHER_AUCTIONS if endpoint.startswith("/openrtb2/") else None
        output.note("Prebid Server events other than auctions passed over", warning)
    return endpoint in _AUCTIONS


def _is_blocked(answer: BidderAnswer) -> bool:
    """Under exported rules, a bidder that something else blocks is a candidate in neither group."""
    is_uncalled = STATUSES.get(answer.status or "") == Status.NOT_CALLED
    return is_uncalled and bool(rules_group(answer.fields))


def _rule_results(value: object) -> Iterator[Record]:
    """The results of the rules engine's analytics activities, wherever a reporter has put them."""
    if isinstance(value, dict) and "analyticsKey" in child(value, "values"):
        yield value
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _rule_results(inner)


def _apply_rule(result: Record, answers: list[BidderAnswer]) -> set[str]:
    """Label the rows of the imps that a rule applied to, and mark and return those it removed."""
    values = child(result, "values")
    scope = child(result, "appliedto") or child(result, "appliedTo")
    imp_ids = {*texts(scope, "impids"), *texts(scope, "impIds")}
    removed = {bidder.casefold() for bidder in texts(values, "biddersRemoved")}
    label = {LABEL + text(values, "analyticsKey"): values.get("analyticsValue")}
    for answer in answers:
        if not imp_ids or "*" in imp_ids or answer.ad_unit in imp_ids:
            answer.fields = answer.fields | label | rules_group(label)
            if answer.status == "no_bid" and answer.bidder.casefold() in removed:
                answer.status = "not_called"
    return removed
