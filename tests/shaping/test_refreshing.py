"""Outages, budgets, and fitting again from the shaper that is serving."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from callout_agents import Shaper, estimate, fit
from callout_agents.serving.shaper import model_of
from callout_gym import CalloutError, read_log

NAMES = np.array(["a", "b", "c", "d"])
DAY = 86_400


def traffic(days, first=0, silent=lambda days: days < 0, per_day=3000, shift=0):
    """Each bidder likes one country. `silent` says when the largest, "a", does not bid."""
    rng, n = np.random.default_rng(first), int(days * per_day)
    when, countries = first + np.arange(n) / per_day, rng.integers(4, size=n)
    chances = np.where((countries[:, None] + shift) % 4 == np.arange(4), 0.6, 0.03)
    bids = (rng.random((n, 4)) < chances) * rng.lognormal([1, 0, 0, 0], 0.3, (n, 4))
    bids[silent(when), 0] = 0
    return pd.DataFrame(
        {
            "auction_id": np.repeat(first * per_day + np.arange(n), 4),
            "timestamp": np.repeat(1_767_225_600 + (when * DAY).astype(int), 4),
            "country": np.repeat(np.array(["DE", "FR", "JP", "US"])[countries], 4),
            "bidder": np.tile(NAMES, n),
            "bid": bids.ravel(),
        }
    )


def log_of(*days, **keywords):
    return read_log(traffic(*days, **keywords), features=["country"])


def fitted(log):
    return fit(log, auction="first_price", cut=0.5)


def chance_of_a(shaper):
    return shaper.decide({"country": "DE"}, NAMES).probabilities["a"]


@pytest.mark.parametrize(
    ("days", "silent", "kind", "is_called"),
    [
        (1, lambda days: days > 0.5, "unclear", True),
        (4, lambda days: days > 3.4, "outage", True),
        (4, lambda days: days % 1 > 0.7, "budget", True),
        (8, lambda days: days > 1, "left", False),
        (4, lambda days: days < 0, None, True),
    ],
)
def test_a_silence_is_told_by_its_kind(days, silent, kind, is_called):
    shaper = fit(log_of(days, silent=silent), auction="first_price", call_cost=0.4)
    assert {(row["bidder"], row["kind"]) for row in shaper.summary["silences"]} == (
        {("a", kind)} if kind else set()
    )
    assert any("no bids from 'a'" in text for text in shaper.warnings) == (
        kind not in ("budget", None)
    )
    assert (chance_of_a(shaper) == 1) == is_called


def test_the_drift_alarm_is_quiet_about_a_budget_and_not_about_a_change():
    def evening(days):
        return days % 1 > 0.6

    shaper = fitted(log_of(3, silent=evening))
    usual = traffic(3, 3, evening)
    for rows, is_drift in ((usual, False), (usual.assign(bid=2 * usual["bid"]), True)):
        warnings = estimate(read_log(rows, features=["country"]), ["logged", shaper]).warnings
        assert any("drifted" in text for text in warnings) == is_drift


def test_the_drift_alarm_sees_bidders_who_bid_as_often_but_elsewhere():
    warnings = estimate(log_of(1, 1, shift=1), ["logged", fitted(log_of(1))]).warnings
    assert any("where it most expects them" in text for text in warnings)


def served(shaper, rows):
    """The log of a day that it decided."""
    rng, n = np.random.default_rng(0), len(rows) // 4
    chances = shaper.call_probabilities(rows)
    is_holdout = np.repeat(rng.random(n) < shaper.holdout, 4)
    called = is_holdout | (rng.random(len(rows)) < chances)
    logged = rows.assign(
        bid=rows["bid"] * called,
        status=np.where(called, None, "not_called"),
        call_probability=chances,
        holdout=is_holdout,
        holdout_probability=shaper.holdout,
        called_today=True,
        shaped=True,
        shaped_probability=1.0,
    )
    return read_log(logged, features=["country"])


def calls_by_bidder(shaper):
    rows = traffic(1, 50)
    chances = shaper.holdout + (1 - shaper.holdout) * shaper.call_probabilities(rows)
    return chances.reshape(-1, 4).mean(axis=0)


def test_refreshes_keep_the_key_and_the_aim_and_move_nobody_far():
    first = shaper = fit(log_of(1), auction="first_price", cut=0.5, quotas={"d": 5000}, window="1h")
    for day in (1, 2, 3):
        rows = traffic(1, day)
        rows.loc[(rows["bidder"] == "b") & (rows["country"] == "FR"), "bid"] = 0
        earlier, shaper = shaper, fit(served(shaper, rows), previous=shaper)
        moves = calls_by_bidder(shaper) / calls_by_bidder(earlier)
        assert np.all(abs(moves - 1) <= 0.25), moves
        assert calls_by_bidder(shaper).mean() == pytest.approx(0.5, abs=0.03)
    assert calls_by_bidder(shaper)[1] < 0.8 * calls_by_bidder(first)[1]
    assert (model_of(shaper).key, model_of(shaper).quotas) == (
        model_of(first).key,
        model_of(first).quotas,
    )


def test_the_weekly_command_writes_nothing_for_a_worse_shaper_or_a_log_without_features(callout):
    fit(log_of(1), auction="first_price", share=0.3).save("current")
    traffic(4, 1).to_parquet("live.parquet")
    status, out, err = callout("fit", "--log", "live.parquet", "--from", "current", "--out", "next")
    assert (status, "Against the one that is serving" in out) == (0, True), err
    assert Shaper.load("next").features == ["country"]

    # The bidders' tastes were otherwise for three days, and are back by the day that is scored.
    pd.concat([traffic(3, 1, shift=1), traffic(1, 4)]).to_parquet("odd.parquet")
    status, _, err = callout("fit", "--log", "odd.parquet", "--from", "current", "--out", "worse")
    assert (status, "worse than the one that is serving" in " ".join(err.split())) == (1, True)
    traffic(1, 1).drop(columns="country").to_parquet("bare.parquet")
    status, _, err = callout("fit", "--log", "bare.parquet", "--from", "current", "--out", "bare")
    assert (status != 0, "country" in err) == (True, True)
    assert not Path("worse").exists()
    assert not Path("bare").exists()


def test_a_shaper_without_a_stored_aim_needs_one():
    old = Shaper(replace(model_of(fitted(log_of(1))), recipe=None))
    with pytest.raises(CalloutError, match="cut"):
        fit(log_of(1, 1), previous=old)
    assert fit(log_of(1, 1), previous=old, cut=0.5).auction == "first_price"


def behind_a_throttle(first, has_probabilities):
    """A day on which each call had a chance of 0.7, logged without `decide`."""
    rows = traffic(1, first)
    if has_probabilities:
        rows["call_probability"] = 0.7
    called = np.random.default_rng(first).random(len(rows)) < 0.7
    rows = rows.assign(bid=rows["bid"] * called, status=np.where(called, None, "not_called"))
    return read_log(rows, features=["country"])


def test_a_filter_is_not_handed_over_in_place_of_a_replacement():
    replacement = fit(log_of(1), auction="first_price", share=0.4)
    assert not fit(behind_a_throttle(1, has_probabilities=True), previous=replacement).is_filter
    with pytest.raises(CalloutError, match="cannot take the place"):
        fit(behind_a_throttle(1, has_probabilities=False), previous=replacement)


def test_a_replacement_is_not_handed_over_in_place_of_a_filter():
    first = fitted(behind_a_throttle(0, has_probabilities=False))
    later = behind_a_throttle(1, has_probabilities=True)
    assert (first.is_filter, fitted(later).is_filter) == (True, False)
    assert fit(later, previous=first).is_filter


@pytest.mark.parametrize("stuck", ["DE", None])
def test_a_refresh_does_not_unlearn_a_feature_that_is_stuck_for_a_day(stuck):
    shaper = fitted(log_of(1))
    log = read_log(traffic(1, 1).assign(country=stuck), features=["country"])
    with pytest.raises(CalloutError, match="'country' is empty or has one value"):
        fit(log, previous=shaper)


def test_a_stuck_feature_that_decided_nothing_is_no_obstacle():
    first, later = traffic(1), traffic(1, 1)
    features = ["country", "version"]
    shaper = fitted(read_log(first.assign(version=first["auction_id"] % 2), features=features))
    assert fit(read_log(later.assign(version=1), features=features), previous=shaper).features


def test_a_bidder_who_never_bids_is_down_in_a_short_log_and_gone_in_a_long_one():
    shaper = fitted(log_of(1))
    with pytest.raises(CalloutError, match="Calls to 'a' brought no bids in the whole log"):
        fit(log_of(1, 1, silent=lambda days: days > 0), previous=shaper)
    silences = fit(log_of(3, 1, silent=lambda days: days > 0), previous=shaper).summary["silences"]
    assert [(row["bidder"], row["kind"], row["share"]) for row in silences] == [("a", "left", 1)]


def test_a_refresh_names_a_bidder_that_it_forgets():
    rows = traffic(1, 1)
    log = read_log(rows[rows["bidder"] != "d"], features=["country"])
    assert any("no call to 'd'" in text for text in fit(log, previous=fitted(log_of(1))).warnings)


def test_days_that_a_log_skips_count_neither_as_traffic_nor_against_a_budget():
    terms = pd.DataFrame({"bidder": NAMES, "take_rate": 0.1})
    mondays = pd.concat(traffic(1, day, lambda days: days % 1 > 0.7) for day in (0, 7, 14))
    log = read_log(mondays, features=["country"])
    summary = fit(log, auction="first_price", cut=0.5, terms=terms).summary
    a_day = mondays.groupby("auction_id")["bid"].max().sum() / 3 / 1000
    assert summary["money"]["revenue"] == pytest.approx(a_day, rel=0.05)
    assert {row["kind"] for row in summary["silences"]} == {"budget"}
