import math

import numpy as np
import pytest

from playing import play, replay_env, scheduled


def test_no_actions_exceed_a_quota_and_no_call_is_denied_needlessly():
    rng = np.random.default_rng(0)
    for seed in range(150):
        n, slots, window = (int(rng.integers(1, top)) for top in (7, 30, 12))
        bidder = rng.integers(0, window + 2, n) if rng.random() < 0.6 else None
        per_slot = int(rng.integers(0, n + 1)) if rng.random() < 0.6 else None
        total = int(rng.integers(0, n * window + 1)) if rng.random() < 0.6 else None
        limits = {"bidder_quota": bidder, "slot_quota": per_slot, "total_quota": total}
        asked = rng.random((slots, n)) < rng.random()
        run = play(replay_env(np.ones((slots, n)), window=window, **limits), scheduled(asked), seed)

        for slot, called in enumerate(run["called"]):
            if slot % window == 0:
                part = min(window, slots - slot)
                left = np.full(n, np.inf) if bidder is None else -(-bidder * part // window)
                total_left = math.inf if total is None else -(-total * part // window)
            possible = asked[slot] & (left > 0)
            assert not (called & ~possible).any()
            room = min(total_left, n if per_slot is None else per_slot)
            assert called.sum() == run["calls"][slot] == min(possible.sum(), room)
            assert run["denied"][slot] == asked[slot].sum() - called.sum()
            left, total_left = left - called, total_left - called.sum()


def test_a_bidders_index_does_not_matter_when_requests_are_dropped():
    everyone = np.ones((4000, 5))
    called = play(replay_env(everyone, slot_quota=2), scheduled(everyone))["called"]
    together = called.T.astype(int) @ called
    assert np.diag(together) == pytest.approx([1600] * 5, abs=110)
    assert together[np.triu_indices(5, 1)] == pytest.approx([400] * 10, abs=70)


def test_quota_left_and_the_action_masks_follow_the_calls():
    env = replay_env(np.ones((4, 3)), bidder_quota=[2, 1, 0])
    obs, _ = env.reset(seed=0)
    assert env.settings.unpack(obs).quota_left.tolist() == [1, 1, 0]
    obs, *_ = env.step([1, 1, 1])
    assert env.settings.unpack(obs).quota_left.tolist() == [0.5, 0, 0]
    assert env.action_masks().tolist() == [True, True, True, False, True, False]


def test_bidders_under_contract_are_always_called_and_count_towards_the_limits():
    everyone = np.ones((40, 5))
    env = replay_env(everyone, window=10, total_quota=14, slot_quota=3, always_call=[3])
    for asked in (everyone, 0 * everyone):
        called = play(env, scheduled(asked))["called"]
        assert called[:, 3].all()
        assert called.sum(axis=1).max() <= 3
        assert (called.reshape(4, -1).sum(axis=1) == (14 if asked.any() else 10)).all()
