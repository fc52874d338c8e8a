"""Each kind of log gets the best estimator that it supports, and a faulty one is found out."""

from dataclasses import replace

import numpy as np
import pytest

from callout_agents import estimate
from callout_agents.estimators.scoring import Scorer
from callout_agents.evaluation.throttling import throttled
from callout_agents.serving.calls import Calls
from callout_agents.shaping.simulation import complete_log, match_throttle
from callout_agents.stats.skewed import skewed_ratio
from callout_gym import CalloutError, ContextualMarket, read_log
from callout_gym.engine.auction import revenues
from callout_gym.logs.schema import Status

N = 10
FULL = complete_log(ContextualMarket(n_bidders=N, n_domains=20), 3, 8000)
PROBABILITIES = match_throttle(FULL)
LOG = throttled(FULL, PROBABILITIES, 0.1, 0)
CHOSEN = np.arange(N) % 3 > 0


def only_calls(log):
    return log.keeping(log.statuses != Status.NOT_CALLED)


def scored(log, reads_bidder_features=False):
    scorer = Scorer.from_log(log, True, reads_bidder_features)
    scores = scorer.score(["policy"], lambda block: [Calls(1.0 * CHOSEN[block.bidders])])
    return scores.rows("policy"), " ".join(scorer.evidence.warnings)


def shared_coin():
    called = np.random.default_rng(0).random(FULL.n_slots)[FULL.row_slots()] < PROBABILITIES
    return replace(throttled(FULL, 1.0 * called, 0.1, 0), call_probabilities=PROBABILITIES)


PROPENSITY = "inverse propensity of each bid"
KINDS = {
    "complete": (FULL, "replay", ""),
    "only bids": (FULL.keeping(FULL.bids > 0), "replay", ""),
    "everything": (LOG, f"{PROPENSITY}, with the holdout", ""),
    "no holdout": (throttled(FULL, PROBABILITIES, 0, 0), PROPENSITY, ""),
    "no probabilities": (replace(LOG, call_probabilities=None), "holdout", ""),
    "only calls": (only_calls(LOG), f"{PROPENSITY}, with the holdout", ""),
    "1 on holdout rows": (
        replace(LOG, call_probabilities=np.where(LOG.holdout[LOG.row_slots()], 1, PROBABILITIES)),
        PROPENSITY,
        "",
    ),
    "calls without a chance": (
        throttled(FULL, 1.0 * (PROBABILITIES > 0.5), 0.1, 0),
        f"{PROPENSITY}, with the holdout",
        "",
    ),
    "a later filter on one bidder": (
        replace(
            throttled(FULL, PROBABILITIES * np.where(FULL.bidders == 4, 0.8, 1), 0.1, 0),
            call_probabilities=PROBABILITIES,
        ),
        "holdout",
        "calls to 'dsp05'",
    ),
    "wrong probabilities, only calls": (
        only_calls(replace(LOG, call_probabilities=PROBABILITIES**0.7)),
        None,
        "",
    ),
    "one coin for all": (shared_coin(), "holdout", "called together"),
}


@pytest.mark.parametrize("kind", [kind for kind in KINDS if KINDS[kind][1]])
def test_the_interval_holds_the_truth(kind):
    log, method, warning = KINDS[kind]
    (today, everyone), warnings = scored(log)
    bids = FULL.to_arrays()
    earned, logged, maximum = (
        revenues(of, FULL.reserves, True).sum()
        for of in (bids * CHOSEN, np.nan_to_num(log.to_arrays()), bids)
    )
    assert (today["method"], warning in warnings, bool(warnings)) == (method, True, bool(warning))
    assert today["revenue_kept_low"] <= earned / logged <= today["revenue_kept_high"]
    assert everyone["revenue_kept_low"] <= earned / maximum <= everyone["revenue_kept_high"]
    assert everyone["calls_saved"] == pytest.approx(0.4)


def test_probabilities_that_explain_too_few_bidders_are_not_used():
    (today, _), warnings = scored(KINDS["wrong probabilities, only calls"][0])
    assert today["method"] == "holdout"
    assert "bidders an auction, and there are 10" in warnings


def test_calls_that_had_no_chance_leave_only_a_worst_case():
    log = throttled(FULL, PROBABILITIES * (PROBABILITIES > 0.2), 0, 0)
    (today, everyone), _ = scored(log)
    tables = (FULL.to_arrays() * CHOSEN, log.bids.reshape(-1, N))
    earned, logged = (revenues(of, FULL.reserves, True).sum() for of in tables)
    assert today["revenue_kept"] is today["revenue_kept_high"] is everyone["revenue_kept"] is None
    assert 0.8 * earned / logged < today["revenue_kept_at_least"] < earned / logged


def test_without_the_skipped_bidders_features_only_the_holdout_can_score():
    assert scored(only_calls(LOG), True)[0][0]["method"] == "holdout"
    without = Scorer.from_log(only_calls(throttled(FULL, PROBABILITIES, 0, 0)), True, True)
    assert without.evidence.scores_only_filters


IN_HOLDOUT = LOG.holdout[LOG.row_slots()]
LATE = throttled(
    FULL,
    np.where(np.arange(len(PROBABILITIES)) > len(PROBABILITIES) // 2, PROBABILITIES, 1),
    0.1,
    0,
)
FAULTS = {
    "outside \\[0, 1\\]": replace(LOG, call_probabilities=PROBABILITIES * 100),
    "whose call_probability is 0": replace(
        LOG, call_probabilities=PROBABILITIES * (PROBABILITIES > 0.2)
    ),
    "holdout did not call": replace(LOG, holdout=np.arange(LOG.n_slots) % 9 == 0),
    "holdout skips bidders": LOG.keeping(~(IN_HOLDOUT & (LOG.bidders == 2))),
    "Log its chance": replace(LATE, holdout=LATE.holdout & (np.arange(LATE.n_slots) > 4000)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_log_that_contradicts_itself_is_refused(message):
    with pytest.raises(CalloutError, match=message):
        scored(FAULTS[message])


def test_the_interval_covers_where_the_normal_one_does_not():
    rng = np.random.default_rng(0)
    draws = rng.lognormal(0, 1, (600, 300)) * (rng.random((600, 300)) < 0.05)
    truth = 0.05 * np.exp(0.5)
    normal = abs(draws.mean(axis=1) - truth) < 1.96 * draws.std(axis=1) / np.sqrt(300)
    ours = [skewed_ratio(samples, np.ones(300)) for samples in draws]
    assert normal.mean() < 0.91
    assert np.mean([low <= truth <= high for _, low, high in ours]) > 0.94


def test_the_allowance_for_rare_losses_needs_no_not_called_rows():
    """It grows with the mean weight of a missed call, which the calls that were made show too."""
    with_rows, without = (
        Scorer.from_log(log, True, False).score([], lambda block: []).totals
        for log in (LOG, only_calls(LOG))
    )
    assert without.missed_weights.mean == pytest.approx(with_rows.missed_weights.mean, rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_ad_units_that_share_their_requests_draws_raise_no_alarm(seed):
    """`Shaper.decide` and Prebid's rules draw once for a request, whatever its ad units."""
    requests, rng = np.arange(FULL.n_slots) // 8, np.random.default_rng(seed)
    held = (rng.random(FULL.n_slots) < 0.1)[requests]
    called = (rng.random((FULL.n_slots, N)) < 0.5)[requests] | held[:, np.newaxis]
    log = replace(
        throttled(FULL, 1.0 * called.ravel(), 0, 0),
        call_probabilities=np.full(len(FULL.bids), 0.5),
        holdout=held,
        auction_ids=requests.astype(str),
        ad_units=(np.arange(FULL.n_slots) % 8).astype(str),
    )
    scorer = Scorer.from_log(log, True, False)
    assert (*scorer.evidence.warnings, *scorer.score([], lambda block: []).faults) == ()


def test_no_figure_is_impossible_and_a_wide_interval_has_no_middle():
    """Second price with small probabilities and no holdout, where weights multiply."""
    rows, probabilities = [], np.where(PROBABILITIES > 0.5, 0.9, 0.05)
    for seed in range(12):
        summary = estimate(throttled(FULL, probabilities, 0, seed), auction="second_price").summary
        rows += [summary["estimates"][0], *summary["periods"]]
        if summary["estimates"][0]["revenue_kept"] is None:
            assert "holdout" in summary["assumption"]
    assert any(row["revenue_kept"] is None for row in rows)
    for row in rows:
        low, high = row["revenue_kept_low"] or 0, row["revenue_kept_high"] or 1
        assert 0 <= low < high <= 1
        assert row["revenue_kept"] is None or (low <= row["revenue_kept"] <= high < low + 0.21)


def test_an_auction_whose_group_was_lost_is_in_no_group():
    log = only_calls(
        replace(throttled(FULL, 1.0 * CHOSEN[FULL.bidders], 0.4, 0), call_probabilities=None)
    )
    rows = log.to_frame().astype({"holdout": object})
    rows.loc[rows["auction_id"].astype(int) % 3 > 0, "holdout"] = None
    readout = estimate(read_log(rows), auction="first_price")
    row = readout.summary["estimates"][0]
    earned, maximum = (
        revenues(np.nan_to_num(of.to_arrays()), FULL.reserves, True).sum() for of in (log, FULL)
    )
    assert row["revenue_kept_low"] < earned / maximum < row["revenue_kept_high"]
    assert row["calls_saved"] == pytest.approx(0.6 * 0.4, abs=0.02)
    assert "5,333 of 8,000 auctions do not say" in readout.warnings[0]
