"""The contextual market has the traits that it claims, and tells the truth about its bids."""

import numpy as np
import pytest
from scipy.special import ndtr

from callout_gym import CalloutEnv, CalloutError, ContextualMarket, Draws


def drawn(market, seed, count=20_000, start=0):
    bidders, draws = market.draw_bidders(Draws(seed)), Draws(seed + 100, start)
    slots = market.draw_slots(bidders, draws, count)
    return bidders, market.draw_requests(bidders, draws, count), slots


def test_bids_are_sparse_and_follow_the_match():
    runs = [drawn(ContextualMarket(), seed, 3000) for seed in range(12)]
    did_bid = np.concatenate([slots.bids > 0 for *_, slots in runs])
    matched = np.concatenate([requests.user_matched for _, requests, _ in runs])
    assert did_bid.mean() == pytest.approx(0.11, abs=0.02)
    assert did_bid[matched].mean() == pytest.approx(0.25, abs=0.04)
    assert did_bid[~matched].mean() == pytest.approx(0.045, abs=0.015)


def test_the_stated_distributions_are_those_of_the_bids():
    market = ContextualMarket(slots_per_day=2000)
    bidders, requests, slots = drawn(market, 0)
    log_sds = np.hypot(bidders.log_sds, market.common_sd)
    for multiple in (1, 3, 10):
        prices = multiple * requests.reserves[:, np.newaxis]
        expected = requests.probabilities * ndtr((requests.log_means - np.log(prices)) / log_sds)
        found = (slots.bids >= prices).sum(axis=0)
        assert np.all(abs(found - expected.sum(axis=0)) < 4.5 * np.sqrt(expected.sum(axis=0) + 1))


def test_a_slot_is_the_same_in_any_block():
    market = ContextualMarket(n_bidders=5, slots_per_day=30)
    whole, part = drawn(market, 0, 200)[2], drawn(market, 0, 70, start=95)[2]
    np.testing.assert_allclose(whole.bids[95:165], part.bids, rtol=1e-12)
    np.testing.assert_array_equal(whole.segments[95:165], part.segments)


def test_segments_are_named_after_their_features():
    market = ContextualMarket(segment_by=["size", "device"])
    _, requests, slots = drawn(market, 0, 50)
    size, device = (market.feature_levels[name] for name in ("size", "device"))
    for slot, segment in enumerate(slots.segments):
        levels = size[requests.features["size"][slot]], device[requests.features["device"][slot]]
        assert market.segment_names[segment] == " / ".join(levels)
    assert CalloutEnv(market=market.to_json()).settings.n_segments == 18
    assert ContextualMarket(segment_by=()).segment_names == ("all",)
    with pytest.raises(CalloutError, match="feature to segment by 'domain'"):
        ContextualMarket(segment_by="domain")
