"""Compressed files, archives and workbooks read as the plain file, and bombs are refused."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import openpyxl
import pyarrow as pa
import pytest

from callout_gym import CalloutError, read_log
from callout_gym.io import archives, json_rows
from reading.formats.raw_logs import lines, parquet
from reading.log_facts import answers, facts
from reading.test_log_forms import CLEAN, EXPECTED, FRAME, HEADER, LINES, RECORDS


def zipped(members, method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


COMPRESSORS = {
    "gzip": gzip.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
}
PACKERS = COMPRESSORS | {
    "zip": lambda data: zipped({"export/log": data}),
    "gzip in zip": lambda data: zipped({"log.gz": gzip.compress(data)}, zipfile.ZIP_STORED),
}


@pytest.mark.parametrize("packing", PACKERS)
def test_a_packed_file_reads_as_the_plain_one(save, packing):
    for content in (CLEAN.encode("utf-16"), lines(*RECORDS).encode(), FRAME.to_parquet()):
        log = read_log(save(PACKERS[packing](content), "export"))
        assert facts(log) == EXPECTED
        assert log.summary()["files"][0]["form"].endswith(packing)


@pytest.mark.parametrize("compression", COMPRESSORS)
def test_joined_streams_are_all_read_and_damage_to_any_is_reported(save, compression):
    halves = (HEADER + "".join(LINES[:3]), "".join(LINES[3:]))
    first, second = (COMPRESSORS[compression](half.encode()) for half in halves)
    assert facts(read_log(save(first + second))) == EXPECTED
    for damaged in (first[:-9], first + second[:-9], first + b"?" + second[1:]):
        with pytest.raises(CalloutError, match=f"truncated or damaged {compression}"):
            read_log(save(damaged), skip_bad_rows=True)


def test_the_files_of_a_zip_make_one_log(save):
    members = {
        "log/part-1.json": lines(*RECORDS[3:]),
        "log/part-0.csv": FRAME[:3].iloc[:, ::-1].to_csv(),
        "log/_SUCCESS": "",
        "__MACOSX/log/._part-0.csv": b"\0\5\x16\7",
        "README.txt": "The bids of March.\n",
    }
    log = read_log(save(zipped(members)))
    assert facts(log) == EXPECTED
    assert any("passed over: README.txt" in warning for warning in log.warnings)
    members["log/part-1.json"] = lines(RECORDS[3], RECORDS[4] | {"bid": "x"})
    with pytest.raises(CalloutError, match=r"log/part-1.json, line 2, column 'bid': 'x'"):
        read_log(save(zipped(members)))
    members["log/part-1.json"] = "auction_id,bidder,money\n1,a,2\n"
    with pytest.raises(CalloutError, match=r"log/part-1.json in .* has no column bid"):
        read_log(save(zipped(members)))


def test_a_workbook_with_typed_cells_a_title_and_other_sheets(save):
    rows = [list(row.values()) for row in RECORDS]
    for row in rows:
        row[1] = datetime.datetime.fromisoformat(row[1]).replace(tzinfo=None)
        row[4], row[5] = float(row[4]) if row[4] else None, float(row[5])
    header = list(RECORDS[0])
    content = workbook(
        Notes=[["Bids of March"]],
        First=[[], [None, "Export"], *([None, *row] for row in [header, *rows[:3]])],
        Empty=[],
        Second=[header, *rows[3:]],
    )
    assert facts(read_log(save(content, "export"))) == EXPECTED


def test_a_workbook_names_the_sheet_and_row_of_a_bad_cell(save):
    rows = [[], ["auction", "dsp", "cpm"], [1, "two\nlines", 1.234], [2**62, "a", 1]]
    path = save(workbook(Bids=rows))
    with pytest.raises(CalloutError, match=r"sheet 'Bids', row 4, column 'auction'.*rounded"):
        read_log(path)
    assert answers(read_log(path, skip_bad_rows=True)) == [{"two lines": ("bid", 1.234)}]


def test_a_workbook_that_would_exhaust_memory_is_refused(save):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(file)
    with pytest.raises(CalloutError, match="limit for a workbook is 50,000,000 cells"):
        read_log(save(file.getvalue()))


@pytest.mark.parametrize("packing", PACKERS)
def test_a_bomb_is_refused_before_it_is_parsed(save, monkeypatch, packing):
    monkeypatch.setattr(archives, "FREELY_UNPACKED", 2**20)
    path = save(PACKERS[packing](b"auction,dsp,cpm\nnot a row\n" + b"\n" * 2**21))
    with pytest.raises(CalloutError, match="more than 200 times its size"):
        read_log(path)


@pytest.mark.parametrize(("record", "packing"), [("{}\n", "gzip"), ("{},", "zip"), ("a\r", "zstd")])
def test_a_small_bomb_of_many_records_is_refused(save, record, packing):
    with pytest.raises(CalloutError, match=r"200 times its size.*1,000,000 records"):
        read_log(save(PACKERS[packing](record.encode() * 2**20)))


def test_records_without_any_of_our_columns_are_not_read_to_the_end(save, monkeypatch):
    monkeypatch.setattr(json_rows, "MAX_FOREIGN_ROWS", 3)
    with pytest.raises(CalloutError, match=r"has no column auction_id.*limit is 3 rows"):
        read_log(save('{"a": 1}\n' * 3 + "not JSON\n"))


def test_the_members_of_a_zip_share_what_may_be_freely_unpacked(save, monkeypatch):
    monkeypatch.setattr(archives, "FREELY_UNPACKED", 2**20)
    member = bz2.compress(b"auction,dsp,cpm\n1,a,1" + b"\n" * 2**19)
    assert read_log(save(zipped({"0": member}))).n_calls == 1
    with pytest.raises(CalloutError, match="more than 200 times its size"):
        read_log(save(zipped(dict.fromkeys("0123", member))))


@pytest.mark.parametrize("limit", ["FREELY_UNPACKED", "FREE_RECORDS"])
def test_parquet_lists_cannot_expand_without_limit(save, monkeypatch, limit):
    monkeypatch.setattr(archives, limit, 2**16)
    bids = pa.StructArray.from_arrays([pa.repeat("a", 10**6), pa.repeat(1, 10**6)], ["dsp", "cpm"])
    table = pa.table({"auction": [1], "bids": pa.ListArray.from_arrays([0, 10**6], bids)})
    with pytest.raises(CalloutError, match="more than 200 times its size"):
        read_log(save(parquet(table.to_struct_array().chunk(0))))


def test_the_limit_on_unpacked_size(save, monkeypatch):
    monkeypatch.setattr(archives, "MAX_UNPACKED", 100)
    for pack in PACKERS.values():
        with pytest.raises(CalloutError, match="GiB for one packed file"):
            read_log(save(pack(CLEAN.encode())))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (gzip.compress(gzip.compress(b"a")), "compressed twice"),
        (zipped({"a.zip": zipped({"a": CLEAN})}), "packed again"),
        (zipped({"a": CLEAN}, zipfile.ZIP_BZIP2), "another method than Deflate"),
        (zipped({}), "is empty"),
        (gzip.compress(b"log.csv".ljust(257, b"\0") + b"ustar\0"), "a tar archive"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged or password-protected Excel workbook"),
        ("title\n" * 101 + CLEAN, "limit of 100 lines above it"),
        ("\n" * 101 + CLEAN, "limit is 100 lines above it"),
        ("x," * 10_000 + CLEAN, "line 1: 10,007 columns, and the limit is 10,000"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_form_or_the_limit(save, content, words):
    with pytest.raises(CalloutError, match=words):
        read_log(save(content))
