import argparse
import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from callout_agents.cli import build_parser, inspect
from callout_gym import CalloutError

LOG = """\
auction,ts,geo,dsp,money,cur,status,note
1,1700000000,US,[red]a\x1b[2J,1,USD,bid,
1,1700000000,US,[red]a\x1b[2J,3,USD,bid,
1,1700000000,US,b,2,EUR,bid,
2,1700000010,DE,b,,,timeout,
3,1700000010,DE,b,oops,USD,bid,
"""
FLAGS = "--columns bid=money --segment-by geo --rates EUR=1.25 --sampling-rate 0.1 --skip-bad-rows"


def run(*words):
    parser = argparse.ArgumentParser()
    inspect.add_arguments(parser)
    inspect.run(parser.parse_args(list(map(str, words))))


def test_json_holds_the_whole_summary(save, capsys):
    run(save(LOG), *FLAGS.split(), "--json")
    output = capsys.readouterr()
    summary = json.loads(output.out)
    counts = [summary[key] for key in ("rows", "auctions", "bidders", "segments", "merged")]
    assert counts == [5, 2, 2, 2, 1]
    assert summary["dropped"] == {"bid is not a number": 1}
    assert summary["files"][0]["unused_columns"] == ["note"]
    assert summary["time"] == {
        "first": "2023-11-14T22:13:20Z",
        "last": "2023-11-14T22:13:30Z",
        "seconds": 10,
        "real_auctions_per_second": 2,
    }
    b = summary["by_bidder"][1]
    assert [b[key] for key in ("calls", "timeouts", "bid_rate", "median_bid")] == [2, 1, 0.5, 2.5]
    assert "Warning: Skipped 1 of 5 rows" in output.err


def test_text_shows_names_as_they_are_and_sends_no_escapes(save, capsys):
    run(save(LOG), *FLAGS.split())
    output = capsys.readouterr().out
    for words in ("bid=money", "[red]a\\x1b[2J", "1 dropped: bid is not a number", "1 merged"):
        assert words in output
    assert "\x1b" not in output


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--columns money", "pairs such as bid=my_cpm"),
        ("--columns bid=a bid=b", "twice"),
        ("--rates EUR=much", "a number for 'EUR'"),
    ],
)
def test_bad_flags(save, flags, words):
    with pytest.raises(CalloutError, match=words):
        run(save(LOG), *flags.split())


def test_replaying_arrays_loads_no_table_library():
    code = (
        "import sys, callout_gym, callout_gym.logs.bid_log\n"
        "callout_gym.BidLog.from_arrays([[1.0]]).summary()\n"
        "print(sys.modules.keys() & {'pandas', 'pyarrow', 'matplotlib'})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_it_lists_the_columns_that_could_be_features(save, capsys):
    rows = ["1,a,2,DE,1,300x250,9,", "1,b,,DE,0,,8,", "2,a,,US,1,,7,", "2,b,1,US,1,728x90,6,"]
    path = save("\n".join(["auction,dsp,cpm,geo,matched,size,latency,note", *rows]))
    run(path)
    output = capsys.readouterr().out
    for words in (
        "request: geo (2 levels)\n",
        "bidder: matched (number)\n",
        "size: it is filled only",
    ):
        assert words in output
    run(path, "--json", "--features", "geo")
    found = json.loads(capsys.readouterr().out)["feature_candidates"]
    assert {each["feature"]: bool(each["refused"]) for each in found} == {
        "matched": False,
        "size": True,
        "latency": True,
    }


def next_command(output):
    lines = output.replace("\\\n", "").splitlines()
    return build_parser().parse_args(shlex.split(lines[2])[1:])


def test_the_next_command_repeats_the_flags(save, capsys, monkeypatch):
    monkeypatch.chdir(save(LOG, "my log.csv").parent)
    run("my log.csv", *FLAGS.split(), "--max-segments", 1)
    output = capsys.readouterr().out
    assert output.startswith("Read 2 auctions and 3 calls to 2 bidders")
    args = next_command(output)
    assert (args.command, args.log, args.columns) == ("evaluate", ["my log.csv"], ["bid=money"])
    assert (args.skip_bad_rows, args.sampling_rate, args.max_segments) == (True, 0.1, 1)


def test_a_busy_log_fits_one_screen_and_leads_to_fit(tmp_path, capsys, monkeypatch, one_screen):
    rng, n = np.random.default_rng(0), 6000
    rows = pd.DataFrame({"auction": np.arange(n) // 3, "ts": np.arange(n) // 3, "cur": "USD"})
    rows["dsp"] = [f"{number} {'long name ' * 9}" for number in rng.integers(60, size=n)]
    rows["cpm"] = np.where(rng.random(n) < 0.3, 1e6 * rng.random(n), np.nan)
    rows["segment"], rows["call_prob"] = "a segment with a long name " + rows.ts.astype(str), 0.5
    rows["row_id"] = "r" + rows.index.astype(str)
    for number in range(12):
        rows[f"of_the_request_{number}"] = rows.auction % (number + 2)
        rows[f"of_the_bidder_{number}"] = rng.random(n)
        rows[f"of_the_creative_{number}"] = rows.cpm * 2
    monkeypatch.chdir(tmp_path)
    rows.to_parquet("log")
    run("log")
    output = capsys.readouterr()
    one_screen(*output)
    args = next_command(output.out)
    assert (args.command, args.features[:2]) == ("fit", ["of_the_request_0", "of_the_bidder_0"])
    run("log", "--details")
    output = capsys.readouterr().out
    assert (output.count("long name long"), output.count("it is filled only")) == (60 * 4, 12)
