"""Compiling on two cores: this process takes the engine, and a child takes the policies."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from callout_agents.policies import BUILT_IN, PolicySpec, make_policy
from callout_gym import CalloutEnv, LogNormalMarket, Settings
from callout_gym.core import layout, on_first_compile
from callout_gym.engine import max_threads
from callout_gym.markets import Episode

_MARKET = LogNormalMarket(n_bidders=2)
_CHILD = f"import sys; from {__name__} import compile_policies; compile_policies(sys.argv[1:])"


@contextmanager
def warmed_up(specs: Sequence[PolicySpec], settings: Settings) -> Iterator[None]:
    """Load the engine. If that needs compiling, fill the cache for these policies meanwhile."""
    # An evaluation starts with the costliest, so the child starts at the other end.
    names = [spec.name for spec in sorted(specs, key=lambda spec: spec.cost) if spec.name]
    with ExitStack() as stack:

        def start_child() -> None:
            quiet = subprocess.DEVNULL
            command = [sys.executable, "-P", "-c", _CHILD, *names]
            with suppress(OSError):  # this process then compiles them itself
                child = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
                stack.enter_context(child)
                stack.callback(child.kill)

        with on_first_compile(start_child if names and max_threads() > 1 else lambda: None):
            is_fixed = settings.bidding is None and settings.retention is None
            env = _small_env(bidding=None if is_fixed else "budgets")  # each has its own kernel
            env.reset(seed=0)
            env.step(np.ones(2, np.int8))
        yield


def compile_policies(names: Sequence[str]) -> None:
    """Let each decide a first slot, without the engine, and draw the bids that lanes share."""
    settings = _small_env().settings
    obs = np.ones(settings.observation_size, np.float32)
    obs[: layout.QUOTA_LEFT * settings.n_bidders] = 0
    info = {"slot": 0, "segment": 0, "called": np.zeros(2, bool), "bids": np.zeros(2)}
    info |= {"winner": -1, "revenue": 0.0, "reserve": 1.0, "calls": 0}
    for name in dict.fromkeys(names):
        if not BUILT_IN[name].sees_market:
            make_policy(name, settings)(obs, info)
    Episode(_MARKET, 0).block(0, 1).all_bids()


def _small_env(bidding: str | None = None) -> CalloutEnv:
    return CalloutEnv(market=_MARKET, horizon=2, slot_quota=1, bidding=bidding)
