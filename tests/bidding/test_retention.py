"""Bidders who can leave."""

import numpy as np
import pytest

from callout_agents import evaluate
from callout_gym import CalloutError, Retention
from playing import play, replay_env, scheduled


def test_under_rqt_bidders_stay():
    results = evaluate(["rqt"], market="strategic", shares=[0.1], seeds=5)
    assert min(results.summary["timeline"][0]["participation"]) >= 0.95


def test_an_outside_option_out_of_reach_drives_everyone_to_the_floor():
    retention = Retention(outside_option=100)
    results = evaluate(["rqt"], market="strategic", retention=retention, shares=[0.1], seeds=1)
    participation = results.summary["timeline"][0]["participation"]
    assert participation[:6] == pytest.approx([0.8, 0.6, 0.4, 0.2, 0.1, 0.1])
    assert participation[-1] == pytest.approx(0.1)


def test_participation_follows_the_rule_on_a_log():
    # With everyone called, bidder 0 gains 2 a slot: o = 2 and m = 4. Bidder 1 gains nothing.
    retention = Retention(fall=0.3)
    env = replay_env(np.tile([3.0, 1.0], (600, 1)), window=20, retention=retention)
    env.reset(seed=0)
    probabilities = []
    for slot in range(100):
        env.step([slot < 60, 1])
        probabilities.append(env.participation.tolist())
    # After 80 slots it is 144 - 120 = 24 short, within the 26.8 of noise; after 100, 60 short.
    assert probabilities == [[1, 1]] * 99 + [[0.7, 1]]


def test_an_absent_bidder_spends_quota_and_looks_like_a_no_bid():
    ones = np.ones((3000, 1))
    env = replay_env(ones, window=10, retention=Retention(outside_option=9, fall=1, floor=0.3))
    run = play(env, scheduled(ones))
    assert run["called"].all()
    assert run["bids"][10:].mean() == pytest.approx(0.3, abs=0.03)
    assert env.settings.unpack(run["obs"][-1]).bar[0] == pytest.approx(run["bids"].mean())


def test_a_bidder_who_is_treated_well_again_comes_back():
    # Alone, it gains 3 on each slot that calls it, against an outside option of 1.
    retention = Retention(outside_option=1, noise=0)
    env = replay_env(np.full((400, 1), 3.0), window=20, retention=retention)
    env.reset(seed=0)
    probabilities = []
    for slot in range(400):
        env.step([slot >= 40])
        probabilities.append(env.participation[0])
    assert min(probabilities) <= 0.6 + 1e-9
    assert set(np.diff(probabilities).round(9)) == {-0.2, 0, 0.1}
    assert probabilities[-1] == 1


def test_bad_constants_are_refused():
    with pytest.raises(CalloutError, match=r"floor must be a number in \[0, 1\], not 2"):
        Retention(floor=2)
    with pytest.raises(CalloutError, match="Did you mean 'outside_option'"):
        Retention(outside=1)
