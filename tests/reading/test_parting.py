"""Separate auctions never merge in silence, and a bidder's several bids still do."""

import random

import pandas as pd
import pytest

from callout_gym import CalloutError, read_log, scan_log, write_log
from reading.formats.raw_logs import HERE, lines
from reading.log_facts import facts, revenues, warned

CASES = HERE / "cases"


def size_and_revenue(log):
    return log.n_slots, round(revenues(log)[0], 6)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("ad_units_with_bidders.jsonl", None),
        ("slot_id.jsonl", {"bid": "price_cpm"}),
        ("server_same_request_id.jsonl", None),
        ("server_amp_only.jsonl", None),
        ("spark_backslash.csv", None),
        ("kcat_rows.jsonl", None),
    ],
)
def test_a_case_has_three_auctions(name, columns, tmp_path):
    log = read_log(CASES / name, columns=columns)
    assert size_and_revenue(log) == (3, 6.7)
    write_log(log, tmp_path / "again.csv")
    assert size_and_revenue(read_log(tmp_path / "again.csv")) == (3, 6.7)


def auctions(seed, n=50, bid_rate=0.5):
    rng = random.Random(seed)
    rows = [
        (number, bidder, round(rng.uniform(0.1, 5), 2) if rng.random() < bid_rate else None)
        for number in range(n)
        for bidder in "abcde"
    ]
    return pd.DataFrame(rows, columns=["auction_id", "bidder", "bid"])


def first_price(rows):
    return round(rows.groupby("auction_id").bid.max().sum(), 6)


@pytest.mark.parametrize("name", ["placement", "divId", "ad_slot_name", "gpid", "imp.tagid"])
@pytest.mark.parametrize("has_no_bids", [True, False])
def test_a_slots_name_parts_a_pages_auctions(name, has_no_bids):
    rows = auctions(0) if has_no_bids else auctions(0).dropna()
    paged = rows.assign(auction_id=rows.auction_id // 2, **{name: rows.auction_id % 2})
    log = read_log(paged.assign(bid_id=range(len(rows))))
    assert size_and_revenue(log) == (rows.auction_id.nunique(), first_price(rows))
    assert warned(log, f"parted by {name!r}")


def test_a_column_of_unknown_meaning_is_named_with_its_flags():
    rows = auctions(1)
    paged = rows.assign(auction_id=rows.auction_id // 2, round=rows.auction_id % 2, ad_unit="top")
    with pytest.raises(CalloutError, match=r"'round' differs.*auction_id\+round.*merge_repeats"):
        read_log(paged)
    log = read_log(paged, columns={"auction_id": "auction_id+round"})
    assert size_and_revenue(log) == (50, first_price(rows))
    assert read_log(paged, merge_repeats=True).n_slots == 25


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_daily_files_that_both_number_their_auctions_from_zero(tmp_path, suffix):
    days = [auctions(seed) for seed in (2, 3)]
    for at, day in enumerate(days):
        write_log(read_log(day), tmp_path / f"day{at}.{suffix}")
    expected = (100, round(sum(map(first_price, days)), 6))
    assert size_and_revenue(read_log(tmp_path)) == expected
    assert scan_log(tmp_path).n_slots == 100


def test_such_files_without_no_bids_are_not_certain(tmp_path):
    for seed in (2, 3):
        auctions(seed, bid_rate=0.9).dropna().to_csv(tmp_path / f"{seed}.csv", index=False)
    with pytest.raises(CalloutError, match=r"different files.*auction_id\+filename"):
        read_log(tmp_path)
    assert read_log(tmp_path, columns={"auction_id": "auction_id+filename"}).n_slots == 100


def test_two_no_bids_under_one_id_stop_the_read_even_without_a_column():
    with pytest.raises(CalloutError, match="the id is used again"):
        read_log(pd.concat([auctions(4), auctions(5)]))


def test_a_pages_refreshes_are_parted_by_their_time():
    rows = auctions(6)
    times = 1_700_000_000 + 30 * rows.auction_id
    log = read_log(rows.assign(auction_id=rows.auction_id // 5, timestamp=times))
    assert size_and_revenue(log) == (50, first_price(rows))
    late = times + rows.index % 5 / 10  # each answer has its own time
    with pytest.raises(CalloutError, match="the id is used again"):
        read_log(rows.assign(auction_id=rows.auction_id // 5, timestamp=late))


def test_openrtb_requests_that_share_an_id_are_not_merged(save):
    def calls(with_times):
        for number, prices in enumerate([(2, 1.2), (0.9, 1.6), (3.1, None)]):
            for bidder, price in zip("ab", prices, strict=True):
                response = {"id": "r", "seatbid": [{"bid": [{"impid": "1", "price": price}]}]}
                call = {"bidder": bidder, "request": {"id": "r", "imp": [{"id": "1"}]}}
                call |= {"ts": 1_700_000_000 + number} if with_times else {}
                yield call | {"response": response if price else None}

    assert size_and_revenue(read_log(save(lines(*calls(True))))) == (3, 6.7)
    with pytest.raises(CalloutError, match="the id is used again"):
        read_log(save(lines(*calls(False))))


def test_a_list_of_slots_without_names_gives_an_auction_for_each(save):
    slots = [{"bids": [{"dsp": "a", "cpm": price}, {"dsp": "b", "cpm": 1}]} for price in (2, 3)]
    assert size_and_revenue(read_log(save(lines({"auction": 1, "slots": slots})))) == (2, 5)


def test_prebid_auctions_with_one_id_are_parted_and_a_copy_is_not(save):
    payload = (CASES / "prebid_multibid_alternate.jsonl").read_text().strip()
    again = [f'{payload[:-1]}, "timestamp": {1_700_000_000_000 + ms}}}' for ms in (0, 900, 900)]
    assert size_and_revenue(read_log(save("\n".join(again)))) == (2, 4)


@pytest.mark.parametrize("seed", range(3))
def test_true_multi_bids_and_copies_still_merge(seed, tmp_path):
    rng = random.Random(seed)
    rows = auctions(seed)
    lower = rows.dropna().sample(frac=0.5, random_state=seed).eval("bid = bid / 2")
    both = pd.concat([rows.assign(size="300x250"), lower.assign(size="728x90")], ignore_index=True)
    both = both.assign(key=both.index, ms=[rng.randrange(500) for _ in both.index], site="x")
    assert facts(read_log(both)) == facts(read_log(rows))
    assert facts(read_log(pd.concat([both, both]))) == facts(read_log(rows))
    for shard, part in both.groupby([rng.randrange(3) for _ in both.index]):
        part.to_csv(tmp_path / f"{shard}.csv", index=False)
    assert size_and_revenue(read_log(tmp_path)) == (50, first_price(rows))


def test_a_calls_events_are_one_call():
    rows = auctions(7)
    events = [rows.assign(event="sent", bid=None), rows.assign(event="answered")]
    assert facts(read_log(pd.concat(events))) == facts(read_log(rows))


def bids_of(**prices):
    return [{"bidder": bidder, "price": price} for bidder, price in prices.items()]


LISTS = [bids_of(a=2, b=1.2), bids_of(b=0.9, c=1.6), bids_of(a=3.1)]


def test_lists_of_rivals_under_one_id_are_not_merged(save):
    items = {"auction_id": "x", "items": [{"bids": bids} for bids in LISTS]}
    assert size_and_revenue(read_log(save(lines(items)))) == (3, 6.7)
    with pytest.raises(CalloutError, match="the id is used again"):
        read_log(save(lines(*({"auction_id": "x", "bids": bids} for bids in LISTS))))
    by_code = {"auction_id": "x", "adUnits": {f"s{at}": {"bids": LISTS[at]} for at in range(3)}}
    with pytest.raises(CalloutError, match="Join them into one"):
        read_log(save(lines(by_code)))


def test_a_bidders_own_lists_and_a_list_that_is_delivered_twice_are_merged(save):
    own = [bids_of(a=2), bids_of(a=3), bids_of(b=1)]
    for lists in (own, 2 * [bids_of(a=2) + bids_of(a=3, b=1)]):
        log = read_log(save(lines(*({"auction_id": "x", "bids": bids} for bids in lists))))
        assert size_and_revenue(log) == (1, 3)


def test_two_winners_are_two_auctions():
    rows = pd.DataFrame({"auction_id": 1, "bidder": list("abab"), "bid": [2, 1.2, 3.1, 1]})
    one, two = (["lost", "lost", "won", "lost"], ["won", "lost", "won", "lost"])
    assert size_and_revenue(read_log(rows.assign(status=one))) == (1, 3.1)
    with pytest.raises(CalloutError, match="second call or winner"):
        read_log(rows.assign(status=two))


def test_real_multi_bids_at_the_start_do_not_hide_later_slots():
    early = [(number, "top", "a", bid) for number in range(250) for bid in (2, 1)]
    late = [
        (number, slot, bidder, bid)
        for number in range(250, 500)
        for slot, bid in (("top", 2), ("side", 1))
        for bidder in "ab"
    ]
    rows = pd.DataFrame(early + late, columns=["auction_id", "slot_id", "bidder", "bid"])
    assert size_and_revenue(read_log(rows)) == (750, 1250)
