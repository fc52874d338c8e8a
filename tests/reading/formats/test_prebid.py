import csv
import json

import pytest

from callout_gym import read_log
from reading.formats.raw_logs import lines, prebid_events, random_auctions
from reading.log_facts import answers, facts


def test_real_payloads_give_exactly_the_expected_statuses_and_bids(real_data):
    expected, floors = {}, {}
    with real_data("prebid_auction_end.expected.csv").open() as file:
        for row in sorted(csv.DictReader(file), key=lambda row: float(row["bid"] or 0)):
            slot = (row["auction_id"], row["ad_unit"])
            expected.setdefault(slot, {})[row["bidder"]] = (row["status"], float(row["bid"] or 0))
            floors[slot] = float(row["floor"])
    log = read_log(real_data("prebid_auction_end.jsonl"))
    slots = list(zip(log.auction_ids, log.ad_units, strict=True))
    uncalled = dict.fromkeys(log.bidder_names, ("not_called", 0))
    found = [uncalled | slot for slot in answers(log)]
    assert dict(zip(slots, found, strict=True)) == expected
    assert dict(zip(slots, log.reserves, strict=True)) == floors
    assert log.says_who_was_called


def payload(auction="A", domain="news.example"):
    def request(bidder, unit="top"):
        return {"bidder": bidder, "adUnitCode": unit, "bidId": f"{bidder}-{unit}"}

    def bid(bidder, cpm, floor=0.5, **more):
        floor_data = {"floorValue": floor, "floorCurrency": "USD"}
        ids = {"bidder": bidder, "adUnitCode": "top", "requestId": f"{bidder}-top"}
        return ids | {"cpm": cpm, "currency": "USD", "floorData": floor_data} | more

    bidders = ["text", "twice", "resold", "low", "blocked", "declined", "silent", "throttled"]
    requests = [*map(request, bidders), request("declined", "side")]
    site = {"site": {"domain": domain}}
    return {
        "auctionId": auction,
        "timestamp": 1700000000123,
        "adUnits": [
            {
                "code": "side",
                "mediaTypes": {"banner": {}},
                "floors": {"values": {"banner": 0.3, "video": 0.1}},
            }
        ],
        "bidderRequests": [{"bids": [each], "ortb2": site} for each in requests],
        "bidsReceived": [
            bid("text", "1.50"),
            bid("twice", 1),
            bid("twice", 2, floor=0.8),
            bid("other", 3, requestId="resold-top"),
        ],
        "bidsRejected": [
            bid("low", 0.2, rejectionReason="Bid does not meet price floor"),
            bid("blocked", 9, rejectionReason="Bid has missing or invalid properties"),
        ],
        "noBids": [request("declined"), request("throttled"), request("declined", "side")],
        "seatNonBids": [{"seat": "throttled", "nonbid": [{"impid": "top", "statuscode": 203}]}],
    }


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(payload()),
        json.dumps([payload()], indent=2),
        json.dumps({"auctions": [payload()]}),
        json.dumps(
            [{"eventType": "bidWon", "args": {}}, {"eventType": "auctionEnd", "args": payload()}]
        ),
    ],
    ids=["alone", "array", "wrapped", "events"],
)
def test_a_payload(save, content):
    log = read_log(save(content, "events.json"))
    assert answers(log) == [
        {
            "text": ("bid", 1.5),
            "twice": ("bid", 2),
            "resold": ("bid", 3),
            "low": ("below_floor", 0.2),
            "blocked": ("no_bid", 0),
            "declined": ("no_bid", 0),
            "silent": ("timeout", 0),
        },
        {"declined": ("no_bid", 0)},
    ]
    assert log.reserves.tolist() == [0.5, 0.3]
    assert log.timestamps.tolist() == [1700000000123 * 10**6] * 2


def test_segments_from_the_ad_unit_and_any_field(save):
    path = save(f"{json.dumps(payload())}\n{json.dumps(payload('B', 'sport.example'))}\n")
    log = read_log(path, segment_by=["ortb2.site.domain", "adUnitCode"])
    assert facts(log)["segments"] == [
        f"{site}.example / {unit}" for site in ("news", "sport") for unit in ("top", "side")
    ]


def small_payload(auction, price=None, unit="top", ad_unit=(), floor_data=None, **signal):
    """One bidder on one ad unit, whose floor of 1 is only on its bid, as `setConfig` leaves it."""
    request = {"bidder": "a", "adUnitCode": unit, "bidId": "q", "floorData": signal}
    floor_data = {"floorValue": 1} if floor_data is None else floor_data
    bid = {"requestId": "q", "cpm": price, "size": "1x1", "floorData": floor_data}
    return {
        "auctionId": auction,
        "adUnits": [{"code": unit, **dict(ad_unit)}],
        "bidderRequests": [{"bids": [request], "ortb2": {"site": {"domain": "news.example"}}}],
        "bidsReceived" if price else "noBids": [bid if price else request],
    }


def test_a_floor_that_is_only_on_bids_does_not_give_them_away(save):
    payloads = [
        small_payload(f"a{n}", 2 if n % 3 == 1 else None, location="setConfig") for n in range(9)
    ]
    payloads.append(small_payload("b", unit="never-sold", location="setConfig"))
    assert read_log(save(lines(*payloads))).reserves.tolist() == [1] * 10


def test_a_skipped_floor_is_zero_with_or_without_bids(save):
    rules = {"floors": {"default": 1}}
    payloads = [
        small_payload("a", 2),
        small_payload("b", 0.5, ad_unit=rules, floor_data={}, skipped=True),
        small_payload("c", ad_unit=rules, skipped=True),
    ]
    assert read_log(save(lines(*payloads))).reserves.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("floors", "reserve"),
    [
        ({"values": {"*|*": 0.1, "banner|*": 0.2, "banner|300x250": 0.3, "video|*": 0.05}}, 0.3),
        ({"values": {"*|300x250": 0.1, "BANNER|*": 0.2}}, 0.2),
        ({"values": {"*/*": 0.1, "news.example/*": 0.4}, "schema": {"delimiter": "/"}}, 0.4),
        ({"values": {"video|*": 0.1}, "default": 0.6}, 0.6),
        ({"values": {"*|*": 0.1}, "floorMin": 0.7}, 0.7),
    ],
)
def test_the_most_specific_floor_rule_applies(save, floors, reserve):
    ad_unit = {"mediaTypes": {"banner": {"sizes": [300, 250]}}, "floors": floors}
    assert read_log(save(lines(small_payload("a", ad_unit=ad_unit)))).reserves.tolist() == [reserve]


def test_the_size_is_the_slots_and_the_label_is_the_auctions_own(save):
    ad_unit = {"mediaTypes": {"banner": {"sizes": [[728, 90], [1, 1]]}}}
    labels = {"analyticsLabels": {"A-callout": "holdout", "B-callout": "shaped", "test": "x"}}
    events = [
        {"eventType": "auctionEnd", "args": small_payload(name, price, ad_unit=ad_unit) | labels}
        for name, price in [("A", 2), ("B", None)]
    ]
    names = ["size", "analyticsLabels.callout", "analyticsLabels.test"]
    log = read_log(save(lines(*events)), segment_by=names)
    assert facts(log)["segments"] == ["728x90 / holdout / x", "728x90 / shaped / x"]
    assert log.holdout.tolist() == [True, False]


def test_an_auction_whose_bidders_were_all_excluded_still_counts(save):
    empty = {"bidderRequests": [], "noBids": [], "analyticsLabels": {"B-callout": "shaped"}}
    log = read_log(save(lines(small_payload("A", 2), small_payload("B") | empty)))
    assert (log.n_slots, log.n_calls) == (2, 1)


def test_the_users_own_fields_beat_ours_and_may_lie_around_the_payloads(save):
    content = {"site": "blog", "auctions": [small_payload("a", 2) | {"domain": "mine"}]}
    log = read_log(save(json.dumps(content)), segment_by=["site", "domain"])
    assert facts(log)["segments"] == ["blog / mine"]


def test_a_bidder_that_was_blocked_on_one_twin_only_was_called(save):
    requests = [{"bidder": "a", "adUnitCode": "top", "bidId": name} for name in "pq"]
    payload = {
        "auctionId": "a",
        "adUnits": [{"code": "top", "bids": [{"bid_id": name}]} for name in "pq"],
        "bidderRequests": [{"bids": requests}],
        "noBids": requests,
        "seatNonBids": [{"seat": "a", "nonbid": [{"impid": "top-2", "statuscode": 203}]}],
    }
    assert answers(read_log(save(lines(payload)))) == [{"a": ("no_bid", 0)}]


def test_an_auction_whose_end_is_missing_is_counted(save):
    events = list(prebid_events(random_auctions(0, 2), with_ends=True))
    events.remove([event for event in events if event["eventType"] == "auctionEnd"][-1])
    log = read_log(save(lines(*events)))
    assert log.summary()["notes"]["Prebid auctions without an auctionEnd in their file"] == 1
