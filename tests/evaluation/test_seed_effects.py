"""Intervals on a log hold, even for a policy whose early luck lasts."""

import pandas as pd
import pytest

from callout_agents import evaluate, record_log
from callout_gym import ReplayMarket, SegmentedMarket

MARKET = SegmentedMarket(n_bidders=20, n_segments=4, population_seed=0)
RULES = {"shares": [0.2], "limit": "total", "window": 50}
POLICIES = ["rqt", "top_bidders"]


def log_of(seed):
    return ReplayMarket(record_log("all", seed=seed, market=MARKET, horizon=1000))


@pytest.mark.parametrize("n_seeds", [1, 10])
def test_the_interval_covers_the_true_gain(n_seeds):
    truth = evaluate(POLICIES, market=MARKET, horizon=1000, seeds=range(100, 228), **RULES)
    found = pd.DataFrame(
        evaluate(
            POLICIES, market=log_of(seed), seeds=range(seed, seed + n_seeds), **RULES
        ).verdicts.iloc[1]
        for seed in range(20)
    )
    gain = truth.verdicts.gain_on_rqt[1]
    assert ((found.gain_on_rqt_low <= gain) & (gain <= found.gain_on_rqt_high)).sum() >= 18


@pytest.mark.parametrize("name", ["top_bidders", "blend", "planner"])
def test_the_trials_change_no_figure_but_the_intervals_of_that_policy(name, monkeypatch):
    rules = RULES | {"market": log_of(0), "shares": [0.1]}
    found = evaluate(["rqt", name], **rules).verdicts
    monkeypatch.setitem(evaluate.__globals__, "with_seed_effects", lambda outcomes, *_: outcomes)
    plain = evaluate(["rqt", name], **rules).verdicts
    pd.testing.assert_series_equal(found.iloc[0], plain.iloc[0])
    pd.testing.assert_series_equal(found.revenue, plain.revenue)
    assert found.revenue_low[1] < plain.revenue_low[1]
