"""`bid_rate`: the rule of commercial traffic shapers."""

import numpy as np

from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.scripted.pacing import Pacing, choose_by_threshold, list_with_quota
from callout_gym import Settings
from callout_gym.core import (
    Array,
    Floats32,
    Info,
    Ints,
    bits,
    hot_kernel,
    layout,
    real_number,
    uniform,
)
from callout_gym.engine import Budget, calls_per_slot, read_budget, write_action


class BidRate(BatchPolicy):
    """Calls those likely enough to bid, and everyone on a small random part of the traffic.

    The chance is the bidder's rate of eligible bids in the segment, by Laplace's rule, so an
    unseen bidder starts at one half.

    Args:
        settings: The environment's settings.
        seed: Of the first lane, or one for each lane.
        threshold: The least chance that earns a call. By default it is paced to fit the limits.
        explore: The part of the slots on which everyone is called. With a paced threshold it is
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
        fixed = [] if threshold is None else [real_number("threshold", threshold, 0, 1)]
        self._thresholds = np.array(fixed * self.settings.n_bidders, np.float32)
        explore = real_number("explore", explore, 0, 1)
        self._explore = explore if self.settings.feedback == "called" else 0.0
        self._pacing = Pacing.allocate(self.settings)

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        rule = (self._thresholds, self._explore)
        _shape(self.budget, self._pacing, obs, *self.position(info), *rule, action)


@hot_kernel
def _shape(
    budget: Budget,
    pacing: Pacing,
    obs: Floats32,
    slots: Ints,
    segments: Ints,
    thresholds: Floats32,
    explore: float,
    action: Array,
) -> None:
    n = action.shape[1]
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        lane = budget.lanes[index]
        probabilities = pacing.scores[index, segments[index]]
        rates = obs[index, layout.BAR * n :]
        uncertainty = obs[index, layout.UNCERTAINTY * n :]
        for bidder in range(n):
            answers = 1.0 / uncertainty[bidder] ** 2 - 1.0
            probabilities[bidder] = (rates[bidder] * answers + 1.0) / (
                answers + 2.0
            )  # Laplace's rule
        count = choose_by_threshold(budget, pacing, index, thresholds)
        sampled = explore
        if len(thresholds) == 0:
            sampled *= calls_per_slot(budget, index) / max(lane.slot_room, 1)
        if uniform(bits(lane.stream, 3), 0) < sampled:
            # Where a limit has no room for everyone, the exchange keeps a random subset.
            count = list_with_quota(budget, index, pacing.calls)
        write_action(budget, pacing.calls[:count], action[index])
