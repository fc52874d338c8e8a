"""`evaluate`, against runs played by hand."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from callout_agents import evaluate, make_policy
from callout_agents.evaluation import sweep
from callout_gym import CalloutError, LogNormalMarket, ReplayMarket, read_log
from playing import SMALL, play, replay

QUICK = {"market": SMALL, "horizon": 120, "window": 50}


def test_a_run_is_the_episode_that_a_user_would_play():
    results = evaluate(
        ["rqt", "sha"], shares=[0.2, 0.5], seeds=[3, 8], limit="bidder", discount=0.5, **QUICK
    )
    env = gym.make("Callout-v0", bidder_quota=25, **QUICK)
    runs = [play(env, make_policy("sha", env, seed), seed) for seed in (3, 8)]
    run, chosen = runs[1], "policy == 'sha' and share == 0.5"

    def per_win(amounts):
        wins = [amounts[run["winner"] == bidder] for bidder in range(8)]
        return np.mean([own.mean() if len(own) else 0 for own in wins])

    assert results.runs.query(chosen).iloc[1].to_dict() == pytest.approx(
        {"policy": "sha", "share": 0.5, "seed": 8, "slots": 120}
        | {key: run[key].sum() for key in ("calls", "denied", "revenue", "welfare")}
        | {"cost_per_win": per_win(run["revenue"]), "utility_per_win": per_win(run["welfare"])}
    )
    bidder = results.bidders.query(chosen).iloc[2]
    assert bidder.calls == np.mean([own["called"][:, 2].sum() for own in runs])
    assert bidder.spend == pytest.approx(
        sum(r["revenue"][r["winner"] == 2].sum() for r in runs) / 2
    )
    discounted = np.mean([own["revenue"] @ 0.5 ** (np.arange(120) // 50) for own in runs])
    assert results.verdicts.query(chosen).discounted_revenue.item() == pytest.approx(discounted)
    assert results.scores.score[1] == pytest.approx(results.runs.revenue[4:].mean())


def test_numpy_arrays_serve_as_shares_and_seeds():
    found = evaluate(["sha"], shares=np.array([0.2, 0.5]), seeds=np.arange(2), **QUICK).runs
    pd.testing.assert_frame_equal(
        found, evaluate(["sha"], shares=[0.2, 0.5], seeds=2, **QUICK).runs
    )


def test_runs_are_paired_and_only_the_policies_asked_for_appear():
    results = evaluate(["sha", "bar"], shares=[0.3, 1], seeds=3, welfare_weight=5, **QUICK)
    everyone = results.runs.query("share == 1").pivot(index="seed", columns="policy")["revenue"]
    assert everyone.columns.tolist() == ["bar", "sha"]
    assert everyone.bar.equals(everyone.sha)
    assert results.verdicts.verdict.tolist() == ["unclear", "baseline"] * 2
    assert "rqt" in results.verdicts.reason[0]


@pytest.mark.parametrize(
    ("limit", "share", "calls"),
    [("slot", 0.35, 4 * 20), ("slot", 0.001, 20), ("bidder", 0.25, 60), ("total", 0.125, 26)],
)
def test_a_share_is_rounded_to_the_nearest_call_halves_up(limit, share, calls):
    market = LogNormalMarket(n_bidders=10)
    runs = evaluate(["all"], shares=[share], limit=limit, market=market, horizon=20, window=10).runs
    assert set(runs.calls) == {calls}


def test_results_do_not_depend_on_lanes_threads_or_jobs(monkeypatch):
    def runs(**more):
        policies = ["rqt", "gra", "sha", "planner"]
        return evaluate(policies, shares=[0.2, 0.6], seeds=3, feedback="full", **QUICK, **more).runs

    expected = runs()
    pd.testing.assert_frame_equal(runs(jobs=2), expected, check_exact=True)
    monkeypatch.setattr(sweep, "_MIN_BIDDERS_PER_THREAD", 1)
    pd.testing.assert_frame_equal(runs(), expected, check_exact=True)
    monkeypatch.setattr(sweep, "_MAX_LANES", 1)
    pd.testing.assert_frame_equal(runs(), expected, check_exact=True)


@pytest.mark.parametrize("feedback", ["called", "full"])
@pytest.mark.parametrize("name", ["rqt", "all"])
def test_a_policy_that_ignores_history_earns_the_same_without_it(name, feedback):
    rules = {"feedback": feedback, "bidder_quota": 20, "retention": {"outside_option": 0.5}}
    env = gym.make("Callout-v0", **rules, **QUICK)
    expected = play(env, make_policy(name, env))["revenue"].sum()
    assert evaluate([name], seeds=1, **rules, **QUICK).runs.revenue[0] == pytest.approx(expected)


def test_more_seeds_on_one_log_are_not_more_evidence():
    market = replay(np.random.default_rng(0).lognormal(size=(400, 5)))

    def width(seeds):
        results = evaluate(["all"], shares=[1], seeds=seeds, market=market)
        assert results.summary["intervals"] == {"level": 0.95, "unit": "blocks", "samples": 20}
        return (results.verdicts.revenue_high - results.verdicts.revenue_low).item()

    assert width(1) == pytest.approx(width(8))


def test_a_market_where_nobody_bids_gives_null_ratios(tmp_path):
    results = evaluate(["rqt", "gra", "sha"], shares=[0.5], market=replay(np.zeros((40, 2))))
    assert [row["vs_rqt"] for row in results.summary["verdicts"]] == [None] * 3
    assert results.verdicts.verdict[2] == "no"
    assert results.summary["long_term"][0]["min_discount"] is None
    results.save(tmp_path)


def test_a_policy_that_leaves_its_limit_unspent_draws_a_warning():
    results = evaluate(["rqt", "rqt,rate=0.1"], shares=[0.5], seeds=5, **QUICK)
    assert [text.split()[0] for text in results.warnings] == ["rqt,rate=0.1"]


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_policy_that_raises_is_named_and_the_others_are_kept(jobs):
    def fragile(settings, seed):
        return lambda obs, info: np.ones(8) * (1 // int((seed, settings.slot_quota) != (2, 4)))

    with pytest.warns(RuntimeWarning, match="'fragile' failed at share 0.5, seed 2: ZeroDivision"):
        results = evaluate(
            ["sha", fragile], shares=[0.25, 0.5], limit="slot", seeds=4, jobs=jobs, **QUICK
        )
    assert results.runs.policy.tolist() == ["sha"] * 8


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shares": [0]}, r"in \(0, 1\], not 0"),
        ({"shares": [1.5]}, r"in \(0, 1\], not 1.5"),
        ({"shares": []}, "at least one share"),
        ({"limit": "window"}, "Choose from: slot, bidder, total"),
        ({"seeds": 0}, "seeds must be a whole number"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"discount": 1.1}, r"discount must be a number in \[0, 1\], not 1.1"),
        ({"market": "papers"}, "Did you mean 'paper'"),
        ({"share": 0.1}, "Unknown environment keyword 'share'"),
        ({"market": LogNormalMarket(n_bidders=10**5), "seeds": 10**5}, "GiB of memory"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(CalloutError, match=message):
        evaluate(["sha"], **keywords)


@pytest.mark.parametrize(
    ("reserve", "auction", "total", "sold"),
    [
        (0, "first_price", 249.265605, 3360),
        (0, "second_price", 107.591792, 3360),
        (0.05, "first_price", 208.672438, 1725),
        (0.05, "second_price", 119.295350, 1725),
    ],
)
def test_the_real_logs_reference_totals(real_data, reserve, auction, total, sold):
    market = ReplayMarket(read_log(real_data("header_bids.csv")), reserve=reserve)
    results = evaluate(["all"], shares=[1], market=market, auction=auction)
    assert results.runs.revenue.item() == pytest.approx(total, abs=1e-6)
    assert results.bidders.wins.sum() == sold


def test_no_interval_says_that_fewer_calls_may_earn_more_than_calling_everyone():
    bids = np.random.default_rng(0).lognormal(sigma=2, size=(400, 4))
    verdicts = evaluate(["rqt"], market=replay(bids), shares=[0.9, 0.95, 0.99]).verdicts
    assert (verdicts.revenue_kept < 1).any()
    assert verdicts.revenue_kept_high.max() == 1
