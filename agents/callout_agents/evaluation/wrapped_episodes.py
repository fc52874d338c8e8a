"""Playing one episode through a user's wrappers, while the engine inside keeps the accounts."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from callout_agents.evaluation.environments import Env, layers
from callout_agents.policies import (
    BatchPolicy,
    LaneByLane,
    Policy,
    PolicySpec,
    build_policy,
    settings_of,
)
from callout_gym import CalloutError
from callout_gym.core import Info
from callout_gym.engine import Observer


class _LastSlotPlayed(BaseException):
    """Stops an episode before any wrapper can reset it, or play on past a time limit."""


class _Tap(gym.Wrapper[Any, Any, Any, Any]):
    """The innermost wrapper. It keeps the plain observation, and calls the observers."""

    def __init__(self, env: Env, seed: int, slots: int, observers: Sequence[Observer]) -> None:
        super().__init__(env)
        self.slot = 0
        self._seed = seed
        self._slots = slots
        self.action: Any = None
        self.seen: tuple[Any, Info] = (None, {})
        self._due: dict[int, list[Callable[[int, Info], None]]] = defaultdict(list)
        for stops, notify in observers:
            for stop in stops:
                self._due[stop].append(notify)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.env, name)  # a wrapper may read `self.env.settings`

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Info]:
        if self.slot or seed != self._seed:
            done = f"at slot {self.slot}" if self.slot else f"with seed {seed}, not {self._seed}"
            raise CalloutError(
                f"A wrapper of env reset the environment {done}, so the policies would not meet "
                "the same slots. It must pass on the seed of reset(), and not reset on its own."
            )
        obs, info = self.env.reset(seed=seed, options=options)
        self._keep(obs, info)
        return obs, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, Info]:
        if self.slot == self._slots:
            raise _LastSlotPlayed
        result = self.env.step(action)
        self.slot = self.slot + 1
        self.action = action
        self._keep(result[0], result[4])
        return result

    def _keep(self, obs: Any, info: Info) -> None:
        """Keep copies, since a wrapper may write into what it is given."""
        self.seen = obs.copy(), {key: np.copy(value) for key, value in info.items()}
        for notify in self._due.get(self.slot, ()):
            notify(self.slot, info)


def play_wrapped(
    spec: PolicySpec, env: Env, seed: int, slots: int, observers: Sequence[Observer]
) -> int:
    """Play the first `slots` slots of a seed's episode.

    A user's function sees the wrappers' observations, and acts in their space. A `BatchPolicy`,
    which every built-in policy is, knows only the plain ones. So it reads the observation from
    inside the wrappers, and its calls enter at the outermost layer that still takes calls.

    Returns:
        The steps on which the wrappers changed the calls of such a policy.
    """
    *wrappers, inner = layers(env)
    tap = _Tap(inner, seed, slots, observers)
    innermost: Any = wrappers[-1] if wrappers else gym.Wrapper(tap)
    innermost.env = tap
    changed = 0
    try:
        outer = env if wrappers else tap
        seen = outer.reset(seed=seed)
        policy, is_plain = _policy(spec, env, seed)
        entry = _taking_calls(outer) if is_plain else outer
        while tap.slot < slots:
            action = policy(*(tap.seen if is_plain else seen))
            obs, _, terminated, truncated, info = entry.step(
                np.copy(action) if is_plain else action
            )
            seen = obs, info
            changed += is_plain and not np.array_equal(action, tap.action)
            if (terminated or truncated) and tap.slot < slots:
                raise CalloutError(
                    f"A wrapper of env ended an episode after {tap.slot:,} of {slots:,} slots, so "
                    "the policies would not meet the same slots. Shorten the horizon instead."
                )
    except _LastSlotPlayed:
        pass
    finally:
        innermost.env = inner
    return changed


def _policy(spec: PolicySpec, env: Env, seed: int) -> tuple[Policy, bool]:
    """Return a policy for one lane, and whether it takes the plain observation."""
    policy = build_policy(spec, settings_of(env), seed)
    if isinstance(policy, LaneByLane):
        return policy.policies[0], isinstance(policy.policies[0], BatchPolicy)
    if isinstance(policy, BatchPolicy):
        return policy, True

    def with_lane_axis(obs: Any, info: Info) -> Any:
        return policy(_batch_of_one(obs), _batch_of_one(info))[0]

    return with_lane_axis, not spec.is_users


def _batch_of_one(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _batch_of_one(part) for key, part in value.items()}
    return tuple(map(_batch_of_one, value)) if isinstance(value, tuple) else np.asarray([value])


def _taking_calls(env: Env) -> Env:
    n = settings_of(env).n_bidders
    for layer in layers(env):
        if layer.action_space in (spaces.MultiBinary(n), spaces.MultiDiscrete([2] * n)):
            return layer
    raise CalloutError(
        "The built-in policies act with a 0 or 1 for each bidder, which no layer of env takes. "
        "Change the actions in a wrapper, not in a subclass."
    )
