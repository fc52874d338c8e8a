"""No command loses a user's file, mixes two saves, or lets users' text act as anything else."""

import csv
import errno
import io
import itertools
import json
import os
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from callout_agents import Results, Shaper, evaluate, export, fit, record_log
from callout_agents.policies.checkpoint import Checkpoint
from callout_agents.policies.network.network import Weights
from callout_agents.report.style import PNG_SIGNATURE, as_png
from callout_gym import CalloutError, ReplayMarket, read_log, write_log
from callout_gym.core.files import as_cell, claimed, from_cell
from playing import replay

FORMATS = Path(__file__).parents[1] / "formats"
EVALUATE = ("evaluate", "--log", "log.csv", "--shares", 0.5, "--policies", "rqt")
EXPORT = ("export", "--shaper", "../shaper")
TRAIN = ("train", "--algo", "es", "--steps", 1, "--horizon", 10, "--seeds", 1)
OUTPUTS = [
    *((EVALUATE, name) for name in ("runs.csv", "bidders.csv", "summary.json", "report.html")),
    *((("reproduce",), name) for name in ("claims.json", "report.html", "sigma.png")),
    *(((*TRAIN, "--overwrite"), name) for name in ("checkpoint.json", "curve.png")),
    (EXPORT, "call_table.csv"),
]


@pytest.fixture(scope="module")
def shaper():
    return fit(record_log("all", market="small", horizon=100), cut=0.5)


@pytest.fixture(autouse=True)
def log(callout, monkeypatch, shaper):
    Shaper.save(shaper, "shaper")
    Path("work").mkdir()
    monkeypatch.chdir("work")
    monkeypatch.setattr("callout_agents.report.page.figures", lambda summary: {})  # slow to draw
    write_log(log := record_log("all", market="small", horizon=100, share=1), "log.csv")
    return log


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FORMATS / "results-1", tmp_path / "stored")


def contents(folder):
    return {
        path.name: path.read_bytes() for path in Path(folder).iterdir() if path.suffix != ".lock"
    }


@pytest.mark.parametrize(("command", "name"), OUTPUTS)
def test_a_users_file_is_never_replaced(callout, command, name):
    Path("out").mkdir()
    Path("out", name).write_text("segment,bidder,call_probability\nDE,a,1\n")
    before = contents("out")
    status, _, err = callout(*command, "--out", "out")
    assert (status, contents("out")) == (2, before)
    assert f"overwrite out/{name}, which callout-gym did not write" in err


def test_save_methods_refuse_too(shaper, stored):
    (stored / "bidders.csv").write_text("policy,share,bidder,calls,wins,spend,utility,quota\n")
    before = contents(stored)
    with pytest.raises(CalloutError, match="did not write"):
        Results.load(FORMATS / "results-1").save(stored)
    assert contents(stored) == before
    with pytest.raises(CalloutError, match="did not write"):
        export(shaper).save("log.csv")


def test_an_input_is_never_replaced_even_if_we_wrote_it(callout):
    assert [callout(*EXPORT)[0], callout(*EXPORT)[0]] == [0, 0]
    Path("link.csv").symlink_to("call_table.csv")
    status, _, err = callout(*EXPORT, "--log", "link.csv")
    assert (status, "call_table.csv, which is an input" in err) == (2, True)


def test_what_any_release_wrote_may_be_replaced(callout, stored):
    assert [callout(*EVALUATE, "--out", stored)[0] for _ in range(2)] == [0, 0]
    shutil.copytree(FORMATS / "checkpoint-1", "old")
    assert callout(*TRAIN, "--out", "old", "--overwrite")[0] == 0
    released, users = io.BytesIO(), io.BytesIO()
    Figure().savefig(released, dpi=130)
    Figure().savefig(users)
    pictures = (as_png(Figure()), released.getvalue(), users.getvalue())
    assert [bool(re.search(PNG_SIGNATURE, png, re.S)) for png in pictures] == [True, True, False]


def test_a_second_training_run_in_one_folder_is_refused(callout):
    with claimed(Path("out")):
        status, _, err = callout(*TRAIN, "--out", "out", "--overwrite")
    assert (status, "Another run is writing to out" in err, contents("out")) == (2, True, {})


def test_simultaneous_saves_and_loads_never_meet_a_mixture():
    def save_and_load(job):
        thing, folder = job
        thing.save(folder)
        return type(thing).load(folder)

    networks = [Checkpoint(Weights.untrained(np.random.default_rng(seed))) for seed in range(60)]
    results = [evaluate("rqt", market="small", shares=[0.2], seeds=[seed]) for seed in range(3)]
    jobs = [*((network, "net") for network in networks), *((each, "out") for each in results * 4)]
    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(save_and_load, jobs))) == 72
    assert (len(contents("net")), len(contents("out"))) == (2, 4)


@pytest.mark.parametrize(
    ("source", "status", "kept"),
    [
        ("def make(settings, seed): return lambda obs, info: sys.exit()", 1, True),
        ("def make(settings, seed): raise GeneratorExit", 1, True),
        ("sys.exit(0)", 2, False),
    ],
)
def test_a_policy_that_exits_is_a_failure_like_any_other(
    callout, monkeypatch, source, status, kept
):
    monkeypatch.setattr(sys, "path", [str(Path.cwd()), *sys.path])
    name = f"exits_{len(source)}"
    Path(f"{name}.py").write_text(f"import sys\n{source}")
    assert callout(*EVALUATE, f"{name}:make")[0] == status
    assert Path("results/runs.csv").exists() == kept


def test_file_names_need_not_be_utf8(callout):
    log, table, out = map(os.fsdecode, (b"caf\xe9.csv", b"t\xff.csv", b"r\xe9s"))
    shutil.copy("log.csv", log)
    assert callout("fit", "--log", log, "--cut", 0.5, "--out", out + "2")[0] == 0
    assert callout("export", "--shaper", out + "2", "--log", log, "--out", table, "--json")[0] == 0
    assert callout("evaluate", "--log", log, "--policies", "rqt", table, "--out", out)[0] == 0
    results = Results.load(out)
    assert results.runs.policy.nunique() == 2
    assert log in results.summary["command"]


def test_a_full_disk_while_exporting_is_a_message(callout, monkeypatch):
    def full(*arguments, **keywords):
        raise OSError(errno.ENOSPC, "No space left on device")

    callout(*EXPORT)
    before = contents(".")
    monkeypatch.setattr(Path, "write_bytes", full)
    status, _, err = callout(*EXPORT)
    assert (status, "Cannot write to .: No space left" in err, contents(".")) == (2, True, before)


@pytest.mark.parametrize("name", ["runs.csv", "bidders.csv", "summary.json"])
def test_a_cut_file_is_named(stored, name):
    whole = (stored / name).read_bytes()
    rows = [match.end() for match in re.finditer(b"\n", whole[:-1])]
    for end in (0, 9, rows[0], rows[3], rows[-1], len(whole) - 3):
        (stored / name).write_bytes(whole[:end])
        with pytest.raises(CalloutError, match=f"from .*{name}: "):
            Results.load(stored)


@pytest.mark.parametrize(
    "edit", [("178.2", "179.2"), ("178.2", "x"), ("denied", "d"), ("sha", "s")]
)
def test_an_edited_table_is_named(stored, edit):
    (stored / "runs.csv").write_text((stored / "runs.csv").read_text().replace(*edit))
    with pytest.raises(CalloutError, match=r"from .*runs\.csv: "):
        Results.load(stored)


def test_an_edited_summary_is_named(stored):
    text = (stored / "summary.json").read_text()
    original = json.loads(text)
    edits = [{key: value for key, value in original.items() if key != gone} for gone in original]
    edits += [original | {key: 0.5} for key in original]
    edits += [original | {key: []} for key in ("verdicts", "timeline", "period_ends")]
    swaps = [('"baseline"', '"maybe"'), ('"revenue_low"', '"low"'), ("0.95", "NaN")]
    for edited in [*map(json.dumps, edits), *(text.replace(*swap, 1) for swap in swaps), "[]"]:
        (stored / "summary.json").write_text(edited)
        with pytest.raises(CalloutError, match=r"from .*summary\.json: "):
            Results.load(stored)


@pytest.mark.filterwarnings("ignore:Policy")
@pytest.mark.parametrize("rules", [{"auction": "first_price"}, {"retention": {}}, {"reserve": 1e9}])
def test_the_checks_pass_whatever_was_saved(rules):
    rules, log = dict(rules), record_log("rqt", share=0.5, market="small", horizon=100, seed=9)
    market = ReplayMarket(log, "matched", reserve=rules.pop("reserve", None))
    policies = {"logged": "logged", "": "rqt", "NA": "all", "broken": lambda settings, seed: None}
    results = evaluate(policies, market=market, shares=[0.3, 1], seeds=2, **rules)
    results.save("out")
    assert Results.load("out").runs.equals(results.runs)


def test_escaping_a_name_can_always_be_undone():
    for letters in itertools.product("a;='\"\t\n ", repeat=5):
        assert from_cell(as_cell(name := "".join(letters))) == name


def test_no_csv_has_a_formula_however_it_is_split():
    names = ["d;=1+1", 'e;"=2', "f\t@x", "g\n+3", "h;'=4", "=5;-6"]
    market = replay(np.random.default_rng(0).random((40, 6)), bidder_names=names)
    evaluate({"p;=7": "rqt"}, market=market, shares=[0.5]).save("out")
    export(fit(market.log, auction="first_price", cut=0.5)).save("out/table.csv")
    write_log(market.log, "out/log.csv")
    for path, delimiter in itertools.product(Path("out").glob("*.csv"), ",;\t"):
        rows = csv.reader(io.StringIO(path.read_text()), delimiter=delimiter)
        assert not [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))], path
    assert Results.load("out").bidders.bidder.tolist() == names
    assert sorted(read_log("out/log.csv").bidder_names) == sorted(names)
    assert evaluate("out/table.csv", market=market, shares=[1]).runs.calls[0] > 0


@pytest.mark.parametrize("command", [EVALUATE, EXPORT, TRAIN, ("evaluate", "\x1b[2J")])
def test_escapes_in_arguments_never_reach_the_terminal(callout, command):
    _, out, err = callout(*command, "--out", "a\x1b[2Jb")
    assert ("\x1b" in out + err, r"\x1b[2J" in err) == (False, True)
