import csv
from dataclasses import replace

import numpy as np
import pytest

from callout_gym import BidLog, CalloutError, read_log, write_log
from callout_gym.io.cells import natural_order
from callout_gym.logs import frames
from callout_gym.logs.schema import Status
from callout_gym.reading import write
from reading.log_facts import facts

NAMES = ["=1+1", "+x", "-1", "@a", "'=b", "'c", "NA", "None", "007", "7", "bidder", "株式"]
NAMES += ["a,b", "c;d", 'say "hi"', "tab\there", "two\nlines", 'e" ,f', "g|h"]
SUFFIXES = [".csv", ".tsv", ".json", ".jsonl", ".parquet", ".CSV.gz", ".jsonl.gz"]


def random_log(seed):
    rng = np.random.default_rng(seed)
    n_slots, n_bidders = rng.integers(1, 25), rng.integers(1, 7)
    shape = (n_slots, n_bidders)
    bids = rng.lognormal(0, 6, shape) * (rng.random(shape) < rng.choice([0.5, 1]))
    bids[rng.random(shape) < rng.choice([0, 0.3, 0.8])] = np.nan
    names = sorted(rng.choice(NAMES, n_bidders, replace=False).tolist(), key=natural_order)
    log = BidLog.from_arrays(bids, rng.choice([0, 0.1, 1 / 3], n_slots), bidder_names=names)
    statuses = log.statuses.copy()
    statuses[(log.bids == 0) & (rng.random(len(statuses)) < 0.3)] = Status.TIMEOUT
    statuses[(log.bids > 0) & (log.bids < log.reserves[log.row_slots()])] = Status.BELOW_FLOOR
    used, segments = np.unique(rng.integers(3, size=n_slots), return_inverse=True)
    segment_names = sorted(rng.choice(NAMES, len(used), replace=False).tolist(), key=natural_order)
    steps = rng.choice([0, 1, 10**6, 10**9], n_slots)
    return replace(
        log,
        statuses=statuses,
        segments=segments.astype(np.int32),
        segment_names=tuple(segment_names),
        timestamps=1_700_000_000 * 10**9 + steps.cumsum() if seed % 2 else None,
    )


@pytest.mark.parametrize("suffix", [*SUFFIXES, "DataFrame"])
def test_writing_a_log_and_reading_it_back_changes_nothing(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(frames, "_ROWS_AT_ONCE", 40)
    for seed in range(25):
        log, path = random_log(seed), tmp_path / f"log{suffix}"
        if suffix in SUFFIXES:
            write_log(log, path, overwrite=True)
        assert facts(read_log(path if suffix in SUFFIXES else log.to_frame())) == facts(log), seed


def test_ids_and_what_a_log_leaves_open_survive(save, tmp_path):
    log = read_log(save("auction,imp_id,dsp,cpm\n=x,top,a,1\n=x,side,b,0\n"))
    write_log(log, tmp_path / "again.csv")
    again = read_log(tmp_path / "again.csv")
    assert facts(again) == facts(log)
    assert not again.says_who_was_called
    assert (again.auction_ids.tolist(), again.ad_units.tolist()) == (["=x"] * 2, ["top", "side"])


def test_no_cell_is_a_formula(tmp_path):
    log = BidLog.from_arrays(np.ones((4, 4)), segments=NAMES[:4], bidder_names=NAMES[:4])
    write_log(log, tmp_path / "log.csv")
    cells = {cell for row in csv.reader((tmp_path / "log.csv").read_text().split()) for cell in row}
    assert "'=1+1" in cells
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)


def test_the_escape_of_a_formula_is_undone_after_a_space(save, tmp_path):
    assert read_log(save("auction, dsp, cpm\n1, '=a, 2\n")).bidder_names == ("=a",)
    write_log(
        BidLog.from_arrays([[1, 2]], bidder_names=[" '=a", " =b"]),
        tmp_path / "log.csv",
        overwrite=True,
    )
    assert read_log(tmp_path / "log.csv").bidder_names == ("'=a", "=b")


def test_a_feature_is_not_written_over_another_column(save):
    path = save("auction,dsp,cpm,segment,country\n1,a,1,x,DE\n2,a,1,x,US\n")
    assert read_log(path, features="segment").to_frame().segment.tolist() == ["x", "x"]
    with pytest.raises(CalloutError, match="'segment' would be written over"):
        read_log(path, features="segment", segment_by="country").to_frame()


def test_a_failed_write_leaves_the_old_file(save, tmp_path, monkeypatch):
    def interrupt(chunk):
        raise KeyboardInterrupt

    path = save("old")
    monkeypatch.setattr(write, "_with_text_times", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_log(random_log(0), path, overwrite=True)
    assert (path.read_text(), [each for each in tmp_path.iterdir() if each.suffix != ".lock"]) == (
        "old",
        [path],
    )


def test_what_could_not_be_read_back_is_refused(tmp_path):
    with pytest.raises(CalloutError, match=r"\.parquet, or in \.csv"):
        write_log(random_log(0), tmp_path / "log.xlsx")
    with pytest.raises(CalloutError, match="'a', 'A'"):
        write_log(BidLog.from_arrays([[1, 2]], bidder_names="aA"), tmp_path / "log.csv")


def test_a_file_is_replaced_only_when_that_is_asked_for(save):
    path = save(text := "auction_id,bidder,bid,mine\n1,a,2,kept\n")
    with pytest.raises(CalloutError, match="overwrite=True"):
        write_log(read_log(path), path)
    assert path.read_text() == text
