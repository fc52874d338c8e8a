"""However a table is saved, it reads as the clean file does."""

import csv
import gzip
import io
import json
import re
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from callout_gym import CalloutError, read_log
from callout_gym.io import delimited, json_rows, json_values
from reading.log_facts import answers, facts

CLEAN = """\
auction_id,timestamp,segment,bidder,bid,reserve,status
007,2024-03-05T10:00:00Z,news,alpha,1.5,0.1,bid
007,2024-03-05T10:00:00Z,news,Müller,1234.25,0.1,bid
007,2024-03-05T10:00:00Z,news,NA,,0.1,no_bid
7,2024-03-05T10:00:07Z,sport,alpha,0.75,0.5,bid
7,2024-03-05T10:00:07Z,sport,NA,0.25,0.5,below_floor
x,2024-03-15T18:30:00Z,news,Müller,2,0.1,bid
x,2024-03-15T18:30:00Z,news,NA,,0.1,timeout
"""
EXPECTED = {
    "answers": [
        {"alpha": ("bid", 1.5), "Müller": ("bid", 1234.25), "NA": ("no_bid", 0)},
        {"alpha": ("bid", 0.75), "NA": ("below_floor", 0.25)},
        {"Müller": ("bid", 2), "NA": ("timeout", 0)},
    ],
    "bidders": ("alpha", "Müller", "NA"),
    "reserves": [0.1, 0.5, 0.1],
    "segments": ["news", "sport", "news"],
    "segment_names": ("news", "sport"),
    "timestamps": [seconds * 10**9 for seconds in (1709632800, 1709632807, 1710527400)],
    "says_who_was_called": True,
}
HEADER, *LINES = CLEAN.splitlines(keepends=True)
RECORDS = list(csv.DictReader(io.StringIO(CLEAN)))
FRAME = pd.DataFrame(RECORDS)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def quoted(text):
    return "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines())


def nested_by_auction():
    auctions = {}
    for row in RECORDS:
        shared = {key: row[key] for key in ("auction_id", "timestamp", "segment", "reserve")}
        auction = auctions.setdefault(row["auction_id"], shared | {"bids": []})
        auction["bids"].append({key: row[key] for key in ("bidder", "bid", "status")})
    return "\n".join(map(json.dumps, auctions.values()))


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234,25", "1.234,25"),
    "thousands spaces": EUROPEAN.replace("1234,25", "1\u00a0234,25 €"),
    "thousands commas": CLEAN.replace("1234.25", '"$1,234.25"').replace(",1.5,", ",$1.50,"),
    "exponent": CLEAN.replace("1234.25", "1.23425E+03"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16")),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    "decomposed accents": CLEAN.replace("Müller", unicodedata.normalize("NFD", "Müller"), 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "title rows": '[Draft] Bids, "March\n\nExported by;me\nprice,in USD\n' + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "empty rows": HEADER + "\n,,,,,,\n   \n".join(LINES) + "\n\n",
    "joined files": HEADER + "".join(LINES[:3]) + HEADER + "".join(LINES[3:]),
    "quoted": quoted(CLEAN),
    "spaces": CLEAN.replace(",", " , "),
    "spaces around quotes": quoted(CLEAN).replace(",", " , "),
    "trailing comma": CLEAN.replace("\n", ",\n"),
    "trailing comma in rows": HEADER + "".join(LINES).replace("\n", ",\n"),
    "cell over two lines": HEADER.replace("\n", ",ad\n")
    + "".join(LINES).replace("\n", ',"<a href=""x"">\n,</a>"\n'),
    "unsorted": HEADER + "".join(LINES[i] for i in (6, 3, 0, 5, 1, 4, 2)),
    "aliases": "auctionId,ts,Segment,bidderCode,CPM (USD),bidfloor,STATUS\n" + "".join(LINES),
    "status words": CLEAN.replace("no_bid", "No Bid").replace("timeout", "TIMED-OUT"),
    "status codes": CLEAN.replace("no_bid", "0").replace("timeout", "101.0"),
    "null for empty": CLEAN.replace(",,", ",NULL,"),
    "json lines": "\n".join(map(json.dumps, RECORDS)) + "\n\n",
    "json without empty keys": json.dumps([{k: v for k, v in r.items() if v} for r in RECORDS]),
    "json indented": json.dumps(RECORDS, indent=2).encode("utf-16"),
    "json objects in turn": "".join(json.dumps(row, indent=1) for row in RECORDS),
    "json wrapped": json.dumps({"count": 7, "data": RECORDS}),
    "json by auction": nested_by_auction(),
    "json lists": json.dumps(FRAME.to_dict("list")),
    **{f"json {way}": FRAME.to_json(orient=way) for way in ("columns", "split", "table")},
    "parquet": FRAME.to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_log_without_a_flag_or_a_suffix(save, form):
    assert facts(read_log(save(FORMS[form], "export"))) == EXPECTED


@pytest.mark.parametrize("form", ["cell over two lines", "empty rows", "crlf", "json indented"])
@pytest.mark.parametrize("size", [1, 70])
def test_block_boundaries_change_nothing(save, monkeypatch, form, size):
    monkeypatch.setattr(delimited, "_BLOCK", size)
    monkeypatch.setattr(json_values, "_BLOCK", size)
    monkeypatch.setattr(json_rows, "_CHUNK", 2)
    assert facts(read_log(save(FORMS[form]))) == EXPECTED


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: t.strftime("%Y-%m-%d %H:%M:%S"),
        lambda t: t.strftime("%Y-%m-%d %H:%M:%S UTC"),
        lambda t: t.tz_convert("Asia/Kolkata").isoformat(),
        lambda t: t.tz_convert("America/New_York").strftime("%Y-%m-%dT%H:%M:%S%z"),
        lambda t: t.strftime("%Y/%m/%d %H:%M:%S"),
        lambda t: t.strftime("%d/%m/%Y %H:%M:%S"),
        lambda t: t.strftime("%d.%m.%y %H:%M:%S"),
        lambda t: t.strftime("%m/%d/%Y %I:%M:%S %p"),
        lambda t: t.strftime("%d %b %Y %H:%M:%S"),
        lambda t: t.tz_convert("Etc/GMT-1").strftime("%a %b %d %Y %H:%M:%S GMT+0100 (CET)"),
        lambda t: t.strftime("%Y%m%d%H%M%S"),
        lambda t: f"{t.value / 1e9:.3f}",
        lambda t: f"{t.value / 1e6:.10e}",
        *(lambda t, unit=unit: str(t.value // unit) for unit in (1, 10**3, 10**6, 10**9)),
    ],
)
def test_times(save, spell):
    text = re.sub(r"2024[^,]+", lambda found: spell(pd.Timestamp(found[0])), CLEAN)
    assert facts(read_log(save(text))) == EXPECTED


def test_typed_columns(tmp_path):
    frame = FRAME.assign(
        timestamp=pd.to_datetime(FRAME.timestamp).dt.tz_convert("Asia/Tokyo"),
        bidder=FRAME.bidder.astype("category"),
        bid=pd.to_numeric(FRAME.bid).astype("Float64"),
        reserve=FRAME.reserve.astype(np.float32),
    )
    frame.to_parquet(tmp_path / "log.parquet")
    assert facts(read_log(tmp_path / "log.parquet")) == EXPECTED
    assert facts(read_log(frame.set_index("auction_id"))) == EXPECTED
    mixed = pd.Series([1.5, "1234.25", None, 0.75, "$0.25", 2, np.nan], dtype=object)
    assert facts(read_log(frame.assign(bid=mixed))) == EXPECTED


def test_an_auction_may_span_files_of_different_forms(save):
    first = save(HEADER + "".join(LINES[:4]), "a.csv")
    second = save(json.dumps(RECORDS[4:6]), "b.json")
    assert facts(read_log([first, second, FRAME[6:], save(HEADER, "none.csv")])) == EXPECTED


def test_nested_fields_have_dotted_names(save, tmp_path):
    rows = [
        {"auction_id": n, "bidder": "a", "bid": 1, "device": {"geo": {"country": country}}}
        for n, country in enumerate(["US", "DE"])
    ]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "log.parquet")
    for path in (save(json.dumps(rows)), tmp_path / "log.parquet"):
        assert facts(read_log(path, segment_by="device.geo.country"))["segments"] == ["US", "DE"]


def test_long_ids_keep_every_digit(save):
    ids = [2**62, 2**62 + 1]
    frame = pd.DataFrame({"auction_id": ids, "bidder": "a", "bid": 1})
    for content in (frame.to_csv(), frame.to_json(orient="records"), frame.to_parquet()):
        assert read_log(save(content)).auction_ids.tolist() == list(map(str, ids))
    with pytest.raises(CalloutError, match="rounded as a number"):
        read_log(frame.astype({"auction_id": float}))


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "utf-16-le", "utf-16-be", "shift_jis"])
def test_another_encoding_must_be_named_however_late_it_shows(save, encoding):
    name = {"cp1251": "Яндекс", "shift_jis": "広告"}.get(encoding, "Café €")
    rows = "".join(f"{n},a,1\n" for n in range(20_000))
    path = save(f"auction,dsp,cpm\n{rows}0,{name},2\n".encode(encoding))
    with pytest.raises(CalloutError, match=r"not UTF-8 text.*encoding="):
        read_log(path)
    assert read_log(path, encoding=encoding).bidder_names == ("a", name)


def test_a_comma_that_could_be_either_is_settled_by_the_user_or_by_another_cell(save):
    text = "auction;dsp;cpm\n1;a;2\n1;b;1,234\n"
    with pytest.raises(CalloutError, match=r"line 3, column 'cpm'.*'1,234'.*decimal='comma'"):
        read_log(save(text))
    assert answers(read_log(save(text), decimal="comma"))[0]["b"] == ("bid", 1.234)
    assert answers(read_log(save(text), decimal="point"))[0]["b"] == ("bid", 1234)
    assert answers(read_log(save(text + "1;c;0,125\n")))[0]["b"] == ("bid", 1.234)
    assert answers(read_log(save(text + "1;c;0.5\n")))[0]["b"] == ("bid", 1234)


def test_a_date_that_could_be_either_is_settled_by_the_user(save):
    path = save("auction,date,dsp,cpm\nA,01/02/2024,a,1\nB,02/01/2024,a,1\n")
    with pytest.raises(CalloutError, match=r"line 2, column 'date'.*date_order="):
        read_log(path)
    assert read_log(path, date_order="dmy").auction_ids.tolist() == ["B", "A"]
    assert read_log(path, date_order="mdy").auction_ids.tolist() == ["A", "B"]


def test_quotes_and_wildcards_in_names_are_only_text(save):
    path = save('auction_id,bidder,"x""); drop table t; --"\n1,a,2\n', "it's [a] *.csv")
    assert read_log(path, columns={"bid": 'x"); drop table t; --'}).bids.tolist() == [2]
