"""`callout evaluate`, and the files that it writes."""

import errno
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from callout_agents import Results
from callout_gym import CalloutError

ROOT = Path(__file__).parents[2]
QUICK = ("evaluate", "--market", "small", "--shares", "0.2", "--seeds", "5")
FILES = ["bidders.csv", "report.html", "runs.csv", "summary.json"]


def contents(folder):
    return {
        path.name: path.read_bytes() for path in Path(folder).iterdir() if path.suffix != ".lock"
    }


def test_the_default_is_the_papers_experiment(callout, one_screen):
    status, out, err = callout("evaluate")
    runs, bidders = (pd.read_csv(f"results/{name}.csv") for name in ("runs", "bidders"))
    summary = json.loads(Path("results/summary.json").read_text())
    assert (status, sorted(contents("results"))) == (0, FILES)
    assert runs[["policy", "share", "seed"]].nunique().tolist() == [9, 20, 10]
    assert ",".join(runs) == (
        "policy,share,seed,slots,calls,denied,revenue,welfare,cost_per_win,utility_per_win"
    )
    assert ",".join(bidders) == "policy,share,bidder,calls,wins,spend,utility"
    assert (len(summary["verdicts"]), len(summary["long_term"])) == (180, 20)
    assert "sha earns" in out.splitlines()[0]
    assert "Evaluating" in err
    one_screen(out, err)


def test_the_command_in_the_report_repeats_the_run(callout):
    callout(*QUICK, "--reserve", "2", "--policies", "rqt", "sha,threshold=0.1", "--out", "first")
    command = Results.load("first").summary["command"]
    callout(*shlex.split(command)[1:], "--out", "again")
    assert contents("again") == contents("first")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--policies", "shap"], "Did you mean 'sha'"),
        (["--shares", "10"], "in (0, 1], not 10"),
        (["--horizon", "-5"], "horizon must be"),
        (["--reserve", "nan"], "reserve must be"),
        (["--discount", "2"], "in [0, 1], not 2"),
        (["--market", "strategic", "--auction", "first_price"], "cannot leave a first_price"),
        (["--log", "absent.csv"], "absent.csv"),
        (["--out", __file__], "is a file, not a folder"),
        (["--market", "segmented", "--yardsticks", "exact_optimum"], "limited to 50,000"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(callout, flags, message):
    status, out, err = callout("evaluate", *flags)
    assert (status, out, contents(".")) == (2, "", {})
    assert message in err


@pytest.mark.parametrize(
    ("fault", "status"), [(OSError(errno.ENOSPC, "No space left"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_or_ctrl_c_keeps_the_earlier_results(callout, monkeypatch, fault, status):
    callout(*QUICK, "--policies", "rqt")
    earlier, write = contents("results"), Path.write_bytes

    def fail_on_the_report(path, data):
        write(path, data[:10] if "report" in path.name else data)
        if "report" in path.name:
            raise fault

    monkeypatch.setattr(Path, "write_bytes", fail_on_the_report)
    assert callout(*QUICK, "--policies", "sha")[0] == status
    assert contents("results") == earlier


def test_a_failing_policy_costs_only_its_own_results(callout):
    Path("broken_rule.py").write_text("def make(settings, seed):\n    return lambda o, i: 1 / 0")
    status, _, err = callout(*QUICK, "--policies", "rqt", "broken_rule:make")
    assert status == 1
    assert "'broken_rule:make' failed at share 0.2, seed 0: ZeroDivisionError" in err
    assert set(Results.load("results").runs.policy) == {"rqt"}


def test_results_of_format_1_open_whole(tmp_path):
    stored = ROOT / "tests" / "formats" / "results-1"
    results = Results.load(stored)
    assert results.runs.shape == (12, 10)
    assert results.verdicts.revenue[0] == pytest.approx(results.runs.revenue[:2].mean())
    assert "sha" in str(results)
    results.save(tmp_path)
    assert contents(stored).items() <= contents(tmp_path).items()

    (tmp_path / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(CalloutError, match=r"format 99.*Upgrade"):
        Results.load(tmp_path)


@pytest.mark.parametrize("command", [[], ["evaluate"], ["reproduce"], ["export"], ["train"]])
def test_help_loads_no_numerical_library(command):
    script = "import atexit, sys; atexit.register(lambda: print('numpy' in sys.modules))\n"
    script += f"from callout_agents.cli import main; main({[*command, '--help']})"
    out = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT / "agents", text=True)
    assert out.startswith("usage: callout")
    assert out.endswith("False\n")
