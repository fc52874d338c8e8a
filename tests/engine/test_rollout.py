"""The rollout loop plays the episode that the environment plays."""

import numpy as np

from callout_agents import make_policy
from callout_gym import CalloutVectorEnv
from callout_gym.toolkit import Exchange, Observer, configure, roll_out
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
