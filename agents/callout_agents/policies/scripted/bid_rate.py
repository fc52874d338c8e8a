"""`bid_rate`: the rule of commercial traffic shapers."""

import numpy as np

from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.scripted.pacing import Pacing, pace
from callout_gym import Settings
from callout_gym.core.arrays import Array, Floats32, Info, Ints
from callout_gym.toolkit import (
    Budget,
    bits,
    calls_per_slot,
    hot_kernel,
    inlined,
    layout,
    read_budget,
    real_number,
    uniform,
    write_action,
)

_PACED = -1.0


class BidRate(BatchPolicy):
    """Calls those likely enough to bid, and everyone on a small random part of the traffic.

    The chance is the bidder's rate of eligible bids in the segment, by Laplace's rule, so an
    unseen bidder starts at one half.

    Args:
        threshold: the least chance that earns a call. By default it is paced to fit the limits.
        explore: the part of the slots on which everyone is called. With a paced threshold it is
            the part of the allowed calls spent that way, so that a tight limit is not swamped.
    """

    def __init__(
        self,
        settings: Settings,
        seed: Seed = 0,
        *,
        threshold: float | None = None,
        explore: float = 0.05,
    ) -> None:
        super().__init__(settings, seed)
        self._threshold = _PACED if threshold is None else real_number("threshold", threshold, 0, 1)
        explore = real_number("explore", explore, 0, 1)
        self._explore = explore if self.settings.feedback == "called" else 0.0
        self._pacing = Pacing.of(self.settings)

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        rule = (self._threshold, self._explore)
        _shape(self.budget, self._pacing, obs, *self.position(info), *rule, action)


@hot_kernel
def _shape(
    budget: Budget,
    pacing: Pacing,
    obs: Floats32,
    slots: Ints,
    segments: Ints,
    threshold: float,
    explore: float,
    action: Array,
) -> None:
    n, who = action.shape[1], pacing.lists[0]
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        lane, chances = budget.lanes[index], pacing.scores[index, segments[index]]
        _estimate(obs[index, layout.BAR * n :], obs[index, layout.UNCERTAINTY * n :], chances)
        count, sampled = 0, explore
        if threshold == _PACED:
            count = pace(budget, pacing, index)
            sampled *= calls_per_slot(budget, index) / max(lane.slot_room, 1)
        else:
            for bidder in range(n):
                who[count] = bidder
                count += int(chances[bidder] >= np.float32(threshold))
        if uniform(bits(lane.stream, 3), 0) < sampled:
            count = 0  # where a limit has no room for everyone, the exchange keeps a random subset
            for bidder in range(n):
                who[count] = bidder
                count += int(budget.left[index, bidder] > 0)
        write_action(budget, who[:count], action[index])


@inlined
def _estimate(rates: Floats32, uncertainty: Floats32, chances: Floats32) -> None:
    for bidder in range(len(chances)):
        answers = 1.0 / uncertainty[bidder] ** 2 - 1.0
        chances[bidder] = (rates[bidder] * answers + 1.0) / (answers + 2.0)
