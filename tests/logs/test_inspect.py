import argparse
import json
import subprocess
import sys

import pytest

from callout_agents.cli import inspect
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
        "import sys, callout_gym, callout_gym.toolkit\n"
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
