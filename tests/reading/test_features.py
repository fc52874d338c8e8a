"""Features, call probabilities and holdouts."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from callout_gym import CalloutError, read_log, write_log
from callout_gym.logs.arrays import take_slots
from callout_gym.logs.feature_values import feature_value
from callout_gym.reading.features import feature_column
from reading.log_facts import facts

LOG = """\
auction,ts,dsp,cpm,floor,status,segment,country,matched,age,propensity,holdout,auction_type
A,2024-03-01T10:00:00Z,a,2,0.5,bid,news, DE,true,31.5,0.9,false,1
A,2024-03-01T10:00:00Z,b,,0.5,no_bid,news,DE,1,31.5,0.5,false,1
A,2024-03-01T10:00:00Z,c,,0.5,not_called,news,,0,31.5,0,false,1
B,2024-03-03T23:30:00Z,a,,0.1,no_bid,games,AT,0.0,NULL,0,TRUE,1
B,2024-03-03T23:30:00Z,b,1,0.1,bid,games,AT,,,,,1
C,2024-03-04T00:00:00Z,c,,0,no_bid,news,,1,7,25%,,1
"""
FEATURES = ["country", "matched", "age", "hour", "weekday", "floor", "segment"]


def test_a_worked_example(save):
    log = read_log(save(LOG), features=FEATURES)
    assert log.feature_levels == {"country": ("AT", "DE"), "segment": ("games", "news")}
    assert facts(log)["features"] == {
        "country": ["DE", "AT", None],
        "age": [31.5, None, 7],
        "hour": [10, 23, 0],
        "weekday": [4, 6, 0],
        "floor": [0.5, 0.1, 0],
        "segment": ["news", "games", "news"],
    }
    assert facts(log)["bidder_features"] == {"matched": [1, 1, 0, 0, None, 1]}
    assert facts(log)["call_probabilities"] == [0.9, 0.5, 0, 0, None, 0.25]
    assert (log.holdout.tolist(), log.auction) == ([False, True, False], "first_price")
    summary = log.summary()
    assert (summary["calls"], summary["not_called"], summary["holdout_auctions"]) == (5, 1, 1)
    assert summary["features"][-1] == {"feature": "matched", "of": "bidder", "levels": None}


@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".parquet", None])
def test_they_survive_writing(save, tmp_path, suffix):
    log = read_log(save(LOG.replace("AT", "=1;2")), features=FEATURES)
    path = tmp_path / f"again{suffix}"
    if suffix:
        write_log(log, path)
    assert facts(read_log(path if suffix else log.to_frame(), features=FEATURES)) == facts(log)


def test_parts_of_a_log_keep_them(save):
    log = read_log(save(LOG), features=FEATURES)
    later = facts(log.between(1, 3))
    assert (later["features"]["country"], later["holdout"]) == (["AT", None], [True, False])
    assert later["bidder_features"] == {"matched": [0, None, 1]}
    assert facts(take_slots(log, np.array([1, 2]))) == later
    assert facts(log.keeping(log.bids > 0))["call_probabilities"] == [0.9, None]


RAW = [1, 1.0, True, "1", " 1.0", "TRUE", np.int8(1), False, "007", np.float32(0.1), "0.1", 1e20]
RAW += [" DE", "DE\u00a0", "de", "NA", 2**63 + 1, "", "NULL", "\\N", None, np.nan, np.inf, pd.NA]
LEVELS = ["1"] * 7 + ["0", "7", "0.1", "0.1", "100000000000000000000", "DE", "DE", "de", "NA"]
LEVELS += [str(2**63 + 1)] + [None] * 7


def test_serving_reads_a_value_as_reading_did():
    column = pd.Series(RAW, dtype=object)
    frame = pd.DataFrame({"auction": range(len(RAW)), "dsp": "a", "cpm": 1, "x": column})
    assert facts(read_log(frame, features="x"))["features"]["x"] == LEVELS
    assert [feature_value(value, True) for value in RAW] == LEVELS
    assert feature_column(column, True).tolist() == LEVELS


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([1, 2**60, -3]),
        pd.Series([0.1, np.nan, 2], dtype="float32"),
        pd.Series([1e-7, np.inf, 1e300]),
        pd.Series([True, None, False], dtype="boolean"),
        pd.Series(["a ", None, "2"], dtype="category"),
        pd.Series([], dtype=float),
        pa.chunked_array([[" 1"], [None, "x"]]),
        pa.array([None, None]),
    ],
)
@pytest.mark.parametrize("category", [True, False])
def test_a_column_reads_as_its_values_do(column, category):
    values = list(column.array) if isinstance(column, pd.Series) else column.to_pylist()
    expected = [feature_value(value, category) for value in values]
    np.testing.assert_equal(feature_column(column, category).tolist(), expected)


def test_serving_needs_no_table_library():
    code = (
        "import sys, callout_gym.logs.feature_values; print({'pandas', 'pyarrow'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("name", "cells", "values"),
    [
        ("x", ["1,5", "NA", "2"], [1.5, None, 2]),
        ("x", ["NA", "EU", "2"], ["NA", "EU", "2"]),
        ("device_type", ["2", "4", "2.0"], ["2", "4", "2"]),
        ("has_id", ["0", "1", "1"], [0, 1, 1]),
    ],
)
def test_a_number_or_a_category(save, name, cells, values):
    rows = "".join(f"{n};a;0,5;{cell}\n" for n, cell in enumerate(cells))
    log = read_log(save(f"auction;dsp;cpm;{name}\n{rows}"), features=name)
    assert facts(log)["features"][name] == values


def traffic():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"auction": np.arange(600) // 3, "dsp": list("abc") * 200})
    frame["cpm"] = rng.random(600).round(2) * (rng.random(600) < 0.3)
    return frame, frame.cpm > 0, frame.groupby("auction").cpm.transform("max")


def test_a_column_that_gives_the_outcome_away_is_refused():
    frame, bid, highest = traffic()
    leaks = {
        "x": (np.where(bid, "300x250", None), "filled only where somebody bid"),
        "deal": (np.where(bid & (frame.cpm > 0.8), "d1", ""), "filled only where somebody bid"),
        "top": (highest.where(highest > 0), "filled only where somebody bid"),
        "width": (np.where(bid, 300 + frame.index % 2, 0), "placeholder"),
        "paid": (highest, "placeholder"),
        "rate": (np.where(bid, 1, 20), "tells exactly who bid"),
        "Latency (ms)": (frame.index, "only after the call"),
        "cpm": (frame.cpm, "only after the call"),
        "propensity": (0.5, "throttle"),
    }
    for name, (values, reason) in leaks.items():
        with pytest.raises(CalloutError, match=f"cannot be a feature: .*{reason}"):
            read_log(frame.assign(**{name: values}), features=[name])
    with pytest.raises(CalloutError, match="holds only returned bids"):
        read_log(frame.assign(x=frame.index)[bid], features=["x"])
    with pytest.raises(CalloutError, match="no dates to derive it from"):
        read_log(frame, features=["hour"])


def test_a_flag_that_is_empty_for_no_is_the_bidders():
    frame, bid, _ = traffic()
    log = read_log(frame.assign(x=np.where(bid | (frame.index % 7 == 0), 1, None)), features="x")
    assert (list(log.bidder_features), log.warnings) == (["x"], ())


@pytest.mark.parametrize(
    ("old", "new", "words", "role"),
    [
        ("0.9,false", "1.2,false", "line 2.*not a probability from 0 to 1", "call_probability"),
        ("0.9,false", "0,false", "'A' has a call with probability 0 outside", "call_probability"),
        ("0.9,false", "0.9,true", "'A' is in the holdout on some rows only", "holdout"),
        ("0.9,false", "0.9,control", "'control' is neither true nor false", "holdout"),
        ("false", "true", "'A' is in the holdout but has not_called rows", "holdout"),
    ],
)
def test_bad_probabilities_and_holdouts_are_refused_with_a_way_through(save, old, new, words, role):
    path = save(LOG.replace(old, new))
    with pytest.raises(CalloutError, match=f"{words}.*columns={{'{role}': ''}}"):
        read_log(path)
    assert read_log(path, columns={"holdout": "", "call_probability": ""}).n_calls == 5
    assert read_log(path, skip_bad_rows=True).summary()["dropped"]


def test_auction_types(save):
    mixed = read_log(save(LOG.replace("25%,,1", "25%,,Second Price")))
    assert (mixed.auction, "mixes auction types" in mixed.warnings[0]) == (None, True)
    other = read_log(save(LOG.replace(",1\n", ",private\n")))
    assert (other.auction, other.warnings) == (None, ())


@pytest.mark.parametrize(
    ("bid", "score"), [("1.5", "1,250.5"), ("1,5", "1.250,5"), ("1,5", "1\u00a0250,5")]
)
def test_a_number_may_have_marks_between_its_thousands(save, bid, score):
    log = read_log(save(f"auction;dsp;cpm;score\n1;a;{bid};{score}\n2;a;2;7\n"), features="score")
    assert log.features["score"].tolist() == [1250.5, 7]
