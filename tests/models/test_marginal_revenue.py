"""The gains of `marginal_revenue`, against auctions that are played out."""

import numpy as np
import pytest

from callout_agents.models.marginal_revenue import (
    CallSet,
    PriceGrid,
    add_bidder,
    build_grid,
    marginal_revenues,
    start_set,
)
from callout_gym.core.compiling import hot_kernel


@hot_kernel
def add_in_order(grid, chosen, probabilities, log_means, log_sds, reserve, offered, added):
    build_grid(grid, probabilities, log_means, log_sds, reserve)
    start_set(chosen)
    for bidder in range(len(added)):
        marginal_revenues(grid, chosen, offered[bidder])
        added[bidder] = add_bidder(grid, chosen, bidder)


def mean_revenue(bids, reserve, first_price):
    ordered = np.sort(np.pad(bids, ((0, 0), (2, 0))), axis=1)
    price = ordered[:, -1] if first_price else np.maximum(ordered[:, -2], reserve)
    return (price * (ordered[:, -1] > reserve)).mean()


@pytest.mark.parametrize("first_price", [True, False])
@pytest.mark.parametrize("reserve", [0.0, 0.8])
@pytest.mark.parametrize("points", [12, 40])
def test_gains_are_those_of_simulated_auctions(first_price, reserve, points):
    rng, n = np.random.default_rng(0), 4
    probabilities, log_means, log_sds = np.float32(
        rng.uniform([0.2, -0.4, 0.3], [0.9, 0.4, 0.7], (n, 3)).T.copy()
    )
    bids = rng.lognormal(log_means, log_sds, (100_000, n)) * (
        rng.random((100_000, n)) < probabilities
    )
    offered, added = np.zeros((n, n), np.float32), np.zeros(n)
    grid, chosen = PriceGrid.allocate(points, n), CallSet.allocate(points, n, first_price)
    add_in_order(grid, chosen, probabilities, log_means, log_sds, reserve, offered, added)

    assert added == pytest.approx(offered.diagonal(), rel=1e-4, abs=1e-9)
    for size in range(n):
        before = mean_revenue(bids[:, :size], reserve, first_price)
        for candidate in range(size, n):
            after = mean_revenue(bids[:, [*range(size), candidate]], reserve, first_price)
            assert offered[size, candidate] == pytest.approx(after - before, rel=0.04, abs=0.004)
