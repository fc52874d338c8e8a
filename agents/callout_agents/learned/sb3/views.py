"""The two problems that a bidder's own environment can pose: a slot's call, or an epoch's steering.

A view turns the observations of all lanes into [lanes, bidders, inputs], and the bidders' actions,
[lanes, bidders, outputs], into those of the lanes.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from gymnasium import spaces

from callout_agents.learned.sb3.credit import CallRewards
from callout_agents.policies import (
    CONTROLS,
    LARGEST_INPUT,
    LARGEST_SCORE,
    SIGNALS,
    ScoredCalls,
    Seed,
    UsersInputs,
    with_constant,
)
from callout_agents.schemas import ExtraInput
from callout_gym import Settings
from callout_gym.core import Array, Floats, Floats32, Info

SCORE = spaces.Box(-LARGEST_SCORE, LARGEST_SCORE, (1,), np.float32)
STEERING = spaces.Box(-1.0, 1.0, (len(CONTROLS),), np.float32)
INPUT_NAMES = "callout_inputs"  # an attribute of the observation space, which SB3 saves
N_SIGNALS = len(SIGNALS) + 1
_MEMORY = 0.99  # of the unit of the rewards, for each epoch
_DISPLACED = 0.3  # the worth of the call that one more pushes out, as a part of an average call's


def input_space(size: int) -> "spaces.Box[np.float32]":
    """The observation space of a bidder with so many inputs."""
    return spaces.Box(-LARGEST_INPUT, LARGEST_INPUT, (size,), np.float32)


class View(Protocol):
    def start(self, obs: Floats32, info: Info) -> Floats32:
        """Begin an episode, and give the bidders' observations."""

    def act(self, actions: Array) -> Array:
        """Give the lanes' actions."""

    def follow(self, obs: Floats32, info: Info, weight: float) -> tuple[Floats32, Floats]:
        """Give the bidders' observations and rewards after a step. `weight` is that of welfare."""


class CallView:
    """A step is a slot, and a bidder's action is the score of its call."""

    def __init__(
        self,
        settings: Settings,
        seed: Seed,
        extras: Sequence[ExtraInput],
        inputs: UsersInputs | None,
    ) -> None:
        self._policy = ScoredCalls(settings, seed, extras, inputs)

    def start(self, obs: Floats32, info: Info) -> Floats32:
        self._rewards = CallRewards(self._policy.settings)
        self._obs = obs
        self._info = info
        return self._policy.observe(obs, info)

    def act(self, actions: Array) -> Array:
        self._scores = actions[..., 0]
        calls = np.empty(self._scores.shape, np.int8)
        self._policy.choose(self._obs, self._info, self._scores, calls)
        return calls

    def follow(self, obs: Floats32, info: Info, weight: float) -> tuple[Floats32, Floats]:
        called = info["called"]
        bonus = self._rewards.bonus(self._policy, called)
        price = self._rewards.price(self._policy, self._scores, called)
        seen = self._policy.observe(obs, info)
        revenue = self._rewards.revenue(self._policy, self._info["reserve"], info, weight)
        self._obs = obs
        self._info = info
        return seen, called * (revenue + bonus - price)


def signals_by_bidder(obs: Floats32) -> Floats32:
    """From `SteerPlanner`'s observations, [lanes, signals × bidders]."""
    return with_constant(obs.reshape(len(obs), len(SIGNALS), -1).swapaxes(1, 2))


class SteeringView:
    """A step is an epoch, and a bidder's action is its controls of the planner.

    A bidder's reward is the marginal revenue of its calls, less that of the calls they push out.
    """

    def __init__(self) -> None:
        self._revenue = 0.0
        self._epochs = 0.0

    def start(self, obs: Floats32, info: Info) -> Floats32:
        return signals_by_bidder(obs)

    def act(self, actions: Array) -> Array:
        return actions.swapaxes(1, 2).reshape(len(actions), -1)

    def follow(self, obs: Floats32, info: Info, weight: float) -> tuple[Floats32, Floats]:
        marginal = (1 - weight) * info["marginal_revenue"] + weight * info["bidder_welfare"]
        calls = info["bidder_calls"]
        per_call = marginal.sum(axis=1) / np.maximum(calls.sum(axis=1), 1)
        self._revenue = _MEMORY * self._revenue + marginal.mean()
        self._epochs = _MEMORY * self._epochs + 1
        unit = max(self._revenue / self._epochs, 1e-300)
        rewards = marginal - _DISPLACED * per_call[:, np.newaxis] * calls
        return signals_by_bidder(obs), rewards / unit
