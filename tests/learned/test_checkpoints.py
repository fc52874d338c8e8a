"""Checkpoints load as they were saved, or say what is wrong."""

import hashlib
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy as safetensors

from callout_agents import evaluate, make_policy
from callout_agents.policies.checkpoint import Checkpoint
from callout_agents.policies.network.policy import NetworkPolicy
from callout_gym import CalloutEnv, CalloutError
from playing import SMALL, assert_same, play

FORMAT_1 = Path(__file__).parents[1] / "formats" / "checkpoint-1"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FORMAT_1, tmp_path / "checkpoint"))


def edit(folder, **fields):
    path = folder / "checkpoint.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def plant(folder, data):
    """Put in other weights under the name that their hash gives."""
    name = f"weights-{hashlib.sha256(data).hexdigest()[:16]}.safetensors"
    (folder / name).write_bytes(data)
    edit(folder, weights=name)


def weights_file(folder):
    return next(folder.glob("*.safetensors"))


def change_tensor(folder, change):
    tensors = safetensors.load_file(weights_file(folder))
    plant(folder, safetensors.save(tensors | {"actor.first": change(tensors["actor.first"])}))


@pytest.mark.parametrize(("n", "deterministic"), [(3, True), (8, False), (40, True)])
def test_a_saved_and_loaded_policy_acts_identically(weights, tmp_path, n, deterministic):
    Checkpoint(weights, deterministic=deterministic).save(tmp_path)
    env = CalloutEnv(market=SMALL | {"n_bidders": n}, horizon=300, window=100, bidder_quota=30)
    before = play(env, NetworkPolicy(env.settings, 3, [weights], deterministic))
    assert_same(play(env, make_policy(tmp_path, env, seed=3)), before)
    assert 0 < before["calls"].sum() < 300 * n


def test_format_1_still_opens_and_means_the_same():
    """The sample's own record is the reference, so a change to the inputs cannot go unnoticed."""
    run = Checkpoint.load(FORMAT_1).runs[-1]
    seeds = range(10**9, 10**9 + run["validation_seeds"])
    task = {"shares": run["shares"], "limit": run["limit"], **run["environment"]}
    runs = evaluate([FORMAT_1], seeds=seeds, **task).runs
    recorded = max(point["revenue"] for point in run["curve"])
    assert (runs.revenue / runs.slots).mean() == pytest.approx(recorded, rel=0.01)
    assert recorded > 1.5 * run["baselines"]["rqt"]


DAMAGE = {
    "cannot read weights-": lambda folder: weights_file(folder).unlink(),
    "has changed since": lambda folder: weights_file(folder).write_bytes(b"cut short"),
    "not a safetensors file": lambda folder: plant(folder, b"\0" * 40),
    "float32 of shape": lambda folder: change_tensor(folder, lambda values: values[:2]),
    "lacks actor.first as float32": lambda folder: change_tensor(folder, np.float64),
    "not finite": lambda folder: change_tensor(folder, lambda values: values * np.nan),
    "as JSON": lambda folder: (folder / "checkpoint.json").write_text('{"format_version": 1,'),
    "Expected `object`, got `array`": lambda folder: (folder / "checkpoint.json").write_text("[]"),
    "Expected `int`, got `str`.*format_version": lambda folder: edit(folder, format_version="1"),
    "format 4.*Upgrade": lambda folder: edit(folder, format_version=4, weights=None),
    "matching regex.*weights": lambda folder: edit(folder, weights="../other.safetensors"),
    "Invalid enum value 'tree'.*policy": lambda folder: edit(folder, policy="tree"),
    "lacks hidden": lambda folder: edit(folder, format_version=2, policy="foresight", inputs=[]),
    r"inputs\[0\].scale": lambda folder: edit(
        folder, format_version=2, policy="network", inputs=[{"name": "x", "centre": 0, "scale": 0}]
    ),
    "Expected `bool`.*deterministic": lambda folder: edit(folder, deterministic="yes"),
    r"missing required field.*runs\[0\]": lambda folder: edit(folder, runs=[{"algo": "ppo"}]),
    "has no checkpoint.json": lambda folder: (folder / "checkpoint.json").unlink(),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named(folder, message):
    DAMAGE[message](folder)
    with pytest.raises(CalloutError, match=message):
        make_policy(folder, CalloutEnv(market=SMALL))


def test_a_pickle_is_never_loaded(folder, tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "loaded",)

    plant(folder, pickle.dumps(Touch()))
    (tmp_path / "model.zip").write_bytes(pickle.dumps(Touch()))
    for given in (folder, tmp_path, tmp_path / "model.zip"):
        with pytest.raises(CalloutError):
            make_policy(given, CalloutEnv(market=SMALL))
    assert not (tmp_path / "loaded").exists()


def test_the_folder_is_whole_after_every_step_of_a_save(folder, weights, monkeypatch):
    old, found = Checkpoint.load(folder).actor, []

    def checked(step):
        def run(*arguments, **keywords):
            step(*arguments, **keywords)
            found.append(Checkpoint.load(folder).actor.first.tobytes())

        return run

    for name in ("write_bytes", "replace", "unlink"):
        monkeypatch.setattr(Path, name, checked(getattr(Path, name)))
    Checkpoint(weights).save(folder)
    assert list(dict.fromkeys(found)) == [old.first.tobytes(), weights.first.tobytes()]
    assert len(list(folder.glob("[!.]*"))) == 2
