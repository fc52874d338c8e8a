"""What the rows of a log mean."""

import json
import random

import numpy as np
import pandas as pd
import pytest

from callout_gym import BidLog, CalloutError, read_log
from reading.log_facts import answers, facts, warned


@pytest.mark.parametrize("seed", range(8))
def test_random_rows_read_as_a_plain_loop_reads_them(seed):
    rng = random.Random(seed)
    ranks = ["bid", "no_bid", "timeout", "not_called"]
    rows, expected = [], {}
    for _ in range(150):
        auction, unit, bidder = rng.randrange(12), rng.choice("tb"), rng.choice("pqrst")
        status = rng.choice(ranks)
        bid = rng.choice([0.5, 1.0, 2.0]) if status == "bid" else 0.0
        rows.append((auction, unit, rng.choice([bidder, f" {bidder.upper()}"]), bid, status))
        expected.setdefault((auction, unit), {}).setdefault(bidder, []).append((status, bid))
    frame = pd.DataFrame(rows, columns=["auction", "imp_id", "seat", "price", "status"])
    log = read_log(frame, merge_repeats=True)

    requests = [auction for auction, _ in expected]  # a request's ad units become neighbours
    slots = [expected[key] for key in sorted(expected, key=lambda key: requests.index(key[0]))]
    for found, slot in zip(answers(log), slots, strict=True):
        best = {b: min(slot[b], key=lambda a: (-a[1], ranks.index(a[0]))) for b in slot}
        called = {bidder: answer for bidder, answer in best.items() if answer[0] != "not_called"}
        assert {bidder.lower(): answer for bidder, answer in found.items()} == called
    summary = log.summary()
    assert summary["rows"] == 150 == summary["calls"] + summary["merged"] + summary["not_called"]


def test_the_order_of_rows_does_not_matter_even_where_times_tie():
    rng = np.random.default_rng(0)
    auctions = rng.integers(40, size=300)
    frame = pd.DataFrame(
        {
            "auction_id": auctions,
            "timestamp": 1_700_000_000 + auctions // 15,
            "segment": [f"s{auction % 11}" for auction in auctions],
            "bidder": rng.choice(["dsp10", "dsp2", "DSP2", "Zed", "alpha"], 300),
            "bid": rng.random(300),
        }
    )
    log = read_log(frame)
    assert facts(read_log(frame.sample(frac=1, random_state=1))) == facts(log)
    assert log.auction_ids.tolist() == [str(auction) for auction in np.unique(auctions)]
    assert [name.lower() for name in log.bidder_names] == ["alpha", "dsp2", "dsp10", "zed"]


def test_an_auction_takes_its_earliest_time_and_the_cells_that_any_row_gives(save):
    log = read_log(
        save(
            "auction,dsp,cpm,floor,segment,ts\n"
            "A,a,1,,,1700000009\nB,a,1,,,1700000005\nA,b,1,0.5,news,1700000001\n"
        )
    )
    assert log.auction_ids.tolist() == ["A", "B"]
    assert (facts(log)["reserves"], facts(log)["segments"]) == ([0.5, 0], ["news", "(none)"])


def test_a_price_counts_only_if_its_status_lets_it(save):
    log = read_log(
        save(
            "auction,dsp,cpm,floor,status\n"
            "1,deal,0,1,bid\n1,zeroed,0,1,301\n1,late,9,1,timeout\n1,own floor,2,1,below_floor\n"
            "1,blocked,5,1,351\n1,skipped,,1,204\n1,plain,3,1,\n"
        )
    )
    assert answers(log)[0] == {
        "deal": ("no_bid", 0),
        "zeroed": ("below_floor", 0),
        "late": ("timeout", 0),
        "own floor": ("below_floor", 0),
        "blocked": ("no_bid", 0),
        "plain": ("bid", 3),
    }
    assert log.summary()["notes"]["bids of 0 read as no bid"] == 1
    assert warned(log, "the status is not a bid: 2")


@pytest.mark.parametrize(
    ("rows", "says", "missing", "warning"),
    [
        ("1,a,1,\n2,b,1,", False, "no_bid", "only returned bids"),
        ("1,a,1,bid\n2,b,1,bid", False, "no_bid", "only returned bids"),
        ("1,a,1,\n2,b,0,", False, "no_bid", "nearly only returned bids"),
        ("1,a,1,\n" + "\n".join(f"{n},b,," for n in range(2, 22)), True, None, None),
        ("1,a,1,bid\n2,b,,no_bid", True, None, None),
        ("1,a,1,bid\n2,b,,timeout", True, None, None),
        ("1,a,1,bid\n1,b,,not_called", True, "no_bid", None),
        ("1,a,1,bid\n1,b,,no_bid", False, "no_bid", None),
    ],
)
def test_whether_a_log_says_who_was_called(save, rows, says, missing, warning):
    log = read_log(save(f"auction,dsp,cpm,status\n{rows}\n"))
    assert (log.says_who_was_called, log.summary()["missing"]) == (says, missing)
    assert warned(log, warning) if warning else not log.warnings


def test_own_names_beat_aliases_and_the_user_beats_both(save):
    path = save("auction_id,bidder,seat,bid,cpm,status\n1,a,x,1,2,200\n")
    assert answers(read_log(path, columns={"status": ""})) == [{"a": ("bid", 1)}]
    assert read_log(path, columns={"status": None, "bid": "CPM"}).bids.tolist() == [2]
    with pytest.raises(CalloutError, match=r"could be bid: 'cpm', 'price'.*columns={'bid': 'cpm'}"):
        read_log(save("auction_id,bidder,cpm,price\n1,a,1,2\n"))


@pytest.mark.parametrize(
    "rows",
    [
        "1,a,2,eur\n1,b,2,USD\n1,c,,",
        "1,a,€2,\n1,b,$2,\n1,c,,",
        "1,a,€2,Eur.\n1,b,2,\uff35\uff33\uff24\n1,c,,",
    ],
)
def test_currencies_are_converted_or_refused(save, rows):
    path = save(f"auction,dsp,cpm,cur\n{rows}\n")
    with pytest.raises(CalloutError, match=r"EUR, USD.*rates={'EUR'"):
        read_log(path)
    log = read_log(path, rates={"eur": 1.25})
    assert (log.bids.tolist(), log.summary()["currency"]) == ([2.5, 2, 0], "USD")


@pytest.mark.parametrize(
    ("rows", "reserves"),
    [
        ("1,a,2,EUR,1,\n1,b,,,1,\n2,a,2,USD,1,", [1.25, 1]),  # in each row's currency
        ("1,a,2,EUR,1,\n1,b,2,USD,1.25,", [1.25]),
        ("1,a,2,EUR,1,\n1,b,2,USD,1,\n2,a,2,EUR,1,", [1, 1]),  # one figure beside both
        ("1,a,2,USD,1,EUR\n2,a,2,EUR,1,USD", [1.25, 1]),  # stated
    ],
)
def test_the_currency_of_a_floor(save, rows, reserves):
    path = save(f"auction,dsp,cpm,cur,floor,bidfloorcur\n{rows}\n")
    assert read_log(path, rates={"EUR": 1.25}).reserves.tolist() == reserves


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_a_bidder_in_another_unit_is_named(factor):
    frame = pd.DataFrame({"auction": 1, "dsp": list("abcd"), "cpm": [1, 0.1, 3, 0.8 * factor]})
    assert [warning[:25] for warning in read_log(frame).warnings] == ["The median bid of 'd' is "]


def by_domain(sizes):
    domains = np.repeat([f"d{n}" for n in range(len(sizes))], sizes)
    return pd.DataFrame({"auction": range(len(domains)), "dsp": "a", "cpm": 1, "segment": domains})


@pytest.mark.parametrize(
    ("sizes", "maximum", "kept"),
    [
        ([1] * 20, None, range(20)),
        ([40] * 64, None, range(64)),
        ([2] * 30 + [30, 50], None, [30, 31]),
        (range(30, 130), None, range(37, 100)),
        ([1] * 100, 100, range(100)),
        ([5, 9, 1, 7], 3, [1, 3]),
    ],
)
def test_rare_segments_are_pooled_and_the_user_is_told(sizes, maximum, kept):
    frame = by_domain(sizes)
    log = read_log(frame, max_segments=maximum)
    names = {f"d{n}" for n in kept}
    assert facts(log)["segments"] == [d if d in names else "(other)" for d in frame.segment]
    assert warned(log, "pooled") == (len(kept) < len(sizes))


def test_segment_by_any_columns(save):
    path = save("auction,adUnitCode,dsp,cpm,Country,segment\n1,top,a,1,US,x\n1,side,a,1,,y\n")
    log = read_log(path, segment_by=["country", "ad_unit"])
    assert facts(log)["segments"] == ["US / top", "(none) / side"]


def test_the_source_of_a_log_reads_it_again(save):
    path = save("auction,dsp,x,cur,geo\n1,a,1,EUR,DE\n2,a,1,USD,US\n")
    options = {"columns": {"bid": "x"}, "rates": {"EUR": 2}, "sampling_rate": 0.01}
    log = read_log(path, segment_by="geo", **options)
    source = json.loads(json.dumps(log.source))
    assert source == {"path": str(path), "segment_by": ["geo"], **options}
    assert facts(read_log(source.pop("path"), **source)) == facts(log)
    assert warned(log, "1% sample")
    assert log.between(0, 1).source is read_log(log.to_frame()).source is None


def test_a_real_log_gives_its_published_totals(real_data):
    log = read_log(real_data("header_bids.csv"))
    assert (log.n_slots, log.n_bidders, log.n_segments, log.n_calls) == (3360, 14, 16, 8858)
    ranked = np.sort(np.nan_to_num(log.to_arrays()), axis=1)
    assert ranked[:, -2:].sum(axis=0) == pytest.approx([107.591792, 249.265605], abs=1e-6)
    assert len(log.warnings) == 1


def test_an_autocorrected_name_is_the_same_bidder(save):
    log = read_log(save("auction,dsp,cpm\n1,O'Neil-X,1\n2,O'Neil-X,1\n2,O’Neil–X,2\n"))
    assert answers(log) == [{"O'Neil-X": ("bid", 1)}, {"O'Neil-X": ("bid", 2)}]


def test_an_ad_unit_is_the_same_however_its_accent_is_encoded(save):
    assert (
        read_log(save("auction,imp_id,dsp,cpm\n1,caf\u00e9,a,1\n1,cafe\u0301,b,2\n")).n_slots == 1
    )


def test_a_part_of_a_log_is_never_inconsistent():
    log = BidLog.from_arrays([[1, 2], [3, 4], [5, 6]])
    assert log.between(-2, 9).to_arrays().tolist() == [[3, 4], [5, 6]]
    with pytest.raises(CalloutError, match="True or False for each"):
        log.keeping([1, 0, 1, 0, 1, 1])
