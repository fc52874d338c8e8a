"""A bad log is refused with its file, line and column, or its bad rows are counted."""

import gzip
import json

import pandas as pd
import pytest

from callout_gym import CalloutError, read_log
from callout_gym.io import delimited, json_values, text
from reading.log_facts import answers

GOOD = (
    'Title\nauction,dsp,cpm,floor,segment,ts,status,ad\n1,a,1,0.5,x,1700000000,bid,"two\nlines"\n\n'
)
BAD_ROWS = {
    "2,b,abc,,,1700000001,,": "column 'cpm': 'abc' is not a number",
    "2,b,inf,,,1700000001,,": "column 'cpm': 'inf' is not a number",
    "2,b,1.2.3,,,1700000001,,": "column 'cpm': '1.2.3' is not a number",
    "2,b,-$1,,,1700000001,,": "column 'cpm': '-$1' is negative",
    "2,b,1e31,,,1700000001,,": "column 'cpm': '1e31' is above the limit",
    "2,b,1,-1,,1700000001,,": "column 'floor': '-1' is negative",
    "2,,1,,,1700000001,,": "column 'dsp': the cell is empty",
    ",b,1,,,1700000001,,": "column 'auction': the cell is empty",
    "1.23E+18,b,1,,,1700000001,,": "column 'auction': '1.23E+18' is an id that was rounded",
    "2,b,1,,,10:15,,": "column 'ts': '10:15' is not a date",
    "2,b,1,,,now,,": "column 'ts': 'now' is not a date",
    "2,b,1,,,2024-02-30,,": "column 'ts': '2024-02-30' is not a date",
    "2,b,1,,,2024-13-01,,": "column 'ts': '2024-13-01' is not a date",
    "2,b,1,,,9999-01-01,,": "column 'ts': '9999-01-01' is not a date",
    "2,b,1,,,99999999999,,": "column 'ts': '99999999999' is not a date",
    "2,b,1,,,1700000001,200,": "column 'status': '200' is a seat-non-bid code for no",
    "2,b,1,,,1700000001,maybe,": "column 'status': 'maybe' is not a known status",
    "Total,,,,,,,": "column 'dsp': the cell is empty",
    "2,b,1": "3 cells where the header has 8",
    "2,b,1,5,,,1700000001,,x": "9 cells where the header has 8",
}


@pytest.mark.parametrize("row", BAD_ROWS)
def test_a_bad_row_is_named_or_skipped_and_counted(save, row):
    path = save(f"{GOOD}{row}\n")
    with pytest.raises(CalloutError) as refusal:
        read_log(path)
    for words in (f"{path}, line 6", BAD_ROWS[row], "skip_bad_rows=True"):
        assert words in str(refusal.value)
    log = read_log(path, skip_bad_rows=True)
    assert (answers(log), log.bidder_names) == ([{"a": ("bid", 1)}], ("a",))
    assert (log.summary()["rows"], sum(log.summary()["dropped"].values())) == (2, 1)
    assert log.warnings[0].startswith("Skipped 1 of 2 rows")


def test_an_auction_that_contradicts_itself_is_refused_or_skipped_whole(save):
    path = save(f"{GOOD}2,c,3,,z,1700000001,,\n1,b,1,0.5,y,,,\n")
    words = r"line 7, column 'segment'.*conflicting segments: 'y' .* 'x' at .*line 3"
    with pytest.raises(CalloutError, match=words):
        read_log(path)
    log = read_log(path, skip_bad_rows=True)
    assert (answers(log), log.segment_names) == ([{"c": ("bid", 3)}], ("z",))
    assert sum(log.summary()["dropped"].values()) == 2


def test_an_auction_without_a_time_among_timed_ones(save):
    with pytest.raises(CalloutError, match="line 6, column 'ts': auction '2' has no time"):
        read_log(save(f"{GOOD}2,b,1,,,,,\n"))


def test_places_in_other_forms_and_later_blocks(save, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 64)
    monkeypatch.setattr(json_values, "_BLOCK", 64)
    frame = pd.DataFrame({"auction": range(50), "dsp": "a", "cpm": [1] * 49 + [-1]})
    records = frame.to_dict("records")
    good = save(frame[:9].to_csv(), "good.csv")
    for content, place in [
        (frame.to_csv().replace("\n", "\n\n", 1), "line 52"),
        ("\n".join(map(json.dumps, records)), "line 50"),
        (json.dumps(records, indent=1), "line 247"),
        (json.dumps(records), "record 50"),
        (frame.to_parquet(), "row 50"),
    ]:
        with pytest.raises(CalloutError, match=f"bad, {place}, column 'cpm': '-1' is negative"):
            read_log([good, save(content, "bad")])
    with pytest.raises(CalloutError, match="DataFrame, row 49"):
        read_log(frame)


def test_a_broken_json_line_spoils_no_other(save):
    row = '{"auction": 1, "dsp": "a", "cpm": 1}\n'
    path = save(row[:20] + "\n" + row + "[1]\n" + row[:-5])
    with pytest.raises(CalloutError, match="line 1: not valid JSON"):
        read_log(path)
    assert sum(read_log(path, skip_bad_rows=True).summary()["dropped"].values()) == 3


TABLE = pd.DataFrame({"auction": range(30_000), "dsp": "a", "cpm": 1})
BAD_FILES = {
    "is empty": [b"", "\ufeff \n", gzip.compress(b"")],
    "has no rows": ["auction,dsp,cpm\n", "[]", TABLE[:0].to_parquet()],
    "no column bid .*columns={'bid'": ["auction,dsp,money\n1,a,1\n", '{"auction": 1, "dsp": 1}'],
    "no column auction_id": ["1,a,1\n", bytes(range(1, 128))],
    "more than one column could be bid": ["auction,dsp,bid,bid\n1,a,1,2\n"],
    "truncated or damaged gzip": [gzip.compress(TABLE.to_csv().encode())[:n] for n in (5, 50, -4)],
    "truncated or damaged Parquet": [TABLE.to_parquet()[:-9], b"PAR1"],
    "is damaged, or is not UTF-8 text": [
        bytes(range(1, 256)),
        "auction,dsp,cpm\n1,a,1\n".encode("utf-16")[:-1],
    ],
    "line 1: not valid JSON": [TABLE[:3].to_json(orient="records")[:n] for n in (-1, -5)],
    "line 2: a quoted cell": ['auction,cpm,dsp\n1,1,"a\n2,1,b\n', 'auction,cpm,dsp\n1,1,"a'],
    "nested deeper": ["[" * 10**5, '{"a":' * 10**5, '{"a":' * 200 + "1" + "}" * 200],
    "truncated or damaged zip": [b"PK\x03\x04..."],
    "column 'cpm': cells of type list": [TABLE[:1].assign(cpm=[[1]]).to_parquet()],
    "Every row": ["auction,dsp,cpm\n1,a,x\n", "auction,dsp,cpm,holdout\n1,a,1,1\n1,b,1,0\n"],
}


@pytest.mark.parametrize("words", BAD_FILES)
def test_a_bad_file_is_refused_even_when_skipping_rows(save, words):
    for content in BAD_FILES[words]:
        with pytest.raises(CalloutError, match=words) as refusal:
            read_log(save(content), skip_bad_rows=True)
        assert "log.csv" in str(refusal.value)


def test_limits(save, monkeypatch):
    with pytest.raises(CalloutError, match="30,000 bidders, and the limit is 10,000"):
        read_log(TABLE.assign(dsp=TABLE.auction))
    assert read_log(save(f"auction,dsp,cpm,ad\n\n1,a,1,{'x' * 200_000},\n")).n_calls == 1
    monkeypatch.setattr(text, "MAX_LINE", 100)
    with pytest.raises(CalloutError, match="line 2: longer than the limit of 100 characters"):
        read_log(save("Title\n" + "x" * 200))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"columns": {"bidd": "x"}}, "Did you mean 'bid'"),
        ({"columns": {"bid": "cpn"}}, "no column 'cpn'.*Did you mean 'cpm'"),
        ({"columns": {"bid": ""}}, "needs bid"),
        ({"columns": ["bid=x"]}, "must be a dict"),
        ({"segment_by": ["geo"]}, "no column 'geo'"),
        ({"segment_by": 3}, "list of column names"),
        ({"rates": {"EUR": 0}}, "rate of EUR"),
        ({"rates": {"EUR": 2}}, "states no currency"),
        ({"sampling_rate": 10}, r"\(0, 1\]"),
        ({"max_segments": 10**6}, "10,000"),
        ({"decimal": ";"}, "point, comma"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(CalloutError, match=words):
        read_log(TABLE[:2], **options)


def test_bad_sources(tmp_path):
    for source, words in [
        (tmp_path / "absent.csv", "Cannot read .*absent.csv"),
        (tmp_path, "only empty and hidden files"),
        ([], "A log is a path"),
        ({"bid": [1]}, "A log is a path"),
        ([3], "Expected a path"),
    ]:
        with pytest.raises(CalloutError, match=words):
            read_log(source)
