"""Credit for each bidder, so that SB3's PPO and A2C learn from every call on its own.

With one reward for the slot, a hundred decisions share one noisy signal. Here a bidder's decision
is a sample, and its reward is the revenue that the slot would have lost without it. The algorithms
stay as they are: they only meet more samples.
"""

from collections.abc import Generator
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import RolloutBufferSamples
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch import Tensor

from callout_agents.learned.sb3_network import SharedBidderPolicy
from callout_agents.learned.vec_env import SB3VecEnv
from callout_agents.policies.network.inputs import MOST_RATE_AT_A_COST
from callout_gym import CalloutVectorEnv
from callout_gym.core.arrays import Array, Floats, Floats32, Info
from callout_gym.toolkit import N_BLOCKS, RATE, layout, marginal_revenues
from callout_gym.wrappers.vector import UnitFreeObservation

_MEMORY = 0.998  # of the running means, per slot
_MOST_SCARCITY = 4.0


class PerBidderPolicy(SharedBidderPolicy):
    def _joined(self, by_bidder: Tensor) -> Tensor:
        return by_bidder.flatten()


class PerBidderEnv(SB3VecEnv):
    """Its rewards are lanes × bidders, in units of the mean worth of a call."""

    def __init__(self, env: CalloutVectorEnv, gamma: float) -> None:
        super().__init__(UnitFreeObservation(env))
        self._scale = (1 - gamma) ** 0.5  # keeps the critic's targets near 1
        limits = self.settings.limits()
        self._slot_quotas, self._has_total = limits.slot, limits.total != layout.UNLIMITED
        self._earned, self._calls = np.zeros((2, self.num_envs))
        self._reserves: Floats = np.zeros(self.num_envs)
        self._obs: Floats32 = np.zeros(0, np.float32)
        # First episodes are cut short, so that each batch holds every stage of an episode.
        self._first_ends = np.arange(self.num_envs) * self.settings.horizon // self.num_envs
        self._slots = 0

    def reset(self) -> Floats32:
        self._obs = self._as_the_policy_sees(super().reset())
        self._reserves = np.array([info["reserve"] for info in self.reset_infos])
        return self._obs

    def step_wait(self) -> VecEnvStepReturn:
        obs, _, dones, _, info = self.env.step(self._actions)
        credit = self._credit(info)
        self._slots += 1
        dones |= self._slots == self._first_ends
        if dones.any():
            obs, info = self.env.reset(options={"reset_mask": dones})
        self._obs, self._reserves = self._as_the_policy_sees(obs), info["reserve"]
        return self._obs, credit, dones, [{}] * self.num_envs

    def _as_the_policy_sees(self, obs: Floats32) -> Floats32:
        if self.settings.call_cost:
            rates = obs[:, RATE * self.settings.n_bidders : (RATE + 1) * self.settings.n_bidders]
            np.minimum(rates, MOST_RATE_AT_A_COST, out=rates)
        return obs

    def _credit(self, info: Info) -> Floats:
        marginal = marginal_revenues(self.settings, info, self._reserves)
        self._earned = _MEMORY * self._earned + marginal.sum(axis=1)
        self._calls = _MEMORY * self._calls + info["calls"]
        worth = self._earned.sum() / max(self._calls.sum(), 1)
        worth = max(worth, self.settings.call_cost)
        if worth == 0:
            return marginal
        prices = self._scarcity(info) * self._earned / np.maximum(self._calls, 1)
        prices = np.maximum(prices, self.settings.call_cost)
        return np.asarray(self._scale * (marginal - prices[:, np.newaxis] * info["called"]) / worth)

    def _scarcity(self, info: Info) -> Floats:
        """A call from a shared limit is one that another bidder cannot have, so it has a price.

        Room on a slot has it when the slot overflows, and the total quota has more of it the
        faster it goes. Without that relief, calling nobody would be a trap.
        """
        per_slot = self._obs[:, N_BLOCKS * self.settings.n_bidders :]
        window_left, calls_left = per_slot[:, layout.WINDOW_LEFT], per_slot[:, layout.CALLS_LEFT]
        haste = np.minimum((window_left / np.maximum(calls_left, 1e-6)) ** 2, _MOST_SCARCITY)
        overflows = (info["calls"] == self._slot_quotas) & (info["denied"] > 0)
        return np.asarray(np.maximum(self._has_total * haste, overflows))


class PerBidderBuffer(RolloutBuffer):
    """Observations and actions are kept by slot, and everything else by bidder."""

    def reset(self) -> None:
        super().reset()
        shape = (self.buffer_size, self.n_envs * self.action_dim)
        for name in ("rewards", "episode_starts", "values", "log_probs", "advantages"):
            setattr(self, name, np.zeros(shape, np.float32))

    def add(
        self, obs: Array, action: Array, reward: Array, episode_start: Array, *estimates: Any
    ) -> None:
        super().add(obs, action, reward.ravel(), episode_start.repeat(self.action_dim), *estimates)

    def compute_returns_and_advantage(self, last_values: Tensor, dones: Array) -> None:
        super().compute_returns_and_advantage(last_values, dones.repeat(self.action_dim))

    def get(self, batch_size: int | None = None) -> Generator[RolloutBufferSamples, None, None]:
        """`batch_size` counts slots."""
        slots = self.buffer_size * self.n_envs
        order = np.random.permutation(slots)  # noqa: NPY002 (it is the generator that SB3 seeds)
        for start in range(0, slots, batch_size or slots):
            rows = order[start : start + (batch_size or slots)]
            by_slot = (self.observations, self.actions)
            by_bidder = (self.values, self.log_probs, self.advantages, self.returns)
            yield RolloutBufferSamples(
                *(self.to_torch(array.reshape(slots, -1)[rows]).float() for array in by_slot),
                *(self.to_torch(array.reshape(slots, -1)[rows].ravel()) for array in by_bidder),
            )
