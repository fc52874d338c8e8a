"""Each sample gives its expected table, and each case that was once misread its right value."""

import csv
import json
import random
import re

import pandas as pd
import pytest

from callout_gym import CalloutError, read_log
from callout_gym.io.opening import read_table
from callout_gym.reading.formats import openrtb, prebid_js
from callout_gym.reading.formats.unpacker import LogUnpacker
from callout_gym.reading.options import Options
from reading.formats import raw_logs
from reading.formats.raw_logs import HERE, lines, parquet
from reading.log_facts import answers, facts, revenues

SAMPLES = ["openrtb.jsonl", "prebid-js-events.jsonl", "prebid-server-go.log"]
FEATURES = ["country", "device_type", "domain", "has_user_id"]


@pytest.mark.parametrize("name", [*SAMPLES, "prebid-server-java.jsonl"])
def test_a_sample_gives_its_expected_calls(name):
    path = HERE / "samples" / name
    rates = {"EUR": 1.25, "USD": 1}
    expected = {}
    for row in csv.DictReader(path.with_suffix(".expected.csv").read_text().splitlines()):
        floor = float(row["reserve"] or 0) * rates.get(row["reserve_currency"], 1)
        key = (row["auction_id"], row["ad_unit"], pd.Timestamp(row["timestamp"]).value, floor)
        calls = expected.setdefault(key, {})
        if row["status"] != "not_called":
            price = float(row["bid"] or 0) * rates.get(row["currency"], 1)
            calls[row["bidder"]] = (row["status"], price)
    log = read_log(path, rates={"EUR": 1.25})
    keys = zip(log.auction_ids, log.ad_units, log.timestamps, log.reserves, strict=True)
    assert dict(zip(keys, answers(log), strict=True)) == expected
    assert log.says_who_was_called


def test_ad_managers_sample_by_mapping_columns_and_status_words():
    columns = {"auction_id": "KeyPart+TimeUsec2", "timestamp": "TimeUsec2", "bidder": "BidBidder"}
    columns |= {"status": "BidRejectionReason", "reserve": "BidSellerReservePrice"}
    statuses = dict.fromkeys(["Floor", "Optimized pricing"], "below_floor")
    statuses["Publisher blocked"] = "rejected"
    log = read_log(HERE / "samples/ad-manager-bids.csv", columns=columns, statuses=statuses)
    assert answers(log) == [
        {"Alpha": ("bid", 1.5), "Bravo": ("bid", 1.23)},
        {"Alpha": ("below_floor", 0.31), "Bravo": ("no_bid", 0), "Charlie": ("bid", 0.92)},
        {"Alpha": ("below_floor", 0), "Charlie": ("bid", 2)},  # its 0.7 lost to a hidden floor
    ]
    assert (log.reserves.tolist(), log.says_who_was_called) == ([0.5, 0.6, 0.5], False)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_gives_its_expected_features_under_both_names(name):
    path = HERE / "samples" / name
    names = ["auction_id", "ad_unit", "bidder", *FEATURES, "device", "user_matched"]
    wanted = Options(segment_by=names).wanted()
    table = read_table(path, wanted, unpack=LogUnpacker())
    found = {
        tuple(table.cells[role].at(row) for role in wanted.extra) for row in range(table.n_rows)
    }
    expected = csv.DictReader(path.with_suffix(".expected.csv").read_text().splitlines())
    columns = [*names[:-2], "device_type", "has_user_id"]
    assert found == {tuple(row[column] for column in columns) for row in expected}


@pytest.mark.parametrize("name", SAMPLES)
def test_whole_numbers_may_have_a_decimal_point(save, name):
    path = HERE / "samples" / name
    changed = save(re.sub(r'(":\d+)([,}])', r"\1.0\2", path.read_text()))
    first, second = (read_log(p, rates={"EUR": 2}, segment_by="device") for p in (path, changed))
    assert facts(first) == facts(second)


CASES = {  # the bidders' statuses in each auction, the reserves, and the revenues
    "empty_bid_list.jsonl": ([{"alder": "bid", "birch": "bid"}, {}], [0, 0], (2, 1)),
    "get_bid_responses.json": (
        [{"alder": "bid", "birch": "bid"}, {"alder": "bid"}],
        [0, 0],
        (5, 1),
    ),
    "openrtb_bid_id.jsonl": ([{"alder": "bid", "birch": "bid"}] * 2, [0, 0], (5, 2.5)),
    "openrtb_seatnonbid.jsonl": (
        [{"alder": "bid", "birch": "bid", "cedar": "timeout"}] * 2,
        [0, 0],
        (5, 2.5),
    ),
    "params_floor.jsonl": ([{"alder": "bid", "birch": "bid"}], [0], (3, 1)),
    "prebid_bad_request_id.jsonl": ([{"ash": "bid", "birch": "no_bid"}], [0], (2, 0)),
    "prebid_currency_invalid_bid.jsonl": ([{"ash": "bid", "birch": "no_bid"}], [0], (1.6, 0)),
    "prebid_deal_under_floor.jsonl": ([{"ash": "bid", "birch": "no_bid"}], [0.8], (0.8, 0.8)),
    "prebid_floor_not_enforced.jsonl": ([{"ash": "bid", "birch": "bid"}], [0], (0.8, 0.6)),
    "prebid_floor_specific_rule.jsonl": ([{"ash": "no_bid", "birch": "no_bid"}], [1], (0, 0)),
    "prebid_multibid_alternate.jsonl": ([{"ash": "bid", "birch": "bid"}], [0], (2, 1)),
    "prebid_s2s_nbr_code.jsonl": ([{"fir": "bid", "gum": "no_bid"}], [0], (2, 0)),
    "prebid_s2s_stored_no_bids.jsonl": ([{"fir": "bid", "gum": "bid"}], [0], (2, 1.5)),
    "prebid_s2s_twins.jsonl": ([{"fir": "bid"}], [0], (2, 0)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_case_gives_its_right_value(name):
    log = read_log(HERE / "cases" / name)
    statuses = [{bidder: status for bidder, (status, _) in slot.items()} for slot in answers(log)]
    assert (statuses, log.reserves.tolist(), revenues(log)) == CASES[name]


@pytest.mark.parametrize("name", ["prebid_bad_request_id", "prebid_currency_invalid_bid"])
def test_a_rejected_bid_is_counted(name):
    log = read_log(HERE / "cases" / f"{name}.jsonl")
    assert log.summary()["notes"]["rejected bids read as no bid"] == 1


def test_a_nested_currency_is_not_overlooked():
    path = HERE / "cases" / "nested_currency.jsonl"
    with pytest.raises(CalloutError, match="mixes currencies: JPY, USD"):
        read_log(path)
    assert revenues(read_log(path, rates={"JPY": 0.005})) == (3, 1.5)


def shuffled(records):
    records = list(records)
    random.Random(0).shuffle(records)
    return records


def both_halves(auctions):
    requests, responses = raw_logs.openrtb_halves(auctions)
    return requests + responses


def as_strings(auctions):
    calls = pd.DataFrame(raw_logs.openrtb_calls(auctions))
    for part in ("request", "response"):
        calls[part] = calls[part].map(json.dumps, na_action="ignore")
    return calls


FORMS = {  # each gives the contents of the log's files
    "openrtb": lambda a: [lines(*raw_logs.openrtb_calls(a))],
    "openrtb array": lambda a: [json.dumps({"calls_today": list(raw_logs.openrtb_calls(a))})],
    "openrtb halves": lambda a: [lines(*shuffled(both_halves(a)))],
    "openrtb parquet": lambda a: [parquet(list(raw_logs.openrtb_calls(a)))],
    "openrtb halves in parquet": lambda a: [parquet(both_halves(a))],
    "openrtb strings in csv": lambda a: [as_strings(a).to_csv(index=False)],
    "openrtb strings in parquet": lambda a: [as_strings(a).to_parquet()],
    "go": lambda a: [raw_logs.prebid_server_go(a)],
    "java": lambda a: [lines(*raw_logs.prebid_server_java(a))],
    "payloads": lambda a: [lines(*raw_logs.prebid_payloads(a))],
    "payloads in parquet": lambda a: [parquet(list(raw_logs.prebid_payloads(a)))],
    "events": lambda a: [lines(*raw_logs.prebid_events(a, with_ends=True))],
    "events without ends": lambda a: [lines(*raw_logs.prebid_events(a, with_ends=False))],
    "nested": lambda a: [lines(*raw_logs.nested(a))],
    "nested parquet": lambda a: [parquet(list(raw_logs.nested(a)))],
}


def slots(log):
    found = facts(log)
    values = zip(
        *(found[k] for k in ("timestamps", "segments", "reserves", "answers")), strict=True
    )
    return dict(zip(zip(log.auction_ids, log.ad_units, strict=True), values, strict=True))


@pytest.mark.parametrize("form", FORMS)
def test_random_auctions_read_back(save, form):
    for seed in range(4):
        auctions = raw_logs.random_auctions(seed)
        paths = [save(content, f"part{at}") for at, content in enumerate(FORMS[form](auctions))]
        assert slots(read_log(paths, segment_by="country")) == raw_logs.truth(auctions)


def test_random_auctions_read_back_from_a_frame_with_lists():
    auctions = raw_logs.random_auctions(5)
    for frame in (pd.DataFrame(raw_logs.nested(auctions)), as_strings(auctions)):
        assert slots(read_log(frame, segment_by="country")) == raw_logs.truth(auctions)


@pytest.mark.parametrize(("order", "window"), [(1, 10**5), (1, 3), (-1, 10**5)])
def test_requests_and_responses_in_two_files_give_the_same_bids(save, monkeypatch, order, window):
    def prices(table):
        return {
            slot: (*shared, {bidder: price for bidder, (_, price) in calls.items() if price})
            for slot, (*shared, calls) in table.items()
        }

    monkeypatch.setattr(openrtb, "MAX_WAITING", window)
    auctions = raw_logs.random_auctions(7)
    halves = raw_logs.openrtb_halves(auctions)[::order]
    paths = [save(lines(*half), f"part{at}") for at, half in enumerate(halves)]
    log = read_log(paths, segment_by="country")
    assert prices(slots(log)) == prices(raw_logs.truth(auctions))


def test_records_wait_only_within_a_window(save, monkeypatch):
    monkeypatch.setattr(openrtb, "MAX_WAITING", 9)
    monkeypatch.setattr(prebid_js, "MAX_OPEN_AUCTIONS", 2)
    auctions = raw_logs.random_auctions(6, 40)
    halves = both_halves(auctions)
    for records in (
        sorted(halves, key=lambda record: record["ts"]),
        raw_logs.prebid_events(auctions, with_ends=True),
        raw_logs.prebid_events(auctions, with_ends=False),
    ):
        log = read_log(save(lines(*records)), segment_by="country")
        assert slots(log) == raw_logs.truth(auctions)
