"""A simulated run, written out as a log, and what can be recovered from it."""

import numpy as np
import pytest

from callout_agents import evaluate, record_log
from callout_agents.evaluation.throttling import throttled
from callout_gym import (
    CalloutError,
    ContextualMarket,
    ReplayMarket,
    SegmentedMarket,
    read_log,
    write_log,
)
from callout_gym.markets.base import Episode


@pytest.mark.parametrize("policy", ["rqt", "sha"])
def test_a_recorded_run_replays_to_its_own_revenue_and_calls(tmp_path, policy):
    rules = {"market": "small", "limit": "total"}
    run = evaluate([policy], shares=[0.3], seeds=[7], **rules).runs.iloc[0]
    write_log(record_log(policy, share=0.3, seed=7, **rules), tmp_path / "log.parquet")
    market = ReplayMarket(read_log(tmp_path / "log.parquet"), "matched")
    again = evaluate(["logged"], market=market).runs.iloc[0]
    assert (again.calls, again.revenue, again.welfare) == (run.calls, run.revenue, run.welfare)


@pytest.mark.parametrize("common_sd", [0, 0.8])
def test_policies_are_scored_near_the_truth_from_a_throttled_log(common_sd):
    rules = {"market": SegmentedMarket(n_segments=4, common_sd=common_sd), "horizon": 6000}
    throttled = record_log("rqt", share=0.3, limit="total", **rules)

    def revenues(market):
        return evaluate(["rqt"], shares=[0.1, 1], seeds=[1], market=market).runs.revenue.to_numpy()

    truth = revenues(ReplayMarket(record_log("all", **rules)))
    assert revenues(ReplayMarket(throttled, "matched")) == pytest.approx(truth, rel=0.06)
    assert np.all(revenues(ReplayMarket(throttled, "no_bid")) < 0.7 * truth)


CONTEXT = {"market": ContextualMarket(n_bidders=6, n_domains=10), "horizon": 1500, "seed": 4}


def by_match(rows):
    assert not {"bid", "status"} & set(rows.columns)
    return np.where(rows.user_matched == 1, 0.9, 0.2)


def test_a_throttled_log_holds_the_markets_features_chances_and_answers(tmp_path):
    recorded = record_log(throttle=by_match, holdout=0.1, auction="first_price", **CONTEXT)
    write_log(recorded, tmp_path / "log.csv")
    log = read_log(tmp_path / "log.csv", features=["device", "hour", "user_matched"])
    truth = Episode(CONTEXT["market"], 4).block(0, 1500)
    matched, called = truth.bidder_features["user_matched"] > 0, log.called(0, 1500)
    assert log.auction == "first_price"
    np.testing.assert_array_equal(log.bidder_features["user_matched"], matched.ravel())
    np.testing.assert_array_equal(log.features["hour"], truth.features["hour"])
    np.testing.assert_array_equal(log.call_probabilities, np.where(matched, 0.9, 0.2).ravel())
    np.testing.assert_allclose(log.bids, (truth.bids * called).ravel())
    assert called[log.holdout].all()
    assert log.holdout.mean() == pytest.approx(0.1, abs=0.025)
    outside = ~log.holdout[:, np.newaxis]
    rates = [called[outside & (matched == match)].mean() for match in (True, False)]
    assert rates == pytest.approx([0.9, 0.2], abs=0.025)
    again = throttled(record_log(**CONTEXT), recorded.call_probabilities, 0.1, 4)
    np.testing.assert_array_equal(again.statuses, recorded.statuses)


@pytest.mark.parametrize(
    ("policy", "rules", "probabilities"),
    [
        ("rqt,rate=0.3", {"holdout": 0.1}, [0.3] * 6),
        ("rqt,rate=0.3", {"always_call": [0]}, [1] + [0.3] * 5),
        ("rqt", {"share": 0.3, "limit": "total"}, [0.3] * 6),
        ("rqt", {"bidder_quota": [10, 20, 30, 0, 100, 50]}, [0.1, 0.2, 0.3, 0, 1, 0.5]),
        ("rqt", {"total_quota": 200, "always_call": [0]}, [1] + [0.2] * 5),
        ("rqt", {"slot_quota": 2}, None),  # bidders are called in place of one another
        ("rqt,rate=0.9", {"bidder_quota": 10}, None),  # most of its calls are denied
        ("sha", {"bidder_quota": 10}, None),
    ],
)
def test_chances_are_logged_only_where_they_are_true(policy, rules, probabilities):
    log = record_log(policy, window=100, **CONTEXT | rules)
    assert log.n_calls < len(log.bids) == 1500 * 6
    if probabilities is None:
        assert log.call_probabilities is None
    else:
        np.testing.assert_allclose(log.call_probabilities, np.tile(probabilities, 1500))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"throttle": 0.5}, "must be a function"),
        ({"throttle": lambda rows: rows.user_matched * 2}, "from 0 to 1"),
        ({"throttle": lambda rows: np.nan}, "from 0 to 1"),
        ({"throttle": lambda rows: [0.5]}, "for each of the 9,000 rows"),
        ({"throttle": by_match, "policy": "sha"}, "one of the two"),
        ({"holdout": 0.1, "share": 0.5}, "would deny"),
        ({"holdout": 2}, "holdout"),
    ],
)
def test_a_throttle_that_cannot_be_logged_truly_is_refused(keywords, message):
    with pytest.raises(CalloutError, match=message):
        record_log(**CONTEXT | keywords)
