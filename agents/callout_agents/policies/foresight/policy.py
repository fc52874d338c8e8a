"""`foresight` as a policy."""

from collections.abc import Sequence

import numpy as np

from callout_agents.policies.base import Seed
from callout_agents.policies.foresight.network import SteeringWeights, controls_of, rule_of
from callout_agents.policies.foresight.steered import SteeredPlanner
from callout_gym import Goals, Settings
from callout_gym.core import Array, Floats32, Info

_EPOCHS_TO_REPAY = 10


class Foresight(SteeredPlanner):
    """Once an epoch, a network reads each bidder's signals and steers the planner by them.

    Args:
        settings: The environment's settings.
        seed: Of the first lane, or one for each lane.
        weights: One network, or several that the lanes take in turn.
    """

    def __init__(self, settings: Settings, seed: Seed, weights: Sequence[SteeringWeights]) -> None:
        super().__init__(settings, seed)
        rule = rule_of(self.settings)
        by_lane = [weights[lane % len(weights)] for lane in range(self.settings.num_envs)]
        self._hidden = np.array([each.hidden for each in by_lane], np.float64)
        self._heads = np.array([each.head_for(rule) for each in by_lane], np.float64)
        # Steering gives up sales now for higher bids later, which a short episode cannot repay.
        later_epochs = max(self.settings.horizon / self.epoch - 1, 0)
        self._strength = 1.0 if rule == "fixed" else min(later_epochs / _EPOCHS_TO_REPAY, 1.0)
        self._steers = bool(self._strength and self._heads.any())

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        if self._steers and (lanes := self.note(info)) is not None:
            signals = self.signals.values[lanes]
            controls = controls_of(self._hidden[lanes], self._heads[lanes], signals)
            controls *= self._strength
            # Holding back a bidder who will not react only loses its sales.
            followers = self.signals.followers[lanes]
            controls *= followers[:, np.newaxis]
            if isinstance(self.settings.bidding, Goals):
                # Only the ratios of payment weights matter, so the others get the followers' mean.
                mean = controls[:, 0].sum(axis=1) / np.maximum(followers.sum(axis=1), 1e-9)
                controls[:, 0] += (1 - followers) * mean[:, np.newaxis]
            self.steer(lanes, controls)
        super().decide(obs, info, action)
