"""From an ordinary log to a filter, a ramp, its readout and a refit, each against the true bids."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from callout_agents import Shaper, estimate, export, fit
from callout_agents.shaping.simulation import exchange_days, ordinary_log, served_log
from callout_gym import CalloutError, read_log, scan_log, write_log
from callout_gym.logs.arrays import join_logs

FEATURES = ["country", "device", "size"]
FIRST, SECOND, THIRD = exchange_days(3, 8000, FEATURES, n_bidders=8, seed=1)
ORDINARY = ordinary_log(FIRST)


def revenue(log, auction="first_price"):
    """Of a log's own calls."""
    bids = np.nan_to_num(log.to_arrays())
    second, first = np.sort(bids * (bids >= log.reserves[:, np.newaxis]))[:, -2:].T
    return (first if auction == "first_price" else (first > 0) * second.clip(log.reserves)).sum()


def truth(shaper, day, only_today):
    """The calls saved and the revenue kept, where the shaper decides the whole day."""
    return against_today(served_log(shaper, day, only_today), day, shaper.auction)


def against_today(served, day, auction="first_price"):
    today = ordinary_log(day)
    return 1 - served.n_calls / today.n_calls, revenue(served, auction) / revenue(today, auction)


def assert_true(row, saved, kept, slack=0.0):
    assert row["calls_saved"] == pytest.approx(saved, abs=0.02)
    assert row["revenue_kept_low"] - slack < kept < row["revenue_kept_high"] + slack


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    Shaper.save(fit(ORDINARY, auction="first_price", cut=0.4), path := tmp_path_factory.mktemp("f"))
    return path


@pytest.fixture(scope="module")
def live(folder):
    """Half of a day is shaped, with every bidder as a candidate."""
    return served_log(Shaper.load(folder, traffic=0.5), SECOND)


@pytest.fixture(scope="module")
def filtered(folder):
    """All of that day is shaped, with today's calls as the candidates."""
    return served_log(Shaper.load(folder), SECOND, only_today=True)


@pytest.mark.parametrize("auction", ["first_price", "second_price"])
def test_a_filter_states_what_it_does_on_the_next_day(auction):
    shaper = fit(ORDINARY, auction=auction, cut=0.4)
    row, everyone = shaper.summary["estimates"]
    assert (shaper.is_filter, row["method"], everyone["revenue_kept"]) == (True, "replay", None)
    assert_true(row, *truth(shaper, SECOND, only_today=True))
    assert max(bidder["calls_kept"] for bidder in shaper.summary["bidders"]) <= 1
    assert "serve it behind today's throttle" in str(shaper)

    coins = np.random.default_rng(0).random((20, len(ORDINARY.bids))) > row["calls_saved"]
    at_random = np.mean([revenue(ORDINARY.keeping(kept), auction) for kept in coins])
    stated = float(" ".join(str(shaper).split()).split("would keep about ")[1].split("%")[0])
    assert stated == pytest.approx(100 * at_random / revenue(ORDINARY, auction), abs=2)


def test_keep_works_on_an_ordinary_log():
    shaper = fit(ORDINARY, auction="first_price", keep=0.95)
    saved, kept = truth(shaper, SECOND, only_today=True)
    assert (saved > 0.15, kept > 0.95) == (True, True)


@pytest.mark.parametrize("form", ["no status", "not_called rows"])
def test_every_form_of_an_ordinary_log_gives_the_same_filter(form):
    rows = FIRST.to_frame()
    if form == "no status":
        rows = rows[rows["called_today"]].drop(columns="status")
    else:
        rows.loc[~rows["called_today"], ["status", "bid"]] = "not_called", np.nan
    log = read_log(rows.drop(columns="called_today"), features=FEATURES)
    found, expected = (fit(each, auction="first_price", cut=0.4) for each in (log, ORDINARY))
    # Without a status, an auction without a call has no row, and the split moves a little.
    assert found.summary["estimates"][0] == pytest.approx(
        expected.summary["estimates"][0], abs=0.005
    )


def test_estimate_and_export_score_as_a_filter_on_an_ordinary_log(folder, filtered):
    log, everyones = ordinary_log(SECOND), fit(THIRD, auction="first_price", share=0.3)
    summary = estimate(log, {"filter": folder, "other": everyones, "logged": "logged"}).summary
    rows = {(row["policy"], row["against"]): row for row in summary["estimates"]}
    assert summary["filters"] == ["filter", "other"]
    assert_true(rows["filter", "logged"], *against_today(filtered, SECOND))
    assert rows["other", "logged"]["revenue_kept_high"] <= 1
    assert rows["logged", "all"]["revenue_kept"] is None
    assert "log each bidder's call_probability" in " ".join(
        str(estimate(log, auction="first_price")).split()
    )
    exported = export(folder, log=log)
    assert exported.summary["estimates"][0]["calls_saved"] == pytest.approx(0.4, abs=0.02)
    assert "only to the calls that today's throttle makes" in str(exported)


def test_a_days_log_is_scored_on_all_its_hours():
    """The two best bidders' budgets run out by evening."""
    best = np.argsort(-np.bincount(FIRST.bidders, FIRST.bids))[:2]

    def with_budgets(day):
        is_spent = np.isin(day.bidders, best) & (day.row_slots() > 0.7 * day.n_slots)
        return replace(day, bids=day.bids * ~is_spent)

    shaper = fit(ordinary_log(with_budgets(FIRST)), auction="first_price", cut=0.4)
    saved, kept = truth(shaper, with_budgets(SECOND), only_today=True)
    assert_true(shaper.summary["estimates"][0], saved, kept)
    assert kept > 0.9
    days = ordinary_log(join_logs([FIRST, SECOND, THIRD]))
    summary = fit(days, auction="first_price", cut=0.4).summary
    assert (summary["test_days"], summary["later_auctions"]) == (1, pytest.approx(8000, abs=10))


def test_the_readout_of_a_ramp_is_true_and_counts_the_exploring(folder, live, filtered):
    readout = estimate(live, ["logged", folder])
    first, alone, *_ = readout.summary["estimates"]
    assert (first["policy"], first["against"]) == ("shaped", "today")
    assert_true(first, *truth(Shaper.load(folder), SECOND, only_today=False))
    assert_true(alone, *against_today(filtered, SECOND))
    rollout = readout.summary["rollout"]
    assert rollout["added_calls"] == pytest.approx(
        alone["calls_saved"] - first["calls_saved"], abs=0.01
    )
    assert (rollout["ran_as_fitted"], readout.warnings) == ({str(folder): True}, [])
    assert readout.summary["auction_source"] == "log"


def test_the_steps_of_a_ramp_are_weighted(folder):
    """The first step has dear traffic and little of it shaped, so pooling would show a loss."""
    dear = replace(SECOND, bids=5 * SECOND.bids).between(0, 3000)
    steps = [(dear, 0.15), (SECOND.between(3000, 3500), 0), (SECOND.between(3500, 8000), 0.9)]
    frames = [served_log(Shaper.load(folder, traffic=s), day, True).to_frame() for day, s in steps]
    (row,) = estimate(read_log(pd.concat(frames))).summary["estimates"]
    whole = join_logs([dear, steps[2][0]])
    assert_true(row, *truth(Shaper.load(folder), whole, only_today=True))


def test_without_exploration_the_two_arms_are_compared(tmp_path):
    Shaper.save(fit(ORDINARY, auction="first_price", cut=0.6, holdout=0, floor=0), tmp_path)
    day = join_logs([SECOND, THIRD])
    (row,) = estimate(served_log(Shaper.load(tmp_path, traffic=0.5), day, True)).summary[
        "estimates"
    ]
    assert row["method"] == "comparison of the two arms"
    assert_true(row, *truth(Shaper.load(tmp_path), day, only_today=True))
    at_full = estimate(served_log(Shaper.load(tmp_path), SECOND.between(0, 500), True))
    assert at_full.estimates["revenue_kept"].isna().all()
    assert "cannot tell" in str(at_full)


def test_a_refit_adds_calls_that_pay_and_measures_its_cut_against_today(folder, live, tmp_path):
    refit = fit(live, cut=0.4)
    saved, kept = truth(refit, THIRD, only_today=False)
    assert (refit.is_filter, refit.summary["needs_today"], refit.features) == (
        False,
        True,
        FEATURES,
    )
    assert_true(refit.summary["estimates"][0], saved, kept)
    assert saved == pytest.approx(0.4, abs=0.02)
    assert kept > truth(Shaper.load(folder), THIRD, only_today=True)[1]

    refit.decide({}, refit.bidders)
    assert refit.counts["missing today"] == 1
    with pytest.raises(CalloutError, match="cannot test 'called_today'"):
        export(refit, by=["called_today"])
    Shaper.save(refit, tmp_path)
    assert json.loads((tmp_path / "shaper.json").read_text())["format_version"] == 2


def test_a_refit_of_a_filter_that_ran_alone_is_a_filter_whose_cut_does_not_compound(filtered):
    refit = fit(filtered, cut=0.4)
    assert refit.is_filter
    assert_true(refit.summary["estimates"][0], *truth(refit, THIRD, only_today=True))
    assert refit.summary["estimates"][0]["calls_saved"] == pytest.approx(0.4, abs=0.02)


def test_a_ramp_that_explored_too_little_gives_a_filter_and_says_why(folder):
    refit = fit(served_log(Shaper.load(folder, traffic=0.02), SECOND.between(0, 3000)), cut=0.4)
    assert (refit.is_filter, "explored too little" in refit.warnings[0]) == (True, True)


def test_a_ramp_without_its_columns_gives_no_figure(live):
    rows = live.to_frame()
    rows.loc[~rows["shaped"], ["call_probability", "holdout_probability"]] = np.nan
    rows = rows.drop(columns=["shaped", "shaped_probability", "called_today"])
    readout = estimate(read_log(rows))
    assert readout.estimates[["calls_saved", "revenue_kept"]].isna().all(axis=None)
    assert "log shaped, shaped_probability and called_today" in readout.warnings[0]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda rows: rows.drop(columns="shaped_probability"), "needs shaped_probability"),
        (lambda rows: rows[rows["status"] != "not_called"], "Keep all the rows"),
    ],
)
def test_a_ramp_that_lacks_something_says_what_to_log(live, spoil, words):
    with pytest.raises(CalloutError, match=words):
        estimate(read_log(spoil(live.to_frame())))


def test_what_did_not_run_as_it_should_is_named(folder, live):
    misread = replace(live, features=live.features | {"country": 0 * live.features["country"]})
    assert "did not run as it was fitted" in estimate(misread, folder).warnings[0]
    rows = live.to_frame()
    lossy = estimate(read_log(rows[~rows["shaped"] | (rows["auction_id"].astype(int) % 4 > 0)]))
    assert "where shaped_probability promises" in lossy.warnings[0]
    assert lossy.summary["estimates"][0]["revenue_kept"] is None


@pytest.mark.parametrize("name", ["live.csv", "live.parquet", "live.jsonl"])
def test_a_ramps_log_is_written_and_streamed_whole(live, name, tmp_path):
    part = live.between(0, 1500)
    write_log(part, tmp_path / name)
    again = estimate(scan_log(tmp_path / name)).summary
    assert again["estimates"] == estimate(part).summary["estimates"]
    assert again["rollout"] == estimate(part).summary["rollout"]


def test_rows_from_before_the_rollout_are_todays_calls(live):
    log = read_log([ORDINARY.to_frame(), live.to_frame()])
    found, expected = (estimate(each).summary["estimates"][0] for each in (log, live))
    assert found["revenue_kept"] == pytest.approx(expected["revenue_kept"])
    assert not log.shaped[:8000].any()


def test_the_real_log_goes_through_a_fit_a_ramp_and_its_readout(real_data, tmp_path):
    log = read_log(real_data("header_bids.csv"))
    Shaper.save(fitted := fit(log, auction="first_price", cut=0.4), tmp_path)
    rows = real_ramp(Shaper.load(tmp_path, traffic=0.5), log)
    row = estimate(read_log(rows)).summary["estimates"][0]
    stated = fitted.summary["estimates"][0]
    assert_true(row, stated["calls_saved"], stated["revenue_kept"], slack=0.01)


def real_ramp(shaper, log):
    rows = []
    for slot, bids in enumerate(np.nan_to_num(log.to_arrays())):
        request = {"auction_id": slot, "segment": log.segment_names[log.segments[slot]]}
        decision = shaper.decide(request, log.bidder_names)
        pairs = zip(decision.rows(), bids, strict=True)
        rows += [row | {"bid": None if row["status"] else bid or None} for row, bid in pairs]
    return pd.DataFrame(rows)
