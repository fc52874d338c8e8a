"""The policies that ignore history."""

from collections.abc import Callable
from functools import partial

import numpy as np

from callout_agents.policies.base import BatchPolicy, Seed
from callout_gym import Settings
from callout_gym.core import Array, Floats32, Info, real_number
from callout_gym.engine import Buffers
from callout_gym.engine.throttle import throttle


class Everyone(BatchPolicy):
    """`all`: asks for every bidder, and leaves the limits to the environment."""

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        action.fill(1)

    def _bind(self, buffers: Buffers) -> Callable[[], None]:
        return partial(buffers.action.fill, 1)


class RandomThrottle(BatchPolicy):
    """`rqt`: spends its limits exactly and uniformly, or calls each bidder with chance `rate`.

    Args:
        settings: The environment's settings.
        seed: Of the first lane, or one for each lane.
        rate: The chance of each call, as in the paper. By default it follows from the limits.
    """

    def __init__(self, settings: Settings, seed: Seed = 0, *, rate: float | None = None) -> None:
        super().__init__(settings, seed)
        self.rate = None if rate is None else real_number("rate", rate, 0, 1)
        if self.rate is not None:
            self.last_probabilities = np.full(self._action_shape, self.rate)
        self._calls = np.zeros(self.settings.n_bidders + 1, np.int64)

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        slots, _ = self.position(info)
        if self.rate is None:
            throttle(self.budget, obs, slots, self._calls, action)
        else:
            action[:] = self.coins(slots) < self.rate

    def _bind(self, buffers: Buffers) -> Callable[[], None] | None:
        obs, slots, _, action = buffers
        paced = partial(throttle, self.budget, obs, slots, self._calls, action)
        return paced if self.rate is None else None
