"""Steering, against auctions that are played out."""

import numpy as np
import pytest

from callout_agents import make_policy
from callout_agents.models.marginal_revenue import (
    CallSet,
    PriceGrid,
    add_bidder,
    build_grid,
    marginal_revenues,
    start_set,
)
from callout_agents.policies.planner.steering import (
    Premiums,
    Steering,
    add_premiums,
    join_premiums,
    steer,
)
from callout_gym import CalloutVectorEnv
from callout_gym.core.compiling import hot_kernel
from playing import play, replay

N, POINTS, RESERVE = 4, 24, 0.6


@hot_kernel
def add_in_order(grid, chosen, forecast, steering, premiums, scratch, offered, added):
    (prices, expected), (probabilities, log_means, log_sds) = scratch, forecast
    build_grid(grid, probabilities, log_means, log_sds, RESERVE)
    start_set(chosen)
    steer(steering, 0, premiums, chosen.welfare_weights, prices)
    for bidder in range(N):
        marginal_revenues(grid, chosen, offered[bidder])
        add_premiums(premiums, grid, chosen, expected, offered[bidder])
        added[bidder] = join_premiums(premiums, grid, chosen, expected, bidder)
        added[bidder] += add_bidder(grid, chosen, bidder)


def objective(bids, called, steering, first_price):
    bids = bids * np.isin(range(N), called)
    winners, (second, top) = bids.argmax(axis=1), np.sort(bids, axis=1)[:, -2:].T
    price = top if first_price else np.maximum(second, RESERVE)
    worth = steering.payment_weights[0, winners] * price + steering.win_bonuses[0, winners]
    return (worth * (top > RESERVE)).mean() - steering.call_prices[0, called].sum()


@pytest.mark.parametrize("first_price", [True, False])
def test_steered_gains_are_those_of_simulated_auctions(first_price):
    rng = np.random.default_rng(0)
    forecast = np.float32(rng.uniform([0.3, -0.4, 0.3], [0.9, 0.4, 0.7], (N, 3)).T.copy())
    bids = rng.lognormal(*forecast[1:], (100_000, N)) * (rng.random((100_000, N)) < forecast[0])
    steering = Steering.neutral(np.zeros((1, N), np.float32))
    steering.payment_weights[:] = 2, 0, 1, 0.5
    steering.win_bonuses[:] = 0, 1, -0.7, 0.3
    steering.call_prices[:] = 0, -0.1, 0.2, 0
    prices, expected = np.zeros(N, np.float32), np.zeros(POINTS, np.float32)
    offered, added = np.zeros((N, N), np.float32), np.zeros(N)
    sets = PriceGrid.allocate(POINTS, N), CallSet.allocate(POINTS, N, first_price)
    parts = tuple(forecast), steering, Premiums.allocate(N), (prices, expected)
    add_in_order(*sets, *parts, offered, added)

    assert added == pytest.approx(offered.diagonal(), abs=1e-5)
    for size in range(N):
        before = objective(bids, [*range(size)], steering, first_price)
        for candidate in range(size, N):
            gain = objective(bids, [*range(size), candidate], steering, first_price) - before
            assert offered[size, candidate] - prices[candidate] == pytest.approx(gain, abs=0.015)


@pytest.mark.parametrize("auction", ["first_price", "second_price"])
def test_each_dial_moves_its_own_lane_and_bidder(auction):
    bids = np.random.default_rng(0).lognormal(0, 0.5, (600, 6))
    env = CalloutVectorEnv(7, market=replay(bids, 0.5), slot_quota=3, auction=auction)
    plain = play(env, make_policy("planner", env))["called"]
    policy = make_policy("planner", env)
    for dial, (up, down), lane in zip(
        policy.steering[:3], [(3, 0), (2, -2), (-1, 1)], [1, 3, 5], strict=True
    ):
        dial[lane : lane + 2, 0] = up, down
    called = play(env, policy)["called"]

    assert (called[:, 0] == plain[:, 0]).all()
    rates = called[100:, :, 0].mean(axis=0)
    assert rates[1::2].min() > 0.95
    assert rates[2::2].max() < 0.05


def test_first_price_with_no_welfare_weight_plans_as_second_price():
    market = replay(np.random.default_rng(0).lognormal(0, 0.5, (600, 6)), 0.1)
    rules = {"market": market, "window": 100, "bidder_quota": 20}
    first, second = (
        CalloutVectorEnv(1, auction=each, **rules) for each in ("first_price", "second_price")
    )
    policy = make_policy("planner", first)
    policy.steering.welfare_weights[:] = 0
    expected = play(second, make_policy("planner", second))["called"]
    assert (play(first, policy)["called"] == expected).all()
