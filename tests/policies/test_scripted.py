"""What sets each scripted policy apart."""

import numpy as np
import pytest

import oracle
from callout_agents import ScorePolicy, evaluate, make_policy
from callout_gym import CalloutEnv, CalloutError
from playing import HEURISTICS, SMALL, assert_same, play, replay_env


def called(name, env, **options):
    return play(env, make_policy(name, env, **options))["called"]


@pytest.mark.parametrize("limit", [{"bidder_quota": 20}, {"slot_quota": 1}, {"total_quota": 100}])
def test_rqt_spends_its_limit_exactly_and_evenly(limit):
    calls = called("rqt", replay_env(np.ones((5000, 5)), window=100, **limit)).reshape(50, 4, 25, 5)
    assert (calls.sum(axis=(1, 2, 3)) == 100).all()
    assert calls.mean(axis=(0, 2)) == pytest.approx(np.full((4, 5), 0.2), abs=0.04)


def test_rqt_with_a_rate_flips_a_coin_for_each_bidder():
    calls = called("rqt", replay_env(np.ones((2000, 10))), rate=0.3).sum(axis=1)
    assert (calls.mean(), calls.var()) == pytest.approx((3, 2.1), abs=0.2)


@pytest.mark.parametrize("metric", HEURISTICS)
def test_a_heuristic_calls_the_highest_scores(metric):
    env = CalloutEnv(market=SMALL, horizon=150, slot_quota=3, feedback="full")
    run = play(env, make_policy(metric, env))
    scores, chosen = env.settings.unpack(run["obs"][:-1])[metric], run["called"][1:]
    assert (chosen.sum(axis=1) == 3).all()
    assert (np.where(chosen, scores, np.inf).min(1) >= np.where(chosen, -1, scores).max(1)).all()


@pytest.mark.parametrize("threshold", [0.3, np.linspace(0, 1, 8)])
def test_a_fixed_threshold_is_algorithm_1(threshold):
    env = CalloutEnv(market=SMALL, horizon=150, feedback="full")
    run = play(env, make_policy("bid", env, threshold=threshold))
    scores = env.settings.unpack(run["obs"][:-1]).bid
    np.testing.assert_array_equal(run["called"][1:], scores >= np.float32(threshold))


@pytest.mark.parametrize("limit", [{"bidder_quota": 50}, {"total_quota": 100}])
def test_pacing_saves_a_quota_for_the_best_segment(limit):
    segments = np.arange(2000) % 2
    bids = np.array([[5.0, 1.0], [1.0, 5.0]])[segments]
    calls = called("bid", replay_env(bids, 0.5, segments, window=100, feedback="full", **limit))
    assert (bids[100:][calls[100:]] == 5).mean() > 0.97


def test_a_segment_whose_first_calls_bring_no_bid_is_tried_again():
    segments = np.arange(2000) % 2
    bids = np.array([[1.0, 0, 0, 0], [1.0, 0, 0, 0]])[segments]
    bids[1:20:2] = 0
    calls = called("bid", replay_env(bids, 0.5, segments, window=100, total_quota=150))
    assert calls[1001::2, 0].mean() > 0.95


def test_unseen_bidders_go_first():
    assert called("sha", replay_env(np.ones((3, 6)), slot_quota=2)).sum(axis=0).tolist() == [1] * 6


@pytest.mark.parametrize("auction", ["second_price", "first_price"])
def test_gra_adds_the_bidder_with_the_most_marginal_revenue(auction):
    row = [1.0, 7.0, 0.0, 4.0, 2.0]
    env = replay_env([row] * 300, 0.5, slot_quota=2, feedback="full", auction=auction)
    revenues = play(env, make_policy("gra", env))["revenue"]
    best = oracle.best_revenue([row], [0.5], auction, lambda calls: sum(calls[0]) <= 2)
    assert revenues[100:].mean() == pytest.approx(best, rel=0.03)


def test_top_bidders_ignores_segments():
    segments = np.arange(200) % 2
    bids = np.array([[9.0, 0.0, 3.0], [0.0, 2.0, 3.0]])[segments]
    env = replay_env(bids, 0, segments, slot_quota=1, feedback="full")
    assert called("top_bidders", env)[10:, 0].all()


def test_bid_rate_calls_likely_bidders_and_everyone_now_and_then():
    bids = np.random.default_rng(0).random((4000, 3)) < [0.9, 0.6, 0.05]
    calls = called("bid_rate", replay_env(bids * [1, 1, 100]), threshold=0.3, explore=0.1)
    assert calls[500:].mean(axis=0) == pytest.approx([1, 1, 0.1], abs=0.02)


def test_a_blend_of_one_metric_is_that_heuristic_and_of_two_lies_between():
    env = CalloutEnv(market=SMALL, horizon=200, slot_quota=2)
    np.testing.assert_array_equal(called("blend", env, rvc=1), called("rvc", env))
    # A rare, high bidder; a steady, low one; and one that is second best at both.
    bids = np.tile([[40, 1, 8], [0, 1, 8], [0, 1, 8], [0, 1, 8], [0, 1, 0]], (40, 1))
    env = replay_env(bids * [1, 1, 1.1], slot_quota=1, feedback="full")
    favourites = [called(name, env).mean(axis=0).argmax() for name in ("bid", "bar")]
    assert [*favourites, called("blend,bid=1,bar=1", env).mean(axis=0).argmax()] == [0, 1, 2]


def test_a_users_score_gets_the_same_pacing_as_a_heuristic():
    env = CalloutEnv(market=SMALL, horizon=200, window=50, bidder_quota=10)
    own = ScorePolicy(env.settings, lambda features: 2 * features.sha, seed=4)
    assert_same(play(env, own), play(env, make_policy("sha", env, seed=4)))


@pytest.mark.parametrize(
    ("score", "message"),
    [(lambda f: f.sha * np.nan, "returned NaN"), (lambda f: f.sha[:2], r"of shape \(8,\)")],
)
def test_a_bad_score_is_explained(score, message):
    env = CalloutEnv(market=SMALL, horizon=2)
    with pytest.raises(CalloutError, match=message):
        play(env, ScorePolicy(env.settings, score))


def test_sha_earns_far_more_than_rqt_on_the_segmented_market():
    verdicts = evaluate(["rqt", "sha"], market="segmented", shares=[0.1], seeds=20).verdicts
    assert verdicts.vs_rqt[1] >= 2.7
    assert verdicts.limit_spent.min() >= 0.98
