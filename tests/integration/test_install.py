"""The package as users install it: outside the checkout, without torch, and read-only."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.integration

ROOT = Path(__file__).parents[2]


def call(*words, **options):
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)


def test_it_runs_from_a_wheel_and_from_a_git_url(tmp_path, monkeypatch):
    """What is packed does not depend on compiling, which the next test does outside a checkout."""
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    venv, clone, work = tmp_path / "venv", tmp_path / "clone", tmp_path / "work"
    call(sys.executable, "-m", "venv", venv, check=True)
    call("git", "clone", ROOT, clone, check=True)
    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, clone, check=True)
    work.mkdir()
    install = (venv / "bin" / "pip", "install", "--no-compile", "-c", ROOT / "constraints.txt")
    evaluate = (venv / "bin" / "callout", "evaluate", "--market", "small", "--shares", "0.2")
    evaluate += ("--horizon", "40", "--seeds", "2")

    runs = []
    for source in (next(tmp_path.glob("*.whl")), f"git+{clone.as_uri()}"):
        call(venv / "bin" / "pip", "uninstall", "--yes", "callout-gym", check=True)
        call(*install, source, check=True)
        done = call(*evaluate, "--policies", "rqt", "sha", cwd=work)
        assert done.returncode == 0, done.stderr
        runs.append((work / "results" / "runs.csv").read_text())
        shutil.rmtree(work / "results")
    assert runs[0] == runs[1]

    done = call(*evaluate, "--policies", "learned", "foresight", cwd=work)
    assert done.returncode == 0, done.stderr
    done = call(evaluate[0], "train", "--algo", "es", cwd=work)
    assert (done.returncode, "[rl]" in done.stderr) == (2, True), done.stderr


def test_it_steps_where_nothing_can_be_written(tmp_path):
    """Root ignores permissions, so every place for a cache is blocked by a file instead."""
    shutil.copytree(
        ROOT / "callout_gym", tmp_path / "callout_gym", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in tmp_path.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    blocked = str(tmp_path / "callout_gym" / "__pycache__")
    before = set(tmp_path.rglob("*"))
    script = (
        "import callout_gym; env = callout_gym.CalloutEnv(); env.reset(seed=0);"
        "print(env.step([1] * 100)[4]['calls'], callout_gym.__file__)"
    )
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), blocked)
    done = call(sys.executable, "-c", script, cwd=tmp_path, env=os.environ | places)
    assert done.stdout.startswith(f"100 {tmp_path}"), done.stderr
    assert "compiling" in done.stderr
    assert "Set NUMBA_CACHE_DIR" in done.stderr
    assert set(tmp_path.rglob("*")) == before
