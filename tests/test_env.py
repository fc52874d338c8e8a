"""`CalloutEnv` as a Gymnasium environment."""

import copy
import pickle
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from callout_agents import make_policy
from callout_gym import CalloutEnv, CalloutError, LogNormalMarket, Retention, SegmentedMarket
from playing import IDS, SMALL, assert_same, lumpy_slots, play, replay_env, scheduled


@pytest.mark.parametrize("name", IDS)
def test_gymnasiums_checker_passes_without_a_warning(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = gym.make(f"callout_gym:{name}")
        check_env(env.unwrapped)
    assert gym.envs.registration.EnvSpec.from_json(env.spec.to_json()) == env.spec


def test_info_has_the_same_keys_and_types_on_reset_and_on_every_step():
    env = CalloutEnv(market=SMALL, horizon=3)
    infos = [env.reset(seed=0)[1], *(env.step(np.ones(8))[4] for _ in range(3))]
    kinds = [{key: (type(own), own.dtype, own.shape) for key, own in i.items()} for i in infos]
    assert all(kind == kinds[0] for kind in kinds)
    assert [info["slot"] for info in infos] == [0, 1, 2, 3]
    assert infos[-1]["segment"] == infos[-2]["segment"]
    assert infos[0]["reserve"].dtype == np.float64


def test_a_later_step_does_not_overwrite_what_was_returned():
    env = CalloutEnv(market=SMALL)
    env.reset(seed=0)
    obs, _, _, _, info = env.step(np.ones(8))
    kept = copy.deepcopy({"obs": obs, **info})
    for _ in range(2100):
        env.step(env.action_space.sample())
    env.reset()
    assert_same({"obs": obs, **info}, kept)


def test_with_called_feedback_uncalled_bids_change_nothing():
    rng = np.random.default_rng(0)
    bids, reserves, segments = lumpy_slots(rng, 300, 6)
    for name in ("sha", "gra", "top_bidders", "planner"):
        rules = {"window": 50, "bidder_quota": 20, "half_life": 40}
        env = replay_env(bids, reserves, segments, **rules)
        first = play(env, make_policy(name, env))
        others = np.where(first["called"], bids, 100 * rng.random(bids.shape))
        changed = replay_env(others, reserves, segments, **rules)
        assert changed.settings == env.settings
        assert_same(play(changed, make_policy(name, changed)), first)


def test_no_action_shifts_a_draw():
    env = CalloutEnv(market=SMALL, horizon=1500)
    some = play(env, scheduled(np.random.default_rng(0).random((1500, 8)) < 0.3), seed=5)
    everyone = play(env, scheduled(np.ones((1500, 8))), seed=5)
    np.testing.assert_array_equal(some["bids"], everyone["bids"] * some["called"])
    np.testing.assert_array_equal(some["segment"], everyone["segment"])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
@pytest.mark.parametrize("lanes", [None, 3])
def test_a_copy_goes_on_identically_into_the_next_episode(clone, lanes):
    keywords = {"market": SMALL | {"drift_every": 300}, "horizon": 1100, "half_life": 50}
    make = gym.make if lanes is None else lambda name, **kw: gym.make_vec(name, lanes, **kw)
    env = make("CalloutSmall-v0", **keywords)
    policy = make_policy("planner", env)
    obs, info = env.reset(seed=3)
    for _ in range(1000):
        obs, _, _, _, info = env.step(policy(obs, info))

    def go_on(env, policy, obs, info):
        seen = []
        for _ in range(150):
            obs, _, done, _, info = env.step(policy(obs, info))
            seen.append(obs)
            if lanes is None and done:
                obs, info = env.reset()
        return seen

    twin = clone((env, policy))
    np.testing.assert_array_equal(go_on(env, policy, obs, info), go_on(*twin, obs, info))


@pytest.mark.parametrize("kind", [bool, np.int8, np.uint8, np.int64, np.float16, np.float32, list])
def test_any_array_of_zeros_and_ones_is_an_action(kind):
    action = [1, 0, 1] if kind is list else np.array([1, 9, 0, 9, 1], kind)[::2]
    env = replay_env([[3, 5, 2]])
    env.reset(seed=0)
    assert env.step(action)[1] == 2


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (np.ones(7), r"shape \(7,\); it must be \(8,\)"),
        (np.ones((1, 8)), r"shape \(1, 8\)"),
        (np.array([1, 1, np.nan, 1, 1, 1, 1, 1]), r"action\[2\] is nan; each value must be 0 or 1"),
        (np.full(8, 2, np.int8), r"action\[0\] is 2"),
        (np.full(8, -1), "is -1"),
        (np.full(8, 0.5), "is 0.5"),
        (np.full(8, 256), "is 256"),
        ("all", "array of 0 and 1, not 'all'"),
        (None, "not None"),
        ([[1], [1, 0]], "array of 0 and 1"),
    ],
)
def test_a_rejected_action_leaves_the_episode_as_it_was(action, message):
    env, twin = (CalloutEnv(market=SMALL, bidder_quota=1) for _ in range(2))
    for own in (env, twin):
        own.reset(seed=0)
    with pytest.raises(CalloutError, match=message):
        env.step(action)
    np.testing.assert_array_equal(env.step(np.ones(8))[0], twin.step(np.ones(8))[0])


def test_a_step_outside_an_episode_says_to_reset():
    env = gym.make("CalloutSmall-v0", horizon=1)
    with pytest.raises(gym.error.ResetNeeded, match="has not started"):
        env.step(np.ones(10))
    env.reset(seed=0)
    assert env.step(np.ones(10))[2:4] == (True, False)
    with pytest.raises(ValueError, match=r"has ended. Call reset\(\)"):
        env.step(np.ones(10))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bidder_quota": -1}, "bidder_quota must be a whole number of 0 or more, not -1"),
        ({"slot_quota": 1.5}, "slot_quota must be a whole number of 0 or more, not 1.5"),
        ({"total_quota": float("nan")}, "not nan"),
        ({"bidder_quota": [1, 2]}, r"shape \(100,\) \(one for each bidder\), not \[1, 2\]"),
        ({"horizon": 0}, "horizon must be a whole number from 1"),
        ({"window": "1s"}, "needs a log with timestamps"),
        ({"window": "soon"}, "a duration such as"),
        ({"auction": "vickrey"}, "Choose from: second_price, first_price"),
        ({"half_life": 0}, "above 0, not 0"),
        ({"call_cost": -1}, "call_cost must be a number in"),
        ({"horizn": 5}, "Did you mean 'horizon'"),
        ({"market": {"kind": "segmented", "bidders": 3}}, "Did you mean 'n_bidders'"),
        ({"market": SegmentedMarket(n_bidders=10**9)}, "GiB of memory"),
        ({"retention": Retention(), "auction": "first_price"}, "cannot leave a first_price"),
        ({"retention": Retention(outside_option=[1, 2])}, "one number or 100"),
        ({"always_call": [0, 1], "slot_quota": 1}, "slot_quota of at least 2"),
    ],
)
def test_a_bad_keyword_is_named_with_what_is_allowed(keywords, message):
    with pytest.raises(CalloutError, match=message):
        CalloutEnv(**keywords)


@pytest.mark.parametrize("kind", [np.int64, np.uint8, np.float32, float])
def test_numpys_numbers_count_as_whole_numbers(kind):
    def run(number):
        market = SegmentedMarket(n_bidders=number(5), population_seed=number(1))
        limits = {"window": number(4), "bidder_quota": number(2), "slot_quota": number(3)}
        env = CalloutEnv(market=market, horizon=number(9), half_life=number(3), **limits)
        return play(env, make_policy("sha", env, seed=number(2)), seed=number(7))

    assert_same(run(kind), run(int))


def test_memory_does_not_grow_with_the_horizon():
    def peak(horizon):
        env = CalloutEnv(market=LogNormalMarket(n_bidders=5), horizon=horizon, window=10)
        tracemalloc.start()
        env.reset(seed=0)
        for _ in range(3000):
            env.step(np.ones(5))
        _, maximum = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return maximum

    peak(3000)
    assert peak(10**11) < 1.2 * peak(3000)


def test_stepping_loads_no_heavy_library():
    script = (
        "import sys, gymnasium; env = gymnasium.make('callout_gym:Callout-v0'); env.reset();"
        "env.step(env.action_space.sample());"
        "print(*{'pandas', 'matplotlib', 'torch', 'pyarrow', 'callout_agents'} & set(sys.modules))"
    )
    root = Path(__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", script], cwd=root).strip() == b""
