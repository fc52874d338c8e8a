"""Evaluations in which calls cost money or bidders react, and scenarios on a log."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from callout_agents import Results, evaluate, make_policy, record_log
from callout_agents.evaluation.calibration import calibrate, play_today
from callout_agents.evaluation.experiment import plan
from callout_gym import Budgets, Goals, ReplayMarket, SegmentedMarket, Shading, read_log, write_log
from playing import play, replay

BASELINES = ["rqt", "gra"]


def test_with_no_quota_a_policy_is_judged_net_of_the_cost_of_its_calls(tmp_path):
    bids = np.zeros((200, 5))
    bids[:, :2] = np.random.default_rng(0).uniform(1, 2, (200, 2))

    def frugal(settings, seed):
        return lambda obs, info: np.arange(5) < 2

    results = evaluate([*BASELINES, frugal], market=replay(bids), shares=[1], call_cost=0.5)
    rqt, _, row = results.summary["verdicts"]
    revenue = bids[:, :2].min(axis=1).sum()
    assert (row["revenue"], row["net_revenue"]) == pytest.approx((revenue, revenue - 200))
    assert (row["gain_on_rqt"], row["net_gain"], row["verdict"]) == (
        *map(pytest.approx, (300, 300)),
        "yes",
    )
    assert rqt["net_revenue"] < 0
    assert row["vs_rqt"] is None  # a multiple of a loss means nothing
    assert results.warnings[1:] == []
    assert str(results).startswith("With no limit, frugal earns")
    for _ in range(2):  # the second save must know the first one's files
        results.save(tmp_path)
    pd.testing.assert_frame_equal(Results.load(tmp_path).runs, results.runs)


def test_under_shading_first_price_has_welfare_a_game_and_a_full_verdict():
    results = evaluate([*BASELINES, "sha"], market="shading", horizon=1000, shares=[0.1], seeds=5)
    welfare = results.runs.pivot(index="seed", columns="policy", values="welfare")
    row = results.verdicts.iloc[2]
    expected = stats.ttest_rel(welfare.sha, welfare.rqt).confidence_interval()
    assert (row.welfare_gain_low, row.welfare_gain_high) == pytest.approx(expected)
    assert row.verdict != "revenue_only"
    assert results.long_term.outside_option.item() == pytest.approx(welfare.rqt.mean() / 1000)
    assert len(results.losers) == 2


@pytest.mark.parametrize(
    ("name", "measure", "state"),
    [("Goals", "goals_met", "goal_met"), ("Budgets", "budgets_spent", "budget_spent")],
)
def test_results_hold_what_became_of_the_bidders(tmp_path, name, measure, state):
    env = gym.make(f"Callout{name}-v0", horizon=400)
    run = play(env, make_policy("sha", env, 3), 3)
    hidden = env.unwrapped.bidder_states
    evaluate(["sha"], env=f"Callout{name}-v0", horizon=400, seeds=[3]).save(tmp_path)
    results = Results.load(tmp_path)
    (course,) = results.summary["timeline"]
    assert results.verdicts[measure].item() == pytest.approx(getattr(hidden, state).mean())
    assert course["bid_multiplier"][-1] == pytest.approx(hidden.multiplier.mean(), 1e-5)
    assert np.mean(course["welfare_per_slot"]) == pytest.approx(run["welfare"].mean(), 1e-4)
    assert (tmp_path / "report.html").read_text().count(f'id="{name.lower()}-plot"') == 1


@pytest.fixture(scope="module")
def throttled():
    market = SegmentedMarket(n_bidders=12, n_segments=3, population_seed=0)
    log = record_log("rqt", share=0.8, limit="total", market=market, horizon=3000)
    return ReplayMarket(log, "matched")


def revenue_of_todays_calls(market, rule):
    """Calibrate the rule, and then replay the log's calls in an environment, slot by slot."""
    experiment = plan({"market": market, "auction": "first_price"}, shares=[1])
    bidding = calibrate(experiment, rule, play_today(experiment, None)).bidding
    env = gym.make(
        "Callout-v0", market=market, bidder_quota=None, auction="first_price", bidding=bidding
    )
    calls = market.logged_calls(0, market.n_slots)
    everyone = np.ones(market.n_bidders, int)
    run = play(env, lambda obs, info: everyone if calls is None else calls[info["slot"]])
    return run["revenue"].sum()


@pytest.mark.parametrize("rule", [Shading(), Budgets(), Goals(), Goals(fraction=0.5)])
def test_todays_calls_give_back_the_logs_revenue(throttled, rule):
    logged = throttled.log.to_frame().groupby("auction_id").bid.max()
    assert revenue_of_todays_calls(throttled, rule) == pytest.approx(
        logged[logged >= 1].sum(), 0.01
    )


@pytest.mark.parametrize("rule", [Shading(), Budgets(), Goals()])
def test_todays_calls_give_back_the_real_logs_revenue(real_data, rule):
    market = ReplayMarket(read_log(real_data("header_bids.csv")))
    assert revenue_of_todays_calls(market, rule) == pytest.approx(249.265605, 0.01)


def test_scenarios_stand_beside_the_replay_and_change_none_of_it(throttled):
    rules = {"market": throttled, "auction": "first_price", "cut": 0.6}
    results = evaluate(["rqt"], bidding="all", **rules)
    pd.testing.assert_frame_equal(results.verdicts, evaluate(["rqt"], **rules).verdicts)
    kept = results.scenarios.set_index("bidding").revenue_kept
    # With fewer rivals shaders bid less, while those with money or wins to make up bid more.
    assert kept.shading < results.verdicts.revenue_kept.item() < min(kept.budgets, kept.goals)
    assert "scenarios, not measurements" in str(results)


def test_fit_shows_scenarios_beside_its_estimate(callout, one_screen, throttled):
    write_log(throttled.log, "bids.csv")
    flags = "--log bids.csv --cut 0.6 --auction first_price --bidding shading budgets"
    status, out, err = callout("fit", *flags.split())
    summary = json.loads(Path("shaper/fit.json").read_text())
    shading, budgets = summary["scenarios"]
    assert status == 0
    one_screen(out, err)
    assert f"{shading['revenue_kept']:.0%} with shading" in out
    assert shading["revenue_kept_with_fixed_bids"] == summary["estimates"][0]["revenue_kept"]
    assert 0 < abs(shading["calibration_error"]) <= 0.01
    assert 0.9 < budgets["revenue_kept"] < 1.02  # what is left of a budget gets spent, and no more
    assert "What if bidders react?" in Path("shaper/report.html").read_text()


def test_stored_results_with_goals_and_a_cost_open_whole():
    results = Results.load(Path(__file__).parents[1] / "formats" / "results-1-goals")
    net = results.runs.revenue - 0.05 * results.runs.calls
    assert results.runs.net_revenue.tolist() == pytest.approx(net.tolist())
    assert "of their goals" in " ".join(str(results).split())
    assert {"net_revenue", "bids", "goals", "welfare_timeline"} <= set(results.figures())
