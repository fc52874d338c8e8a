import json

import numpy as np
import pytest
from scipy import stats

from callout_gym import (
    BidLog,
    CalloutEnv,
    CalloutError,
    Draws,
    LogNormalMarket,
    Market,
    SegmentedMarket,
    Slots,
)
from playing import play, replay, scheduled


def all_slots(market, horizon, seed=0):
    """Every bid, and each slot's segment."""
    env = CalloutEnv(market=market, horizon=horizon)
    first = env.reset(seed=seed)[1]["segment"]
    run = play(env, scheduled(np.ones((horizon, env.settings.n_bidders))), seed)
    return run["bids"], np.array([first, *run["segment"][:-1]])


def test_the_generator_is_splitmix64_and_never_changes():
    def splitmix(state, index):
        z = (state + (index + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    assert splitmix(0, 0) == 0xE220A8397B1DCDAF  # the reference generator's first output
    draws = Draws(5, start=3)
    stream = splitmix(int(draws.key("bid")), 3 + 1)
    states = [splitmix(stream, bidder) for bidder in range(500)]
    assert draws.uniform("bid", 2, 500)[1] == pytest.approx([s / 2**64 for s in states], abs=1e-15)
    first, second = (np.array([splitmix(s, index) / 2**64 for s in states]) for index in (0, 1))
    box_muller = np.sqrt(-2 * np.log(1 - first)) * np.cos(2 * np.pi * second)
    assert draws.normal("bid", 2, 500)[1] == pytest.approx(box_muller, abs=1e-12)


def test_draws_have_their_distributions_and_purposes_are_unrelated():
    draws = Draws(0)
    assert stats.kstest(draws.uniform("a", 300, 300).ravel(), "uniform").pvalue > 0.01
    assert stats.kstest(draws.normal("a", 1000, 300).ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(draws.uniform("a", 10**5), draws.uniform("b", 10**5))[0, 1]) < 0.01


def test_the_lognormal_market_follows_its_description():
    logs = np.log(all_slots(LogNormalMarket(n_bidders=400, mu=2, sigma=0.5), 1500)[0])
    assert stats.kstest(logs.mean(axis=0) / 2, "uniform").pvalue > 0.01
    assert stats.kstest(logs.std(axis=0) / 0.5, "uniform").pvalue > 0.01
    assert stats.kstest(stats.zscore(logs).ravel()[:50_000], "norm").pvalue > 0.01


def test_the_segmented_market_follows_its_description():
    bids, segments = all_slots(SegmentedMarket(n_bidders=300, n_segments=3), 6000)
    assert np.bincount(segments) / 6000 == pytest.approx([6 / 11, 3 / 11, 2 / 11], abs=0.02)
    rates = np.array([(bids[segments == segment] > 0).mean(axis=0) for segment in range(3)])
    cares = rates > 0.15
    assert cares.mean() == pytest.approx(0.3, abs=0.05)
    assert rates[cares].mean() == pytest.approx(0.6, abs=0.03)
    assert rates[~cares].mean() == pytest.approx(0.025, abs=0.003)
    logs = np.log(np.where(bids > 0, bids, np.nan)[segments == 0][:, cares[0]])
    assert np.nanstd(logs, axis=0).mean() == pytest.approx(0.55, abs=0.08)
    assert np.nanmean(logs, axis=0).var() == pytest.approx(1 / 12 + 0.25, abs=0.12)


def test_common_sd_moves_all_bids_of_a_slot_together():
    plain, _ = all_slots(SegmentedMarket(), 1500)
    moved, _ = all_slots(SegmentedMarket(common_sd=0.5), 1500)
    shifts = np.log(np.where(plain > 0, moved, np.nan) / np.where(plain > 0, plain, 1))
    assert np.nanstd(shifts, axis=1).max() < 1e-9
    assert np.nanmean(shifts, axis=1).std() == pytest.approx(0.5, abs=0.03)


def test_drifting_bidders_first_change_after_drift_every_slots_on_average():
    steady, _ = all_slots(SegmentedMarket(n_bidders=300), 3000)
    drifting, _ = all_slots(SegmentedMarket(n_bidders=300, drift_every=400), 3000)
    first_change = (~np.isclose(steady, drifting)).argmax(axis=0)
    assert stats.kstest(first_change, "expon", (0, 400)).pvalue > 0.01


def test_each_reset_draws_new_bidders_unless_they_are_fixed():
    def means(seed, **fixed):
        return np.log(all_slots(LogNormalMarket(sigma=0.01, **fixed), 5, seed)[0]).mean(axis=0)

    assert abs(means(0) - means(1)).mean() > 0.2
    assert 0 < abs(means(0, population_seed=3) - means(1, population_seed=3)).max() < 0.03


@pytest.mark.parametrize(
    "market", [LogNormalMarket(n_bidders=3, mu=2), SegmentedMarket(n_bidders=9, drift_every=9)]
)
def test_the_json_form_is_the_same_market(market):
    form = json.loads(json.dumps(market.to_json()))
    np.testing.assert_array_equal(all_slots(form, 50)[0], all_slots(market, 50)[0])


class Handmade(Market):
    n_bidders = 2

    def __init__(self, **fields):
        self.fields = fields

    def draw_slots(self, bidders, draws, count):
        return Slots(**{"bids": draws.uniform("bid", count, 2)} | self.fields)


def test_a_users_market_is_seeded_by_the_environment():
    bids = all_slots(Handmade(), 2500, seed=1)[0]
    assert len(np.unique(bids)) == bids.size
    np.testing.assert_array_equal(all_slots(Handmade(), 1200, seed=1)[0], bids[:1200])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"bids": [[1, -2]]}, r"Handmade's bids\[0, 1\] is -2"),
        ({"bids": [[1, 2, 3]]}, r"shape \(1, 3\)"),
        ({"reserves": np.inf}, "reserves is inf"),
        ({"segments": 1}, "integers from 0"),
    ],
)
def test_a_users_market_is_checked(fields, message):
    with pytest.raises(CalloutError, match=message):
        CalloutEnv(market=Handmade(**fields), horizon=1).reset()


@pytest.mark.parametrize("bid", [-1, np.inf])
def test_a_bid_that_is_no_price_is_refused(bid):
    with pytest.raises(CalloutError, match=rf"bids\[1, 0\] is {bid}"):
        BidLog.from_arrays([[1, 1], [bid, 1]])


def test_a_horizon_longer_than_the_log_is_refused():
    with pytest.raises(CalloutError, match="only 2 slots"):
        CalloutEnv(market=replay([[1], [1]]), horizon=3)
