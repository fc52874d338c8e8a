"""Features reach the observation and `info` unchanged, from any market."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from callout_agents import make_policy
from callout_gym import (
    BidLog,
    CalloutEnv,
    CalloutError,
    ContextualMarket,
    Market,
    ReplayMarket,
    Slots,
)
from callout_gym.markets.base import Episode
from playing import POLICIES, assert_same, play

ID = "CalloutContext-v0"


def market(features=None, bidder_features=None, **levels):
    """Two bidders and three slots."""

    def draw_slots(self, bidders, draws, count):
        return Slots(np.ones((3, 2)), features=features, bidder_features=bidder_features)

    members = {"n_bidders": 2, "n_slots": 3, "draw_slots": draw_slots, "feature_levels": levels}
    return type("Mine", (Market,), members)()


def offered(market):
    """What the environment shows of each slot before its calls."""
    env, steps = CalloutEnv(market=market), []

    def note(obs, info):
        assert obs in env.observation_space
        steps.append({"obs": obs, **info})
        return np.ones(market.n_bidders)

    play(env, note)
    return env.settings, {key: np.array([step[key] for step in steps]) for key in steps[0]}


def test_a_worked_example_of_each_encoding():
    settings, seen = offered(
        market(
            {"age": [-0.1, np.nan, 1e300], "os": ["b", None, "a"], "site": [0, 39, np.nan]},
            {"tier": [[1, 0], [np.nan, 2], [0, 0]], "bid": [7, None]},
            os=["a", "b"],
            site=range(40),
            tier=["x", "y", "z"],
        )
    )
    assert seen["features"].tolist() == [[-0.1, 1, 0], [0, -1, 39], [1e300, 0, -1]]
    assert seen["features_missing"].tolist() == [[0, 0, 0], [1, 1, 0], [0, 0, 1]]
    assert seen["bidder_features"][1].tolist() == [[-1, 7], [2, 0]]
    assert seen["bidder_features_missing"][1].tolist() == [[1, 0], [0, 1]]
    tier, bid, age, os, site = [0, 0, 0, 0, 0, 1], [7, 0, 0, 1], [0, 1], [0, 0], [0, 0, 0, 1, 0, 1]
    assert seen["obs"][1, 25:].tolist() == tier + bid + age + os + site
    views = settings.unpack(seen["obs"])
    assert views.features.age == pytest.approx([-0.1, 0, 1e30])
    assert views.features.os.tolist() == [[0, 1], [0, 0], [1, 0]]
    assert views.bidder_features.tier[0].tolist() == [[0, 1], [1, 0], [0, 0]]
    assert views.missing.bid.tolist() == [[0, 1]] * 3
    assert views.bid[1].tolist() == [1, 1]  # a market's name does not hide one of ours
    assert np.shares_memory(views.bidder_features.tier, seen["obs"])


def test_plain_arrays_and_tables_need_no_declaration():
    request, bidders = np.arange(6).reshape(3, 2), np.arange(18).reshape(3, 2, 3)
    settings, seen = offered(market(request, bidders))
    assert settings.feature_names == ("feature_0", "feature_1")
    np.testing.assert_array_equal(seen["features"], request)
    np.testing.assert_array_equal(seen["bidder_features"], bidders)
    table = pd.DataFrame({"a": pd.array([True, None, False]), "b": [1, 2, 3]})
    _, seen = offered(market(table))
    assert seen["features"].tolist() == [[1, 1], [0, 2], [0, 3]]
    assert "bidder_features" not in seen


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (market({"a": [1, 2]}), r"features\['a'\] must have shape \(3,\)"),
        (market({"a": [[1], [2, 3], []]}), r"must have shape \(3,\)"),
        (market(None, np.ones((2, 3))), r"bidder_features must have shape \(3, 2\)"),
        (market({"a": [1, np.inf, 2]}), "'a' must be finite"),
        (market({"a": ["x", "y", "x"]}), "List its levels"),
        (market({"a": ["x", "z", "x"]}, a=["x"]), "Unknown level .* 'z'"),
        (market({"a": [0, 1, 0]}, a=["x"]), "index into its 1 feature_levels"),
        (market({"a": [0, 0.5, 0]}, a=["x"]), "not 0.5"),
        (market({"age": 1}, agee=["x"]), "Did you mean 'age'"),
        (market({"a": 0}, a=["x", "x"]), "different names"),
        (market({"a": 0}, {"a": 0}), "named once"),
    ],
)
def test_bad_features_are_named(given, message):
    with pytest.raises(CalloutError, match=message):
        CalloutEnv(market=given)


def test_features_may_not_come_and_go():
    features = {"a": 1}
    env = CalloutEnv(market=market(features))
    features["b"] = 2
    with pytest.raises(CalloutError, match=r"were \[a\] .* are \[a, b\]"):
        env.reset()


def test_a_replay_shows_its_logs_features():
    log = replace(
        BidLog.from_arrays([[1, 2], [np.nan, 0]]),
        features={"os": np.array([1.0, 0.0])},
        bidder_features={"matched": np.array([1.0, 0.0, 1.0])},
        feature_levels={"os": ("a", "b")},
    )
    settings, seen = offered(ReplayMarket(log, "no_bid"))
    assert settings.feature_levels == log.feature_levels
    assert seen["features"].tolist() == [[1], [0]]
    assert seen["bidder_features"][..., 0].tolist() == [[1, 0], [0, 1]]
    assert seen["bidder_features_missing"][..., 0].tolist() == [[0, 0], [1, 0]]


def test_lanes_out_of_step_each_show_their_own_slot_across_blocks():
    contextual = ContextualMarket(n_bidders=3, n_domains=50)
    lanes = gym.make_vec(ID, 2, market=contextual, horizon=1030)
    truths = [Episode(contextual, seed).block(0, 1030) for seed in (4, 5)]
    obs, info = lanes.reset(seed=4)
    for step in range(1030):
        if step == 3:
            obs, info = lanes.reset(seed=[None, 5], options={"reset_mask": np.array([0, 1], bool)})
            lanes = pickle.loads(pickle.dumps(lanes))
        views = lanes.settings.unpack(obs)
        for lane, (slot, truth) in enumerate(zip(info["slot"], truths, strict=True)):
            assert info["features"][lane].tolist() == [of[slot] for of in truth.features.values()]
            matched = truth.bidder_features["user_matched"][slot]
            assert views.bidder_features.user_matched[lane].tolist() == matched.tolist()
        obs, *_, info = lanes.step(np.ones((2, 3)))


class WithoutFeatures(ContextualMarket):
    def draw_slots(self, bidders, draws, count):
        slots = super().draw_slots(bidders, draws, count)
        return replace(slots, features=None, bidder_features=None)


@pytest.mark.parametrize("name", sorted(set(POLICIES) - {"planner", "foresight"}))
def test_features_change_nothing_for_a_policy_that_ignores_them(name):
    rules = {"horizon": 40, "window": 20, "total_quota": 60}
    markets = [kind(n_bidders=6, n_domains=9) for kind in (WithoutFeatures, ContextualMarket)]
    envs = [gym.make_vec(ID, 2, market=each, **rules) for each in markets]
    without, found = (play(env, make_policy(name, env)) for env in envs)
    found["obs"] = found["obs"][..., :65]
    assert_same({key: found[key] for key in without}, without)
