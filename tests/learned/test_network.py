"""The compiled network, and the shipped weights."""

import gymnasium as gym
import numpy as np
import pytest

from callout_agents import evaluate, make_policy, record_log
from callout_agents.policies.network.network import Weights
from callout_agents.policies.network.policy import NetworkPolicy
from callout_agents.policies.trained import SHIPPED
from callout_gym import CalloutEnv
from playing import SMALL, assert_same, play, replay_env

RULES = {"market": SMALL, "horizon": 200, "window": 50}
LIMITS = {"bidder_quota": [0, 5, 10, 10, 10, 15, 20, 50], "slot_quota": 3, "total_quota": 75}


@pytest.mark.parametrize("limit", LIMITS)
def test_untrained_it_spends_a_limit_evenly(limit):
    env = CalloutEnv(**RULES, **{limit: LIMITS[limit]})
    policy = NetworkPolicy(env.settings, 0, [Weights.untrained(np.random.default_rng(0))])
    run, even = play(env, policy), play(env, make_policy("rqt", env))
    assert run["calls"].sum() == pytest.approx(even["calls"].sum(), rel=0.01)
    assert run["calls"][:25].sum() == pytest.approx(even["calls"].sum() / 8, rel=0.2)


@pytest.mark.parametrize("mix", [*([limit] for limit in LIMITS), list(LIMITS)], ids="+".join)
def test_learned_spends_its_limits_and_asks_for_no_more(mix):
    env = CalloutEnv(**RULES, **{limit: LIMITS[limit] for limit in mix}, always_call=[7])
    run, even = (play(env, make_policy(name, env)) for name in ("learned", "rqt"))
    assert run["calls"].sum() >= 0.9 * even["calls"].sum()
    assert not run["denied"].any()
    assert run["action"][:, 7].all()


def test_learned_copes_with_the_smallest_markets():
    def calls(bids, **keywords):
        env = replay_env(bids, 0.5, **keywords)
        return play(env, make_policy("learned", env))["calls"].sum()

    assert calls([[2.0]]) == 1
    assert calls([[2.0]] * 6, bidder_quota=1, window=3) == 2
    assert calls(np.zeros((30, 3))) == 90
    assert [calls(np.ones((5, 3)), **{limit: 0}) for limit in LIMITS] == [0, 0, 0]


def test_learned_does_not_depend_on_the_currency():
    log = record_log(market=SMALL, horizon=300)

    def calls(unit):
        slots = (log.to_arrays() * unit, log.reserves * unit, log.segments)
        env = replay_env(*slots, window=100, bidder_quota=30)
        return play(env, make_policy("learned", env))["called"]

    np.testing.assert_array_equal(calls(2.0**20), calls(2.0**-10))


def test_a_lane_acts_the_same_in_any_batch():
    lanes = gym.make_vec("CalloutSmall-v0", 3, horizon=100)
    together = play(lanes, make_policy("learned", lanes, seed=5), seed=5)
    env = gym.make("CalloutSmall-v0", horizon=100)
    alone = play(env, make_policy("learned", env, seed=7), seed=7)
    assert_same(alone, {key: together[key][:, 2] for key in alone})


def test_learned_is_small_and_earns_more_than_sha():
    assert sum(path.stat().st_size for path in SHIPPED["learned"].iterdir()) < 200_000
    runs = evaluate(["sha", "learned"], market="segmented", shares=[0.1], seeds=4).runs
    revenue = runs.groupby("policy").revenue.sum()
    assert revenue["learned"] > revenue["sha"]
