"""The policies that read features: a saved shaper, the planner, and their oracle."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from callout_agents import Shaper, evaluate, fit, make_policy, record_log
from callout_agents.models.boosting import Forecasts
from callout_agents.policies.oracles.bid_levels import true_distributions
from callout_agents.serving.call_values import call_values
from callout_gym import (
    CalloutEnv,
    CalloutError,
    ContextualMarket,
    ReplayMarket,
    read_log,
    write_log,
)
from callout_gym.engine.auction import revenues
from callout_gym.markets.base import Episode
from playing import ToldByNumbers, play

MARKET = ContextualMarket(n_bidders=8, n_domains=20, slots_per_day=500, population_seed=1)
RULES = {"market": MARKET, "auction": "first_price"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("fitted") / "shaper"
    fit(record_log(horizon=2000, **RULES), share=0.4, holdout=0.05, floor=0.02).save(path)
    return path


def test_a_shaper_plays_the_chances_that_it_gives_for_a_table(folder, tmp_path):
    shaper, log = Shaper.load(folder), record_log(folder, horizon=600, seed=5, **RULES)
    np.testing.assert_allclose(log.call_probabilities, shaper.call_probabilities(log.to_frame()))
    called = log.called(0, 600)
    assert called[log.holdout].all()
    assert log.holdout.mean() == pytest.approx(0.05, abs=0.03)
    probabilities = log.call_probabilities.reshape(600, 8)[~log.holdout]
    assert called[~log.holdout].mean() == pytest.approx(probabilities.mean(), abs=0.01)

    # A file numbers the levels in another order, and this one lacks some values.
    frame = record_log(horizon=600, seed=5, **RULES).to_frame()
    frame.loc[frame.auction_id.str.endswith("3"), ["country", "user_matched"]] = None
    frame.to_csv(tmp_path / "log.csv", index=False)
    market = ReplayMarket(read_log(tmp_path / "log.csv", features=shaper.features))
    replayed = record_log(folder, market=market, auction="first_price")
    np.testing.assert_allclose(replayed.call_probabilities, shaper.call_probabilities(frame))


def test_under_a_limit_a_shaper_drops_its_least_valuable_calls(folder):
    rules = {"limit": "total", "horizon": 600, "window": 200, "seeds": [5], **RULES}
    runs = evaluate([folder, "rqt"], shares=[0.2, 1], **rules).runs
    limited, free = (runs.iloc[row] for row in (0, 1))
    assert limited.calls == pytest.approx(0.2 * 4800, rel=0.02)
    assert free.calls == pytest.approx(0.4 * 4800, rel=0.15)
    assert limited.revenue > 0.75 * free.revenue > 1.5 * runs.revenue[2]
    assert record_log(folder, share=0.2, horizon=50, **RULES).call_probabilities is None


def test_a_shaper_names_what_a_market_lacks(folder, tmp_path):
    log = record_log(horizon=50, **RULES)
    write_log(log, tmp_path / "log.csv")
    bare = ReplayMarket(read_log(tmp_path / "log.csv", features=["country", "device", "size"]))
    with pytest.raises(CalloutError, match=r"reads domain, hour.* read it with features=\["):
        evaluate([folder], market=bare)
    with pytest.raises(CalloutError, match="none of this market's bidders"):
        evaluate([folder], market=ReplayMarket(replace(log, bidder_names=tuple("abcdefgh"))))
    env = CalloutEnv(market=replace(MARKET, n_bidders=9), horizon=20)
    policy = make_policy(folder, env)
    assert play(env, policy)["called"][:, 8].all()
    assert "never seen: dsp9" in policy.warnings[0]
    assert "fitted for first_price" in policy.warnings[1]


@pytest.mark.parametrize("auction", ["first_price", "second_price"])
def test_the_oracle_earns_what_true_call_values_do_at_a_price_set_in_hindsight(auction):
    shares, first_price, episode = [0.1, 0.3], auction == "first_price", Episode(MARKET, 2)
    rules = {"market": MARKET, "auction": auction, "horizon": 2000, "window": 1000, "seeds": [2]}
    found = evaluate(["rqt"], shares=shares, limit="total", yardsticks=["informed_myopic"], **rules)
    block, distributions = episode.block(0, 2000), true_distributions(episode, 0, 2000)
    truth = Forecasts(*distributions.reshape(-1, 3).T.copy(), MARKET.common_sd)
    values = call_values(np.arange(2001) * 8, block.reserves, truth, first_price, eligible=False)
    chosen = [(values > np.quantile(values, 1 - share)).reshape(-1, 8) for share in shares]
    best = [revenues(block.bids * calls, block.reserves, first_price).sum() for calls in chosen]
    assert found.yardsticks.revenue.tolist() == pytest.approx(best, rel=0.02)


def test_the_planner_learns_to_use_the_features():
    rules = {"limit": "total", "horizon": 2500, "window": 500, "seeds": [3], **RULES}
    policies = ["planner", "sha"]
    found = evaluate(policies, shares=[0.2], yardsticks=["informed_myopic"], **rules)
    planner, sha = found.yardsticks.reached
    assert 1 > planner > max(0.85, 1.1 * sha)


def test_each_lane_of_the_planner_learns_alone():
    rules = {"market": MARKET, "horizon": 250, "bidder_quota": 30, "window": 50}
    lanes, env = (
        gym.make_vec("CalloutContext-v0", 2, **rules),
        gym.make("CalloutContext-v0", **rules),
    )
    together = play(lanes, make_policy("planner", lanes))["called"]
    alone = play(env, make_policy("planner", env, seed=1), seed=1)["called"]
    np.testing.assert_array_equal(together[:, 1], alone)


def test_features_that_say_nothing_cost_the_planner_nothing():
    frame = record_log(market="small", horizon=3000, share=1).to_frame()
    noise = np.random.default_rng(0).integers(50, size=3000).astype(str)
    frame["noise"] = np.char.add("n", noise)[frame.groupby("auction_id", sort=False).ngroup()]
    plain, noisy = (
        evaluate(["planner"], market=ReplayMarket(log), shares=[0.3]).runs.revenue
        for log in (read_log(frame), read_log(frame, features=["noise"]))
    )
    assert noisy.sum() == pytest.approx(plain.sum(), rel=0.02)


def test_the_planner_learns_a_number_in_any_unit_and_from_any_origin():
    plain, narrow = (
        evaluate(["rqt", "planner"], market=market, shares=[0.25], horizon=500, seeds=2).runs
        for market in (ToldByNumbers(), ToldByNumbers(unit=10, origin=2000))
    )
    np.testing.assert_array_equal(plain.revenue, narrow.revenue)
    revenue = narrow.groupby("policy").revenue.sum()
    assert revenue["planner"] > 3 * revenue["rqt"]


def test_the_planner_allows_for_bidders_who_shade():
    allowing, plain = (
        play(lanes, policy)["reward"].sum()
        for lanes in [gym.make_vec("CalloutShading-v0", 6, horizon=2000)]
        for policy in (make_policy("planner", lanes), unaware_planner(lanes))
    )
    assert allowing > 1.03 * plain


def unaware_planner(env):
    policy = make_policy("planner", env)
    policy.steering.welfare_weights[:] = 1
    return policy
