"""The auction and the history metrics, against worked examples and the oracle."""

from collections import defaultdict

import numpy as np
import pytest

import oracle
from callout_gym import CalloutEnv, CalloutVectorEnv
from playing import lumpy_slots, play, replay, replay_env, scheduled

AUCTIONS = ("second_price", "first_price")
EXAMPLE_1 = ([[1, 0.5], [0, 0.5]], [0.5, 0.4])
EXAMPLE_2 = ([[0.1, 0.1, 0], [0.5, 0, 1]], [0.1, 0.4])


@pytest.mark.parametrize(
    ("example", "schedules", "revenue", "utilities"),
    [
        (EXAMPLE_1, [[[1, 1], [0, 0]], [[1, 0], [0, 1]]], 0.7, [0.5, 0.05]),
        (EXAMPLE_1, [[[1, 0], [0, 1]]], 0.9, [0.5, 0.1]),
        (EXAMPLE_2, [[[1, 1, 0], [0, 0, 1]]], 0.5, [0, 0, 0.6]),
        (EXAMPLE_2, [[[0, 1, 0], [1, 0, 1]]], 0.6, [0, 0, 0.5]),
    ],
    ids=["1a", "1b", "2a", "2b"],
)
def test_the_papers_worked_examples(example, schedules, revenue, utilities):
    runs = [play(replay_env(*example, bidder_quota=1), scheduled(calls)) for calls in schedules]
    gained = [
        np.mean([run["welfare"][run["winner"] == bidder].sum() for run in runs])
        for bidder in range(len(utilities))
    ]
    assert np.mean([run["reward"].sum() for run in runs]) == pytest.approx(revenue)
    assert gained == pytest.approx(utilities)


@pytest.mark.parametrize("auction", AUCTIONS)
def test_sha_is_the_shapley_value(auction):
    rng = np.random.default_rng(0)
    for _ in range(60):
        bids, reserves, _ = lumpy_slots(rng, 1, rng.integers(1, 7))
        env = replay_env(bids, reserves, auction=auction)
        run = play(env, scheduled(np.ones_like(bids)))
        expected = oracle.shapley(dict(enumerate(bids[0])), reserves[0], auction)
        found = env.settings.unpack(run["obs"][0]).sha
        assert found == pytest.approx(list(expected.values()), abs=1e-6)
        assert found.sum() == pytest.approx(run["revenue"][0], abs=1e-5)


@pytest.mark.parametrize("half_life", [None, 3])
@pytest.mark.parametrize("feedback", ["called", "full"])
@pytest.mark.parametrize("auction", AUCTIONS)
def test_the_engine_agrees_with_the_oracle(auction, feedback, half_life):
    rng = np.random.default_rng(1)
    for seed in range(6):
        n, slots = int(rng.integers(1, 6)), 25
        bids, reserves, segments = lumpy_slots(rng, slots, n)
        rules = {"auction": auction, "feedback": feedback, "half_life": half_life}
        env = replay_env(bids, reserves, segments, slot_quota=4, **rules)
        run = play(env, scheduled(rng.random((slots, n)) < 0.7), seed)
        for slot, called in enumerate(run["called"]):
            auction_bids = {bidder: bids[slot, bidder] for bidder in np.flatnonzero(called)}
            outcome = (auction_bids, reserves[slot], auction)
            assert run["revenue"][slot] == oracle.revenue(*outcome)
            assert run["welfare"][slot] == oracle.welfare(*outcome)
            best = max(oracle.eligible(*outcome[:2]).values(), default=None)
            assert auction_bids.get(run["winner"][slot]) == best
        seen = run["called"] | (feedback == "full")
        np.testing.assert_array_equal(run["bids"], bids * seen)
        _check_history(env.settings.unpack(run["obs"]), bids, reserves, segments, seen, rules)


def _check_history(features, bids, reserves, segments, seen, rules):
    """Follow every way in which ties may have fallen, until an observation rules it out."""
    for segment in set(segments):
        own, worlds = np.flatnonzero(segments == segment), [defaultdict(list)]
        for time, slot in enumerate(own):
            answers = {bidder: bids[slot, bidder] for bidder in np.flatnonzero(seen[slot])}
            worlds = [
                defaultdict(list, world | {b: [*world[b], (time, table[b])] for b in table})
                for world in worlds
                for table in oracle.possible_credits(answers, reserves[slot], rules["auction"])
            ]
            # An observation shows the segment of the slot on offer.
            if time + 1 < len(own) or slot == len(bids) - 1:
                shown = own[time + 1] - 1 if time + 1 < len(own) else slot
                worlds = [w for w in worlds if _matches(w, features, shown, time, rules)][:1]
                assert worlds, f"no tie-break explains the history after slot {slot}"

    overall = defaultdict(list)
    for slot in range(len(bids)):
        answers = {bidder: bids[slot, bidder] for bidder in np.flatnonzero(seen[slot])}
        for bidder, value in oracle.shapley(answers, reserves[slot], rules["auction"]).items():
            overall[bidder].append((slot, {"sha": value}))
        expected = [
            oracle.weighted_mean(overall[bidder], "sha", slot, rules["half_life"])[0]
            for bidder in range(bids.shape[1])
        ]
        assert features.sha_overall[slot] == pytest.approx(expected, abs=1e-5)


def _matches(world, features, step, now, rules):
    for bidder in range(features.sha.shape[1]):
        for metric in oracle.METRICS:
            mean, weight = oracle.weighted_mean(world[bidder], metric, now, rules["half_life"])
            if abs(features[metric][step, bidder] - mean) > 1e-5:
                return False
        if abs(features.uncertainty[step, bidder] - (1 + weight) ** -0.5) > 1e-6:
            return False
    return True


def test_many_bidders_are_ranked_correctly():
    bids = np.random.default_rng(2).permutation(500)[np.newaxis] + 1.0
    env = replay_env(bids)
    run = play(env, scheduled(np.ones_like(bids)))
    assert run["revenue"][0] == 499
    assert env.settings.unpack(run["obs"][0]).rnk == pytest.approx((bids[0] - 1) / 499)


def test_ties_are_broken_evenly():
    bids = np.ones((3000, 3))
    winners = play(replay_env(bids), scheduled(bids))["winner"]
    assert np.bincount(winners) == pytest.approx([1000] * 3, abs=90)


def test_a_bid_equal_to_the_reserve_clears_and_one_just_under_does_not():
    bids = [[0.05], [np.nextafter(0.05, 0)]]
    assert play(replay_env(bids, 0.05), scheduled([[1], [1]]))["revenue"].tolist() == [0.05, 0]


def test_the_reward_gives_welfare_its_weight():
    env = replay_env([[3, 1]], welfare_weight=0.25)
    assert play(env, scheduled([[1, 1]]))["reward"].tolist() == [1.5]


def test_slot_features():
    env = replay_env(np.ones((5, 2)), [1, 2, 3, 4, 5], [0, 1, 0, 0, 1], window=2, total_quota=4)
    features = env.settings.unpack(play(env, scheduled([[1, 0]] * 5))["obs"])
    assert features.reserve.tolist() == [2, 3, 4, 5, 5]
    assert features.window_left.tolist() == [0.5, 1, 0.5, 0.5, 0]
    assert features.episode_left == pytest.approx([0.8, 0.6, 0.4, 0.2, 0])
    assert features.calls_left.tolist() == [0.75, 1, 0.75, 0.5, 0.25]
    assert features.segment_share == pytest.approx([1 / 2, 2 / 3, 3 / 4, 2 / 5, 2 / 5])
    assert (features.quota_left == 1).all()


def test_each_call_that_is_made_costs_and_a_denied_one_does_not():
    rules = {"market": replay([[3, 1, 2]]), "bidder_quota": [1, 1, 0], "call_cost": 0.125}
    single, batch = CalloutEnv(**rules), CalloutVectorEnv(2, welfare_weight=0.5, **rules)
    single.reset(seed=0)
    batch.reset(seed=0)
    _, reward, _, _, info = single.step(np.ones(3))
    assert (reward, info["revenue"]) == (0.75, 1)
    assert batch.step(np.array([[1, 1, 1], [0, 0, 0]]))[1].tolist() == [1.75, 0]
