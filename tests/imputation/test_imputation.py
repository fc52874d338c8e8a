import pickle
from dataclasses import replace

import numpy as np
import pytest

from callout_agents.estimators import imputation_check
from callout_agents.estimators.imputation_check import check_imputation
from callout_gym import BidLog, CalloutError, Draws
from callout_gym.imputation.imputer import Imputer
from callout_gym.imputation.levels import auction_levels

FILLING = ["resample", "matched"]


def throttled(n_slots, n_bidders=8, common_sd=0.8, share=0.5):
    """All the bids of a market, and the log of calling a random `share` of them."""
    rng = np.random.default_rng(0)
    segments = rng.integers(3, size=n_slots)
    shape = (n_slots, n_bidders)
    means = rng.normal(0, 0.5, (3, n_bidders))[segments] + rng.normal(0, common_sd, (n_slots, 1))
    bids = rng.lognormal(means, 0.4) * (rng.random(shape) < 0.6)
    seen = np.where(rng.random(shape) < share, bids, np.nan)
    return bids, BidLog.from_arrays(seen, segments=segments)


def fill(log, method, seed=0):
    return Imputer(log, method).block(Draws(seed), 0, log.n_slots)[:2]


def second_price(bids):
    return np.sort(bids, axis=1)[:, -2].sum()


@pytest.mark.parametrize("method", FILLING)
def test_a_fill_is_the_bidders_own_answer_in_that_segment_and_time(method):
    _, full = throttled(300)
    seen = full.to_arrays()
    seen[:100, 0] = seen[200:, 1] = seen[full.segments == 2, 2] = seen[:, 3] = np.nan
    log = BidLog.from_arrays(seen, segments=full.segments)
    bids, filled = fill(log, method)
    for (slot, bidder), bid in np.ndenumerate(bids):
        calls = np.flatnonzero(~np.isnan(seen[:, bidder]))
        own = seen[calls[log.segments[calls] == log.segments[slot]], bidder]
        fillable = slot not in calls and len(own) > 0 and calls[0] < slot < calls[-1]
        assert filled[slot, bidder] == fillable
        assert bid in own if fillable else bid == np.nan_to_num(seen[slot, bidder])
    assert np.mean(bids[filled] == 0) == pytest.approx(0.4, abs=0.08)


def test_matched_draws_from_the_twenty_nearest_in_level():
    _, log = throttled(600, n_bidders=4)
    slots = log.row_slots()
    slot_levels, row_levels = auction_levels(log, slots, log.segments[slots] * 4 + log.bidders)
    bids, filled = fill(log, "matched")
    for slot, bidder in np.argwhere(filled):
        own = (log.bidders == bidder) & (log.segments[slots] == log.segments[slot])
        nearest = np.argsort(np.abs(row_levels[own] - slot_levels[slot]))[:20]
        assert bids[slot, bidder] in log.bids[own][nearest]


@pytest.mark.parametrize(
    ("method", "common_sd", "low", "high"),
    [
        ("no_bid", 0, -1, -0.3),
        ("resample", 0, -0.02, 0.02),
        ("matched", 0, -0.02, 0.02),
        ("resample", 0.8, 0.1, 1),
        ("matched", 0.8, -0.05, 0.05),
    ],
)
def test_how_well_each_method_recovers_hidden_revenue(method, common_sd, low, high):
    truth, log = throttled(10_000, 20, common_sd, share=0.3)
    assert low < second_price(fill(log, method)[0]) / second_price(truth) - 1 < high


@pytest.mark.parametrize("method", FILLING)
def test_fills_depend_on_the_seed_and_not_on_blocks_pickling_or_the_currency(method):
    _, log = throttled(200)
    whole = fill(log, method)[0]
    imputer = pickle.loads(pickle.dumps(Imputer(log, method)))
    parts = [imputer.block(Draws(0, a), a, b)[0] for a, b in [(0, 1), (1, 77), (77, 200)]]
    assert np.array_equal(np.vstack(parts), whole)
    assert not np.array_equal(fill(log, method, seed=1)[0], whole)
    in_cents = BidLog.from_arrays(100 * log.to_arrays(), segments=log.segments)
    assert fill(in_cents, method)[0] == pytest.approx(100 * whole)


def test_auto_fills_only_a_throttled_log_with_probabilities():
    truth, log = throttled(50)
    only_bids = BidLog.from_arrays(np.where(truth > 0, truth, np.nan))
    complete = BidLog.from_arrays(truth)
    with_probabilities = replace(log, call_probabilities=np.full(len(log.bids), 0.5))
    methods = [Imputer(each).method for each in (with_probabilities, only_bids, complete)]
    assert methods == ["predicted", "no_bid", "no_bid"]
    with pytest.raises(CalloutError, match=r"Use `callout fit`.*missing='matched'"):
        Imputer(log)
    for bids, filled in (fill(only_bids, "auto"), fill(complete, "matched")):
        assert np.array_equal(bids, truth)
        assert filled is None
    with pytest.raises(CalloutError, match="assume_all_bid=True"):
        Imputer(only_bids, "resample")
    bids, filled, _ = Imputer(only_bids, "resample", assume_all_bid=True).block(Draws(0), 0, 50)
    assert bids[filled].all()
    with pytest.raises(CalloutError, match="Did you mean 'matched'"):
        Imputer(log, "match")


@pytest.mark.parametrize("method", [*FILLING, "predicted"])
def test_logs_with_nothing_to_learn_from(method):
    for bids in ([[np.nan]], [[0], [np.nan], [0]], [[1, np.nan]]):
        imputer = Imputer(BidLog.from_arrays(bids), method, assume_all_bid=True)
        assert np.array_equal(imputer.block(Draws(0), 0, len(bids))[0], np.nan_to_num(bids))


def test_the_check_compares_with_the_recorded_calls_and_exposes_a_poor_method():
    _, log = throttled(8000, 20)
    checks = {method: check_imputation(log, method) for method in ("auto", "resample", "no_bid")}
    good = checks["auto"]
    assert good.method == "matched"
    assert good.true_revenue == pytest.approx(second_price(np.nan_to_num(log.to_arrays())))
    assert good.hidden_share == pytest.approx(0.5, abs=0.01)
    assert abs(good.relative_error) < 0.05
    assert abs(good.thin_error) < 0.05 < -checks["resample"].thin_error
    assert 0.005 < good.margin < 0.03
    assert checks["no_bid"].relative_error < -0.3
    first = check_imputation(log, "matched", auction="first_price", reserve=2.0)
    highest = np.nan_to_num(log.to_arrays()).max(axis=1)
    assert first.true_revenue == pytest.approx(highest[highest >= 2].sum())


def test_the_check_samples_a_huge_log_and_declines_a_tiny_one(monkeypatch):
    _, log = throttled(999)
    monkeypatch.setattr(imputation_check, "_MAX_CELLS", 500 * 8)
    check = check_imputation(log, "matched")
    assert check.slots == 500
    assert check.true_revenue == pytest.approx(second_price(np.nan_to_num(log.to_arrays()[::2])))
    assert check_imputation(log.between(0, 10), "matched") is None
    assert check_imputation(log, "matched", reserve=1e9) is None
