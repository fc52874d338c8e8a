"""Prebid.js `auctionEnd` payloads as rows of a log."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from callout_gym.io.json_rows import Record, flattened
from callout_gym.io.table import Table

_FORM = "Prebid auctionEnd in "


@dataclass(frozen=True)
class Prebid:
    """Unpacks payloads. `fields` are further dotted names to copy into each row."""

    fields: Sequence[str] = ()

    def __call__(self, record: Record, table: Table) -> Iterator[Record] | None:
        if "eventType" in record:  # as `pbjs.getEvents()` and analytics adapters wrap them
            args = record.get("args")
            if record["eventType"] == "auctionEnd" and isinstance(args, dict):
                return self._rows(args, table)
            if "args" in record or "elapsedTime" in record:
                return _passed_over(table)
        if "bidderRequests" in record or "bidsReceived" in record:
            return self._rows(record, table)
        return None

    def _rows(self, payload: Record, table: Table) -> Iterator[Record]:
        if not table.form.startswith(_FORM):
            table.form = _FORM + table.form
        bidder_requests = _objects(payload, "bidderRequests")
        table.says_who_was_called |= bool(bidder_requests)
        units = {_text(unit, "code"): unit for unit in _objects(payload, "adUnits")}
        by_unit: dict[str, list[Record]] = {}
        for row in _answers(payload):
            by_unit.setdefault(row["ad_unit"], []).append(row)
        if not by_unit:
            table.notes["payloads without a request passed over"] += 1
        for code, rows in by_unit.items():
            unit = units.get(code, {})
            floors = [row.pop("floor") for row in rows if "floor" in row]
            reserve, currency = _lowest(floors) or _floor_rule(unit)
            shared = {
                **self._fields(payload, unit, *bidder_requests[:1]),
                "auction_id": payload.get("auctionId"),
                "reserve": reserve,
                "reserve_currency": currency,
            }
            if "timestamp" in payload:
                shared["timestamp"] = payload["timestamp"]
            yield from (shared | row for row in rows)

    def _fields(self, *holders: Record) -> Record:
        """The wanted fields, from the first of `holders` that has each."""
        found: Record = {}
        if "segment" in holders[0]:
            found["segment"] = holders[0]["segment"]
        for holder in reversed(holders if self.fields else ()):
            found |= {name: v for name, v in flattened(holder).items() if name in self.fields}
        return found


def _passed_over(table: Table) -> Iterator[Record]:
    table.notes["Prebid events other than auctionEnd passed over"] += 1
    yield from ()


def _answers(payload: Record) -> Iterator[Record]:
    """A row for each bid, and one for each call that brought none."""
    requests = [
        {"bidder": bidder_request.get("bidderCode"), **request}
        for bidder_request in _objects(payload, "bidderRequests")
        for request in _objects(bidder_request, "bids")
    ]
    by_id = {_text(request, "bidId"): request for request in requests if request.get("bidId")}
    # A request that is in no list of answers timed out.
    silent = {_call(request): "timeout" for request in requests}
    silent |= {_call(request): "no_bid" for request in _objects(payload, "noBids")}
    for seat in _objects(payload, "seatNonBids"):
        for non_bid in _objects(seat, "nonbid"):
            call = (_text(non_bid, "impid"), _text(seat, "seat"))
            code = _text(non_bid, "statuscode") or _text(non_bid, "status")
            if call in silent and code:
                silent[call] = "not_called" if code == "200" else code
    for source in ("bidsReceived", "bidsRejected"):
        for bid in _objects(payload, source):
            # By its request, since an adapter may answer under another bidder's code.
            unit, bidder = _call(by_id.get(_text(bid, "requestId"), bid))
            silent.pop((unit, bidder), None)
            status = "bid"
            if source == "bidsRejected" or bid.get("status") == "bidRejected":
                is_low = "floor" in _text(bid, "rejectionReason").lower() or bid.get("cpm") == "0"
                status = "below_floor" if is_low else "rejected"
            row = _row(unit, bidder, status, bid.get("cpm"), bid.get("currency"))
            floor = _object(bid, "floorData")
            if floor.get("floorValue") is not None:
                row["floor"] = (floor["floorValue"], floor.get("floorCurrency"))
            yield row
    for (unit, bidder), status in silent.items():
        yield _row(unit, bidder, status)


def _row(unit: str, bidder: str, status: str, bid: Any = None, currency: Any = None) -> Record:
    return {"ad_unit": unit, "bidder": bidder, "status": status, "bid": bid, "currency": currency}


def _call(entry: Record) -> tuple[str, str]:
    return _text(entry, "adUnitCode"), _text(entry, "bidder") or _text(entry, "bidderCode")


def _lowest(floors: list[tuple[Any, Any]]) -> tuple[Any, Any] | None:
    """Floors may differ by size or bidder. The lowest lets every accepted bid stand."""
    try:
        return min(floors, key=lambda floor: float(floor[0]), default=None)
    except (TypeError, ValueError):
        return str([value for value, _ in floors]), None  # to be reported as not a number


def _floor_rule(unit: Record) -> tuple[Any, Any]:
    """The floor of an ad unit on which nobody bid, where its rules plainly give one."""
    floors = _object(unit, "floors")
    applies = {"*", _text(unit, "code"), *_object(unit, "mediaTypes")}
    currency = floors.get("currency")
    rules = _object(floors, "values").items()
    found = [(value, currency) for rule, value in rules if set(rule.split("|")) <= applies]
    return _lowest(found) or (floors.get("default"), currency)


def _text(record: Mapping[str, Any], key: str) -> str:
    value = record.get(key)
    return value if isinstance(value, str) else ""


def _object(record: Record, key: str) -> Record:
    value = record.get(key)
    return value if isinstance(value, dict) else {}


def _objects(record: Record, key: str) -> list[Record]:
    value = record.get(key)
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []
