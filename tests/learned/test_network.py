"""The network, compiled and in torch, and the shipped weights."""

import gymnasium as gym
import numpy as np
import pytest

from callout_agents import evaluate, learned, make_policy, record_log
from callout_agents.policies.network.loading import SHIPPED
from callout_agents.policies.network.network import Weights
from callout_agents.policies.network.policy import NetworkFactory
from callout_gym import CalloutEnv, CalloutError
from callout_gym.wrappers import UnitFreeObservation
from playing import SMALL, assert_same, play, replay_env

RULES = {"market": SMALL, "horizon": 200, "window": 50}
LIMITS = {"bidder_quota": [0, 5, 10, 10, 10, 15, 20, 50], "slot_quota": 3, "total_quota": 75}


@pytest.fixture
def model(sb3, weights):
    model = sb3.PPO(learned.SharedBidderPolicy, UnitFreeObservation(CalloutEnv(**RULES)))
    model.policy.actor.assign(weights)
    return model


def observations(**rules):
    """The raw and the unit-free observations of the same episode."""
    env = CalloutEnv(**RULES | rules)
    run = play(env, make_policy("sha", env))
    return run, play(UnitFreeObservation(env), lambda obs, info: run["action"][info["slot"]])["obs"]


def probabilities(model, obs):
    distribution = model.policy.get_distribution(model.policy.obs_to_tensor(obs)[0])
    return distribution.distribution.probs.detach().numpy()


def test_the_compiled_policy_calls_those_whom_torch_finds_likeliest(model, weights):
    run, unit_free = observations(bidder_quota=15)
    policy = NetworkFactory(weights)(CalloutEnv(**RULES, bidder_quota=15).settings)
    for slot, likelihood in enumerate(probabilities(model, unit_free[:-1])):
        info = {key: run[key][slot] for key in ("slot", "segment")}
        called = policy(run["obs"][slot], info).astype(bool)
        assert abs(called.sum() - likelihood.sum()) < 1 + 1e-4
        assert likelihood[called].min(initial=1) >= likelihood[~called].max(initial=0) - 1e-5


def test_reordering_the_bidders_reorders_the_answer(model):
    obs, order = observations(bidder_quota=15)[1], np.random.default_rng(0).permutation(8)
    shuffled = obs.copy()
    shuffled[:, :-5] = obs[:, :-5].reshape(len(obs), -1, 8)[..., order].reshape(len(obs), -1)
    np.testing.assert_allclose(
        probabilities(model, shuffled), probabilities(model, obs)[:, order], atol=1e-5
    )


def test_deterministic_calls_keep_their_number_where_every_chance_is_small(model, weights):
    model.policy.actor.assign(weights._replace(output=weights.output / 50))
    obs = observations(slot_quota=1)[1][20:]
    assert probabilities(model, obs).max() < 0.5
    calls = model.predict(obs, deterministic=True)[0]
    assert calls.sum() == pytest.approx(probabilities(model, obs).sum(), rel=0.15)
    np.testing.assert_array_equal(calls, model.predict(obs, deterministic=True)[0])


def test_it_names_the_wrapper_that_it_needs(sb3):
    with pytest.raises(CalloutError, match="UnitFreeObservation"):
        sb3.PPO(learned.SharedBidderPolicy, gym.make("CalloutSmall-v0"))


@pytest.mark.parametrize("limit", LIMITS)
def test_untrained_it_spends_a_limit_evenly(limit):
    env = CalloutEnv(**RULES, **{limit: LIMITS[limit]})
    policy = NetworkFactory(Weights.untrained(np.random.default_rng(0)))(env.settings)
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
