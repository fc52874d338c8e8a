"""OpenRTB in envelopes of every shape, and Prebid Server."""

import json

import pytest

from callout_gym import CalloutError, read_log, scan_log
from callout_gym.io.opening import read_table
from callout_gym.reading.formats.unpacker import LogUnpacker
from callout_gym.reading.options import Options
from reading.formats.raw_logs import lines, parquet
from reading.log_facts import answers, facts

IMP = {"id": "1", "tagid": "top", "bidfloor": 0.5, "banner": {"format": [{"w": 728, "h": 90}]}}
REQUEST = {"id": "r", "imp": [IMP]}
ANSWERS = [{"alder": ("bid", 2), "birch": ("no_bid", 0)}]


def response(price=2, seat="17", **more):
    bid = {"id": "b", "impid": "1", "price": price, "w": 1, "h": 1, "size": "1x1"} | more
    return {"id": "r", "seatbid": [{"seat": seat, "bid": [bid]}]}


ENVELOPES = {
    "other names": [
        {"buyer": "birch", "bidRequest": REQUEST, "bidResponse": {}},
        {"buyer": "alder", "bidRequest": REQUEST, "bidResponse": response()},
    ],
    "any names": [
        {"dsp": "alder", "out": REQUEST, "in": response()},
        {"dsp": "birch", "out": REQUEST},
    ],
    "a list of calls": [
        {"request": REQUEST, "calls": [{"dsp": "alder", "response": response()}, {"dsp": "birch"}]}
    ],
    "a list of responses": [
        {
            "request": REQUEST,
            "responses": [{"dsp": "alder", **response()}, {"dsp": "birch", "nbr": 2}],
        }
    ],
    "by bidder": [{"request": REQUEST, "responses": {"alder": response(), "birch": None}}],
    "one request to all": [
        {"bidders": ["alder", "birch"], "request": REQUEST},
        {"bidder": "alder", "response": response()},
    ],
    "bare request": [
        REQUEST,
        {"dsp": "alder", **response()},
        {"dsp": "birch", "id": "r", "nbr": 2},
    ],
    "wrapped": [
        {"offset": 1, "value": {"dsp": "alder", "request": REQUEST, "response": response()}},
        {"offset": 2, "value": {"dsp": "birch", "request": REQUEST, "response": None}},
    ],
    "batches": [
        {
            "batch": [
                {"dsp": "birch", "response": {"id": "r"}},
                {"dsp": "birch", "request": REQUEST},
            ]
        },
        {"batch": [{"dsp": "alder", "request": REQUEST, "response": response()}]},
    ],
    "an empty response first": [
        {"dsp": "birch", "request_id": "r", "response": None},
        {"request": REQUEST},
        {"dsp": "alder", "response": response()},
    ],
    "strings under other names": [
        {"dsp": "alder", "out": json.dumps(REQUEST), "in": json.dumps(response())},
        {"dsp": "birch", "out": json.dumps(REQUEST), "in": ""},
    ],
    "a flag for the call": [
        {"dsp": "alder", "called": True, "request": REQUEST, "response": response()},
        {"dsp": "birch", "called": True, "request": REQUEST},
        {"dsp": "cedar", "called": False, "request": REQUEST},
    ],
    "one field for both": [
        {"dsp": "birch", "body": REQUEST},
        {"dsp": "alder", "body": response()},
        {"dsp": "alder", "body": REQUEST},
    ],
    "a request id for each bidder": [
        {"auction_id": "a", "dsp": "alder", "request": REQUEST, "response": response()},
        {"auction_id": "a", "dsp": "birch", "request": REQUEST | {"id": "s"}, "response": None},
    ],
    "an http status and a clearing price": [
        {"dsp": "birch", "status": 204, "timeout": 100, "request": REQUEST, "response": ""},
        {"dsp": "alder", "status": 200, "price": 0.5, "request": REQUEST, "response": response()},
    ],
}


@pytest.mark.parametrize("shape", ENVELOPES)
def test_envelopes_need_no_option(save, shape):
    log = read_log(save(lines(*ENVELOPES[shape])))
    assert (answers(log), log.reserves.tolist()) == (ANSWERS, [0.5])


def test_the_user_says_where_the_parts_are(save):
    records = [
        {"meta": {"partner": name, "at": "2025-03-01T10:00:00Z"}, "io": {"q": REQUEST, "a": reply}}
        for name, reply in [("birch", None), ("alder", response())]
    ]
    paths = {"request": "io.q", "response": "io.a", "bidder": "meta.partner", "time": "meta.at"}
    log = read_log(save(lines(*records)), columns=paths)
    assert (answers(log), log.timestamps.tolist()) == (ANSWERS, [1740823200 * 10**9])
    for part in ("request", "response"):
        with pytest.raises(CalloutError, match=f"no {part} at 'io.typo'"):
            read_log(save(lines(*records)), columns=paths | {part: "io.typo"})


def test_a_path_may_lead_through_a_list(save):
    legs = [{"to": "alder", "got": response()}, {"to": "birch", "got": None}]
    path = save(lines({"sent": REQUEST, "legs": legs}))
    assert answers(read_log(path, columns={"response": "legs.got", "bidder": "legs.to"})) == ANSWERS


def test_the_seat_stands_in_for_the_bidder_with_a_warning_that_the_user_can_settle(save):
    path = save(lines({"id": "q"}, response(), {"id": "s", "nbr": 2}))
    log = read_log(path)
    assert answers(log) == [{}, {"17": ("bid", 2)}, {}]
    assert any("`seat`" in warning for warning in log.warnings)
    settled = read_log(path, columns={"bidder": "seat", "auction_id": "id", "bid": "price"})
    assert answers(settled) == answers(log)
    assert not any("`seat`" in warning for warning in settled.warnings)
    with pytest.raises(CalloutError, match=r"line 1: nothing names the bidder.*'bidder'"):
        read_log(save(lines(response(seat=None))))


def test_deals_have_floors_of_their_own(save):
    def read(bid, private=0):
        deals = [{"id": "cheap", "bidfloor": 0.2}, {"id": "dear", "bidfloor": 3}]
        request = {"id": "r", "imp": [IMP | {"pmp": {"deals": deals, "private_auction": private}}]}
        log = read_log(save(lines({"dsp": "a", "request": request, "response": bid})))
        return *answers(log)[0]["a"], log.reserves[0]

    assert read(response(0.3, dealid="cheap")) == ("bid", 0.3, 0.2)
    assert read(response(0.3, dealid="unknown")) == ("below_floor", 0.3, 0.5)
    assert read(response(2, dealid="dear")) == ("below_floor", 0, 0.5)
    assert read(response(2), private=1) == ("no_bid", 0, 0.5)


def test_features_are_the_slots_and_any_field_can_be_named(save):
    request = REQUEST | {"site": {"page": "/a"}}
    path = save(lines({"dsp": "a", "dc": "east", "request": request, "response": response()}))
    names = ["size", "placement", "site.page", "request.site.page", "imp.tagid", "dc"]
    segments = facts(read_log(path, segment_by=names))["segments"]
    assert segments == ["728x90 / top / /a / /a / top / east"]


@pytest.mark.parametrize(("at", "kind"), [(1, "first_price"), (None, "second_price")])
def test_the_auction_type(save, at, kind):
    wanted = Options(segment_by="auction_type").wanted()
    path = save(lines({"dsp": "a", "request": REQUEST | {"at": at}}))
    table = read_table(path, wanted, unpack=LogUnpacker())
    assert [table.cells[role].at(0) for role in wanted.extra] == [kind]


def test_rows_that_carry_their_request_are_still_read_by_their_columns(save):
    row = {"auction_id": 1, "dsp": "alder", "cpm": 2, "request": REQUEST, "response": response(9)}
    assert answers(read_log(save(lines(row, row | {"dsp": "birch", "cpm": None})))) == ANSWERS


def test_a_response_of_the_users_own_is_not_taken_for_openrtb(save):
    rows = [
        {"auctionId": 1, "dsp": "birch", "response": None},
        {"auctionId": 1, "dsp": "alder", "response": {"cpm": 2}},
    ]
    assert answers(read_log(save(lines(*rows)), columns={"bid": "response.cpm"})) == ANSWERS


def test_a_misspelt_path_to_the_bidder_does_not_fall_back_on_the_seat(save):
    path = save(lines({"partner": "alder", "request": REQUEST, "response": response()}))
    with pytest.raises(CalloutError, match="no bidder at 'parnter'"):
        read_log(path, columns={"bidder": "parnter"})


def test_a_broken_request_is_a_bad_row_and_a_broken_response_no_bid(save):
    good = {"dsp": "alder", "request": REQUEST, "response": response()}
    log = read_log(save(lines(good, {"dsp": "birch", "request": REQUEST, "response": '{"id'})))
    assert answers(log) == ANSWERS
    assert any("not valid JSON" in warning for warning in log.warnings)
    with pytest.raises(CalloutError, match="line 2: the request is not valid JSON"):
        read_log(save(lines(good, good | {"request": '{"id": "r", "im'})))


def java(**extension):
    times = {"responsetimemillis": {"alder": 5, "birch": 5, "cache": 1}}
    return {"type": "/openrtb2/auction", **response(seat="alder"), "ext": times | extension}


def test_a_java_log_as_logback_writes_it(save):
    prefix = "2025-03-01 10:00:01,123 DEBUG 1 --- [vert.x-0] o.p.s.LogAnalyticsReporter : "
    text = f"Starting Application\n{prefix}{lines(java())}\tat java.lang.Thread.run\n"
    log = read_log(save(text))
    assert answers(log) == ANSWERS
    assert log.summary()["notes"]["log lines without JSON passed over"] == 2


def test_the_rules_engines_group_is_a_column(save):
    values = {"analyticsKey": "callout", "analyticsValue": "shaped", "biddersRemoved": ["birch"]}
    result = {"values": values, "appliedto": {"impids": ["*"]}}
    tags = [{"analyticstags": {"activities": [{"name": "pb-rule-engine", "results": [result]}]}}]
    path = save(lines(java(prebid={"analytics": {"tags": tags}})))
    log = read_log(path, segment_by="analyticsLabels.callout")
    assert (facts(log)["segments"], answers(log)) == (["shaped"], [{"alder": ("bid", 2)}])


def test_a_bidder_blocked_for_privacy_does_not_spoil_the_holdout_of_exported_rules(save):
    result = {"values": {"analyticsKey": "callout", "analyticsValue": "holdout"}}
    blocked = [{"seat": "cedar", "nonbid": [{"impid": "1", "statuscode": 204}]}]
    log = read_log(save(lines(java(prebid={"analytics": [result]}, seatnonbid=blocked))))
    assert (log.holdout.tolist(), "cedar" in log.bidder_names) == ([True], False)


def test_prebid_server_lets_stand_what_it_accepted(save):
    def read(floors):
        request = REQUEST | {"ext": {"prebid": {"floors": floors}}}
        reply = response(0.3, "alder") | {"ext": {"responsetimemillis": {"alder": 5}}}
        record = {"type": "/openrtb2/auction", "Status": 200, "Request": request, "Response": reply}
        log = read_log(save(lines(record)))
        return *answers(log)[0]["alder"], log.reserves[0]

    assert read({}) == ("bid", 0.3, 0.3)
    assert (
        read({"skipped": True}) == read({"enforcement": {"enforcepbs": False}}) == ("bid", 0.3, 0)
    )


def test_a_stream_joins_responses_to_the_requests_of_an_earlier_parquet_file(save):
    requests = [{"dsp": "alder", "request": REQUEST | {"id": id, "test": id == "t"}} for id in "rt"]
    responses = [{"dsp": "alder", "response": response() | {"id": id}} for id in "rt"]
    stream = scan_log([save(parquet(requests), "0"), save(parquet(responses), "1")])
    assert [answers(block) for block in stream.blocks()] == [[{"alder": ("bid", 2)}]]


def test_a_plain_bid_among_openrtb_records_is_not_taken_for_a_no_bid(tmp_path):
    records = [*ENVELOPES["other names"], {"auction_id": "r", "bidder": "cedar", "bid": 3}]
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, records)))
    log = read_log(tmp_path / "log.jsonl")
    assert answers(log) == ANSWERS
    assert any("a price but no request or response" in warning for warning in log.warnings)
