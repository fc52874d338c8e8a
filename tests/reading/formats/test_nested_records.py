"""Our own columns in nested JSON, and in Parquet with lists."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from callout_gym import CalloutError, read_log
from reading.formats.raw_logs import lines, parquet
from reading.log_facts import answers, facts

BIDS = [{"bidder": "alder", "cpm": 2.0}, {"bidder": "birch", "cpm": 1.0}]
ANSWERS = {"alder": ("bid", 2), "birch": ("bid", 1)}
in_both_forms = pytest.mark.parametrize("write", [json.dumps, parquet])


@in_both_forms
def test_a_bids_id_and_size_do_not_replace_its_auctions(save, write):
    bids = [bid | {"id": bid["bidder"], "size": "1x1"} for bid in BIDS]
    path = save(write([{"id": "a", "size": "728x90", "bids": bids}]))
    log = read_log(path, columns={"auction_id": "id"}, segment_by="size")
    assert (answers(log), facts(log)["segments"]) == ([ANSWERS], ["728x90"])
    assert facts(read_log(path, columns={"auction_id": "id"}, segment_by="bids.size"))[
        "segments"
    ] == ["1x1"]


@in_both_forms
def test_a_bids_price_and_currency_replace_its_auctions(save, write):
    bids = [BIDS[0] | {"cur": "EUR"}, BIDS[1]]
    path = save(write([{"auction": 1, "bidder": "alder", "cpm": 1.01, "cur": "USD", "bids": bids}]))
    assert answers(read_log(path, rates={"EUR": 2})) == [ANSWERS | {"alder": ("bid", 4)}]


@in_both_forms
def test_an_auction_with_an_empty_or_null_list_counts(save, write):
    records = [{"auction": n, "bids": bids, "floor": n} for n, bids in enumerate([[], BIDS, None])]
    log = read_log(save(write(records)))
    assert (answers(log), log.reserves.tolist()) == ([{}, ANSWERS, {}], [0, 1, 2])


def test_a_batchs_id_and_date_do_not_replace_its_rows(save):
    rows = [bid | {"request_id": n, "date": f"2024-03-0{n}"} for n in (1, 2) for bid in BIDS]
    log = read_log(save(json.dumps({"request_id": "export", "date": "2025-01-01", "data": rows})))
    assert (answers(log), log.timestamps[0]) == ([ANSWERS] * 2, 1709251200 * 10**9)


@in_both_forms
@pytest.mark.parametrize("name", ["params", "bidderParams", "deals"])
def test_settings_are_not_columns(save, write, name):
    rows = [bid | {"auction": 1, name: [{"floor": 5, "price": 7, "seat": "x"}]} for bid in BIDS]
    log = read_log(save(write(rows)))
    assert (answers(log), log.reserves.tolist()) == ([ANSWERS], [0])


@in_both_forms
def test_a_list_of_one_imp_adds_its_floor(save, write):
    rows = [bid | {"auction": 1, "imp": [{"bidfloor": 0.5}]} for bid in BIDS]
    assert read_log(save(write(rows))).reserves.tolist() == [0.5]


@in_both_forms
def test_two_lists_of_bids_get_a_question_whose_advice_works(save, write):
    refused = [{"bidder": "cedar", "cpm": 9.0}]
    records = [
        {"auction": 1, "bids": BIDS, "refused": []},
        {"auction": 2, "bids": [], "refused": refused},
    ]
    path = save(write(records))
    with pytest.raises(CalloutError, match=r"more than one list.*'bids', 'refused'.*'bids.bidder'"):
        read_log(path)
    assert answers(read_log(path, columns={"bidder": "bids.bidder"})) == [ANSWERS, {}]


def test_lists_of_whole_rows_are_all_read(save):
    days = {day: [bid | {"auction": day} for bid in BIDS] for day in ("monday", "tuesday")}
    assert answers(read_log(save(lines(days)))) == [ANSWERS] * 2


@in_both_forms
def test_only_a_prices_own_nested_currency_counts(save, write):
    def rows(holder):
        pairs = zip(BIDS, ["EUR", "USD"], strict=True)
        return [bid | {"auction": 1, holder: {"currency": code}} for bid, code in pairs]

    assert answers(read_log(save(write(rows("user"))))) == [ANSWERS]
    with pytest.raises(CalloutError, match="mixes currencies"):
        read_log(save(write(rows("response"))))


def test_other_ways_to_list_an_auctions_bids(save):
    expected = [{"a": ("bid", 1), "b": ("bid", 2)}, {}]
    lists = pd.DataFrame({"auction": [1, 2], "dsp": [["a", "b"], []], "cpm": [[1, 2], []]})
    as_text = json.dumps([{"dsp": "a", "cpm": 1}, {"dsp": "b", "cpm": 2}])
    column = pd.DataFrame({"auction": [1, 2], "bids": [as_text, "[]"]})
    files = lists.to_parquet(), lists.to_json(orient="records"), column.to_csv(index=False)
    for source in (lists, column, *(save(file, f"log{at}") for at, file in enumerate(files))):
        assert answers(read_log(source)) == expected


def test_a_parquet_map_has_a_column_for_each_key(tmp_path):
    bids = pa.array([[("a", 1.0), ("b", 2.0)]], pa.map_(pa.string(), pa.float64()))
    pyarrow.parquet.write_table(pa.table({"auction": [1], "bids": bids}), tmp_path / "log")
    log = read_log(tmp_path / "log", bid_columns=["bids.a", "bids.b"])
    assert answers(log) == [{"a": ("bid", 1), "b": ("bid", 2)}]


@in_both_forms
def test_a_no_bid_gets_its_auctions_floor_but_not_its_price(save, write):
    bids = [{"bidder": "alder", "cpm": 2.0, "floor": None}, {"bidder": "birch", "floor": None}]
    log = read_log(save(write([{"auction": 1, "cpm": 1.5, "floor": 0.5, "bids": bids}])))
    assert (answers(log), log.reserves.tolist()) == ([ANSWERS | {"birch": ("no_bid", 0)}], [0.5])


@in_both_forms
def test_a_null_among_the_bids_does_not_hide_them(save, write):
    assert answers(read_log(save(write([{"auction": 1, "bids": [None, *BIDS]}])))) == [ANSWERS]
