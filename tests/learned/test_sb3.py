"""The `VecEnv` adapter, and SB3 models as policies."""

import gymnasium as gym
import numpy as np
import pytest

from callout_agents import evaluate, learned, make_policy
from callout_gym import CalloutError, wrappers
from callout_gym.wrappers import MultiDiscreteAction, ScoreAction, UnitFreeObservation
from playing import EXTENDED_IDS, assert_same, play

pytest.importorskip("stable_baselines3", reason="needs the rl extra")

from stable_baselines3 import PPO, SAC
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

ID = "CalloutSmall-v0"


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("max_steps", [None, 4])
def test_the_adapter_equals_sb3s_own_batch_of_monitors(mode, max_steps):
    rules = {"horizon": 6, "welfare_weight": 0.5, "max_episode_steps": max_steps}
    native = wrappers.vector.UnitFreeObservation(gym.make_vec(ID, 3, autoreset_mode=mode, **rules))
    ours = learned.SB3VecEnv(gym.wrappers.vector.TransformReward(native, lambda reward: reward / 8))

    def make():
        env = UnitFreeObservation(Monitor(gym.make(ID, **rules)))
        return gym.wrappers.TransformReward(env, lambda reward: reward / 8)

    theirs = DummyVecEnv([make] * 3)
    assert ours.seed(9) == theirs.seed(9)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    actions = np.random.default_rng(0).integers(2, size=(20, 3, 10)).astype(np.float32)
    for step, action in enumerate(actions):
        (*found, infos), (*other, expected) = ours.step(action), theirs.step(action)
        for pair in zip(found, other, strict=True):
            np.testing.assert_array_equal(*pair)
        for lane, done in enumerate(other[2]):
            if done:
                episode = infos[lane].pop("episode")
                assert episode["t"] > 0
                assert episode == pytest.approx(expected[lane].pop("episode") | {"t": episode["t"]})
                assert_same(ours.reset_infos[lane], theirs.reset_infos[lane])
            assert_same(infos[lane], expected[lane])
        if step == 2:
            (first,), (second,) = (
                env.env_method("reset", indices=1, seed=3) for env in (ours, theirs)
            )
            np.testing.assert_array_equal(first[0], second[0])
        np.testing.assert_array_equal(*(env.env_method("action_masks") for env in (ours, theirs)))
    for name in ("settings", "observation_space", "action_space", "render_mode"):
        assert ours.get_attr(name, 1) == theirs.get_attr(name, 1)
    np.testing.assert_array_equal(*(env.get_attr("participation", [2]) for env in (ours, theirs)))
    with pytest.raises(CalloutError, match="cannot call close on each alone"):
        ours.env_method("close", indices=0)


@pytest.mark.filterwarnings("error")
def test_stock_ppo_learns_on_a_bidders_own_environment(tmp_path):
    env = learned.PerBidderVecEnv(gym.make_vec(ID, 32, horizon=100))
    options = {"gamma": 0, "n_steps": 10, "batch_size": 800, "n_epochs": 1, "learning_rate": 0.003}
    model = PPO("MlpPolicy", env, seed=0, **options)

    def revenue(policy):
        rules = {"market": "small", "horizon": 100, "shares": [0.3], "seeds": 20}
        return evaluate({"mine": policy}, **rules).runs.revenue.sum()

    model.learn(128_000).save(tmp_path / "model")
    assert (
        revenue(tmp_path / "model.zip") == revenue(learned.from_sb3(model)) > 1.4 * revenue("rqt")
    )
    assert evaluate_policy(model, VecMonitor(env), 320)[0] > 0


@pytest.mark.parametrize("wrapper", [gym.Wrapper, MultiDiscreteAction, UnitFreeObservation])
def test_an_undecided_model_calls_half_and_the_same_in_any_batch(wrapper):
    factory = learned.from_sb3(PPO("MlpPolicy", wrapper(gym.make(ID)), seed=0))
    rules = {"horizon": 40, "bidder_quota": None}
    lanes, env = gym.make_vec(ID, 3, **rules), gym.make(ID, **rules)
    together = play(lanes, make_policy(factory, lanes))["action"]
    assert together.mean() == pytest.approx(0.5, abs=0.05)
    alone = play(env, make_policy(factory, env, seed=2), seed=2)["action"]
    np.testing.assert_array_equal(alone, together[:, 2])


@pytest.mark.parametrize("name", EXTENDED_IDS)
def test_ppo_trains_and_acts_on_ids_with_longer_observations(name):
    lanes, env = gym.make_vec(name, 2, horizon=6, call_cost=0.5), gym.make(name, horizon=6)
    unit_free = wrappers.vector.UnitFreeObservation(lanes)
    for policy, seen in (("MlpPolicy", lanes), ("MlpPolicy", unit_free)):
        model = PPO(policy, learned.SB3VecEnv(seen), n_steps=8, batch_size=16, n_epochs=1, seed=0)
        assert [episode["l"] for episode in model.learn(16).ep_info_buffer] == [6, 6]
        assert play(env, make_policy(learned.from_sb3(model), env))["called"].any()


def test_a_model_behind_a_users_wrapper_takes_that_wrappers_observations():
    def make(**keywords):
        env = gym.make(ID, **{"horizon": 20} | keywords)
        space = gym.spaces.Box(-np.inf, np.inf, (3,))
        return gym.wrappers.TransformObservation(env, lambda obs: obs[:3], space)

    factory = learned.from_sb3(PPO("MlpPolicy", make(), seed=0))
    assert (evaluate({"mine": factory}, env=make, seeds=2).runs.calls > 0).all()
    with pytest.raises(CalloutError, match="wrappers and all"):
        evaluate({"mine": factory}, market="small", seeds=1)


def test_a_model_acts_as_it_does_behind_its_wrappers():
    rules = {"horizon": 60, "slot_quota": 3}
    wrapped = ScoreAction(UnitFreeObservation(gym.make(ID, **rules)))
    normalised = VecNormalize(DummyVecEnv([lambda: wrapped]))
    model = SAC("MlpPolicy", normalised, buffer_size=100, seed=0).learn(50)

    def by_hand(obs, info):
        return model.predict(normalised.normalize_obs(obs), deterministic=True)[0]

    env = gym.make(ID, **rules)
    called = play(env, make_policy(learned.from_sb3(model), env))["called"]
    np.testing.assert_array_equal(called, play(wrapped, by_hand)["called"])
    assert called.any()


def test_what_does_not_fit_is_refused():
    factory = learned.from_sb3(PPO("MlpPolicy", gym.make(ID)))
    with pytest.raises(CalloutError, match="does not fit a market of 100 bidders"):
        make_policy(factory, gym.make("Callout-v0"))
    with pytest.raises(CalloutError, match="takes a model"):
        learned.from_sb3("model.zip")
    with pytest.raises(CalloutError, match="native vector environment"):
        learned.SB3VecEnv(gym.make(ID))


@pytest.mark.integration
@pytest.mark.parametrize(
    ("algo", "policy"), [("MaskablePPO", "MlpPolicy"), ("RecurrentPPO", "MlpLstmPolicy")]
)
def test_contributed_models_work_too(algo, policy):
    import sb3_contrib

    lanes = gym.make_vec(ID, 2, horizon=20)
    if algo == "RecurrentPPO":  # it fails on any MultiBinary space
        lanes = wrappers.vector.MultiDiscreteAction(lanes)
    env = learned.SB3VecEnv(lanes)
    model = getattr(sb3_contrib, algo)(policy, env, n_steps=32, n_epochs=1, seed=0).learn(64)
    rules = {"market": "small", "horizon": 50, "shares": [0.3], "seeds": 3}
    runs = evaluate({"mine": learned.from_sb3(model)}, **rules).runs
    assert (runs.calls > 140).all()
    assert not runs.denied.any()
