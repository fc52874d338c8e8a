"""The rollout loop plays the episode that the environment plays."""

from dataclasses import replace

import numpy as np
import pytest

from callout_agents import make_policy
from callout_gym import CalloutVectorEnv
from callout_gym.engine.configure import configure
from callout_gym.engine.exchange import Exchange
from callout_gym.engine.rollout import Observer, roll_out
from playing import SMALL, play

RULES = {"market": SMALL, "horizon": 40, "window": 10, "bidder_quota": 4}


def test_observers_see_the_environments_info_at_their_stops_in_order():
    env = CalloutVectorEnv(2, **RULES)
    expected = play(env, make_policy("sha", env), seed=5)
    exchange, seen = Exchange(*configure(RULES, 2)), []
    frame = exchange.blank_frame()
    exchange.reset({0: 5, 1: 6}, frame)

    def observer(name, stops):
        return Observer(stops, lambda stop, info: seen.append((stop, name, info)))

    observers = [observer("b", [7, 30]), observer("a", iter([0, 7, 8]))]
    roll_out(exchange, frame, make_policy("sha", env), observers)
    assert [note[:2] for note in seen] == [(0, "a"), (7, "b"), (7, "a"), (8, "a"), (30, "b")]
    for stop, _, info in seen[1:]:
        for key, value in info.items():
            np.testing.assert_array_equal(value, expected[key][stop - 1], err_msg=key)
    np.testing.assert_allclose(exchange.state.lanes["revenue"], expected["revenue"].sum(axis=0))


@pytest.mark.parametrize("name", ["all", "rqt", "sha", "win,threshold=0.1"])
@pytest.mark.parametrize("limits", [{"total_quota": 90}, {"slot_quota": 9, "always_call": [1]}])
def test_a_policy_that_steps_in_place_plays_as_it_does_slot_by_slot(name, limits):
    market = {"kind": "contextual", "n_bidders": 130, "n_domains": 5}  # a block has 1,008 slots
    market, settings = configure({"market": market, "horizon": 1100, "window": 50, **limits})

    def infos(wrap):
        exchange, seen = Exchange(market, replace(settings, num_envs=2)), []
        frame = exchange.blank_frame()
        exchange.reset({0: 3, 1: 4}, frame)
        observer = Observer([0, 1, 2, 1008, 1100], lambda stop, info: seen.append(info))
        roll_out(exchange, frame, wrap(make_policy(name, exchange)), [observer])
        return [*seen, {"calls": exchange.state.bidders["calls"]}]

    np.testing.assert_equal(infos(lambda policy: policy), infos(lambda policy: policy.__call__))
