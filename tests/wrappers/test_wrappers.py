"""The wrappers, against the slow rules and against each other."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import oracle
from callout_agents import make_policy
from callout_gym import CalloutEnv, CalloutError, wrappers
from callout_gym.wrappers import (
    MarginalRevenue,
    MultiDiscreteAction,
    ScoreAction,
    UnitFreeObservation,
)
from playing import EXTENDED_IDS, IDS, SMALL, assert_same, lumpy_slots, play, replay_env

WRAPPERS = (MarginalRevenue, MultiDiscreteAction, ScoreAction, UnitFreeObservation)
MODES = ("NextStep", "SameStep", "Disabled")


def coins(shape, seed=0):
    rng = np.random.default_rng(seed)
    return lambda obs, info: rng.random(shape) < 0.6


def pace_and_rate(obs, n):
    return obs[..., 10 * n : 11 * n], obs[..., 11 * n : 12 * n]


@pytest.mark.parametrize("name", ["CalloutSmall-v0", *EXTENDED_IDS])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_gymnasiums_checker_passes(wrapper, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*different from the unwrapped version")
        check_env(wrapper(gym.make(name)))


@pytest.mark.parametrize("case", [*IDS, *WRAPPERS])
def test_sb3s_checker_passes_without_a_warning(case):
    checker = pytest.importorskip("stable_baselines3.common.env_checker", reason="needs [rl]")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        checker.check_env(gym.make(case) if case in IDS else case(gym.make("CalloutSmall-v0")))


@pytest.mark.parametrize("feedback", ["called", "full"])
@pytest.mark.parametrize("auction", ["second_price", "first_price"])
def test_marginal_revenue_is_what_leaving_a_bidder_out_loses(auction, feedback):
    bids, reserves, segments = lumpy_slots(np.random.default_rng(0), 300, 5)
    env = replay_env(bids, reserves, segments, auction=auction, feedback=feedback, slot_quota=4)
    run = play(MarginalRevenue(env), coins(5))
    for slot, (called, credit) in enumerate(
        zip(run["called"], run["marginal_revenue"], strict=True)
    ):
        answers = {bidder: bids[slot, bidder] for bidder in np.flatnonzero(called)}
        rules = (reserves[slot], auction)
        expected = [
            oracle.revenue(answers, *rules) - oracle.revenue(answers | {bidder: 0}, *rules)
            for bidder in range(5)
        ]
        assert credit == pytest.approx(expected)
    assert run["marginal_revenue"].any()


@pytest.mark.parametrize("bidding", [None, "goals"])
def test_unit_free_observations_are_the_same_in_any_currency(bidding):
    bids, reserves, segments = lumpy_slots(np.random.default_rng(1), 200, 5)

    def seen(unit):
        env = UnitFreeObservation(
            replay_env(bids * unit, reserves * unit, segments, bidding=bidding)
        )
        observations = play(env, coins(5))["obs"]
        assert all(obs in env.observation_space for obs in observations)
        return observations

    for unit in (1e-9, 37.0, 1e12):
        np.testing.assert_allclose(seen(unit), seen(1.0), rtol=1e-5)


@pytest.mark.parametrize(
    "rules",
    [{"market": SMALL}, {"market": {"kind": "contextual", "n_bidders": 8}, "bidding": "goals"}],
)
def test_money_becomes_the_root_of_its_ratio_to_the_mean_share(rules):
    plain = CalloutEnv(horizon=50, **rules)
    raw = play(plain, coins(8))["obs"][-1]
    free = play(UnitFreeObservation(plain), coins(8))["obs"][-1]
    expected = raw.copy()
    features = plain.settings.unpack(expected)
    unit = features.sha_overall.mean()
    activity = [name for name in features if name.startswith(("bid_size", "spend"))]
    for name in ("spd", "bid", "rvc", "sha", "sha_overall", "reserve", *activity):
        features[name][...] = np.sqrt(features[name] / unit).clip(0, 10)
    np.testing.assert_allclose(np.delete(free, slice(80, 96)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("limits", "pace", "rate"),
    [
        ({}, [0.5, 0.5], [1, 1]),
        ({"bidder_quota": [4, 0]}, [0.5 / 1.3, 0], [2 / 8, 0]),
        ({"bidder_quota": [None, 5]}, [1, 1 / 1.8], [1, 5 / 8]),
        ({"total_quota": 10}, [0.5, 0.5], [0.5, 0.5]),
        ({"slot_quota": 1}, [0.5, 0.5], [0.5, 0.5]),
        ({"slot_quota": 1, "always_call": [0]}, [1, 0.5], [1, 0]),
    ],
)
def test_pace_and_rate_after_two_calls_to_the_first_bidder(limits, pace, rate):
    env = UnitFreeObservation(replay_env(np.ones((10, 2)), **limits))
    obs = play(env, lambda obs, info: [1, 0])["obs"][1]
    np.testing.assert_allclose(pace_and_rate(obs, 2), [pace, rate], rtol=1e-6)


def test_scores_give_the_slot_to_the_best_who_have_quota():
    rules = {"slot_quota": 3, "bidder_quota": [0, 9, 9, 9, 9, 9], "always_call": [5]}
    env = ScoreAction(replay_env(np.ones((9, 6)), **rules))
    env.reset(seed=0)
    for scores, called in [
        ([1, 0.2, 0.9, 0.5, -1, 1], [2, 3, 5]),
        ([1, 0, -0.1, 0.5, -1, -1], [3, 5]),
    ]:
        info = env.step(np.array(scores, np.float32))[4]
        assert (np.flatnonzero(info["called"]).tolist(), info["denied"]) == (called, 0)


def test_equal_scores_favour_no_bidder():
    env = ScoreAction(replay_env(np.ones((900, 4)), slot_quota=2))
    called = play(env, lambda obs, info: [0.5, 0.5, 1, 0.5])["called"].mean(axis=0)
    assert called == pytest.approx([1 / 3, 1 / 3, 1, 1 / 3], abs=0.06)


@pytest.mark.parametrize("action", [[1.0], [np.nan, 1], ["a", "b"], None, [[1], [1, 2]]])
def test_bad_scores_are_refused(action):
    env = ScoreAction(replay_env(np.ones((3, 2))))
    env.reset(seed=0)
    with pytest.raises(CalloutError, match="one number for each bidder"):
        env.step(action)


@pytest.mark.parametrize("bidding", [None, "budgets"])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_vector_wrapper_equals_a_batch_of_single_ones(wrapper, mode, bidding):
    rules = {"horizon": 7, "window": 5, "bidder_quota": 3, "total_quota": 22, "bidding": bidding}
    native = gym.make_vec("CalloutSmall-v0", 3, autoreset_mode=mode, **rules)
    native = getattr(wrappers.vector, wrapper.__name__)(native)
    batch = gym.make_vec("CalloutSmall-v0", 3, "sync", {"autoreset_mode": mode}, [wrapper], **rules)
    assert native.action_space == batch.action_space
    assert native.observation_space == batch.observation_space
    native.action_space.seed(0)

    def compare(ours, theirs):
        for own, other in zip(ours[:-1], theirs[:-1], strict=True):
            np.testing.assert_array_equal(own, other)
        ours, theirs = ours[-1], theirs[-1]
        if "final_obs" in theirs:
            assert_same(ours.pop("final_info"), theirs.pop("final_info"))
            np.testing.assert_array_equal(
                *(np.stack(own.pop("final_obs")) for own in (ours, theirs))
            )
        assert_same(ours, theirs)

    compare(native.reset(seed=4), batch.reset(seed=4))
    for _ in range(20):
        action = native.action_space.sample()
        step = native.step(action)
        compare(step, batch.step(action))
        if mode == "Disabled" and step[2].any():
            compare(*(own.reset(options={"reset_mask": step[2]}) for own in (native, batch)))
        np.testing.assert_array_equal(native.action_masks(), batch.call("action_masks"))


def test_a_stack_survives_copying_and_its_own_spec():
    env = MultiDiscreteAction(MarginalRevenue(gym.make("CalloutSmall-v0", horizon=30)))
    expected = play(env, make_policy("sha", env))
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), gym.make(env.spec)):
        assert_same(play(twin, make_policy("sha", twin)), expected)


def test_the_wrong_kind_of_environment_gets_the_right_wrapper_named():
    with pytest.raises(CalloutError, match=r"use callout_gym\.wrappers\.vector"):
        ScoreAction(gym.make_vec("CalloutSmall-v0", 2))
    with pytest.raises(CalloutError, match=r"in callout_gym\.wrappers\.ScoreAction"):
        wrappers.vector.ScoreAction(gym.make_vec("CalloutSmall-v0", 2, "sync"))
    with pytest.raises(CalloutError, match="Apply UnitFreeObservation once"):
        UnitFreeObservation(UnitFreeObservation(gym.make("CalloutSmall-v0")))


def test_welfare_cost_is_the_outside_option_less_the_welfare():
    env = wrappers.WelfareCost(gym.make("CalloutGoals-v0", horizon=30), 1.5)
    check_env(env, skip_render_check=True)
    assert env.reset(seed=0)[1]["cost"] == 0
    infos = [env.step(np.ones(24, np.int8))[4] for _ in range(30)]
    assert [info["cost"] for info in infos] == [1.5 - info["welfare"] for info in infos]
    assert gym.make(env.spec).get_wrapper_attr("outside_option") == 1.5
    with pytest.raises(CalloutError, match="welfare is known only"):
        wrappers.WelfareCost(gym.make("CalloutContext-v0"), 1)
    with pytest.raises(CalloutError, match="outside_option"):
        wrappers.WelfareCost(env, "sha")


@pytest.mark.parametrize("mode", MODES[:2])
def test_a_vectors_costs_add_up_over_exactly_the_slots_that_ran(mode):
    lanes = gym.make_vec("CalloutGoals-v0", 3, horizon=10, autoreset_mode=mode)
    lanes = wrappers.WelfareCost(lanes, 1.5)
    lanes.reset(seed=0)
    total = 0
    for _ in range(20 + (mode == "NextStep")):
        info = lanes.step(np.ones((3, 24), np.int8))[4]
        info = info.get("final_info", info)
        total += info["cost"] + info["welfare"]
    assert total == pytest.approx([20 * 1.5] * 3)
