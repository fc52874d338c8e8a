import itertools

import numpy as np
import pytest

import oracle
from callout_agents import evaluate
from callout_agents.policies.oracles.informed_plan import find_plan
from callout_agents.policies.oracles.marginals import Sample, marginal_revenues
from callout_gym import CalloutEnv, CalloutError, Market, Slots
from playing import POLICIES, SMALL, lumpy_slots, replay


def yardstick(name, policies=("all",), **keywords):
    return evaluate(policies, yardsticks=[name], seeds=1, **keywords).yardsticks


def test_the_exact_optimum_of_the_worked_examples():
    first = replay([[1, 0.5], [0, 0.5]], [0.5, 0.4])
    second = replay([[0.1, 0.1, 0], [0.5, 0, 1]], [0.1, 0.4])
    rules = {"limit": "bidder", "bidder_quota": 1, "window": 2}
    found = [yardstick("exact_optimum", market=own, **rules).revenue[0] for own in (first, second)]
    assert found == pytest.approx([0.9, 0.6])


@pytest.mark.parametrize("auction", ["second_price", "first_price"])
def test_the_exact_optimum_equals_brute_force(auction):
    rng = np.random.default_rng(0)
    for _ in range(40):
        slots, n = [(3, 3), (2, 5), (5, 2)][rng.integers(3)]
        bids, reserves, _ = lumpy_slots(rng, slots, n)
        bids, reserves = (own * 1e-6 for own in (bids, reserves))
        window, always = int(rng.integers(2, slots + 1)), [1] * (rng.random() < 0.3)
        quotas = rng.integers(0, window + 1, n)
        quotas[always] = window
        per_slot = int(rng.integers(1, n + 1))
        total = int(rng.integers(len(always) * window, n * window))

        def fits(calls, limits=(window, always, quotas, per_slot, total)):
            window, always, quotas, per_slot, total = limits
            parts = [np.array(calls[at : at + window]) for at in range(0, len(calls), window)]
            return all(
                part[:, always].all()
                and (part.sum(axis=0) <= -(-quotas * len(part) // window)).all()
                and part.sum(axis=1).max() <= per_slot
                and part.sum() <= -(-total * len(part) // window)
                for part in parts
            )

        limits = {"bidder_quota": quotas, "slot_quota": per_slot, "total_quota": total}
        rules = {"window": window, "always_call": always, "auction": auction, "limit": "bidder"}
        found = yardstick("exact_optimum", market=replay(bids, reserves), **limits, **rules)
        assert found.revenue[0] == pytest.approx(oracle.best_revenue(bids, reserves, auction, fits))


@pytest.mark.parametrize("limit", ["slot", "bidder", "total"])
def test_no_policy_beats_the_exact_optimum(limit):
    rules = {"market": SMALL, "horizon": 60, "window": 25, "feedback": "full", "limit": limit}
    results = evaluate(POLICIES, shares=[0.1, 0.3, 1], yardsticks=["exact_optimum"], **rules)
    reached = results.yardsticks.groupby("share").reached.max()
    assert reached[0.1] < reached[0.3] <= 1
    assert reached[1] == pytest.approx(1)
    assert "exact_optimum" not in {*results.runs.policy, *results.scores.policy}


@pytest.mark.parametrize("auction", ["second_price", "first_price"])
def test_marginal_revenues_equal_brute_force(auction):
    bids, probabilities = np.array([5.0, 3, 3, 1]), np.array([[0.2, 0.9, 0.5, 0.6]])
    slot = np.zeros(1, np.int64)
    sample = Sample(np.array([0, 4]), np.arange(4), bids, np.array([0.5]), slot)

    def expected_revenue(bidder, chance):
        own = np.where(np.arange(4) == bidder, chance, probabilities[0])
        return sum(
            np.where(calls, own, 1 - own).prod()
            * oracle.revenue(dict(enumerate(bids * calls)), 0.5, auction)
            for calls in itertools.product((0, 1), repeat=4)
        )

    expected = [expected_revenue(bidder, 1) - expected_revenue(bidder, 0) for bidder in range(4)]
    found = marginal_revenues(sample, slot, probabilities, auction == "first_price")
    assert found[0] == pytest.approx(expected)


class TwoClubs(Market):
    """Two bidders bid 4 in one segment and two bid 2 in the other. Otherwise they bid 1."""

    n_bidders, n_segments = 4, 2

    def draw_slots(self, bidders, draws, count):
        segments = (draws.start + np.arange(count)) % 2
        return Slots(np.array([[4, 4, 1, 1], [1, 1, 2, 2]])[segments], 0.1, segments)


@pytest.mark.parametrize("limit", ["slot", "bidder", "total"])
def test_the_informed_plan_finds_a_known_best_plan(limit):
    rules = {"market": TwoClubs(), "horizon": 2000, "window": 500, "shares": [0.5]}
    found = yardstick("informed_plan", ["rqt", "sha"], limit=limit, **rules)
    assert found.revenue[0] == pytest.approx(2000 * 3, rel=0.01)
    rqt, sha = found.reached * found.revenue
    assert found.gap_closed.tolist() == pytest.approx([0, (sha - rqt) / (found.revenue[0] - rqt)])


def test_the_informed_plan_knows_that_a_partial_window_has_part_of_the_quota():
    rules = {"market": TwoClubs(), "horizon": 100}
    whole = CalloutEnv(window=100, bidder_quota=20, total_quota=60, **rules)
    partial = CalloutEnv(window=1000, bidder_quota=200, total_quota=600, **rules)
    bids = np.linspace(2, 1, 80)
    sample = Sample(2 * np.arange(41), np.arange(80) % 4, bids, np.ones(40), np.zeros(40, int))
    plans = [find_plan(sample, env.settings).log_odds for env in (whole, partial)]
    np.testing.assert_allclose(*plans)


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("exact_optimum", {"market": "segmented"}, "limited to 50,000 slots × bidders"),
        ("exact_optimum", {"market": "small", "retention": {}}, "Remove retention"),
        ("informed_plan", {"market": replay([[1]])}, "true distributions"),
        ("informed_plan", {"market": SMALL | {"drift_every": 9}}, "Remove drift_every"),
    ],
)
def test_a_yardstick_refuses_what_it_cannot_measure(name, keywords, message):
    with pytest.raises(CalloutError, match=message):
        yardstick(name, **keywords)


def test_a_yardstick_is_no_policy():
    with pytest.raises(CalloutError, match="sees the market"):
        evaluate(["informed_plan"])


@pytest.mark.parametrize("auction", ["first_price", "second_price"])
@pytest.mark.parametrize("cost", [0.4, 30])
def test_the_oracles_count_the_cost_of_a_call(auction, cost):
    rules = {"market": "small", "horizon": 200, "seeds": 2, "shares": [0.5, 1], "auction": auction}
    oracles = ["informed_plan", "exact_optimum"]
    results = evaluate(["planner"], yardsticks=oracles, call_cost=cost, **rules)
    net = results.yardsticks.pivot(index="share", columns="yardstick", values="revenue")
    planner = results.verdicts.set_index("share").net_revenue.clip(lower=0)
    assert (net.exact_optimum >= np.maximum(net.informed_plan, planner) - 1e-6).all()
    assert (net.informed_plan >= 0.9 * planner).all()
    assert net.exact_optimum.any() == (cost < 30)
