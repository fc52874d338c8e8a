"""Imputation behind a throttle that calls the likely bidders, against the bids that it hid."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from callout_agents import evaluate
from callout_agents.evaluation.throttling import throttled
from callout_agents.report.answer import answer
from callout_gym import BidLog, Draws, ReplayMarket
from callout_gym.engine.auction import revenues
from callout_gym.imputation.imputer import Imputer
from callout_gym.logs.schema import Status

SLOTS, N = 12_000, 6
RNG = np.random.default_rng(0)
KNOWN, DEAR = RNG.random((SLOTS, N)) < 0.3, RNG.random((SLOTS, 1)) < 0.4
BIDS = RNG.lognormal(0.5 * KNOWN + 1.5 * DEAR + RNG.normal(0, 0.4, (SLOTS, 1)), 0.3)
BIDS *= RNG.random((SLOTS, N)) < np.where(KNOWN, 0.6, 0.12)
FULL = replace(
    BidLog.from_arrays(BIDS, 0.5),
    features={"dear": 1.0 * DEAR.ravel()},
    bidder_features={"known": 1.0 * KNOWN.ravel()},
)
PROBABILITIES = np.where(KNOWN, 0.9, np.where(DEAR, 0.4, 0.2)).ravel()
LOG = throttled(FULL, PROBABILITIES, 0.1, 0)
NO_FEATURES = {"features": {}, "bidder_features": {}}
NO_PROBABILITIES = {"call_probabilities": None, "holdout": None}
LOGS = {
    "everything": LOG,
    "features": replace(LOG, **NO_PROBABILITIES),
    "probabilities": replace(throttled(FULL, PROBABILITIES, 0, 0), **NO_FEATURES),
    "only calls": LOG.keeping(LOG.statuses != Status.NOT_CALLED),
    "certain calls and a holdout": replace(
        throttled(FULL, 1.0 * KNOWN.ravel(), 0.15, 0), bidder_features={}
    ),
    "1 on holdout rows": replace(
        LOG,
        call_probabilities=np.where(LOG.holdout[LOG.row_slots()], 1, PROBABILITIES),
        bidder_features={},
    ),
}


def totals(bids, known):
    """The revenue of calling everyone, and of calling only those who do not know the user."""
    tables = (bids, bids * (known == 0))
    return [revenues(of, FULL.reserves, first).sum() for of in tables for first in (True, False)]


@pytest.mark.parametrize("name", LOGS)
def test_a_throttle_that_looks_at_a_feature_does_not_bias_the_fill(name):
    log = LOGS[name]
    bids, filled, features = Imputer(log, "predicted").block(Draws(0), 0, SLOTS)
    called = log.called(0, SLOTS)
    assert np.array_equal(bids[called], BIDS[called])
    assert not filled[called].any()
    found, truth = totals(bids, features.get("known", KNOWN)), totals(BIDS, KNOWN)
    assert found[:2] == pytest.approx(truth[:2], rel=0.04)
    assert found[2:] == pytest.approx(truth[2:], rel=0.12)
    assert totals(Imputer(log, "matched").block(Draws(0), 0, SLOTS).bids, KNOWN)[2] > 1.5 * truth[2]


@pytest.mark.parametrize("name", ["everything", "only calls"])
def test_a_fill_depends_on_neither_the_block_nor_the_currency(name):
    log = LOGS[name].between(0, 400)
    whole = Imputer(log).block(Draws(0), 0, 400).bids
    imputer = pickle.loads(pickle.dumps(Imputer(log)))
    parts = [imputer.block(Draws(0, a), a, b).bids for a, b in [(0, 1), (1, 77), (77, 400)]]
    assert np.array_equal(np.vstack(parts), whole)
    in_cents = replace(log, bids=100 * log.bids, reserves=100 * log.reserves)
    assert Imputer(in_cents).block(Draws(0), 0, 400).bids == pytest.approx(100 * whole, rel=1e-4)


def test_a_bidder_without_a_row_is_no_candidate_where_others_are_marked_as_skipped():
    log = LOG.between(0, 400)
    log = log.keeping((log.bidders != 2) | (log.row_slots() % 2 == 0))
    bids, filled, _ = Imputer(log).block(Draws(0), 0, 400)
    assert not (bids + filled)[1::2, 2].any()
    assert filled.sum() == len(log.bids) - log.n_calls


def test_any_small_log_gets_finite_bids():
    rng = np.random.default_rng(1)
    for _ in range(60):
        shape = rng.integers(1, 6, 2)
        full = BidLog.from_arrays(rng.choice([0, 0, 1e-20, 1, 1e25], shape), rng.choice([0, 2]))
        values = rng.choice([np.nan, 0, 1e300], shape.prod())
        probabilities = rng.choice([0, 0.5, 1, np.nan], shape.prod())
        log = throttled(
            replace(full, bidder_features={"x": values}), probabilities, rng.choice([0, 0.5]), 0
        )
        for each in (log, log.keeping(log.statuses != Status.NOT_CALLED)):
            bids = Imputer(each, "predicted", True).block(Draws(0), 0, shape[0]).bids
            assert np.all((bids >= 0) & (bids <= 1e30))


def evaluated(log, missing="predicted"):
    market = ReplayMarket(log, missing)
    results = evaluate(["all"], market=market, shares=[1], seeds=1, auction="first_price")
    filling, opening = results.summary["filling"], answer(results.summary).text
    assert opening.startswith("These figures rest on") != ("agree with" in results.warnings[0])
    return filling["comparison"], results.warnings[0]


def test_an_evaluation_compares_its_total_with_the_holdouts():
    recorded = revenues(np.nan_to_num(LOG.to_arrays()), LOG.reserves, True).sum()
    comparison, first = evaluated(LOG)
    assert (
        comparison["measured_low"] < totals(BIDS, KNOWN)[0] / recorded < comparison["measured_high"]
    )
    assert first.startswith("The filled bids agree with the holdout")
    assert evaluated(LOG, "matched")[1].startswith("The filled bids are too high")
    assert "agree with the call probabilities" in evaluated(throttled(FULL, PROBABILITIES, 0, 0))[1]


@pytest.mark.parametrize(
    "log",
    [
        LOGS["features"],
        throttled(FULL, PROBABILITIES * (PROBABILITIES > 0.3), 0, 0),
        replace(throttled(FULL, PROBABILITIES, 0, 0), call_probabilities=PROBABILITIES / 2),
    ],
    ids=["nothing", "calls without a chance", "wrong chances"],
)
def test_an_evaluation_that_the_log_cannot_test_says_so_first(log):
    comparison, first = evaluated(log.between(0, 2000))
    assert comparison is None
    assert "an assumption that the log cannot test" in first
    assert "log each bidder's call_probability" in first
