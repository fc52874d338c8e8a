"""The informed myopic oracle, against brute force on drawn values."""

import itertools

import numpy as np
import pytest

from callout_agents import evaluate
from callout_agents.evaluation.episodes import play
from callout_agents.policies.oracles.bid_levels import true_distributions
from callout_agents.policies.oracles.informed_myopic import InformedMyopic
from callout_agents.policies.specs import BUILT_IN
from callout_gym import BiddingRule, Budgets, CalloutError, Goals, SegmentedMarket, Shading
from callout_gym.engine.configure import configure
from callout_gym.engine.exchange import Exchange
from callout_gym.markets.base import Episode
from callout_gym.registration import ENVIRONMENTS
from playing import IDS, SMALL, replay

M = np.array([0.9, 0.2, 0.6, 1.0, 0.35, 0.75])
LEFT = np.array([9, 9, 1.5, 0, 9, 2.5])
BIDS = {
    "values": (None, lambda values: values),
    "shading": (Shading(multipliers=M), lambda values: 1 + M * (values - 1)),
    "budgets": (Budgets(multipliers=M, budgets=LEFT), lambda values: np.minimum(M * values, LEFT)),
}


@pytest.mark.parametrize(
    ("rule", "auction", "common_sd", "is_weighted"),
    [
        ("values", "second_price", 0, False),
        ("values", "first_price", 0.8, False),
        ("shading", "first_price", 0, False),
        ("budgets", "second_price", 0.5, False),
        ("values", "second_price", 0, True),
    ],
)
def test_its_calls_earn_as_much_as_the_best_set(rule, auction, common_sd, is_weighted):
    market, lanes, cost = SegmentedMarket(n_bidders=6, n_segments=1, common_sd=common_sd), 12, 0.05
    rules = {"market": market, "auction": auction, "slot_quota": 3, "call_cost": cost}
    exchange = Exchange(*configure(rules | {"bidding": BIDS[rule][0]}, lanes))
    frame = exchange.blank_frame()
    exchange.reset({lane: lane for lane in range(lanes)}, frame)
    policy, (weights, bonuses) = InformedMyopic(exchange), (np.ones(6), np.zeros(6))
    if is_weighted:
        policy.payment_weights[:], policy.win_bonuses[:] = weights, bonuses = M, 0.5 - M[::-1]
    actions = policy(*exchange.batch(frame))

    def profit(bids, calls):
        made = np.where(np.isin(np.arange(6), calls) & (bids >= 1), bids, 0)
        winner, (second, first) = made.argmax(axis=1), np.sort(made)[:, -2:].T
        price = first if auction == "first_price" else np.maximum(second, 1)
        return np.mean((first > 0) * (weights[winner] * price + bonuses[winner])) - cost * len(
            calls
        )

    earned, best = 0, 0
    sets = [calls for size in range(4) for calls in itertools.combinations(range(6), size)]
    for lane, action in enumerate(actions):
        bids = BIDS[rule][1](exchange.episodes[lane].block(0, 2000).all_bids())
        earned += profit(bids, np.flatnonzero(action))
        best += max(profit(bids, calls) for calls in sets)
    assert 0 < 0.99 * best < earned <= best


@pytest.mark.parametrize("limit", ["bidder", "slot", "total"])
def test_it_keeps_any_limit_and_beats_random_throttling(limit):
    rules = {"market": SMALL, "horizon": 600, "window": 200, "always_call": [2], "seeds": 3}
    quota = {"bidder": [40, 40, 200, *[40] * 5], "slot": 3, "total": 480}[limit]
    results = evaluate(
        ["rqt"], yardsticks=["informed_myopic"], limit=limit, **rules, **{f"{limit}_quota": quota}
    )
    assert results.yardsticks.reached.iloc[0] < 0.85


@pytest.mark.parametrize("name", [name for name in IDS if "Strategic" not in name])
def test_on_every_id_no_call_is_denied_and_lanes_change_nothing(name):
    def totals(seeds):
        exchange = Exchange(
            *configure(ENVIRONMENTS[name] | {"horizon": 60, "window": 30}, len(seeds))
        )
        play(BUILT_IN["informed_myopic"], exchange, seeds, [])
        return exchange.state.lanes[["revenue", "denied"]].tolist()[-1]

    revenue, denied = totals([4, 5])
    assert (revenue, denied) == totals([5])
    assert revenue > 0 == denied


def test_it_does_not_call_a_bidder_who_pauses():
    rules = {"market": {"kind": "lognormal", "n_bidders": 3}, "bidding": Goals(goals=[0, 50, 50])}
    exchange = Exchange(*configure(rules | {"horizon": 50}, 1))
    play(BUILT_IN["informed_myopic"], exchange, [0], [])
    assert exchange.state.bidders["calls"].tolist() == [[0, 50, 50]]


def test_under_drift_it_knows_the_distribution_behind_each_bid():
    episode = Episode(SegmentedMarket(n_bidders=20, drift_every=50), 0)
    bids = episode.block(1024, 1000).all_bids()
    chance, log_mean, log_sd = np.moveaxis(true_distributions(episode, 1024, 1000), -1, 0)
    made, cares = bids > 0, chance > 0.1
    assert made[cares].mean() == pytest.approx(chance[cares].mean(), abs=0.02)
    assert made[~cares].mean() == pytest.approx(0.025, abs=0.005)
    scores = (np.log(bids[made]) - log_mean[made]) / log_sd[made]
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.05)


def test_it_refuses_what_it_cannot_know():
    class Half(BiddingRule):
        def bid(self, state, values, reserve):
            return values / 2

    for rules, message in [
        ({"market": replay([[1, 2]])}, "true distributions"),
        ({"market": SMALL, "bidding": [Half(), None] * 4}, "a bidding rule of your own"),
    ]:
        with pytest.raises(CalloutError, match=message):
            InformedMyopic(Exchange(*configure(rules, 1)))


@pytest.mark.parametrize("name", ["exact_optimum", "informed_plan"])
def test_the_oracles_for_fixed_bids_refuse_bidders_who_react(name):
    with pytest.raises(CalloutError, match="Remove bidding"):
        evaluate(["rqt"], market=SMALL, horizon=5, bidding="goals", yardsticks=[name])
