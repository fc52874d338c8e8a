"""Small markets, and the loop that plays an episode."""

from dataclasses import dataclass

import numpy as np

from callout_agents.policies.specs import BUILT_IN
from callout_gym import BidLog, CalloutEnv, Market, ReplayMarket, Slots

POLICIES = tuple(name for name, spec in BUILT_IN.items() if not spec.sees_market)
SCRIPTED = tuple(
    name for name in POLICIES if ".scripted." in BUILT_IN[name].factory and name != "all"
)
HEURISTICS = tuple(name for name in POLICIES if ".heuristics:" in BUILT_IN[name].factory)
REACTING_IDS = ("CalloutShading-v0", "CalloutBudgets-v0", "CalloutGoals-v0")
EXTENDED_IDS = ("CalloutContext-v0", *REACTING_IDS)  # with more in the observation
IDS = ("Callout-v0", "CalloutPaper-v0", "CalloutSmall-v0", "CalloutStrategic-v0", *EXTENDED_IDS)
SMALL = {"kind": "segmented", "n_bidders": 8, "n_segments": 3}


def replay(bids, reserves=0.0, segments=None, **names):
    return ReplayMarket(BidLog.from_arrays(bids, reserves, segments, **names), "no_bid")


def replay_env(bids, reserves=0.0, segments=None, **keywords):
    return CalloutEnv(market=replay(bids, reserves, segments), **keywords)


def lumpy_slots(rng, slots, n, n_segments=2):
    """Bids, reserves and segments, rich in ties, no-bids and bids equal to the reserve."""
    bids = rng.choice([0, 0, 0.1, 0.5, 0.5, 1.0, 2.5], (slots, n))
    bids = np.where(rng.random((slots, n)) < 0.3, rng.lognormal(size=(slots, n)), bids)
    return bids, rng.choice([0, 0.1, 0.5, 0.7], slots), rng.integers(n_segments, size=slots)


def play(env, policy, seed=0):
    """One episode, as arrays over its steps: `obs`, `action`, `reward` and each key of `info`."""
    obs, info = env.reset(seed=seed)
    steps, done = [], False
    while not np.all(done):
        action = policy(obs, info)
        obs, reward, done, _, info = env.step(action)
        steps.append({"obs": obs, "action": action, "reward": reward, **info})
    return {key: np.array([step[key] for step in steps]) for key in steps[0]}


def scheduled(calls):
    return lambda obs, info: np.array(calls[info["slot"]])


def assert_same(first, second):
    assert first.keys() == second.keys()
    for key in first:
        np.testing.assert_array_equal(first[key], second[key], err_msg=key)


@dataclass(frozen=True)
class ToldByNumbers(Market):
    """The feature `x`, in any unit and from any origin, tells each bid. `noise` tells nothing."""

    unit: float = 1.0
    origin: float = 0.0
    names: tuple = ("x", "noise")
    n_bidders = 8

    def draw_slots(self, bidders, draws, count):
        x, noise = (draws.uniform(name, count, 8) for name in ("x", "noise"))
        bids = (draws.uniform("bids", count, 8) < x**2) * np.exp(2 * x)
        values = (x * self.unit + self.origin if name == "x" else noise for name in self.names)
        return Slots(bids, 0.3, bidder_features=dict(zip(self.names, values, strict=True)))
