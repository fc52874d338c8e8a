"""Folders, samples, periods, and logs that go through the disk."""

import bz2
import gzip
import shutil
import tempfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from callout_gym import CalloutError, read_log, scan_log, write_log
from callout_gym.io import columnar, delimited
from callout_gym.logs import bid_log
from callout_gym.reading import parsing, scanning
from callout_gym.reading.sorting import partitioning, spill
from reading.log_facts import facts

FEATURES = ["domain", "matched", "score", "floor"]
DAY = 86_400
SHARED = ["n_slots", "bidder_names", "segment_names", "feature_levels", "auction", "warnings"]
SHARED += ["says_who_was_called", "records_no_bids", "sampling_rate", "source"]


@pytest.fixture
def tiny_memory(monkeypatch):
    """Make a few hundred rows take many pieces, batches, groups, pages and blocks."""

    def shrink():
        monkeypatch.setattr(columnar, "_CHUNK", 90)
        monkeypatch.setattr(delimited, "_BLOCK", 5000)
        monkeypatch.setattr(parsing, "PIECE_ROWS", 80)
        monkeypatch.setattr(partitioning, "BATCH_BYTES", 6000)
        monkeypatch.setattr(partitioning, "PIECE_BYTES", 2000)
        monkeypatch.setattr(spill, "PAGE", 4)
        monkeypatch.setattr(spill, "IN_MEMORY", 5000)
        monkeypatch.setattr(bid_log, "BLOCK_ROWS", 90)

    return shrink


def traffic(seed, n=120):
    """Rows with ties in time, reused ids, repeated calls and floors only beside bids."""
    rng = np.random.default_rng(seed)
    auctions = pd.DataFrame(
        {
            "auction_id": [f"r{number % 100}" for number in range(n)],
            "ad_unit": rng.choice(["top", "side"], n),
            "timestamp": 1_700_000_000 + rng.integers(9, size=n) + DAY * (np.arange(n) // 100),
            "segment": rng.choice(["news", "NEWS", "games", "cars"], n),
            "domain": rng.choice(["a.example", "b.example", "7", None], n),
            "floor": rng.choice([0.1, 0.5], n),
            "holdout": rng.random(n) < 0.1,
            "holdout_probability": 0.1,
        }
    )
    rows = auctions.loc[auctions.index.repeat(rng.integers(1, 7, n))].reset_index(drop=True)
    status = rng.choice(["bid", "no_bid", "timeout", "not_called"], len(rows))
    rows["status"] = np.where(rows.holdout & (status == "not_called"), "no_bid", status)
    rows["bidder"] = rng.choice(["a", "b", "B", "c", "d", "e", "f"], len(rows))
    rows["bid"] = np.where(rows.status == "bid", rng.lognormal(size=len(rows)), np.nan)
    rows["matched"], rows["score"] = rng.random(len(rows)) < 0.5, rng.random(len(rows))
    rows["call_probability"] = rng.choice([0.25, 1], len(rows))
    return rows


def save_parts(rows, folder, forms):
    for number, form in enumerate(forms):
        part = rows[len(rows) * number // len(forms) : len(rows) * (number + 1) // len(forms)]
        path = folder / f"part-{number}.{form}"
        part.to_parquet(path) if form == "parquet" else part.to_csv(path, index=False)


@pytest.mark.parametrize("seed", range(6))
def test_a_stream_is_the_log_that_fits_in_memory(tmp_path, tiny_memory, seed):
    rows, keywords = traffic(seed), {"features": FEATURES, "skip_bad_rows": True}
    keywords["merge_repeats"] = True
    if seed % 2:
        rows = rows.sample(frac=1, random_state=seed)
    if seed % 3 == 0:
        rows["floor"], keywords["features"] = rows.floor.where(rows.bid > 0), FEATURES[:-1]
    if seed == 2:  # a feature that differs within the last auctions only
        rows["matched"] &= rows.index > 0.8 * len(rows)
    if seed == 4:
        rows = rows[rows.timestamp < rows.timestamp.min() + DAY].drop(columns="timestamp")
    if seed == 5:
        rows.loc[7, "bid"], keywords["sample"] = -1, 0.8
    save_parts(rows, tmp_path, ["parquet", "parquet", "csv" if seed < 2 else "parquet"])
    log = read_log(tmp_path, **keywords)
    assert list(log.bidder_features) == ["matched", "score"]
    tiny_memory()
    stream = scan_log(tmp_path, **keywords)

    assert [getattr(stream, name) for name in SHARED] == [getattr(log, name) for name in SHARED]
    assert stream.summary() == log.summary()
    assert len(stream._store.chunks) > 2
    for source in (stream, stream, log):
        blocks = list(source.blocks())
        ends = np.cumsum([0] + [block.n_slots for block in blocks])
        assert (len(blocks) > 2, ends[-1]) == (True, log.n_slots)
        for block, start, stop in zip(blocks, ends, ends[1:], strict=False):
            assert facts(block) == facts(log.between(start, stop))
            assert block.auction_ids.tolist() == log.auction_ids[start:stop].tolist()


@pytest.mark.parametrize("suffix", [".csv.gz", ".tsv", ".json", ".jsonl", ".parquet"])
def test_random_logs_with_features_are_written_and_read_back(tmp_path, suffix):
    for seed in range(2):
        log = read_log(traffic(seed), features=FEATURES, merge_repeats=True)
        write_log(log, tmp_path / f"log{suffix}", overwrite=True)
        assert facts(read_log(tmp_path / f"log{suffix}", features=FEATURES)) == facts(log)


@pytest.mark.parametrize("settled_by", [0, 599])
def test_one_cell_settles_a_whole_long_file(save, tiny_memory, settled_by):
    rows = [f"{n};a;1,250;01/02/2024 10:00" for n in range(600)]
    rows[settled_by] = f"{settled_by};a;1,25;02/13/2024 10:00"
    tiny_memory()
    summary = scan_log(save("\n".join(["auction;dsp;cpm;time", *rows]))).summary()
    assert summary["by_bidder"][0]["mean_bid"] == 1.25
    assert summary["time"]["first"] == "2024-01-02T10:00:00Z"


def test_an_error_in_a_late_piece_names_its_place(tmp_path, tiny_memory):
    rows = traffic(0)
    rows.loc[len(rows)] = rows.iloc[0].replace(rows.segment[0], "other")
    save_parts(rows, tmp_path, ["parquet"] * 2)
    tiny_memory()
    with pytest.raises(CalloutError, match="conflicting segments") as refusal:
        scan_log(tmp_path)
    assert f"part-1.parquet, row {len(rows) - len(rows) // 2}" in str(refusal.value)


def test_a_folder_as_spark_leaves_it(tmp_path):
    rows = traffic(1).drop_duplicates(["auction_id", "ad_unit", "bidder"]).query("bidder != 'B'")
    rows = rows.assign(country=lambda rows: rows.ad_unit.map({"top": "D E", "side": None}))
    rows.to_parquet(tmp_path / "log", partition_cols=["country"])
    for name, content in {"_SUCCESS": b"", ".a.crc": b"x", "e.csv.gz": gzip.compress(b"")}.items():
        (tmp_path / "log" / name).write_bytes(content)
    expected = facts(read_log(rows, segment_by="country", features="country"))
    assert expected["segment_names"] == ("(none)", "D E")
    (tmp_path / "log/f.bz2").write_bytes(bz2.compress(b""))
    pd.DataFrame().to_parquet(tmp_path / "log/g.parquet")
    archive = shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "log/country=D%20E")
    assert read_log(archive, segment_by="country").segment_names == ("D E",)
    expanded = list((tmp_path / "log").glob("*"))
    expanded.remove(tmp_path / "log" / ".a.crc")
    for source in (tmp_path / "log", tmp_path / "log/*/*.parquet", tmp_path / "log/**", expanded):
        assert facts(read_log(source, segment_by="country", features="country")) == expected
    with pytest.raises(CalloutError, match="No file matches"):
        read_log(tmp_path / "*.tsv")
    (tmp_path / "log/notes.txt").write_text("Ask me")
    with pytest.raises(CalloutError, match=r"notes\.txt has no column.*with a pattern"):
        read_log(tmp_path / "log")


def test_a_folders_date_yields_to_a_files_times_and_keeps_a_files_order(tmp_path):
    for day in ("02", "01"):
        (tmp_path / f"date=2024-03-{day}/bidder=a").mkdir(parents=True)
        text = f"auction,cpm,at\nz,1,2024-04-{day}T10:00\ny,1,2024-04-{day}T09:00\n"
        (tmp_path / f"date=2024-03-{day}/bidder=a/0.csv").write_text(text)
    assert read_log(tmp_path).auction_ids.tolist() == list("zyzy")
    assert read_log(tmp_path, columns={"timestamp": "at"}).auction_ids.tolist() == list("yzyz")


def test_a_sample_keeps_whole_auctions_by_their_id():
    rows = pd.DataFrame({"auction": np.arange(20_000) // 2, "dsp": list("ab") * 10_000, "cpm": 1})
    tenth, half = (read_log(rows, sample=p, sampling_rate=0.5) for p in (0.1, 0.5))
    assert tenth.is_complete
    assert (tenth.n_slots, half.n_slots) == pytest.approx((1000, 5000), abs=130)
    assert set(tenth.auction_ids) < set(half.auction_ids)
    assert set(read_log(rows[::-1].astype(str), sample=0.1).auction_ids) == set(tenth.auction_ids)
    assert tenth.sampling_rate == 0.05
    assert tenth.summary()["dropped"] == {"outside the sample": 20_000 - tenth.n_calls}


def test_a_period_keeps_the_auctions_that_begin_in_it(save):
    times = ["01T23:59:59", "02T00:00:01", "02T00:00:00", "02T23:59:59", "03T00:00:01", "03T00:00"]
    rows = [f"{a},{n},1,2024-03-{t}Z" for n, (a, t) in enumerate(zip("wwxyyz", times, strict=True))]
    path = save("\n".join(["auction,dsp,cpm,ts", *rows]))
    log = read_log(path, since="2024-03-02", until=pd.Timestamp("2024-03-03T01:00+01:00"))
    assert (log.auction_ids.tolist(), log.bidder_names) == (["x", "y"], ("2", "3", "4"))
    assert facts(read_log(log.source.pop("path"), **log.source)) == facts(log)
    for keywords, words in [
        ({"since": "2025-01-01"}, "No auction .* lies in the period"),
        ({"since": "soon"}, "since must be a time"),
        ({"since": "2024-03-02", "until": "2024-03-01"}, "earlier than until"),
        ({"since": "2024-03-02", "columns": {"timestamp": ""}}, "has no times"),
        ({"sample": 1e-9}, "leaves no auction"),
        ({"sampel": 1}, "Did you mean 'sample'"),
    ]:
        with pytest.raises(CalloutError, match=words):
            scan_log(path, **keywords)


def test_progress_and_a_missing_temporary_folder(tmp_path, tiny_memory, monkeypatch, capsys):
    save_parts(traffic(0), tmp_path, ["parquet"])
    tiny_memory()
    monkeypatch.setattr(scanning, "_LONG_READ", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(CalloutError, match="TMPDIR"):
        scan_log(tmp_path, progress=True)
    assert capsys.readouterr().err.startswith("Reading rows")


def test_a_parquet_file_that_expands_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(columnar, "_FEW_ROWS", 1000)
    pd.DataFrame({"auction": [1] * 200_000, "dsp": 1, "cpm": 1}).to_parquet(tmp_path / "a")
    with pytest.raises(CalloutError, match="limit is 20 rows for each byte"):
        scan_log(tmp_path / "a")


def test_the_hash_that_chooses_a_sample_is_as_described():
    def mixed(key):
        key = (key + 0x9E3779B97F4A7C15) % 2**64
        key = (key ^ key >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        key = (key ^ key >> 27) * 0x94D049BB133111EB % 2**64
        return key ^ key >> 31

    texts = ["7", "12345678", "an id of Müller's"]
    found = partitioning.hashes(pa.array(["x", *texts], pa.large_string())[1:])
    for data, key in zip(map(str.encode, texts), found.tolist(), strict=True):
        expected = len(data)
        for at in range(0, len(data), 8):
            expected = mixed(expected ^ int.from_bytes(data[at : at + 8], "little"))
        assert key == expected
