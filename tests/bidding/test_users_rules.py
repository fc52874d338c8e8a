"""Bidding rules written in plain NumPy."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from callout_agents import evaluate
from callout_gym import BiddingRule, CalloutError, Goals, Retention, Shading
from playing import SMALL, assert_same, play, replay_env

SHADES = np.arange(1, 18) / 20


class MyShading(BiddingRule):
    """`Shading` again, as a user would write it."""

    def start(self, n_bidders, horizon, draws):
        return {"m": np.full(n_bidders, 0.7), "credits": np.zeros((n_bidders, 17))}

    def bid(self, state, values, reserve):
        return np.where(values >= reserve, reserve + state["m"] * (values - reserve), 0)

    def learn(self, state, result):
        values = result.values[:, None]
        bids = result.reserve + SHADES * (values - result.reserve)
        state["credits"] += (values - bids) * (bids > result.bid_to_win[:, None]) * (values > bids)
        if result.slot % 100 == 99:
            best = SHADES[state["credits"].argmax(axis=1)]
            state["m"] += 0.3 * (best - state["m"]) * state["credits"].any(axis=1)
            state["credits"] *= 0.8


class Faulty(BiddingRule):
    """It bids its values, until it is given a fault for the second lane's slots."""

    fault = error = None

    def start(self, n_bidders, horizon, draws):
        return []

    def bid(self, state, values, reserve):
        self.asked = getattr(self, "asked", 0) + 1
        bids = values.copy()
        values[:] = 99  # its own copy
        return self.fault(bids) if self.fault and self.asked % 2 == 0 else bids

    def learn(self, state, result):
        state.append(result)
        if self.error:
            raise self.error


def two_of_three(obs, info):
    return np.add.outer(info["slot"], np.arange(8)) % 3 > 0


@pytest.mark.parametrize("others", [None, Goals()])
def test_a_users_rule_equals_the_built_in_one(others):
    def run(rule):
        rules = {"market": SMALL, "horizon": 250, "bidder_quota": None, "feedback": "full"}
        bidding = [rule, others] * 4 if others else rule
        return play(gym.make_vec("CalloutShading-v0", 2, bidding=bidding, **rules), two_of_three)

    mine, built_in = run(MyShading()), run(Shading())
    for key in mine:
        np.testing.assert_allclose(mine[key], built_in[key], rtol=1e-6, err_msg=key)


def test_it_is_told_the_auction_among_the_called():
    env = replay_env([[3, 5, 9, 0.5]], 1.0, bidding=Faulty(), feedback="full")
    play(env, lambda obs, info: [1, 1, 0, 1])
    ((result,),) = env._exchange.reacting.custom_states[0]
    assert (result.slot, result.reserve) == (0, 1)
    assert result.values.tolist() == result.bids.tolist() == [3, 5, 0, 0.5]
    assert (result.won.tolist(), result.paid.tolist()) == ([0, 1, 0, 0], [0, 3, 0, 0])
    assert result.bid_to_win.tolist() == [5, 3, 0, 5]


def test_a_bidder_without_a_value_or_who_has_left_does_not_bid():
    class Flat(BiddingRule):
        def bid(self, state, values, reserve):
            return [2, 2]

    leaving = Retention(outside_option=99, fall=1, floor=0, noise=0)
    env = replay_env([[3, 0]] * 4, bidding=Flat(), retention=leaving, window=2)
    assert play(env, lambda obs, info: [1, 1])["bids"].tolist() == [[2, 0]] * 2 + [[0, 0]] * 2


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda bids: bids[1:], r"Faulty.bid returned shape \(7,\); it must be \(8,\)"),
        (lambda bids: 1.0, r"Faulty.bid returned shape \(\)"),
        (lambda bids: bids * np.nan, r"Faulty.bid\(...\)\[0\] is nan"),
        (lambda bids: bids * 0 - 1, r"Faulty.bid\(...\)\[0\] is -1.0"),
        (lambda bids: bids + np.inf, "is inf"),
        (lambda bids: None, "Faulty.bid must return an array of bids, not None"),
    ],
)
def test_bad_bids_are_refused_and_leave_the_episode_as_it_was(fault, message):
    lanes, twin = (gym.make_vec("CalloutGoals-v0", 2, market=SMALL, bidding=Faulty()) for _ in "ab")
    for env in (lanes, twin):
        env.reset(seed=0)
        env.step(np.ones((2, 8)))
    lanes.settings.bidding.fault = fault
    with pytest.raises(CalloutError, match=message):
        lanes.step(np.ones((2, 8)))
    lanes.settings.bidding.fault = None
    for _ in range(5):
        found, expected = (env.step(np.ones((2, 8))) for env in (lanes, twin))
        assert_same({"obs": found[0], **found[4]}, {"obs": expected[0], **expected[4]})
    assert [len(state) for (state,) in lanes._exchange.reacting.custom_states.values()] == [6, 6]


def test_an_error_while_learning_stops_the_episode_until_a_reset():
    rule = Faulty()
    env = replay_env(np.ones((5, 2)), bidding=rule)
    env.reset(seed=0)
    rule.error = ZeroDivisionError()
    with pytest.raises(ZeroDivisionError):
        env.step([1, 1])
    rule.error = None
    with pytest.raises(CalloutError, match="stopped at an earlier error"):
        env.step([1, 1])
    assert play(env, lambda obs, info: [1, 1])["revenue"].sum() == 5


def test_it_survives_pickling_and_its_spec():
    env = gym.make("CalloutShading-v0", market=SMALL, horizon=120, bidding=MyShading())
    first = play(env, two_of_three)
    for twin in (gym.make(env.spec), pickle.loads(pickle.dumps(env))):
        assert_same(play(twin, two_of_three), first)
    with pytest.raises(CalloutError, match="'MyShading' is a class of your own"):
        gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))


def test_an_evaluation_runs_and_records_it():
    rules = {"market": SMALL, "auction": "first_price", "horizon": 120, "shares": [0.5], "seeds": 2}
    mine, built_in = (evaluate(["sha"], bidding=rule, **rules) for rule in (MyShading(), Shading()))
    assert mine.summary["settings"]["bidding"] == {"kind": "custom", "class": "MyShading"}
    np.testing.assert_allclose(mine.runs.welfare, built_in.runs.welfare)
