"""How long each policy takes to decide, measured where the paper gives asymptotic bounds."""

import itertools
import time

import pandas as pd

from callout_agents.evaluation import play
from callout_agents.policies import PAPER_POLICIES, PolicySpec, make_policy
from callout_gym import LogNormalMarket
from callout_gym.core import Array, Floats32, Info
from callout_gym.engine import Exchange
from callout_gym.engine.configure import configure

BIDDERS = (30, 100, 300)
_REPEATS = 5
_LANES = 16
_SLOTS = 30


def running_times() -> pd.DataFrame:
    """Measure microseconds per slot at a share of 10%: a row for each policy, size and repeat."""
    rows = [
        (name, n, repeat, 1e6 * _seconds_deciding(name, n, repeat) / (_LANES * _SLOTS))
        for n, repeat, name in itertools.product(BIDDERS, range(_REPEATS), PAPER_POLICIES)
    ]
    return pd.DataFrame(rows, columns=["policy", "bidders", "repeat", "microseconds"])


def _seconds_deciding(name: str, n: int, repeat: int) -> float:
    rules = {"horizon": _SLOTS, "slot_quota": n // 10, "feedback": "full"}
    exchange = Exchange(*configure(rules | {"market": LogNormalMarket(n_bidders=n)}, _LANES))
    policy = make_policy(name, exchange)
    seconds = []

    def timed(obs: Floats32, info: Info) -> Array:
        start = time.perf_counter()
        action = policy(obs, info)
        seconds.append(time.perf_counter() - start)
        return action

    seeds = range(repeat * _LANES, (repeat + 1) * _LANES)
    play(PolicySpec(lambda settings, seed: timed), exchange, seeds, [])
    return sum(seconds)
