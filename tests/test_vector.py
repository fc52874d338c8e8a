"""The native vector environment, against Gymnasium's own over single environments."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from callout_agents import make_policy
from callout_gym import CalloutEnv, CalloutError
from callout_gym.engine import threads
from playing import POLICIES, SMALL, assert_same, play

RULES = {"market": SMALL, "horizon": 30, "window": 12, "bidder_quota": 5, "slot_quota": 3}


def assert_equal_steps(found, expected):
    for own, other in zip(found[:-1], expected[:-1], strict=True):
        np.testing.assert_array_equal(own, other)
    assert_equal_infos(found[-1], expected[-1])


def assert_equal_infos(found, expected):
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        if isinstance(values, dict):
            assert_equal_infos(found[key], values)
        elif key.startswith("_"):
            np.testing.assert_array_equal(found[key], values)
        else:
            for lane in np.flatnonzero(expected[f"_{key}"]):
                np.testing.assert_array_equal(found[key][lane], values[lane], err_msg=key)


@pytest.mark.parametrize("bidding", [None, {"kind": "goals", "epoch": 4}])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_it_equals_gymnasiums_own_vector_environment(mode, bidding):
    rules = RULES | {"bidding": bidding}
    native = gym.make_vec("Callout-v0", 3, autoreset_mode=mode, **rules)
    plain = gym.make_vec("Callout-v0", 3, "sync", {"autoreset_mode": mode}, **rules)
    assert native.metadata["autoreset_mode"] == mode
    assert "autoreset_mode" not in type(native).metadata
    assert_equal_steps(native.reset(seed=7), plain.reset(seed=7))
    rng = np.random.default_rng(0)
    for step in range(100):
        action = rng.integers(2, size=(3, 8))
        found = native.step(action)
        assert_equal_steps(found, plain.step(action))
        # One early reset puts the lanes out of step with each other.
        mask = np.array([False, step == 4, False]) | (found[2] & (mode == AutoresetMode.DISABLED))
        if mask.any():
            resets = (env.reset(options={"reset_mask": mask}) for env in (native, plain))
            assert_equal_steps(*resets)


@pytest.mark.parametrize("name", POLICIES)
def test_a_lane_equals_a_single_environment_for_every_policy(name):
    lanes = gym.make_vec("Callout-v0", 3, total_quota=30, **RULES)
    policy = make_policy(name, lanes, seed=20)
    obs, info = lanes.reset(seed=10)
    history = []
    for _ in range(3 * 31):
        history.append(obs)
        obs, _, _, _, info = lanes.step(policy(obs, info))

    for lane in range(3):
        env = CalloutEnv(total_quota=30, **RULES)
        policy = make_policy(name, env, seed=20 + lane)
        obs, info = env.reset(seed=10 + lane)
        for expected in history:
            np.testing.assert_array_equal(obs, expected[lane])
            if info["slot"] == 30:
                obs, info = env.reset()
            else:
                obs, _, _, _, info = env.step(policy(obs, info))


def test_lanes_may_have_their_own_limits_and_repeated_seeds():
    quotas = {"bidder_quota": [[2] * 8, [9] * 8], "slot_quota": [1, 4]}
    lanes = gym.make_vec("Callout-v0", 2, **RULES | quotas)
    together = play(lanes, make_policy("sha", lanes, [1, 1]), seed=[4, 4])
    for lane in range(2):
        env = CalloutEnv(**RULES | {name: own[lane] for name, own in quotas.items()})
        alone = play(env, make_policy("sha", env, 1), seed=4)
        assert_same({key: together[key][:, lane] for key in alone}, alone)


def test_bidders_leave_alike_in_a_lane_and_alone():
    rules = RULES | {"horizon": 60, "retention": {"outside_option": 0.4}}
    lanes, env = gym.make_vec("Callout-v0", 2, **rules), CalloutEnv(**rules)
    together = play(lanes, make_policy("sha", lanes))
    np.testing.assert_array_equal(
        together["obs"][:, 1], play(env, make_policy("sha", env, 1), seed=1)["obs"]
    )
    np.testing.assert_array_equal(lanes.participation[1], env.participation)
    assert env.participation.min() < 1


@pytest.mark.parametrize("name", ["rqt", "sha", "planner"])
def test_results_do_not_depend_on_the_number_of_threads(name, monkeypatch):
    def run(max_threads):
        monkeypatch.setattr(threads, "max_threads", lambda: max_threads)
        lanes = gym.make_vec("Callout-v0", 200, horizon=40, window=20, bidder_quota=3)
        return play(lanes, make_policy(name, lanes))

    alone = run(1)
    assert_same(run(3), alone)
    assert len(threads.split_lanes(200, 100)) == 3


def test_bad_use_is_explained():
    lanes = gym.make_vec("Callout-v0", 2, autoreset_mode="Disabled", **RULES | {"horizon": 1})
    with pytest.raises(CalloutError, match="have not started"):
        lanes.step(np.ones((2, 8)))
    with pytest.raises(CalloutError, match="a list of 2"):
        lanes.reset(seed=[1, 2, 3])
    lanes.reset(seed=0)
    with pytest.raises(CalloutError, match=r"must be \(2, 8\), lanes × bidders"):
        lanes.step(np.ones(8))
    lanes.step(np.ones((2, 8)))
    with pytest.raises(CalloutError, match="autoreset is disabled"):
        lanes.step(np.ones((2, 8)))
    with pytest.raises(CalloutError, match="Use fewer lanes"):
        gym.make_vec("Callout-v0", 10**8)
