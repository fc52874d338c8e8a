"""`estimate`: its figures are true of the policies that it is given."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from callout_agents import estimate, fit
from callout_agents.evaluation.throttling import throttled
from callout_agents.shaping.simulation import complete_log, match_throttle
from callout_gym import CalloutError, ContextualMarket, read_log, write_log
from callout_gym.logs import bid_log

MARKET = ContextualMarket(n_bidders=8, n_domains=30, slots_per_day=1000, drift=0)
FULL = complete_log(MARKET, 3, 8000, start=6000)
LOG = throttled(FULL, match_throttle(FULL), 0.05, 0)
TABLE = pd.DataFrame({"segment": "*", "bidder": FULL.bidder_names, "call_probability": 0.5})
ENDS = ("", "_low", "_high")


def revenue(probabilities):
    """The expected first-price revenue on the complete log, by a plain loop."""
    total = 0.0
    for bids, calls, floor in zip(
        FULL.to_arrays(), probabilities.reshape(FULL.n_slots, -1), FULL.reserves, strict=True
    ):
        unsold = 1.0
        for bidder in np.argsort(-bids)[: np.sum(bids >= max(floor, 1e-12))]:
            total += unsold * calls[bidder] * bids[bidder]
            unsold *= 1 - calls[bidder]
    return total


@pytest.fixture(scope="module")
def shaper():
    return fit(complete_log(MARKET, 3, 6000), auction="first_price", share=0.3)


def test_each_kind_of_policy_is_scored_against_today_and_everyone(shaper):
    rows = estimate(LOG, ["logged", shaper, TABLE]).estimates.set_index(["policy", "against"])
    everyone = revenue(np.ones(len(FULL.bids)))
    today = np.nanmax(LOG.to_arrays(), axis=1, initial=0)
    today = today[today >= LOG.reserves].sum()
    truths = {
        "logged": today,
        "shaper": 0.95 * revenue(shaper.call_probabilities(FULL.to_frame())) + 0.05 * everyone,
        "table": revenue(np.full(len(FULL.bids), 0.5)),
    }
    assert len(rows) == 5
    for (policy, against), row in rows.iterrows():
        truth = truths[policy] / (everyone if against == "all" else today)
        assert row["revenue_kept_low"] < truth < row["revenue_kept_high"], (policy, against)
    assert rows.loc["table", "all"]["calls_saved"] == pytest.approx(0.5)


def test_the_command_takes_features_and_auction_from_the_shaper(shaper, callout):
    write_log(LOG, "live.parquet")
    shaper.save("current")
    TABLE.to_csv("table.csv", index=False)
    policies = ["current", "table.csv", "logged"]
    status, out, _ = callout("estimate", "--log", "live.parquet", "--policies", *policies, "--json")
    summary = json.loads(out)
    assert (status, summary["auction"], summary["auction_source"]) == (0, "first_price", "shaper")
    expected = estimate(read_log("live.parquet", features=shaper.features), policies).estimates
    pd.testing.assert_frame_equal(pd.DataFrame(summary["estimates"]), expected)
    status, out, err = callout("estimate", "--log", "live.parquet")
    assert (status, out, "Give --auction first_price" in err) == (2, "", True)
    with pytest.raises(CalloutError, match=r"reads country.*Read it with features="):
        estimate(read_log("live.parquet"), "current")


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ("planner", "'planner' is not 'logged', a shaper's folder"),
        ([], "at least one"),
        (["logged", "logged"], "'logged' is taken"),
        ({"all": TABLE}, "'all' is taken"),
    ],
)
def test_what_is_no_policy_is_refused(policies, message):
    with pytest.raises(CalloutError, match=message):
        estimate(LOG, policies)


def revenue_by_slot(log):
    best = np.nanmax(log.to_arrays(), axis=1, initial=0)
    return best * (best >= log.reserves)


def test_the_live_readout_is_true_of_each_period_and_bidder():
    summary = estimate(LOG, auction="first_price", precision=0.001).summary
    earned, everyone = (revenue_by_slot(log).reshape(4, -1).sum(axis=1) for log in (LOG, FULL))
    for number, period in enumerate(summary["periods"]):
        part = LOG.between(2000 * number, 2000 * (number + 1))
        assert period["calls_saved"] == pytest.approx(1 - part.n_calls / len(part.bids))
        assert pd.Timestamp(period["first"]).value == part.timestamps[0] // 10**9 * 10**9
        truth = earned[number] / everyone[number]
        assert period["revenue_kept_low"] < truth < period["revenue_kept_high"]
    spends = [
        np.bincount(np.nan_to_num(log.to_arrays()).argmax(axis=1), revenue_by_slot(log))
        for log in (LOG, FULL)
    ]
    truths = dict(zip(LOG.bidder_names, spends[0] / spends[1], strict=True))
    rows = summary["bidders"]
    assert sum(r["spend_kept_low"] < truths[r["bidder"]] < r["spend_kept_high"] for r in rows) >= 7
    traffic = summary["traffic"]
    needed = 8000 * (traffic["half_width"] / 0.001) ** 2
    assert traffic["more_auctions"] == pytest.approx(needed - 8000, abs=1)
    assert traffic["more_days"] == pytest.approx(traffic["more_auctions"] / 1000, rel=1e-3)
    assert summary["warnings"] == []


def test_a_paired_difference_is_that_of_the_estimates_and_narrower():
    tables = {"more": TABLE.assign(call_probability=0.55), "half": TABLE, "same": TABLE}
    summary = estimate(LOG, tables, auction="first_price").summary
    today = {row["policy"]: row for row in summary["estimates"] if row["against"] == "logged"}
    pairs = {(row["policy"], row["against"]): row for row in summary["comparisons"]}
    value, low, high = (pairs["more", "half"][f"revenue_difference{end}"] for end in ENDS)
    more, half = (revenue(np.full(len(FULL.bids), chance)) for chance in (0.55, 0.5))
    assert 0 < low < (more - half) / revenue_by_slot(LOG).sum() < high
    assert value == pytest.approx(today["more"]["revenue_kept"] - today["half"]["revenue_kept"])
    assert high - low < (today["half"]["revenue_kept_high"] - today["half"]["revenue_kept_low"]) / 4
    assert pairs["half", "more"]["revenue_difference_high"] == pytest.approx(-low)
    assert [pairs["same", "half"][f"revenue_difference{end}"] for end in ENDS] == [0, 0, 0]


def with_holdout(rates, stated=None, probabilities=None):
    """A log whose holdout has these chances, auction by auction."""
    probabilities = match_throttle(FULL) if probabilities is None else probabilities
    held = np.random.default_rng(0).random(FULL.n_slots) < rates
    log = throttled(FULL, np.where(held[FULL.row_slots()], 1, probabilities), 0, 0)
    stated = None if stated is None else np.broadcast_to(stated, FULL.n_slots)
    return replace(
        log, call_probabilities=probabilities, holdout=held, holdout_probabilities=stated
    )


CERTAIN = np.where(FULL.bidders < 4, 1, 0.3)
IS_WANTED = FULL.to_arrays()[:, :4].max(axis=1) > 0


@pytest.mark.parametrize(
    ("probabilities", "stated", "cause"),
    [
        (0.035, 0.05, "where its chances promise 400"),
        (np.where(FULL.features["device"] == 1, 0.1, 0.04), None, "varies with 'device'"),
        (np.where(IS_WANTED, 0.09, 0.04), None, "the bids of those who are called either way"),
        (np.repeat([0.08, 0.02], 4000), 0.05, "varies with time"),
    ],
)
def test_a_holdout_that_is_not_random_gives_no_figure(probabilities, stated, cause):
    readout = estimate(with_holdout(probabilities, stated, CERTAIN), auction="first_price")
    assert cause in readout.warnings[0]
    assert readout.summary["estimates"][0]["revenue_kept"] is None
    assert "95% interval 9" not in str(readout)
    honest = estimate(with_holdout(probabilities, probabilities, CERTAIN), auction="first_price")
    assert honest.warnings == []


def test_auctions_that_a_quota_closed_do_not_cost_the_rest_their_interval():
    is_open = np.arange(FULL.n_slots) % 1000 >= 100
    probabilities = match_throttle(FULL) * (is_open[FULL.row_slots()] | (FULL.bidders > 3))
    log = with_holdout(0.05 * is_open, 0.05 * is_open, probabilities)
    readout = estimate(log, auction="first_price")
    row, truth = readout.summary["unpaced"], revenue_by_slot(log)[is_open].sum()
    truth /= revenue_by_slot(FULL)[is_open].sum()
    assert readout.summary["estimates"][0]["revenue_kept_low"] is None
    assert (row["auctions"], row["revenue_kept_low"] < truth < row["revenue_kept_high"]) == (
        7200,
        True,
    )
    assert "On the 90% of auctions where quotas left room" in str(readout).replace("\n", " ")


def test_drift_is_named_and_so_is_scoring_on_the_auctions_learned_from(shaper):
    def warnings(log, policy=shaper):
        return " ".join(estimate(log, policy, auction="first_price").warnings)

    assert warnings(LOG) == ""
    is_late = LOG.row_slots() >= 5000
    dearer = replace(LOG, bids=LOG.bids * np.where(is_late, 1.6, 1))
    assert re.search(r"drifted.* bids are 1\.[4-7] times as high", warnings(dearer))
    top = np.bincount(LOG.bidders, LOG.bids > 0).argmax()
    gone = replace(LOG, bids=LOG.bids * ~(is_late & (LOG.bidders == top)))
    assert "times as frequent" in warnings(gone)
    levels = LOG.feature_levels | {"country": tuple(map(str.lower, LOG.feature_levels["country"]))}
    assert "'country' have drifted: on 100%" in warnings(replace(LOG, feature_levels=levels))
    earlier = warnings(complete_log(MARKET, 3, 6000))
    assert "learned from the time of 83%" in earlier
    assert "since='2026-01-05T23:58" in earlier
    starved = throttled(FULL, np.where(FULL.row_slots() >= 6000, 0.3, 0.9), 0.05, 0)
    assert "has drifted down" in warnings(starved, "logged")


def test_blocks_do_not_change_the_result(shaper, monkeypatch):
    whole = estimate(LOG, ["logged", shaper, TABLE]).summary
    monkeypatch.setattr(bid_log, "BLOCK_ROWS", 9001)
    parts = estimate(LOG, ["logged", shaper, TABLE]).summary
    for key in ("estimates", "comparisons", "periods", "bidders"):
        pd.testing.assert_frame_equal(pd.DataFrame(parts[key]), pd.DataFrame(whole[key]))
    assert parts["warnings"] == whole["warnings"]


def test_the_readout_fits_a_screen_and_details_has_the_rest(callout, one_screen):
    names = ("\x1b[2J" + "x" * 200, *LOG.bidder_names[1:])
    write_log(replace(LOG, bidder_names=names, auction="first_price"), "live.parquet")
    tables = [f"{'long' * 20}{number}.csv" for number in range(5)]
    for table in tables:
        TABLE.assign(bidder=names).to_csv(table, index=False)
    for policies in (["logged"], ["logged", *tables]):
        _, out, err = callout("estimate", "--log", "live.parquet", "--policies", *policies)
        one_screen(out, err)
        assert "more auctions" in out
    _, out, _ = callout("estimate", "--log", "live.parquet", "--details")
    assert all(name in out for name in names[1:])
    assert "\x1b" not in out


@pytest.mark.parametrize("count", [1, 3, 40])
def test_a_tiny_log_is_read_out(count, shaper):
    readout = estimate(FULL.between(0, count), [shaper, "logged", TABLE])
    assert sum(period["auctions"] for period in readout.summary["periods"]) == count
    assert json.dumps(readout.summary, allow_nan=False)
    assert f"from {count} auctions" in str(readout)


def test_where_today_calls_everyone_no_interval_goes_above_today():
    nearly_all = TABLE.assign(call_probability=0.999)
    assert (
        estimate(
            FULL.between(0, 300), nearly_all, auction="first_price"
        ).estimates.revenue_kept_high.max()
        == 1
    )
