"""From the values of a slot's calls to the most valuable ones that the limits can afford."""

from dataclasses import replace

import numpy as np

from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.scripted.pacing import Pacing, choose_by_threshold
from callout_gym import Settings
from callout_gym.core import Array, Floats, Floats32, Ints, hot_kernel
from callout_gym.engine import Budget, read_budget, write_action

_RECENT_VALUES = 2**13
_RECENT_SLOTS = (16, 400)
_PACED = np.zeros(0, np.float32)  # no fixed thresholds


class ValuePacedPolicy(BatchPolicy):
    """The base of the policies that put a value on each call.

    It paces as the heuristics do, with each of the latest slots as a segment of its own: their
    values stand for those to come, and a call is made if the quota left covers all better ones.
    """

    def __init__(self, settings: Settings, seed: Seed = 0) -> None:
        super().__init__(settings, seed)
        self._n_recent = int(np.clip(_RECENT_VALUES // self.settings.n_bidders, *_RECENT_SLOTS))
        self.budget.lanes["n_segments"] = self._n_recent
        self._pacing = Pacing.allocate(replace(self.settings, n_segments=self._n_recent))

    def pace_by_segment(self) -> None:
        """Let each segment's latest values stand for those to come, where it is all that varies."""
        self._n_recent = 0
        self.budget.lanes["n_segments"] = self.settings.n_segments
        self._pacing = Pacing.allocate(self.settings)

    def pace(
        self,
        obs: Floats32,
        slots: Ints,
        values: Floats,
        action: Array,
        segments: Ints | None = None,
    ) -> None:
        """Write the calls into `action`. One whose value is negative is made only by contract."""
        values = np.ascontiguousarray(values, np.float64)
        places = slots % self._n_recent if self._n_recent or segments is None else segments
        _choose(self.budget, self._pacing, obs, slots, places, values, _PACED, action)


@hot_kernel
def _choose(
    budget: Budget,
    pacing: Pacing,
    obs: Floats32,
    slots: Ints,
    places: Ints,
    values: Floats,
    thresholds: Floats32,
    action: Array,
) -> None:
    for index in range(len(obs)):
        place = places[index]
        read_budget(budget, index, obs[index], slots[index], place)
        for bidder in range(action.shape[1]):
            pacing.scores[index, place, bidder] = values[index, bidder]
        count = 0
        for bidder in pacing.calls[: choose_by_threshold(budget, pacing, index, thresholds)]:
            pacing.calls[count] = bidder
            count += int(values[index, bidder] >= 0)
        write_action(budget, pacing.calls[:count], action[index])
