"""Nothing that a user's class returns or changes reaches a kernel unchecked."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from callout_agents import make_policy
from callout_gym import BidLog, CalloutEnv, CalloutError, Market, ReplayMarket, Slots
from callout_gym.markets.base import LogNormalBids

KEY, SHAPES = np.uint64(1), np.ones((1, 2, 3))


def market(**members):
    def draw_slots(self, bidders, draws, count):
        return Slots(np.ones((count, self.n_bidders)), segments=self.n_segments - 1)

    return type("Mine", (Market,), {"n_bidders": 2, "draw_slots": draw_slots} | members)()


@pytest.mark.parametrize("size", ["n_bidders", "n_segments"])
@pytest.mark.parametrize("when", ["before reset", "draw_bidders", "draw_slots"])
def test_a_size_may_not_change(size, when):
    mine = market()
    env = CalloutEnv(market=mine, horizon=3)
    if when == "before reset":
        setattr(mine, size, 5000)
    else:
        draw = getattr(mine, when)
        setattr(mine, when, lambda *arguments: setattr(mine, size, 5000) or draw(*arguments))
    with pytest.raises(CalloutError, match=f"Mine changed from .*{size}=5000"):
        env.reset()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"bids": LogNormalBids(np.ones((1, 1, 3)), np.zeros(3), KEY)}, r"shape \(1, 2, 3\)"),
        ({"bids": LogNormalBids(SHAPES * np.nan, np.zeros(3), KEY)}, "distributions must be num"),
        ({"bids": LogNormalBids(SHAPES, np.zeros(2), KEY)}, r"shifts must have shape \(3,\)"),
        ({"bids": LogNormalBids(SHAPES, np.zeros(3), -1)}, "key must be a whole number"),
        ({"filled": np.ones((2, 2), bool)}, r"filled must have shape \(3, 2\)"),
        ({"filled": np.full((3, 2), 0.5)}, "filled must be integers"),
        ({"segments": []}, r"segments must have shape \(3,\)"),
        ({"segments": [[0], [0, 0]]}, "segments must be integers"),
        ({"segments": [0, -1, 0]}, "segments must be integers from 0 to 0"),
        ({"reserves": [1, 2]}, r"reserves must have shape \(3,\)"),
    ],
)
def test_every_field_of_slots_is_checked(fields, message):
    mine = market(draw_slots=lambda *_: Slots(**{"bids": np.ones((3, 2))} | fields))
    with pytest.raises(CalloutError, match=message):
        CalloutEnv(market=mine, horizon=3).reset()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"timestamps": [1, 2]}, r"timestamps must have shape \(3,\)"),
        ({"timestamps": [3, 2, 1]}, "ascending"),
        ({"timestamps": [1, np.nan, 3]}, "must be integers"),
        ({"bidder_names": ("a",)}, "must have 2 bidder_names"),
        ({"segment_names": None}, "must have 1 segment_names"),
        ({"n_slots": 3.5}, "n_slots must be a whole number"),
    ],
)
def test_every_property_is_checked(members, message):
    with pytest.raises(CalloutError, match=message):
        CalloutEnv(market=market(**{"timestamps": [1, 2, 3]} | members), horizon=3, window="1s")


@pytest.mark.parametrize("calls", [np.ones((1, 3)), np.full((1, 2), 256), "all"])
def test_logged_calls_are_checked(calls):
    with pytest.raises(CalloutError, match="Mine's logged_calls must"):
        CalloutEnv(market=market(logged_calls=lambda *_: calls, n_slots=1), retention={}).reset()


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_stepping_on_after_a_markets_error_asks_for_a_reset(make):
    def draw_slots(self, bidders, draws, count):
        return Slots(np.full((count, 8192), -1 if draws.start else 1))

    env = make("Callout-v0", market=market(n_bidders=8192, draw_slots=draw_slots))
    action = np.zeros(env.action_space.shape)
    for _ in range(2):
        env.reset()
        for _ in range(15):  # a block of so many bidders has 16 slots
            env.step(action)
        for message in ("is -1", "stopped at an earlier error"):
            with pytest.raises(CalloutError, match=message):
                env.step(action)


@pytest.mark.parametrize(
    "fields",
    [
        {"offsets": np.array([0, 2, 9])},
        {"offsets": np.array([0, 3, 2])},
        {"bidders": np.array([0, -1, 0])},
        {"bids": np.array([1, np.nan, 0])},
        {"statuses": np.array([0, 0])},
        {"segments": np.array([0, 10**6])},
    ],
)
def test_a_log_built_by_hand_is_checked(fields):
    log = BidLog.from_arrays([[1, 2], [0, np.nan]])
    with pytest.raises(CalloutError, match=next(iter(fields))):
        ReplayMarket(replace(log, **fields), "resample")


@pytest.mark.parametrize(
    "fields",
    [
        {"always_call": (-1,)},
        {"always_call": (2,)},
        {"n_segments": 0},
        {"window": 0},
        {"slots_per_window": 0},
        {"slot_quota": -1},
        {"half_life": "soon"},
    ],
)
def test_settings_built_by_hand_are_checked(fields):
    settings = CalloutEnv(market=market()).settings
    with pytest.raises(CalloutError, match="must be"):
        make_policy("rqt", replace(settings, **fields))
