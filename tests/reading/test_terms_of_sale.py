"""A field that changes who pays what is applied, or stops the read with its name."""

import json

import numpy as np
import pandas as pd
import pytest

from callout_gym import CalloutError, read_log
from reading.formats.raw_logs import HERE, lines
from reading.log_facts import answers, revenues

CASES = HERE / "cases"


def calls(imp, *bids, **request):
    """A call for each bid, which is a price and further fields, on an imp with a floor of 0.5."""
    request = {"id": "r", "at": 1, "imp": [{"id": "1", "bidfloor": 0.5, **imp}], **request}
    for number, (price, fields) in enumerate(bids):
        seat = {"seat": "s", "bid": [{"impid": "1", "price": price, **fields}]}
        yield {"bidder": f"b{number}", "request": request, "response": {"seatbid": [seat]}}


def deal(**terms):
    return {"pmp": {"deals": [{"id": "d", "bidfloor": 3, **terms}]}}


ON_DEAL = {"dealid": "d"}


def test_a_fixed_price_deal_pays_its_floor(save):
    assert revenues(read_log(CASES / "fixed_price_deal.jsonl"))[0] == 6
    log = read_log(save(lines(*calls(deal(at="FIXED_PRICE"), (12, ON_DEAL), (4, {})))))
    assert (log.bids.tolist(), log.reserves.tolist()) == ([3, 4], [0.5])


@pytest.mark.parametrize(("terms", "least"), [({}, 3), ({"at": 1}, 8), ({"at": 3}, 3)])
def test_in_second_price_a_deals_winner_pays_at_least_its_terms(save, terms, least):
    log = read_log(save(lines(*calls(deal(**terms), (8, ON_DEAL), at=2))))
    assert (log.floors.tolist(), log.reserves.tolist()) == ([least], [0.5])


def test_a_quantity_multiplies_prices_and_floors(save):
    log = read_log(save(lines(*calls({"qty": {"multiplier": 14}}, (2, {}), (0.4, {})))))
    assert (revenues(log), log.reserves.tolist()) == ((28, 7), [7])


@pytest.mark.parametrize(
    ("imp", "blocks", "blocked", "allowed"),
    [
        ({}, {"badv": ["x.example"]}, {"adomain": ["X.example"]}, {"adomain": ["y.example"]}),
        ({}, {"bcat": ["IAB7"]}, {"cat": ["IAB7-3"]}, {"cat": ["IAB8"]}),
        ({}, {"acat": ["IAB8"]}, {"cat": ["IAB7"]}, {"cat": ["IAB8-1"]}),
        ({}, {"bapp": ["example.x"]}, {"bundle": "example.x"}, {}),
        ({"banner": {"battr": [1, 2]}}, {}, {"attr": [2]}, {"attr": [3]}),
        ({"banner": {"battr": [1, 2]}, "video": {"battr": [2]}}, {}, {"attr": [2]}, {"attr": [1]}),
        (deal(wadomain=["x.example"]), {}, ON_DEAL | {"adomain": ["y.example"]}, {}),
    ],
)
def test_a_blocked_bid_cannot_win(save, imp, blocks, blocked, allowed):
    # The first line is decoded whole, and the others only as far as they are read.
    for bids in ([(9, blocked), (1, allowed)], [(1, allowed), (9, blocked)]):
        assert revenues(read_log(save(lines(*calls(imp, *bids, **blocks)))))[0] == 1


@pytest.mark.parametrize(
    "spellings",
    [
        {"bidfloor": "bidFloor", "dealid": "dealId", "impid": "impId", "seatbid": "seatBid"},
        {"bidfloor": "bid_floor", "dealid": "deal_id", "impid": "imp_id", "seatbid": "seat_bid"},
    ],
)
def test_a_loggers_own_spellings_are_read(save, spellings):
    text = lines(*calls(deal(at=3), (1, {}), (12, ON_DEAL)))
    for standard, other in spellings.items():
        text = text.replace(f'"{standard}"', f'"{other}"')
    log = read_log(save(text))
    assert (log.bids.tolist(), log.reserves.tolist()) == ([1, 3], [0.5])


def test_a_deal_takes_a_fixed_price_from_its_request_and_a_quantity_may_be_an_extension(save):
    assert revenues(read_log(save(lines(*calls(deal(), (12, ON_DEAL), at=3)))))[0] == 3
    screen = {"ext": {"qty": {"multiplier": 10}}}
    assert revenues(read_log(save(lines(*calls(screen, (1, {}), (2, {}))))))[0] == 20


@pytest.mark.parametrize("fields", [ON_DEAL, {}])
def test_bids_that_come_before_their_request_stop_the_read_if_its_terms_matter(tmp_path, fields):
    (call,) = calls(deal(at=3), (12, fields), bcat=["IAB7"])
    call["response"]["id"] = "r"
    files = [tmp_path / "request.jsonl", tmp_path / "response.jsonl"]
    for file in files:
        file.write_text(lines({"bidder": "b0", file.stem: call[file.stem]}))
    assert revenues(read_log(files))[0] == (3 if fields else 12)
    if fields:
        with pytest.raises(CalloutError, match="Name the files of requests first"):
            read_log(files[::-1])
    else:
        assert revenues(read_log(files[::-1]))[0] == 12


def table(**columns):
    return pd.DataFrame({"auction_id": 1, "bidder": list("abc"), "bid": [2, 1.2, 9], **columns})


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("bid_status", ["won", "not blocked", "Rejected"]),
        ("result", ["WIN", "something else", "FILTERED"]),
        ("outcome", ["won", "lost", "timed out"]),
        ("is_blocked", [0, 0, 1]),
        ("AUCTION_LOSS", [0, 102, 205]),
    ],
)
def test_a_bid_that_any_column_of_outcomes_rules_out_cannot_win(name, cells):
    assert revenues(read_log(table(**{name: cells}))) == (2, 1.2)


@pytest.mark.parametrize(
    ("name", "role", "harmless", "cells"),
    [
        ("Deal Price", "deal_price", [None, None, 9], [None, None, 3]),
        ("deal_floor", "deal_floor", [2, None, 3], [3, None, 3]),
        ("qty.multiplier", "qty", 1, 10),
        ("poddur", "maxseq", "n/a", 90),
    ],
)
def test_a_tables_term_of_sale_stops_the_read_where_it_matters(name, role, harmless, cells):
    assert revenues(read_log(table(**{name: harmless})))[0] == 9
    with pytest.raises(CalloutError, match=f"column '{name}'"):
        read_log(table(**{name: cells}))
    assert revenues(read_log(table(**{name: cells}), columns={role: ""}))[0] == 9


@pytest.mark.parametrize("name", ["min_bid", "applied_floor", "floorRuleValue"])
def test_a_column_that_may_be_the_floor_is_named(name):
    with pytest.raises(CalloutError, match=f"'{name}' may be the reserve"):
        read_log(table(**{name: 1.5}))


@pytest.mark.parametrize("named", [["alder", "birch"], ["alder", "birch", "core"]])
def test_prebid_servers_aliases_of_one_adapter_are_separate_bidders(save, named):
    request = {
        "id": "r",
        "imp": [{"id": "1", "ext": {"prebid": {"bidder": {name: {} for name in named}}}}],
    }
    if "core" in named:
        request["ext"] = {"prebid": {"aliases": {"alder": "core", "birch": "core"}}}
    meta = {"prebid": {"meta": {"adaptercode": "core"}}}
    seats = [
        {"seat": seat, "bid": [{"impid": "1", "price": price, "ext": meta}]}
        for seat, price in (("alder", 3), ("birch", 2))
    ]
    times = dict.fromkeys(named, 5)
    response = {"id": "r", "seatbid": seats, "ext": {"responsetimemillis": times}}
    record = {"type": "/openrtb2/auction", "Status": 200, "Request": request, "Response": response}
    again = record | {"Request": request | {"id": "s"}}
    for slot in answers(read_log(save(lines(record, again)))):
        assert (slot["alder"], slot["birch"]) == (("bid", 3), ("bid", 2))
        assert slot.keys() == set(named)


@pytest.mark.parametrize(
    ("imp", "name"),
    [
        ({"audio": {"poddur": 60}}, "dynamic pod"),
        ({"video": {"ext": {"adpod": {"maxads": 3}}}}, "dynamic pod"),
        ({"video": {"mincpmpersec": 0.1}}, "mincpmpersec"),
        (deal(guar=1), "guaranteed deal"),
        (deal(at=2), "a deal's own at"),
    ],
)
def test_a_term_that_a_log_cannot_hold_is_named(save, imp, name):
    with pytest.raises(CalloutError, match=f"line 1: .*{name}"):
        read_log(save(lines(*calls(imp, (5, ON_DEAL), (1, {})))))


def test_a_pod_is_refused_and_can_be_skipped(save):
    with pytest.raises(CalloutError, match="dynamic pod"):
        read_log(CASES / "dynamic_pod.jsonl")
    mixed = save((CASES / "dynamic_pod.jsonl").read_text() + lines(*calls({}, (2, {}))))
    assert revenues(read_log(mixed, skip_bad_rows=True))[0] == 2


@pytest.mark.parametrize(
    "name", ["floorValue", "floorData.floorValue", "imp.bidfloor", "floor_cpm"]
)
def test_a_floor_is_found_under_its_other_names(save, name):
    text = (CASES / "floor_value.csv").read_text().replace("floorValue", name)
    assert revenues(read_log(save(text)))[1] == 3.2


@pytest.mark.parametrize("name", ["min_cpm", "soft_floor", "publisherReserveUsd"])
def test_a_column_that_may_be_the_floor_is_not_overlooked(save, name):
    path = save((CASES / "floor_value.csv").read_text().replace("floorValue", name))
    with pytest.raises(CalloutError, match=f"'{name}' may be the reserve"):
        read_log(path)
    assert revenues(read_log(path, columns={"reserve": name}))[1] == 3.2
    assert revenues(read_log(path, columns={"reserve": ""}))[1] == 2.1


def test_prebids_flat_bids_have_a_floor_and_timings(save):
    floor = {"floorValue": 1, "floorRuleValue": 0.9, "floorCurrency": "USD", "floorRule": "*"}
    bid = {"auctionId": "a", "bidder": "b", "cpm": 2, "floorData": floor}
    log = read_log(save(lines(bid | {"metrics": {"addBidResponse.currency": 0.07}})))
    assert (revenues(log), log.summary()["currency"]) == ((2, 1), "USD")


def test_protobufs_names_are_openrtbs_numbers(save):
    log = read_log(CASES / "proto_enums.jsonl", features=["device"])
    assert (log.auction, log.feature_levels["device"]) == ("first_price", ("4",))
    assert read_log(save(lines(*calls({}, (2, {}), at="SECOND_PRICE")))).auction == "second_price"


def test_ad_managers_auction_type_is_no_pricing_rule(save):
    columns = {"auction_id": "KeyPart", "bidder": "BidBidder"}
    assert read_log(CASES / "gam_auction_type.csv", columns=columns).auction is None
    text = "KeyPart,AuctionType,BidBuyer,BidPrice\nk,1,a,2\n"
    assert read_log(save(text), columns=columns | {"bidder": "BidBuyer"}).auction is None
    assert read_log(save("auction,AuctionType,dsp,cpm\nk,1,a,2\n")).auction == "first_price"


def test_loss_codes_as_statuses_are_refused_with_their_meanings():
    statuses = {"0": "bid", "102": "bid", "205": "rejected", "100": "below_floor"}
    with pytest.raises(CalloutError, match="loss codes") as refusal:
        read_log(CASES / "loss_codes.csv")
    assert f"statuses={statuses}" in str(refusal.value)
    assert revenues(read_log(CASES / "loss_codes.csv", statuses=statuses))[0] == 2.9


@pytest.mark.parametrize("name", ["loss_reason", "lossCode", "bid_loss_reason_id"])
def test_a_column_of_loss_reasons_is_applied(name):
    rows = pd.read_csv(CASES / "loss_codes.csv").rename(columns={"status": name})
    assert revenues(read_log(rows))[0] == 2.9
    assert revenues(read_log(rows.assign(status=np.where(rows[name], "lost", "won"))))[0] == 2.9
    with pytest.raises(CalloutError, match="'Malware': 'rejected'"):
        read_log(rows.assign(**{name: ["", "outbid", "Malware", "below the floor", "won"]}))


def test_a_higher_bid_that_lost_to_a_deal_does_not_win(save):
    log = read_log(save("auction,dsp,cpm,loss_reason\nk,alder,2,0\nk,birch,5,103\n"))
    assert revenues(log)[0] == 2


def test_a_bidder_that_prebid_server_never_sent_a_request_was_not_called(save):
    path = CASES / "server_go_throttled.jsonl"
    record = json.loads(path.read_text())
    extension = record["Response"]["ext"]
    extension["errors"] = {"birch": [{"code": 12}]}
    del extension["warnings"]
    for source in (path, save(lines(record))):
        assert answers(read_log(source)) == [{"alder": ("bid", 1)}]


def test_a_bid_under_an_alternate_seat_is_its_bidders_with_javas_floor(save):
    path = CASES / "server_java_alternate_seat.jsonl"
    response = json.loads(path.read_text())["bidResponse"]
    for source in (path, save(lines({"type": "/openrtb2/amp", **response}))):
        assert answers(read_log(source)) == [{"birch": ("no_bid", 0), "pubmatic": ("bid", 3)}]
    floors = '"floors": {"floorValue": 1.5, "floorCurrency": "USD"}, "meta"'
    assert revenues(read_log(save(path.read_text().replace('"meta"', floors)))) == (3, 1.5)
