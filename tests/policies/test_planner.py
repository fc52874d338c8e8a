"""What the planner is meant to know. `benchmarks/planner.py` measures how well it does."""

from itertools import product

import numpy as np
import pytest

from callout_agents import evaluate, make_policy, record_log
from callout_gym import BidLog, LogNormalMarket, ReplayMarket
from playing import SMALL, play, replay, replay_env


def called(bids, reserves=0.0, segments=None, **rules):
    env = replay_env(bids, reserves, segments, **rules)
    return play(env, make_policy("planner", env))["called"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("auction", "together"), [("second_price", True), ("first_price", False)])
def test_it_brings_rivals_together_in_second_price_and_spreads_them_in_first(
    rng, auction, together
):
    bids = rng.lognormal(0, 0.2, (3000, 4))
    calls = called(bids, 0.01, window=200, bidder_quota=30, auction=auction)[1000:].sum(axis=1)
    assert ((calls[calls > 0] > 1).mean() > 0.8) == together
    assert ((calls[calls > 0] == 1).mean() > 0.8) != together


def test_it_follows_a_bidder_who_stops_and_finds_one_who_starts(rng):
    bids = rng.lognormal(0, 0.3, (3000, 8))
    bids[:, 0] *= np.where(np.arange(3000) < 1000, 5, 0)
    bids[:, 1] *= np.where(np.arange(3000) < 1000, 0, 5)
    calls = called(bids, slot_quota=2, auction="first_price")
    assert calls[200:1000, 0].mean() > 0.95
    assert calls[1050:1450, 0].mean() < 0.15  # later, no other call could beat bidder 1
    assert calls[2000:, 1].mean() > 0.95


def test_it_knows_a_segment_that_it_has_never_seen_from_the_others(rng):
    bids = rng.lognormal(0, 0.3, (900, 12)) * ([5, 5] + [1] * 10)
    calls = called(bids, 0.1, np.arange(900) // 10, slot_quota=2)
    assert calls[300::10, :2].mean() > 0.85


@pytest.mark.parametrize("auction", ["first_price", "second_price"])
def test_it_sees_through_resellers(rng, auction):
    # A copy of a bid adds nothing in first price, and makes the winner pay in full in second.
    logs = rng.lognormal(0, 1, (5, 3000, 2)).repeat(3, axis=2) * [1.1, 1.1, 1.1, 1, 1, 1]
    calls = np.concatenate([called(bids, slot_quota=2, auction=auction)[1500:] for bids in logs])
    one_of_each = (calls[:, :3].sum(axis=1) == 1).mean()
    assert one_of_each > 0.85 if auction == "first_price" else one_of_each < 0.15


@pytest.mark.parametrize("auction", ["first_price", "second_price"])
@pytest.mark.parametrize(("unit", "cost"), [(1, 0.05), (1e-4, 0.2), (1e4, 0.1)])
def test_with_a_call_cost_it_nears_the_best_of_all_fixed_sets(rng, auction, unit, cost):
    bids = rng.lognormal([0.5, 0.4, 0, 0, -1, 0.3], 0.5, (4000, 6))
    bids *= rng.random(bids.shape) < [0.8, 0.7, 0.6, 0.1, 0.9, 0.03]

    def profit(calls):
        second, top = np.sort(bids * calls, axis=1)[2000:, -2:].T
        price = top if auction == "first_price" else np.maximum(second, 0.2)
        return (price * (top >= 0.2)).mean() - cost * calls[2000:].sum(axis=1).mean()

    best = max(profit(np.tile(calls, (4000, 1))) for calls in product([0, 1], repeat=6))
    calls = called(bids * unit, 0.2 * unit, auction=auction, call_cost=cost * unit)
    assert profit(calls) > 0.97 * best > profit(np.ones_like(bids))


@pytest.mark.parametrize("limit", [{}, {"total_quota": 350}, {"bidder_quota": 90}])
@pytest.mark.parametrize("level", [0, 1])
def test_it_leaves_quota_unspent_where_no_call_covers_its_cost(rng, limit, level):
    bids = level * rng.lognormal(0, 0.3, (2000, 4))
    calls = called(bids, auction="first_price", window=100, call_cost=5, **limit)
    assert calls[1000:].mean() < 0.2 - 0.19 * level


def test_steady_sparse_bidders_raise_hardly_any_alarms(rng):
    bids = rng.lognormal(0, 0.6, (4000, 10)) * (rng.random((4000, 10)) < np.linspace(0.01, 0.2, 10))
    env = replay_env(bids, slot_quota=3, feedback="full")
    policy = make_policy("planner", env)
    play(env, policy)
    assert 10 * policy._state.model.lanes["changes"][0] < 2


@pytest.mark.parametrize("reserve_tells", [True, False])
def test_it_favours_high_reserves_only_where_they_mean_high_bids(rng, reserve_tells):
    reserves = rng.lognormal(-0.5, 0.7, (3000, 1))
    bids = rng.lognormal(0, 0.5, (3000, 4)) * (2 * reserves if reserve_tells else 1)
    rules = {"auction": "first_price", "window": 200, "total_quota": 160}
    calls = called(bids * (bids >= reserves), reserves[:, 0], **rules)[1000:]
    high = reserves[1000:, 0] > np.median(reserves)
    assert (calls[high].sum() > 2 * calls[~high].sum()) == reserve_tells
    assert (calls[high].sum() < calls[~high].sum()) != reserve_tells


def test_adaptive_weights_do_not_read_the_winners_welfare(rng):
    env = replay_env(rng.lognormal(0, 0.3, (400, 6)), 0.1, window=100, bidder_quota=30)
    seeing, blind = (make_policy("planner,welfare_weight=auto", env) for _ in range(2))
    hidden = play(env, lambda obs, info: blind(obs, info | {"welfare": np.nan}))
    assert (hidden["called"] == play(env, seeing)["called"]).all()


def test_neither_the_currency_nor_the_bidders_order_matters(rng):
    log = record_log(market=SMALL | {"n_bidders": 20}, horizon=3000)

    def against_rqt(unit, order):
        market = replay(log.to_arrays()[:, order] * unit, log.reserves * unit, log.segments)
        results = evaluate(["rqt", "planner"], market=market, shares=[0.2], seeds=8)
        return results.verdicts.vs_rqt[1]

    plain = against_rqt(1, np.arange(20))
    assert against_rqt(1e6, np.arange(20)) == pytest.approx(plain, rel=0.02)
    assert against_rqt(1e-6, rng.permutation(20)) == pytest.approx(plain, rel=0.02)


@pytest.mark.integration
def test_it_beats_sha_passes_the_papers_test_and_stays_under_the_informed_plan():
    results = evaluate(
        ["rqt", "gra", "sha", "planner"],
        market="segmented",
        shares=[0.05],
        seeds=4,
        yardsticks=["informed_plan"],
    )
    revenue = results.runs.pivot(index="seed", columns="policy", values="revenue")
    assert (revenue.planner > revenue.sha).all()
    assert results.verdicts.verdict[3] == "yes"
    assert 0.91 < results.yardsticks.reached[3] < 1


def test_a_welfare_weight_keeps_bidders_who_would_be_squeezed():
    verdicts = evaluate(
        ["rqt", "planner", "planner,welfare_weight=auto"],
        market=LogNormalMarket(n_bidders=10, mu=0.3, sigma=0.3, reserve=0.1),
        window=1000,
        bidder_quota=100,
        retention={},
        seeds=3,
    ).verdicts
    assert verdicts.participation[2] > verdicts.participation[1]
    assert verdicts.discounted_vs_rqt[2] > 1 > verdicts.discounted_vs_rqt[1]


def test_a_fixed_welfare_weight_trades_revenue_for_welfare():
    policies = ["planner", "planner,welfare_weight=1"]
    plain, kind = evaluate(policies, market="small", shares=[0.3]).verdicts.itertuples()
    assert kind.revenue < plain.revenue
    assert kind.revenue + kind.welfare > plain.revenue + plain.welfare


def test_it_gives_up_on_bidders_who_never_bid():
    """Their bids' size stays unknown, and that once kept them ahead of those who do bid."""
    generator = np.random.default_rng(0)
    rates, sizes = np.repeat([0.9, 0.2, 0.0], [2, 5, 3]), np.tile([0.2, 1, 5, 0.5, 2], 2)
    bids = sizes * generator.lognormal(0, 0.4, (3000, 10)) * (generator.random((3000, 10)) < rates)
    market = ReplayMarket(BidLog.from_arrays(bids, segments=generator.integers(16, size=3000)))
    found = evaluate("planner", market=market, auction="first_price", shares=[0.6], seeds=1).bidders
    assert found.calls[7:].mean() < 0.22 * 3000
