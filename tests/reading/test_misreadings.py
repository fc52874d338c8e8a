"""Ordinary logs that are easy to misread. Where an error gives advice, the test follows it."""

import json
import re
import shlex
import subprocess
import sys
import uuid
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from callout_gym import CalloutError, read_log
from reading.log_facts import answers, facts, warned


def revenues(log):
    """Of calling everyone, in first price and in second."""
    first = second = 0
    for bids, reserve in zip(np.nan_to_num(log.to_arrays()), log.reserves, strict=True):
        *_, runner_up, best = sorted([0, *bids])
        if best > 0 and best >= reserve:
            first, second = first + best, second + max(runner_up, reserve)
    return pytest.approx((first, second))


@pytest.fixture
def follow(callout):
    """Inspect a file, run again with the flags in the error that match, and give the summary."""

    def follow(path, *patterns):
        status, _, message = callout("inspect", path)
        assert status == 2
        flags = [word for p in patterns for word in shlex.split(re.search(p, message)[0])]
        status, output, again = callout("inspect", path, "--json", *flags)
        assert status == 0, again
        return json.loads(output)

    return follow


def sparse_traffic():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"auction": np.arange(600) // 2, "dsp": list("ab") * 300})
    frame["imp_id"] = rng.choice(["top", "side"], 300).repeat(2)
    frame["floor"] = np.where(frame.imp_id == "top", 0.5, 0.2)
    frame["cpm"] = np.where(rng.random(600) < 0.2, 1.0, np.nan)
    return frame


@pytest.mark.parametrize("elsewhere", [np.nan, 0])
def test_a_floor_that_is_logged_only_on_bids_carries_over(elsewhere):
    frame = sparse_traffic()
    leaky = frame.assign(floor=frame.floor.where(frame.cpm > 0, elsewhere))
    log = read_log(leaky, features=["floor"])
    assert facts(log) == facts(read_log(frame, features=["floor"]))
    assert warned(log, "floor only where somebody bid")
    assert log.summary()["reserve"] == {"lowest": 0.2, "highest": 0.5}


def test_a_floor_carries_over_where_most_auctions_state_that_they_have_none():
    frame = sparse_traffic()
    frame["floor"] *= frame.auction % 3 == 0
    leaky = frame.assign(floor=frame.floor.where((frame.cpm > 0) | (frame.floor == 0)))
    assert facts(read_log(leaky)) == facts(read_log(frame))


def test_a_floor_that_changes_carries_forward_but_is_no_feature(save):
    path = save("auction,dsp,cpm,floor\n1,a,,\n2,a,3,1\n3,a,,\n4,a,3,2\n5,a,,\n")
    assert read_log(path).reserves.tolist() == [1, 1, 1, 2, 2]
    with pytest.raises(CalloutError, match="filled only where somebody bid"):
        read_log(path, features=["floor"])


def test_a_floor_that_is_absent_for_other_reasons_stays_absent():
    frame = sparse_traffic()
    frame["floor"] = frame.floor.where((frame.imp_id == "top") & (frame.auction % 3 > 0))
    assert read_log(frame).reserves.tolist() == frame.floor[::2].fillna(0).tolist()


def test_a_segment_that_is_logged_only_on_bids_is_withheld():
    frame = sparse_traffic()
    log = read_log(
        frame.assign(size=np.where(frame.cpm > 0, "big", "")), segment_by=["imp_id", "size"]
    )
    assert log.segment_names == ("side", "top")
    assert warned(log, "'size' is filled only where somebody bid")


def test_floors_that_differ_by_bidder(save):
    log = read_log(save("auction,dsp,cpm,floor\n1,a,2,0.5\n1,b,1,0.6\n1,c,3,4\n1,d,,0\n"))
    assert (log.reserves.tolist(), answers(log)[0]["c"]) == ([0.5], ("below_floor", 0))
    assert revenues(log) == (2, 1)


@pytest.mark.parametrize("flags", [("1", "0"), ("true", "FALSE")])
def test_a_bid_column_that_is_a_flag(save, follow, flags):
    text = "auction,dsp,bid,bid_price\na,x,{0},2.5\na,y,{1},\nb,x,{0},3.5\n".format(*flags)
    assert follow(save(text), r"--columns bid=\w+")["by_bidder"][0]["highest_bid"] == 3.5


@pytest.mark.parametrize("cells", [("1", "", "1"), ("1", "1", "1"), ("b-1", "b-2", "b-3")])
def test_a_bid_column_of_ones_or_ids(save, follow, cells):
    text = "auction,dsp,bid,net_price,cpm\na,x,{},2,2.5\na,y,{},,\nb,x,{},3,3.5\n".format(*cells)
    assert follow(save(text), r"--columns bid=\w+")["by_bidder"][0]["highest_bid"] == 3.5


def test_a_bid_column_that_may_be_a_flag_or_ids_gets_a_warning(save):
    flags = "auction,dsp,bid,value\n1,a,1,2.5\n1,b,0,\n2,a,1,3.5\n2,b,1,1.1\n"
    assert warned(read_log(save(flags)), "exactly 1")
    assert warned(read_log(save("auction,dsp,bid,cpm\n1,a,9001,2\n1,b,9002,1\n")), "bids' ids")
    assert not read_log(save("auction,dsp,bid,win_price\n1,a,250,120\n1,b,120,\n")).warnings


def test_a_status_code_of_the_logs_own(save, follow):
    path = save("auction,dsp,cpm,status\n1,a,2,1\n1,b,0,2\n")
    statuses = follow(path, r"--statuses \w+=\w+")["statuses"]
    assert (statuses["bid"], statuses["no_bid"]) == (1, 1)


def test_the_likelier_of_two_columns_is_offered(save, follow):
    summary = follow(save("auction,seat,dsp,cpm\n1,s1,a,1\n1,s2,a,2\n"), r"--columns bidder=\w+")
    assert summary["bidders"] == 1


def test_ids_that_come_again_in_a_file_without_times(save):
    rows = [f"{n},{dsp},{day + 2},2024-03-0{day}" for day in (1, 2) for n in "xyz" for dsp in "ab"]
    path = save("\n".join(["auction,dsp,cpm,day", *rows]))
    with pytest.raises(CalloutError, match="column 'day' differs"):
        read_log(path)
    assert warned(read_log(path, merge_repeats=True), "come again far on")
    assert read_log(path, columns={"timestamp": "day"}).n_slots == 6
    assert not read_log(save("auction,dsp,cpm\n1,a,2\n1,b,3\n1,a,4\n")).warnings


def test_one_id_for_many_auctions_gets_a_warning():
    rows = pd.DataFrame({"auction": 0, "dsp": list("ab") * 20, "cpm": 2.5})
    assert warned(read_log(rows), "38 rows repeat a bidder")


def test_a_feature_that_is_set_only_beside_some_bids_gets_a_warning():
    frame = sparse_traffic()
    frame["shown"] = (frame.cpm > 0) & (frame.auction % 2 == 0)
    assert warned(read_log(frame, features="shown"), "on every row without a bid")


def test_a_time_column_that_is_a_latency(save, follow):
    path = save("auction,dsp,cpm,time\nx,a,2,900\nx,b,1,800\ny,a,3,120\ny,b,1,150\n")
    assert follow(path, "--columns timestamp=")["time"] is None
    assert read_log(path, columns={"timestamp": "time"}).auction_ids.tolist() == ["y", "x"]


@pytest.mark.parametrize("marker", ["NULL", "null", "\\N", "#N/A"])
def test_a_marker_for_nothing_is_an_empty_cell(save, marker):
    text = "auction,dsp,cpm,cur,segment\n1,NA,1,USD,NA\n1,b,?,?,?\n2,b,2,?,?\n?,b,1,,\n3,?,1,,\n"
    marked, empty = (
        read_log(save(text.replace("?", cell)), skip_bad_rows=True) for cell in (marker, "")
    )
    assert (facts(marked), marked.warnings) == (facts(empty), empty.warnings)
    assert (marked.bidder_names, facts(marked)["segments"]) == (("b", "NA"), ["NA", "(none)"])


def test_an_id_that_comes_again_much_later_is_another_auction(save):
    times = ["01T23:59:59", "02T00:00:01", "03T09:00:00"]
    rows = "".join(f"7,{dsp},1,2024-03-{time}Z\n" for dsp, time in zip("aba", times, strict=True))
    log = read_log(save(f"auction,dsp,cpm,ts\n{rows}"))
    assert [list(slot) for slot in answers(log)] == [["a", "b"], ["a"]]
    assert warned(log, "came again")
    days = [save("auction,dsp,cpm\n7,a,1\n", name) for name in ("mon.csv", "tue.csv")]
    assert warned(read_log(days), "come again far on")


def test_a_no_bid_without_an_ad_unit_answers_each_of_them(save):
    rows = "1,top,a,1,0.5\n1,,b,,\n2,top,a,1,0.5\n2,side,a,2,0.9\n2,,b,,0.1\n3,,b,,0.3\n"
    log = read_log(save(f"auction,imp_id,dsp,cpm,floor\n{rows}"))
    assert [list(slot) for slot in answers(log)] == [["a", "b"]] * 3 + [["b"]]
    assert log.reserves.tolist() == [0.5, 0.5, 0.9, 0.3]


@pytest.mark.parametrize(("bid", "floor"), [(1e6, 1), (1, 1e6), (1e6, 1e6), (1e-3, 1), (1, 100)])
def test_prices_in_other_units_get_a_scale_that_mends_them(bid, floor):
    frame = pd.DataFrame({"auction": 1, "dsp": ["a", "b"], "cpm": [1.5, 0.7], "floor": 0.7})
    odd = frame.assign(cpm=frame.cpm * bid, floor=frame.floor * floor)
    scale = json.loads(re.search(r"scale=({.*})", read_log(odd).warnings[0])[1].replace("'", '"'))
    log = read_log(odd, scale=scale)
    assert (revenues(log), log.warnings) == ((1.5, 0.7), ())


@pytest.mark.parametrize("kind", [pa.binary(16), pa.binary(), getattr(pa, "uuid", pa.binary)()])
def test_uuid_ids(tmp_path, kind):
    ids = [uuid.UUID(int=1), uuid.UUID(int=1), uuid.UUID(int=2**127 + 255)]
    column = pa.array([each.bytes for each in ids], kind)
    pq.write_table(
        pa.table({"auction": column, "dsp": list("aba"), "cpm": [1] * 3}), tmp_path / "a"
    )
    assert read_log(tmp_path / "a").auction_ids.tolist() == [str(ids[0]), str(ids[2])]


@pytest.mark.parametrize("ids", [["auction,", "x,", "y,"], ["", "", ""]])
def test_a_column_for_each_bidder(save, ids):
    path = save("{}floor,bid_alder,birch\n{}0.5,2,1\n{}0.5,,3\n".format(*ids))
    with pytest.raises(CalloutError, match="bid_columns="):
        read_log(path)
    log = read_log(path, bid_columns=["bid_alder", "birch"])
    assert (log.bidder_names, revenues(log)) == (("alder", "birch"), (5, 1.5))


def test_a_row_of_no_bids_without_an_id_is_not_lost_in_silence(save):
    log = read_log(save("country,a,b\nDE,1,2\nUS,,\n"), bid_columns=["a", "b"])
    assert warned(log, "add a column auction_id")


def test_a_floor_keeps_the_currency_of_its_own_sign(save):
    log = read_log(save("auction,dsp,cpm,floor\n1,a,€2,$1\n"), rates={"EUR": 1.5})
    assert (log.bids.tolist(), log.reserves.tolist()) == ([3], [1])


def test_headers_that_name_two_currencies_get_a_warning(save):
    assert warned(read_log(save("auction,dsp,Bid (EUR),Floor (USD)\n1,a,2,1\n")), "not converted")


@pytest.mark.parametrize("later", [{"cpm": 3}, {"bid": {"value": 3}}])
def test_a_price_that_changes_its_name_within_a_file_gets_a_warning(save, later):
    rows = [{"auction": 1, "dsp": "a", "bid": 2}, {"auction": 2, "dsp": "a"} | later]
    assert warned(read_log(save(json.dumps(rows))), "where others have 'bid'")


def test_a_list_of_bidders_without_their_bids_is_no_name(save):
    with pytest.raises(CalloutError, match="is a list of names"):
        read_log(save('{"auction": 1, "dsp": ["a", "b"], "cpm": null}'))


def test_bytes_in_a_dataframe_are_text():
    assert read_log(pd.DataFrame({"auction": [1], "dsp": [b"a"], "cpm": 2})).bidder_names == ("a",)


def test_an_auction_without_a_call(save, tmp_path):
    log = read_log(save("auction,dsp,cpm,segment\n1,a,1,x\n2,,,y\n"))
    assert (answers(log), log.says_who_was_called) == ([{"a": ("bid", 1)}, {}], False)
    assert facts(read_log(log.to_frame())) == facts(log)


@pytest.mark.parametrize("skip", [False, True])
def test_a_segment_that_differs_by_bidder_points_to_features(save, follow, skip):
    path = save("auction,dsp,cpm,segment\na,x,2,yes\na,y,,no\nb,x,,no\nb,y,1,yes\n")
    with pytest.raises(CalloutError, match="features=") as refusal:
        read_log(path, skip_bad_rows=skip)
    assert "skip" not in str(refusal.value).split("/")[-1]
    assert follow(path, r"--features \w+", "--columns segment=")["features"][0]["of"] == "bidder"


@pytest.mark.parametrize("blocked", ["rejected", "no_bid"])
def test_ad_managers_bids_by_mapping_columns_and_status_words(save, blocked):
    path = save(
        "TimeUsec2,KeyPart,BidBidder,BidPrice,BidRejectionReason,BidSellerReservePrice\n"
        "1709287200000001,k,Alder,2.0,Winner,\n1709287200000001,k,Birch,1.0,Outbid,0.8\n"
        "1709287200000001,k,Cedar,9.0,Publisher blocked,0.5\n"
        "1709287202000000,k,Birch,0.2,Floor,0.5\n"
    )
    columns = {"auction_id": "KeyPart+TimeUsec2", "timestamp": "TimeUsec2", "bidder": "BidBidder"}
    columns |= {"status": "BidRejectionReason", "reserve": "BidSellerReservePrice"}
    with pytest.raises(CalloutError, match=r"statuses={'Publisher blocked': 'rejected', 'Floor'"):
        read_log(path, columns=columns)
    log = read_log(
        path, columns=columns, statuses={"floor": "below_floor", "Publisher blocked": blocked}
    )
    assert log.auction_ids.tolist() == ["k-1709287200000001", "k-1709287202000000"]
    assert (revenues(log), log.says_who_was_called) == ((2, 1), False)


def test_seat_non_bid_codes(save):
    codes = {2: "no_bid", 8: "no_bid", 101: "timeout", 103: "no_bid", 304: "below_floor"}
    codes |= {350: "no_bid", 512: "no_bid", 200: None, 203: None}
    log = read_log(save("auction,dsp,cpm,status\n" + "".join(f"1,{c},,{c}\n" for c in codes)))
    assert answers(log) == [{str(code): (status, 0) for code, status in codes.items() if status}]
    assert warned(log, "vendor's own code read as no bid: 1")


def test_http_statuses_and_several_currencies_get_advice_that_works(save, follow):
    http = save("auction,dsp,cpm,status\n1,a,1,200\n1,b,,204\n")
    assert follow(http, r"--statuses \S+ \w+=\w+")["statuses"]["no_bid"] == 1
    mixed = save("auction,dsp,cpm,cur\n1,a,1,EUR\n1,b,1,GBP\n1,c,1,USD\n1,d,1,N/A\n1,e,1,NA\n")
    assert follow(mixed, r"--rates( \w+=1\.25)+")["currency"] == "USD"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_the_memory_guard_heeds_ulimit():
    code = (
        "import resource; from callout_gym.core.errors import require_memory\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32)); require_memory(3e9, 'It', '')"
    )
    errors = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "the limit on this machine is 2.0 GiB" in errors


def dated(*dates):
    rows = {"auction_id": range(len(dates)), "bidder": "a", "bid": 1}
    return pd.DataFrame(rows | {"timestamp": [f"{date} 10:00" for date in dates]})


@pytest.mark.parametrize("dates", [("24-03-05", "24-03-06"), ("24/03/31", "24/04/01")])
def test_a_two_digit_year_that_comes_first_is_not_read_as_a_day(dates):
    with pytest.raises(CalloutError, match="the year or the day first"):
        read_log(dated(*dates))
    years = pd.to_datetime(read_log(dated(*dates), date_order="dmy").timestamps).year
    assert sorted(years % 100) == sorted(int(date[-2:]) for date in dates)


def test_days_that_run_into_a_new_year_need_no_question():
    log = read_log(dated("15-12-24", "16-12-24", "15-01-25"))
    assert str(pd.Timestamp(log.timestamps[-1])) == "2025-01-15 10:00:00"


@pytest.mark.parametrize("zipped", [False, True])
def test_a_delta_table_is_refused(zipped, tmp_path):
    with zipfile.ZipFile(tmp_path / "table.zip", "w") as archive:
        archive.writestr("table/part-0.csv", "auction_id,bidder,bid\n1,a,2\n")
        archive.writestr("table/_delta_log/0.json", "{}")
        archive.extractall(tmp_path)
    with pytest.raises(CalloutError, match="Delta Lake"):
        read_log(tmp_path / ("table.zip" if zipped else "table"))
