"""Random auctions, and the same auctions written in each raw format."""

import io
import json
import random
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

HERE = Path(__file__).parent
BIDDERS = ["alder", "birch", "cedar", "Müller"]
START = 1_740_823_200_000


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def parquet(records):
    file = io.BytesIO()
    pq.write_table(pa.Table.from_struct_array(pa.array(records)), file)
    return file.getvalue()


def random_auctions(seed, n_auctions=12):
    """Each has an id, a time, a country, and for each ad unit a floor and the bidders' answers."""
    rng = random.Random(seed)
    auctions = []
    for number in range(n_auctions):
        late = {bidder for bidder in BIDDERS if rng.random() < 0.2}
        units = {}
        for unit in rng.sample(["side", "top"], rng.randint(1, 2)):
            floor, answers = rng.choice([0.25, 0.5, 1.0]), {}
            for bidder in rng.sample(BIDDERS, rng.randint(1, 4)):
                price = rng.choice([0, rng.randint(1, 300) / 100])
                status = "bid" if price >= floor else "below_floor" if price else "no_bid"
                answers[bidder] = ("timeout", 0) if bidder in late else (status, price)
            units[unit] = (floor, answers)
        country = rng.choice(["DEU", "USA"])
        auctions.append((f"a{number}", START + 1000 * number, country, units))
    return auctions


def truth(auctions):
    """What `slots` must give for these auctions."""
    return {
        (auction_id, unit): (time * 10**6, country, floor, answers)
        for auction_id, time, country, units in auctions
        for unit, (floor, answers) in units.items()
    }


def _calls(units):
    """For each bidder, its (unit, floor, status, price)."""
    calls = {}
    for unit, (floor, answers) in units.items():
        for bidder, answer in answers.items():
            calls.setdefault(bidder, []).append((unit, floor, *answer))
    return calls


def _request(auction_id, country, imps):
    return {"id": auction_id, "imp": imps, "device": {"geo": {"country": country}}}


def openrtb_calls(auctions):
    """An envelope for each call, with its request and its response."""
    for auction_id, time, country, units in auctions:
        for bidder, calls in _calls(units).items():
            imps = [{"id": unit, "bidfloor": floor} for unit, floor, _, _ in calls]
            bids = [{"impid": unit, "price": price} for unit, _, _, price in calls if price]
            response = {"id": auction_id, "seatbid": [{"seat": "9", "bid": bids}]}
            yield {
                "ts": time,
                "dsp": bidder,
                "timed_out": calls[0][2] == "timeout",
                "request": _request(auction_id, country, imps),
                "response": response if bids else None,
            }


def openrtb_halves(auctions):
    """The requests, and the responses, as records of their own."""
    requests, responses = [], []
    for call in openrtb_calls(auctions):
        requests.append({key: call[key] for key in ("ts", "dsp", "request")})
        reply = {key: call[key] for key in ("dsp", "timed_out", "response")}
        responses.append(reply | {"ts": call["ts"] + 80, "request_id": call["request"]["id"]})
    return requests, responses


def _server_response(auction_id, units, codes):
    calls = _calls(units)
    seats, non_bids = [], []
    for bidder, answers in calls.items():
        for unit, _, status, price in answers:
            if status == "bid":
                meta = {"prebid": {"meta": {"adaptercode": bidder}}}
                seats.append({"seat": "x", "bid": [{"impid": unit, "price": price, "ext": meta}]})
            elif status in codes:
                entry = {"impid": unit, "statuscode": codes[status]}
                entry |= {"ext": {"prebid": {"bid": {"price": price}}}} if price else {}
                non_bids.append({"seat": bidder, "nonbid": [entry]})
    times = dict.fromkeys(calls, 50)
    return {"id": auction_id, "seatbid": seats, "ext": {"responsetimemillis": times}}, non_bids


def _server_request(auction_id, country, units):
    imps = [
        {"id": unit, "bidfloor": floor, "ext": {"prebid": {"bidder": dict.fromkeys(answers, {})}}}  # noqa: RUF024
        for unit, (floor, answers) in units.items()
    ]
    return _request(auction_id, country, imps)


def prebid_server_go(auctions):
    text = ""
    for auction_id, time, country, units in auctions:
        response, non_bids = _server_response(auction_id, units, {"below_floor": 301})
        late = [bidder for bidder, calls in _calls(units).items() if calls[0][2] == "timeout"]
        response["ext"]["errors"] = {bidder: [{"code": 1}] for bidder in late}
        response["ext"]["prebid"] = {"seatnonbid": non_bids}
        request = _server_request(auction_id, country, units)
        record = {"type": "/openrtb2/auction", "Status": 200, "StartTime": time}
        text += "2025/03/01 11:00:01 DEBUG "
        text += lines(record | {"Request": request, "Response": response})
    return text


def prebid_server_java(auctions):
    for auction_id, time, country, units in auctions:
        codes = {"below_floor": 301, "no_bid": 0, "timeout": 101}
        response, non_bids = _server_response(auction_id, units, codes)
        response["ext"] |= {"seatnonbid": non_bids, "prebid": {"auctiontimestamp": time}}
        context = {"bidRequest": _server_request(auction_id, country, units)}
        yield {"status": 200, "auctionContext": context, "bidResponse": response}


def prebid_payloads(auctions):
    for auction_id, time, country, units in auctions:
        payload = {"auctionId": auction_id, "timestamp": time, "bidderRequests": []}
        payload["adUnits"] = [
            {"code": unit, "floors": {"default": floor}} for unit, (floor, _) in units.items()
        ]
        lists = {"bid": "bidsReceived", "below_floor": "bidsRejected", "no_bid": "noBids"}
        payload |= {name: [] for name in (*lists.values(), "timeouts")}
        for bidder, calls in _calls(units).items():
            requests = []
            for unit, floor, status, price in calls:
                entry = {"auctionId": auction_id, "bidder": bidder, "adUnitCode": unit}
                requests.append(entry | {"bidId": f"{bidder}/{unit}"})
                bid = entry | {"requestId": f"{bidder}/{unit}", "cpm": price, "currency": "USD"}
                bid["floorData"] = {"floorValue": floor, "floorCurrency": "USD"}
                bid["rejectionReason"] = "Bid does not meet price floor" if price < floor else ""
                payload[lists.get(status, "timeouts")].append(bid if price else requests[-1])
            payload["bidderRequests"].append(
                {
                    "auctionId": auction_id,
                    "bids": requests,
                    "ortb2": {"device": {"geo": {"country": country}}},
                }
            )
        yield payload


def prebid_events(auctions, with_ends):
    """A timed-out bidder still emits `noBid`, which an end that is saved late takes in too."""
    for payload in prebid_payloads(auctions):
        start = {key: payload[key] for key in ("auctionId", "timestamp", "adUnits")}
        events = [("auctionInit", start)]
        for kind, name in [
            ("bidRequested", "bidderRequests"),
            ("bidResponse", "bidsReceived"),
            ("bidRejected", "bidsRejected"),
            ("noBid", "noBids"),
        ]:
            events += [(kind, entry) for entry in payload[name]]
        events.append(("bidTimeout", payload["timeouts"]))
        if with_ends:
            payload["noBids"] += payload["timeouts"]
            events.append(("auctionEnd", payload))
        for request in payload["timeouts"]:
            late = request | {"requestId": request["bidId"], "cpm": 9}
            events += [("noBid", request), ("bidResponse", late)]
        yield from ({"eventType": kind, "args": arguments} for kind, arguments in events)


def nested(auctions):
    """Our own columns, with a list of bids in each ad unit of each auction."""
    for auction_id, time, country, units in auctions:
        slots = [
            {
                "ad_unit": unit,
                "floor": floor,
                "bids": [
                    {"dsp": bidder, "status": status, "cpm": price or None, "ts": 5, "country": "?"}
                    for bidder, (status, price) in answers.items()
                ],
            }
            for unit, (floor, answers) in units.items()
        ]
        yield {"auction_id": auction_id, "ts": time, "country": country, "slots": slots}
