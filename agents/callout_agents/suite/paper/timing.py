"""How long each policy takes to decide, measured where the paper gives asymptotic bounds."""

import time

import pandas as pd

from callout_agents.evaluation.presets import PAPER_POLICIES
from callout_agents.policies.registry import make_policy
from callout_gym import CalloutVectorEnv, LogNormalMarket

BIDDERS = (30, 100, 300)
_REPEATS, _LANES, _SLOTS = 5, 16, 30


def running_times() -> pd.DataFrame:
    """Microseconds per slot at a share of 10%: a row for each policy, size and repeat."""
    rows = []
    for n in BIDDERS:
        market = LogNormalMarket(n_bidders=n)
        env = CalloutVectorEnv(
            _LANES, market=market, horizon=_SLOTS, slot_quota=n // 10, feedback="full"
        )
        for repeat in range(_REPEATS):
            for name in PAPER_POLICIES:
                policy, spent = make_policy(name, env), 0.0
                obs, info = env.reset(seed=repeat * _LANES)
                for _ in range(_SLOTS):
                    start = time.perf_counter()
                    action = policy(obs, info)
                    spent += time.perf_counter() - start
                    obs, _, _, _, info = env.step(action)
                rows.append((name, n, repeat, 1e6 * spent / (_LANES * _SLOTS)))
    return pd.DataFrame(rows, columns=["policy", "bidders", "repeat", "microseconds"])
