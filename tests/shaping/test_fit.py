"""`fit`: each aim and limit is met on fresh auctions, and what it claims is true of them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from callout_agents import Shaper, export, fit
from callout_agents.estimators.expected_revenue import RankedBids, expected_payments
from callout_agents.evaluation.throttling import throttled
from callout_agents.schemas.shaper import Quotas
from callout_agents.serving.calls import Calls
from callout_agents.shaping.limits import Caps
from callout_agents.shaping.simulation import complete_log, match_throttle
from callout_gym import BidLog, CalloutError, ContextualMarket, read_log, write_log
from callout_gym.logs.schema import Status

MARKET = ContextualMarket(n_bidders=8, n_domains=30, slots_per_day=1000, drift=0)
FULL = replace(complete_log(MARKET, 3, 8000), auction="first_price")
LOG = throttled(FULL, match_throttle(FULL), 0.05, 0)
LATER = FULL.between(6000, 8000)
FEATURES = ["country", "device", "size", "domain", "hour", "user_matched"]


def rows_of(log):
    return log.to_frame().drop(columns=["bid", "status"], errors="ignore")


def probabilities(shaper, log=LATER):
    """Of each call, the holdout's included."""
    return shaper.holdout + (1 - shaper.holdout) * shaper.call_probabilities(rows_of(log))


def earned(log, probabilities, auction="first_price", holdout=0.0):
    ranked, first_price = RankedBids.from_log(log), auction == "first_price"
    some, everyone = (
        expected_payments(ranked, of, first_price).sum()
        for of in (probabilities[ranked.rows], np.ones(len(ranked.rows)))
    )
    return some + holdout * (everyone - some)


@pytest.fixture(scope="module")
def shaper():
    return fit(LOG, auction="first_price", cut=0.5)


@pytest.mark.parametrize("auction", ["first_price", "second_price"])
def test_its_estimates_are_true_of_the_shaper_that_it_returns(auction):
    shaper = fit(LOG, auction=auction, share=0.3)
    today, everyone = shaper.summary["estimates"]
    truth = earned(LATER, shaper.call_probabilities(rows_of(LATER)), auction, shaper.holdout)
    ones, logged = np.ones(len(LATER.bids)), LOG.between(6000, 8000)
    assert (
        today["revenue_kept_low"]
        < truth / earned(logged, ones, auction)
        < today["revenue_kept_high"]
    )
    assert (
        everyone["revenue_kept_low"]
        < truth / earned(LATER, ones, auction)
        < everyone["revenue_kept_high"]
    )
    assert 1 - everyone["calls_saved"] == pytest.approx(probabilities(shaper).mean())
    assert probabilities(shaper).mean() == pytest.approx(0.3, abs=0.015)
    assert truth > 2 * earned(LATER, 0.3 * ones, auction)


def test_the_later_auctions_do_not_reach_the_model_or_the_price(shaper):
    other = replace(LOG, bids=np.where(LOG.row_slots() >= 6000, LOG.bids * LOG.bidders, LOG.bids))
    np.testing.assert_array_equal(
        probabilities(fit(other, auction="first_price", cut=0.5)), probabilities(shaper)
    )
    assert shaper.summary["estimates"][0]["calls_saved"] == pytest.approx(0.5, abs=0.03)


def test_keep_answers_with_a_lower_bound_or_says_that_none_is_shown():
    today = fit(LOG, auction="first_price", keep=0.99).summary["estimates"][0]
    assert today["revenue_kept_low"] >= 0.99
    assert today["calls_saved"] > 0.2
    with pytest.raises(CalloutError, match="shows no cut in calls that keeps 150%"):
        fit(LOG, auction="first_price", keep=1.5)


def test_a_call_cost_is_weighed_against_what_the_call_adds():
    # A lone bidder who adds 0.9 in one segment, and 0.1 in the other.
    rng, segments = np.random.default_rng(0), np.arange(2000) % 2
    log = BidLog.from_arrays(
        (rng.random(2000) < np.where(segments, 0.9, 0.1))[:, np.newaxis], 0.5, segments
    )
    rows = pd.DataFrame({"auction_id": [1, 2], "bidder": "0", "segment": [0, 1], "floor": 0.5})
    for cost, expected in {0.03: [1, 1], 0.5: [0, 1], 1.5: [0, 0]}.items():
        shaper = fit(log, auction="first_price", call_cost=cost, holdout=0, floor=0)
        assert shaper.call_probabilities(rows).tolist() == expected


def test_contracts_quotas_and_minimum_traffic_are_honoured(shaper):
    usual = probabilities(shaper).reshape(-1, 8).mean(axis=0)
    worst, poor, *_, best = (FULL.bidder_names[at] for at in usual.argsort())
    limits = {
        "quotas": {best: 100},
        "window": "1d",
        "always_call": [worst],
        "min_share": {poor: 0.6},
    }
    limited = fit(LOG, auction="first_price", share=0.4, **limits)
    found = dict(
        zip(FULL.bidder_names, probabilities(limited).reshape(-1, 8).mean(axis=0), strict=True)
    )
    assert usual.max() > 0.3
    assert (found[worst], found[poor], found[best]) == pytest.approx((1, 0.6, 0.1), abs=0.025)
    assert np.mean(list(found.values())) == pytest.approx(0.4, abs=0.015)
    with pytest.raises(CalloutError, match="must get 100% of the auctions, but its quota allows"):
        fit(LOG, share=0.4, **limits | {"always_call": [best]})
    with pytest.raises(CalloutError, match=r"calls to 10\.0% of the candidates.* take 1\d\.\d%"):
        fit(LOG, share=0.1, always_call=[worst])


def test_without_features_it_pools_and_still_meets_the_share():
    bids = np.random.default_rng(0).lognormal(0, 0.3, (60, 4)) * [0.1, 5, 0.1, 1]
    shaper = fit(BidLog.from_arrays(bids), auction="first_price", share=0.4, holdout=0, floor=0)
    found = shaper.call_probabilities(pd.DataFrame({"auction_id": 1, "bidder": list("0123")}))
    assert (found[1], found.sum()) == pytest.approx((1, 1.6), abs=1e-3)


def test_bidder_features_that_skipped_bidders_lack_make_it_a_filter():
    log = throttled(FULL, match_throttle(FULL), 0, 0)
    shaper = fit(log.keeping(log.statuses != Status.NOT_CALLED), cut=0.3)
    assert (shaper.is_filter, "user_matched" in shaper.features) == (True, True)
    assert shaper.summary["auction_source"] == "log"


def test_no_bidders_calls_rise_unless_it_is_given_room():
    """Today's throttle holds the best bidder to 15% of the auctions, as it would under a cap."""
    best = np.bincount(FULL.bidders, FULL.bids).argmax()
    name = FULL.bidder_names[best]
    log = throttled(FULL, np.where(FULL.bidders == best, 0.15, 0.7), 0.05, 0)
    today = log.called(0, log.n_slots).mean(axis=0)

    def rises(shaper):
        return probabilities(shaper).reshape(-1, 8).mean(axis=0) / today - 1

    for objective in ({"cut": 0.2}, {"keep": 0.97}):
        assert rises(fit(log, **objective)).max() < 0.02
    assert 0.25 < rises(fit(log, cut=0.2, max_rise=0.5))[best] < 0.5
    assert rises(fit(log, cut=0.2, quotas={name: 600}, window=1000))[best] > 1
    free = fit(log, share=0.5)
    assert rises(free)[best] > 1
    assert f"Calls rise for {name} (+" in str(free)


def test_rows_may_come_in_any_order_and_spelling(shaper):
    rows = rows_of(LATER.between(0, 200))
    expected = shaper.call_probabilities(rows)
    other = rows.drop(columns="hour").rename(columns={"reserve": "Bid Floor", "bidder": "dsp"})
    other = other.assign(
        user_matched=other["user_matched"] > 0, country=" " + other["country"].astype(str)
    )
    other = other.sample(frac=1, random_state=0)
    np.testing.assert_array_equal(shaper.call_probabilities(other), expected[other.index])
    assert shaper.call_probabilities(rows[:0]).shape == (0,)
    with pytest.raises(CalloutError, match="no column 'country'"):
        shaper.call_probabilities(rows.drop(columns="country"))


def test_it_copes_with_new_bidders_new_levels_and_missing_values(shaper):
    rows = rows_of(LATER.between(0, 200)).astype({"bidder": object})
    strangers = rows[::8].assign(bidder="newcomer")
    found = shaper.call_probabilities(pd.concat([rows, strangers]))
    np.testing.assert_allclose(found, [*shaper.call_probabilities(rows), *[1] * 200], atol=0.2)
    vague = shaper.call_probabilities(rows.assign(domain="new.example", device=None))
    assert np.corrcoef(vague, found[: len(rows)])[0, 1] > 0.5


def test_the_command_writes_a_shaper_and_its_report(callout):
    names = {"dsp1": "<b>=x\x1b[2J"}
    write_log(
        replace(LOG, bidder_names=tuple(names.get(name, name) for name in LOG.bidder_names)),
        "log.parquet",
    )
    flags = ["--features", *FEATURES, "--auction", "first_price", "--cut", 0.5, "--json"]
    status, out, err = callout("fit", "--log", "log.parquet", *flags)
    assert status == 0, err
    log = read_log("log.parquet", features=FEATURES)
    expected = fit(log, auction="first_price", cut=0.5)
    assert json.loads(out) == json.loads(Path("shaper/fit.json").read_text()) == expected.summary
    np.testing.assert_array_equal(
        probabilities(Shaper.load("shaper"), log), probabilities(expected, log)
    )
    page = Path("shaper/report.html").read_text()
    assert (page.count("<img"), "<b>" in page, "first price" in page) == (2, False, True)
    assert callout("fit", "--log", "log.parquet", *flags)[0] == 0
    Path("shaper/fit.json").write_text("mine")
    assert "callout-gym did not write" in callout("fit", "--log", "log.parquet", *flags)[2]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "Give one aim"),
        ({"cut": 0.5, "keep": 0.9}, "Give one aim, not 2"),
        ({"keep": 99}, r"keep must be a number in \(0, 2\]"),
        ({"cut": 0.5, "holdout": 2}, "holdout must be"),
        ({"cut": 0.5, "always_call": ["dsp99"]}, "Unknown bidder 'dsp99'"),
        ({"cut": 0.5, "quotas": {"dsp1": -1}}, "The quota of dsp1"),
        ({"cut": 0.5, "log": "log.csv"}, "must come from read_log"),
        ({"cut": 0.5, "log": LOG.between(0, 10)}, "too short"),
        ({"cut": 0.5, "log": replace(LOG, bids=0 * LOG.bids, reserves=0 * LOG.reserves)}, "No bid"),
        ({"cut": 0.5, "log": replace(LOG, auction=None)}, "Give auction='first_price' if"),
        ({"cut": 0.5, "max_rise": -1}, "max_rise must be"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(CalloutError, match=message):
        fit(**{"log": LOG} | keywords)


def test_a_holdout_that_is_not_random_gives_no_figure_and_fit_does_without_it(shaper):
    """Only auctions with high floors are held out, so the holdout overstates calling everyone."""
    is_dear = np.median(FULL.reserves) < FULL.reserves
    held = is_dear & (np.random.default_rng(0).random(FULL.n_slots) < 0.3)
    log = throttled(FULL, np.where(held[FULL.row_slots()], 1, match_throttle(FULL)), 0, 0)
    log = replace(log, holdout=held, call_probabilities=None)
    exported = export(shaper, log=log)
    assert exported.warnings[0].startswith("The holdout does not look random")
    assert exported.estimates[["revenue_kept", "revenue_kept_at_least"]].isna().all(axis=None)
    for objective in ({"cut": 0.5}, {"keep": 0.9}):
        fitted = fit(log, **objective)
        assert (fitted.is_filter, fitted.summary["estimates"][0]["method"]) == (True, "replay")
    assert "The holdout does not look random" in fit(log, cut=0.5).warnings[0]


@pytest.mark.parametrize("window", [1000, "24h"])  # a day has 1,000 auctions
def test_a_window_that_spans_blocks_gets_its_quota_once(window):
    caps = Caps.from_quotas(Quotas({FULL.bidder_names[0]: 100}, window), FULL)
    made = 0.0
    for start in range(0, FULL.n_slots, 320):
        block = FULL.between(start, start + 320)
        paced = caps.paced(block, Calls(np.ones(len(block.bidders))))
        made += paced.probabilities[block.bidders == 0].sum()
    assert made == pytest.approx(8 * 100)
