"""`PerBidderVecEnv`, the models that are trained on it, and their files."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from callout_agents import evaluate, learned, make_policy, train
from callout_gym import CalloutError
from callout_gym.wrappers import WelfareCost
from callout_gym.wrappers.vector import ScoreAction
from playing import ToldByNumbers, play, replay

pytest.importorskip("stable_baselines3", reason="needs the rl extra")

import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from callout_agents.learned.sb3.hyperparameters import checked_values, from_words

ID = "CalloutSmall-v0"
IDS = [name for name, spec in gym.registry.items() if "callout_gym" in str(spec.entry_point)]
SAMPLE = Path(__file__).parents[1] / "formats" / "checkpoint-3"
SHORT = {"horizon": 50, "seeds": 2, "steps": 600}


def view(name=ID, lanes=2, **keywords):
    return learned.PerBidderVecEnv(gym.make_vec(name, lanes, **keywords))


def run(env, steps, seed=0):
    env.seed(seed)
    rng, seen = np.random.default_rng(0), [env.reset()]
    shape = (env.num_envs, *env.action_space.shape)
    return seen + [env.step(rng.normal(size=shape)) for _ in range(steps)]


@pytest.mark.parametrize("name", IDS)
def test_every_id_keeps_to_the_spaces_and_to_sb3s_end_of_an_episode(name):
    env = view(name, horizon=6)
    first, *steps = run(VecMonitor(env), 7)
    assert first.shape == (2 * env.settings.n_bidders, *env.observation_space.shape)
    assert all(row in env.observation_space for obs, *_ in steps for row in obs[:3])
    assert [dones.all() for _, _, dones, _ in steps] == [False] * 5 + [True, False]
    info = steps[5][3][3]
    assert info["terminal_observation"] in env.observation_space
    assert not np.array_equal(info["terminal_observation"], steps[5][0][3])
    assert info["episode"]["r"] == pytest.approx(sum(step[1][3] for step in steps[:6]), abs=1e-4)
    assert not info["TimeLimit.truncated"]


@pytest.mark.parametrize("mode", ["SameStep", "Disabled"])
def test_a_seed_fixes_the_episodes_in_every_autoreset_mode(mode):
    def rewards(seed, **keywords):
        steps = run(view(max_episode_steps=8, **keywords), 20, seed)[1:]
        assert steps[7][3][0]["TimeLimit.truncated"]
        return np.array([step[1] for step in steps])

    np.testing.assert_array_equal(rewards(1), rewards(1, autoreset_mode=mode))
    assert not np.array_equal(rewards(1), rewards(2))


def test_the_reward_is_marginal_revenue_less_the_score_to_beat():
    market = replay([[4.0, 3.0, 9.0]] * 2, 1.0)
    env = view("Callout-v0", 1, market=market, slot_quota=2, bidder_quota=None, feedback="full")
    env.reset()
    _, rewards, _, _ = env.step(np.array([[2.0], [1.0], [0.25]]))
    # The price is 3, or 1.5 a call. Without either bidder it would be the reserve of 1.
    np.testing.assert_allclose(rewards, [2 / 1.5 - 0.25, 2 / 1.5 - 0.25, 0], rtol=1e-6)


def test_over_the_steered_planner_a_model_steers_as_it_trained():
    rules = {"horizon": 300}
    lanes = learned.VectorSteerPlanner(gym.make_vec("CalloutGoals-v0", 1, **rules))
    env = learned.PerBidderVecEnv(lanes)
    model = PPO("MlpPolicy", env, n_steps=3, batch_size=72, seed=0)
    model.policy.action_net.weight.data *= 100
    obs, total = lanes.reset(seed=0)[0], 0.0
    for _ in range(3):
        rows = np.c_[obs.reshape(12, 24).T, np.ones(24)]
        obs, reward, *_ = lanes.step(model.predict(rows, deterministic=True)[0].T.reshape(1, -1))
        total += reward[0]
    plain = gym.make("CalloutGoals-v0", **rules)
    earned = play(plain, make_policy(learned.from_sb3(model), plain))["revenue"].sum()
    assert earned == pytest.approx(total)
    assert earned != pytest.approx(play(plain, make_policy("planner", plain))["revenue"].sum())
    assert model.learn(72).num_timesteps == 72


def test_a_users_zip_is_a_policy_on_any_number_of_bidders(tmp_path):
    model = SAC("MlpPolicy", view(), buffer_size=100, seed=0).learn(40)
    model.save(tmp_path / "mine.zip")
    env = gym.make("CalloutPaper-v0", horizon=20)
    calls = [
        play(env, make_policy(given, env))["called"]
        for given in (tmp_path / "mine.zip", learned.from_sb3(model))
    ]
    np.testing.assert_array_equal(*calls)
    assert calls[0].sum() == 200
    with pytest.raises(
        CalloutError, match="reads 21 values for a bidder, but this market gives 31"
    ):
        make_policy(tmp_path / "mine.zip", gym.make("CalloutGoals-v0"))
    with pytest.raises(CalloutError, match="not a checkpoint"):
        make_policy(tmp_path, env)


def test_what_would_act_otherwise_than_it_trained_is_refused(tmp_path):
    env = gym.make(ID, horizon=20)
    normalised = PPO("MlpPolicy", VecNormalize(view()), n_steps=4, batch_size=80).learn(80)
    assert play(env, make_policy(learned.from_sb3(normalised), env))["called"].any()
    for model, cause in ((normalised, "VecNormalize"), (PPO("MlpPolicy", env), "other spaces")):
        model.save(tmp_path / "model.zip")
        with pytest.raises(CalloutError, match=cause):
            make_policy(tmp_path / "model.zip", env)
    normalised.save(tmp_path / "again.zip")
    PPO.load(tmp_path / "again.zip", normalised.env).save(tmp_path / "again.zip")
    with pytest.raises(CalloutError, match="VecNormalize"):
        make_policy(tmp_path / "again.zip", env)
    with pytest.raises(CalloutError, match="would overwrite"):
        train(out=tmp_path, overwrite=True, **SHORT)
    for lanes, cause in (
        (env, "native vector environment"),
        (ScoreAction(gym.make_vec(ID, 2)), "Leave out ScoreAction"),
        (gym.make_vec(ID, 2, welfare_weight=0.5), "welfare_weight"),
    ):
        with pytest.raises(CalloutError, match=cause):
            learned.PerBidderVecEnv(lanes)


@pytest.mark.parametrize("algo", [PPO, SAC])
def test_a_checkpoint_acts_as_its_model_and_resumes_with_its_optimiser(algo, tmp_path, monkeypatch):
    monkeypatch.setattr("callout_agents.learned.training._VALIDATIONS", 1)
    monkeypatch.setattr("callout_agents.learned.callbacks.best_point", lambda run: run["curve"][-1])
    network = {"net_arch": [7, 5, 3], "activation_fn": torch.nn.ELU}
    hyperparams = {"policy_kwargs": network, "n_envs": 8, "batch_size": 256}

    def adam_steps():
        model = algo.load(tmp_path / "model.zip")
        optimiser = (model.actor if algo is SAC else model.policy).optimizer
        return int(next(iter(optimiser.state.values()))["step"])

    train(algo.__name__.lower(), out=tmp_path, hyperparams=hyperparams, **SHORT)
    env = gym.make(ID, horizon=50)
    first, second = (
        play(env, make_policy(path, env))["called"] for path in (tmp_path, tmp_path / "model.zip")
    )
    np.testing.assert_array_equal(first, second)
    before = adam_steps()
    with monkeypatch.context() as patch:
        patch.setattr("cloudpickle.loads", None)
        train(resume=tmp_path, steps=600, seeds=2)
    assert adam_steps() == 2 * before > 0


def test_the_command_passes_hyperparameters_and_a_callback(callout, tmp_path):
    (tmp_path / "stopping.py").write_text(
        "from stable_baselines3.common.callbacks import BaseCallback\n"
        "class Soon(BaseCallback):\n    def _on_step(self): return self.n_calls < 40\n"
    )
    words = ("n_envs:3", "policy_kwargs:dict(net_arch=[6], activation_fn=nn.ReLU)", "gamma:0.5")
    flags = ("--horizon", 20, "--seeds", 2, "--hyperparams", *words, "callback:stopping.Soon")
    status, _, err = callout("train", *flags)
    assert status == 0, err
    model = PPO.load("checkpoints/ppo/model.zip")
    assert (model.n_envs, model.gamma, model.policy.net_arch) == (30, 0.5, [6])
    description = json.loads(Path("checkpoints/ppo/checkpoint.json").read_text())
    assert description["activations"] == ["ReLU", "Identity"]
    assert description["runs"][0]["curve"][-1]["steps"] == 40 * 3


def test_the_sample_of_format_3_still_means_the_same_and_needs_no_torch(tmp_path):
    (run,) = json.loads((SAMPLE / "checkpoint.json").read_text())["runs"]
    task = {"shares": run["shares"], "limit": run["limit"], **run["environment"]}
    runs = evaluate([SAMPLE], seeds=range(10**9, 10**9 + run["validation_seeds"]), **task).runs
    recorded = max(point["revenue"] for point in run["curve"])
    assert (runs.revenue / runs.slots).mean() == pytest.approx(recorded, rel=0.01)
    assert recorded > 1.05 * run["baselines"]["sha"]
    script = (
        "import sys, callout_gym, callout_agents;"
        "callout_agents.make_policy(sys.argv[1], callout_gym.CalloutEnv());"
        "print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, SAMPLE], text=True) == "False\n"
    folder = shutil.copytree(SAMPLE, tmp_path / "copy", ignore=shutil.ignore_patterns("*.zip"))
    with pytest.raises(CalloutError, match=r"model\.zip is missing"):
        train(resume=folder)


def test_over_a_cost_the_rewards_count_welfare_only_while_it_falls_short():
    def rewards(outside_option):
        lanes = gym.make_vec("CalloutSmall-v0", 2, horizon=100)
        env = learned.PerBidderVecEnv(
            lanes if outside_option is None else WelfareCost(lanes, outside_option)
        )
        env.seed(0)
        env.reset()
        return np.array([env.step(np.ones((20, 1)))[1] for _ in range(100)])

    np.testing.assert_array_equal(rewards(-100), rewards(None))
    assert np.mean(rewards(100) != rewards(None)) > 0.05


def test_a_number_is_seen_in_any_unit_and_from_any_origin():
    plain, narrow = (
        run(view(market=market), 30)[-1][0]
        for market in (ToldByNumbers(), ToldByNumbers(unit=10, origin=2000))
    )
    np.testing.assert_allclose(narrow, plain, atol=0.15)
    assert 0.5 < narrow[:, 20].std() < 1.5


def test_a_zip_finds_its_features_by_name(tmp_path):
    PPO("MlpPolicy", view(market=ToldByNumbers()), seed=0).save(tmp_path / "mine.zip")

    def calls(*names):
        env = gym.make(ID, market=ToldByNumbers(names=names), horizon=20)
        return play(env, make_policy(tmp_path / "mine.zip", env))["called"]

    np.testing.assert_array_equal(calls("x", "noise"), calls("noise", "x"))
    with pytest.raises(
        CalloutError, match=r"reads bidder_features\.noise.*which this market lacks"
    ):
        calls("x", "other")


def test_a_cost_is_the_same_inside_and_outside_the_steered_planner():
    def lanes():
        return gym.make_vec("CalloutGoals-v0", 2, horizon=150)

    costs = []
    for env in (
        WelfareCost(learned.VectorSteerPlanner(lanes()), 3.0),
        learned.VectorSteerPlanner(WelfareCost(lanes(), 3.0)),
    ):
        env.reset(seed=0)
        infos = [env.step(np.zeros(env.action_space.shape))[4] for _ in range(2)]
        costs.append(sum(info["cost"] for info in infos))
        np.testing.assert_allclose(costs[-1], 450 - sum(info["welfare"] for info in infos))
    np.testing.assert_allclose(*costs)


@pytest.mark.parametrize("word", ["gamma:abc", "ent_coef:auto", "n_epochs:0", "use_sde:no"])
def test_a_hyperparameter_of_the_wrong_kind_is_named(word):
    with pytest.raises(CalloutError, match=f"^{word.partition(':')[0]} must be"):
        checked_values(PPO, from_words([word]))


def test_hyperparameters_are_read_as_people_write_them_and_as_they_are_stored():
    given = from_words(["batch_size:1e3", "use_sde:false", "train_freq:[4, 'step']"])
    values = checked_values(SAC, given)
    assert values == {"batch_size": 1000, "use_sde": False, "train_freq": (4, "step")}
    assert type(values["batch_size"]) is int


def test_resuming_with_another_optimiser_is_refused(tmp_path):
    train("a2c", out=tmp_path, **SHORT)
    with pytest.raises(CalloutError, match="another kind of optimiser"):
        train(resume=tmp_path, hyperparams={"use_rms_prop": False}, steps=1)
