"""The value of a call, against simulation and against trying every set."""

import itertools

import numpy as np
import pytest

from callout_agents.models.boosting import Forecasts
from callout_agents.serving.call_values import call_values
from callout_gym.engine.auction import revenues


@pytest.mark.parametrize("first_price", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_the_calls_worth_their_price_are_nearly_the_best_set(seed, first_price):
    rng, reserve = np.random.default_rng(seed), [0.0, 0.5][seed % 2]
    forecasts = Forecasts(
        rng.uniform(0.1, 0.8, 5), rng.normal(0, 0.5, 5), rng.uniform(0.3, 0.7, 5), 0.0
    )
    bids = rng.lognormal(forecasts.log_means, forecasts.log_sds, (30_000, 5))
    bids *= rng.random(bids.shape) < forecasts.probabilities
    sets = list(itertools.product([False, True], repeat=5))
    earned = {called: revenues(bids * called, reserve, first_price).mean() for called in sets}
    values = call_values(
        np.array([0, 5]), np.array([reserve]), forecasts, first_price, eligible=False
    )
    everyone = earned[sets[-1]]
    assert values.sum() == pytest.approx(everyone, rel=0.04)
    for price in everyone * np.array([0.02, 0.08, 0.15, 0.3]):
        profit = {called: revenue - price * sum(called) for called, revenue in earned.items()}
        assert profit[tuple(values > price)] >= max(profit.values()) - 0.02 * everyone


def test_values_scale_with_the_currency_and_many_bidders_all_get_one():
    rng = np.random.default_rng(0)
    forecasts = Forecasts(rng.random(200) / 10, rng.normal(size=200), np.full(200, 0.5), 0.3)
    offsets = np.array([0, 0, 1, 200])  # an auction may have no candidate
    usual = call_values(offsets, np.array([0, 0.2, 0.2]), forecasts, True)
    in_micros = forecasts._replace(log_means=forecasts.log_means + np.log(1e6))
    assert usual.min() > 0
    found = call_values(offsets, np.array([0, 2e5, 2e5]), in_micros, True)
    np.testing.assert_allclose(found, 1e6 * usual, rtol=1e-3)
