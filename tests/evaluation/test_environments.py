"""`evaluate(env=...)`, against evaluations without wrappers and episodes played by hand."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import wrappers

from callout_agents import evaluate, make_policy
from callout_gym import CalloutError
from callout_gym.wrappers import ScoreAction, UnitFreeObservation
from playing import play

POLICIES = ["rqt", "gra", "sha"]


def small(**keywords):
    return gym.make("CalloutSmall-v0", **{"horizon": 100} | keywords)


def dressed(**keywords):
    env = wrappers.NormalizeObservation(UnitFreeObservation(ScoreAction(small(**keywords))))
    return wrappers.RecordEpisodeStatistics(wrappers.TransformReward(env, lambda reward: -reward))


def without_bidder_0(**keywords):
    env = small(**keywords)
    return wrappers.TransformAction(env, lambda calls: calls * (np.arange(10) > 0), None)


def by_observation(settings, seed):
    return lambda obs, info: np.tanh(obs[: settings.n_bidders] + 0.5)


@pytest.mark.parametrize(
    ("env", "more"),
    [
        ("CalloutSmall-v0", {"horizon": 100}),
        (lambda: small(), {}),
        (lambda: dressed(), {}),
        (lambda: wrappers.Autoreset(small()), {}),
        (lambda: wrappers.TimeLimit(ScoreAction(small(horizon=500)), 100), {}),
        (dressed, {"shares": [0.1, 0.3]}),
        (dressed, {"shares": [0.3], "limit": "slot"}),
    ],
)
def test_wrappers_that_leave_the_auction_alone_leave_the_verdict_alone(env, more):
    found = evaluate(POLICIES, env=env, seeds=3, **more)
    expected = evaluate(
        POLICIES, market="small", seeds=3, **{"horizon": 100, "shares": [0.3]} | more
    )
    pd.testing.assert_frame_equal(found.runs, expected.runs)
    pd.testing.assert_frame_equal(found.verdicts, expected.verdicts)
    assert found.warnings == expected.warnings


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_users_policy_sees_the_wrappers_and_is_judged_by_revenue(jobs):
    results = evaluate([by_observation], env=lambda: dressed(), seeds=[4, 7], jobs=jobs)
    for seed, revenue in zip((4, 7), results.runs.revenue, strict=True):
        env = dressed()
        by_hand = play(env, by_observation(env.unwrapped.settings, seed), seed)["revenue"].sum()
        assert revenue == pytest.approx(by_hand)
        assert revenue > 0


def test_a_wrapper_that_sets_a_rule_sets_it_for_the_baselines_too():
    results = evaluate(["sha"], env=without_bidder_0, seeds=[5])
    env = without_bidder_0()
    by_hand = play(env, make_policy("sha", env, 5), 5)["revenue"].sum()
    assert results.runs.revenue.item() == pytest.approx(by_hand)
    assert results.bidders.calls[0] == 0
    assert any("changed the calls of sha" in warning for warning in results.warnings)


class Reseeding(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=99)


class Impatient(gym.Wrapper):
    def step(self, action):
        obs, reward, _, _, info = self.env.step(action)
        return obs, reward, info["slot"] == 7, False, info


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"env": "CalloutSmal-v0"}, "Did you mean 'CalloutSmall-v0'"),
        ({"env": small()}, "an id or a function"),
        ({"env": "CartPole-v1"}, "a single callout environment"),
        ({"env": lambda: None}, "a single callout environment"),
        ({"env": lambda: gym.make_vec("CalloutSmall-v0", 2)}, "a single callout environment"),
        ({"env": lambda: dressed(), "shares": [0.1]}, "cannot take bidder_quota"),
        ({"env": lambda: small(), "horizon": 50}, "cannot take horizon"),
        ({"env": lambda **_: dressed(), "shares": [0.1]}, "bidder_quota is 15, not 5"),
        ({"env": lambda: Reseeding(small())}, "with seed 99, not 0"),
        ({"env": lambda: Impatient(small())}, "after 7 of 100 slots"),
    ],
)
def test_an_environment_that_cannot_be_scored_fairly_is_refused(keywords, message):
    with pytest.raises(CalloutError, match=message):
        evaluate(["sha"], seeds=2, **keywords)
