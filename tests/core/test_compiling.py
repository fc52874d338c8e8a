"""A damaged cache, a full disk, and running without the compiler."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest
from numba.core import caching

from callout_agents import make_policy
from callout_agents.evaluation.warm_up import compile_policies
from callout_gym.core import compiling
from callout_gym.markets import Block
from playing import POLICIES, play


def double(number):
    return 2 * number


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_cache_root", lambda: tmp_path)
    return tmp_path


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_cache_is_compiled_again_and_mended(cache, suffix, kept):
    compiling.kernel(double)(1)
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert compiling.kernel(double)(2) == 4
    mended = compiling.kernel(double)
    assert (mended(3), mended.stats.cache_hits.total()) == (6, 1)


def test_code_that_was_saved_for_other_types_is_not_used(cache):
    compiled = compiling.kernel(double)
    assert (compiled(1), compiled(0.75)) == (2, 1.5)
    for_integers, for_floats = sorted(cache.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert compiling.hot_kernel(double)(0.75) == 1.5


def test_a_full_disk_is_a_message_and_leaves_no_index(cache, monkeypatch, capsys):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", fail)
    assert compiling.kernel(double)(2) == 4
    assert "(No space left on device). Set NUMBA_CACHE_DIR" in capsys.readouterr().err
    assert not list(cache.rglob("*.nbi"))


def test_a_process_that_never_ends_its_compiling_is_not_waited_for(cache, monkeypatch):
    monkeypatch.setattr(compiling, "_MAX_WAIT", 0.01)
    with compiling.locked(cache, f"{double.__module__}.double"):
        assert compiling.hot_kernel(double)(2) == 4


def test_the_child_that_compiles_meets_the_policies_and_the_shared_bids(monkeypatch):
    """Its errors are not shown, and would only make the first run slower."""
    drawn = []
    monkeypatch.setattr(Block, "all_bids", lambda block: drawn.append(block.start))
    compile_policies(["rqt", "gra", "sha", "planner", "informed_plan"])
    assert drawn == [0]


def revenues(names):
    rules = {"horizon": 30, "window": 10, "bidder_quota": 4, "total_quota": 30, "half_life": 9}
    env = gym.make("CalloutSmall-v0", **rules)
    return [play(env, make_policy(name, env))["reward"].sum() for name in names]


@pytest.mark.integration
def test_every_policy_runs_without_the_compiler():
    names = ("rqt", "sha", "learned", *POLICIES)
    script = f"from test_compiling import revenues; print(*revenues({names}))"
    here = Path(__file__).parent
    paths = os.pathsep.join(map(str, (here, here.parent, *sys.path)))
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": paths}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script]
    found = [float(word) for word in subprocess.check_output(command, env=variables).split()]
    assert min(found) > 0
    assert found[:2] == pytest.approx(revenues(names[:2]))
