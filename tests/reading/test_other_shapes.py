"""Arrow streams, messages in queues, other quoting, and one refusal that lists every cause."""

import json
import shlex

import duckdb
import pandas as pd
import pyarrow as pa
import pytest

from callout_agents.cli import main
from callout_gym import CalloutError, read_log, scan_log
from reading.formats import raw_logs
from reading.formats.raw_logs import HERE, lines
from reading.log_facts import facts, revenues

ROWS = pd.DataFrame({"auction_id": [1, 1, 2], "bidder": list("aba"), "bid": [2.0, 1.5, None]})


def test_a_stream_that_can_be_read_once_is_a_log():
    table = pa.table(pd.concat([ROWS.assign(slot="x"), ROWS.assign(slot="y", bid=3)]))
    for read in (read_log, scan_log):
        assert read(table.to_reader(1)).n_slots == 4  # which takes a second look
    assert facts(read_log([pa.table(ROWS[:1]), ROWS[1:]])) == facts(read_log(ROWS))


def test_a_relation_with_decimals_enums_and_lists(save):
    query = """SELECT 7 AS auction_id, 'a'::ENUM('a') AS bidder, 1.25 AS bid,
        TIMESTAMPTZ '2024-03-05 10:00:00+01' AS ts"""
    log = read_log(duckdb.sql(query))
    assert (log.bids.tolist(), log.timestamps.tolist()) == ([1.25], [1709629200 * 10**9])
    path = save(lines(*raw_logs.nested(raw_logs.random_auctions(0))))
    assert facts(read_log(duckdb.read_json(str(path)))) == facts(read_log(path))


def test_a_query_that_fails_half_way_is_an_error():
    def batches():
        yield pa.record_batch(ROWS)
        raise OSError("the connection was lost")

    with pytest.raises(CalloutError, match=r"could not be read to its end.*connection"):
        read_log(pa.RecordBatchReader.from_batches(pa.record_batch(ROWS).schema, batches()))


def test_arrays_as_text_are_refused_with_the_way_to_unnest_them(save):
    postgres = save('auction_id,bidder,bid\n1,"{a,b}","{2.0,NULL}"\n')
    for path in (HERE / "cases/clickhouse_arrays.csv", postgres):
        with pytest.raises(CalloutError, match=r"is an array.*Other shapes") as refusal:
            read_log(path)
        assert "skip_bad_rows" not in str(refusal.value)


def test_a_queues_message_may_be_an_object_or_a_raw_record(save):
    rows = json.loads(ROWS.to_json(orient="records"))
    wrapped = ({"offset": at, "ts": 5, "_source": row | {"time": 9}} for at, row in enumerate(rows))
    assert facts(read_log(save(lines(*wrapped)))) == facts(read_log(ROWS.assign(time=9)))
    auctions = raw_logs.random_auctions(1)
    for records in (
        list(raw_logs.openrtb_calls(auctions)),
        list(raw_logs.prebid_payloads(auctions)),
    ):
        queued = save(lines(*({"topic": "t", "value": json.dumps(r)} for r in records)), "queue")
        assert facts(read_log(queued)) == facts(read_log(save(lines(*records))))


def test_quotes_after_a_backslash_and_backslashes_before_a_quote(save):
    escaped = 'auction;dsp;cpm;ad\n1;"a \\"x\\"";2;"<a b=\\"c;d\\">"\n1;"b\\\\";\\N;\n'
    assert read_log(save(escaped)).bidder_names == ('a "x"', "b\\")
    assert read_log(save('auction,dsp,cpm\n1,"c:\\",2\n')).bidder_names == ("c:\\",)


@pytest.mark.parametrize(("date", "day"), [("24-03-05", "2024-03-05"), ("26/12/30", "2026-12-30")])
def test_a_date_that_may_start_with_the_year_is_a_question(date, day):
    rows = ROWS.assign(date=date)
    with pytest.raises(CalloutError, match="date_order='ymd'"):
        read_log(rows)
    assert read_log(rows, date_order="ymd").timestamps[0] == pd.Timestamp(day).value


def test_one_refusal_gives_a_command_that_works(save, capsys):
    rows = [
        f"r{n // 4};{n // 2 % 2};{'Müller' if n % 2 else 'b'};{1 + n % 7},250;Sold;01/02/2024;0"
        for n in range(40)
    ]
    header = "ad_request_id;round;partner;net_price;status;date;min_cpm"
    path = save("\n".join([header, *rows]).encode("cp1252"), "my bids.csv")
    assert main(["inspect", str(path), "--columns", "auction_id=ad_request_id"]) == 2
    message = capsys.readouterr().err
    assert "8 things are in the way" in message
    command = shlex.split(message.splitlines()[-1])
    assert main([*command[1:], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["auctions"] == 20
    with pytest.raises(CalloutError, match=r"Together: encoding='cp1252', columns=\{"):
        read_log(path)
    assert main(["fit", "--log", str(path), "--keep", "0.9"]) == 2
    assert capsys.readouterr().err.rstrip().endswith("--auction first_price")


def test_the_revenue_of_joined_tables_is_that_of_their_rows():
    calls = pa.table(ROWS[["auction_id", "bidder"]])
    bids = pa.table(ROWS.dropna())
    joined = duckdb.from_arrow(calls).join(duckdb.from_arrow(bids), "auction_id, bidder", "left")
    assert revenues(read_log(joined)) == (2, 1.5)


def test_a_queues_dump_may_hold_batches_and_empty_messages_and_be_a_table(save):
    rows = json.loads(ROWS.to_json(orient="records"))
    single = [{"offset": at, "payload": json.dumps(row)} for at, row in enumerate(rows)]
    batched = [{"offset": 0, "payload": None}, {"offset": 1, "payload": json.dumps(rows)}]
    expected = facts(read_log(ROWS))
    assert facts(read_log(save(lines(*batched)))) == expected
    assert facts(read_log(pa.Table.from_pylist(single))) == expected
    assert facts(read_log(save(pd.DataFrame(single).to_csv(index=False)))) == expected


def test_a_relation_may_have_a_union_and_its_own_error_is_ours():
    query = "SELECT 1 AS auction_id, 'a' AS bidder, 2.0 AS bid, union_value(a := 1) AS other"
    assert read_log(duckdb.sql(query)).bids.tolist() == [2]
    with pytest.raises(CalloutError, match="Check the query"):
        read_log(duckdb.sql("SELECT text::INT AS bid FROM (VALUES ('x')) t(text)"))


def test_a_short_date_before_a_t_is_as_ambiguous_as_any():
    rows = ROWS.assign(date="24-03-05T10:00:00Z")
    with pytest.raises(CalloutError, match="date_order"):
        read_log(rows)
    assert read_log(rows, date_order="ymd").timestamps[0] == pd.Timestamp("2024-03-05 10:00").value
