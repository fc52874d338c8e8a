"""From the values of a slot's calls to the most valuable ones that the limits can afford."""

from dataclasses import replace

import numpy as np

from callout_agents.models import Forecasts
from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.scripted.pacing import Pacing, choose_by_threshold
from callout_agents.serving.call_values import call_values
from callout_gym import Settings
from callout_gym.core import Array, Floats, Floats32, Ints, hot_kernel, layout
from callout_gym.engine import Budget, read_budget, write_action

_RECENT_VALUES = 2**13
_RECENT_SLOTS = (16, 400)
_PACED = np.zeros(0, np.float32)  # no fixed thresholds
_CONTRACT_COST = 1e-6  # so that the others are valued against the bidders who are always called
_MIN_COST = 0.2  # beside a mean of 1
_SLOTS_PER_COST = 100


class ValuePacedPolicy(BatchPolicy):
    """The base of the policies that put a value on each call.

    It paces as the heuristics do, with each of the latest slots as a segment of its own: their
    values stand for those to come, and a call is made if the quota left covers all better ones.
    """

    def __init__(self, settings: Settings, seed: Seed = 0) -> None:
        super().__init__(settings, seed)
        lanes, n = self._action_shape
        self._n_recent = int(np.clip(_RECENT_VALUES // n, *_RECENT_SLOTS))
        self.budget.lanes["n_segments"] = self._n_recent
        self._pacing = Pacing.allocate(replace(self.settings, n_segments=self._n_recent))
        self._offsets = np.arange(lanes + 1) * n
        self._costs = np.ones((lanes, n))

    def pace_by_segment(self) -> None:
        """Let each segment's latest values stand for those to come, where it is all that varies."""
        self._n_recent = 0
        self.budget.lanes["n_segments"] = self.settings.n_segments
        self._pacing = Pacing.allocate(self.settings)

    def marginal_values(
        self, obs: Floats32, slots: Ints, reserves: Floats, forecasts: Forecasts
    ) -> Floats:
        """Value each call by `call_values`, as [lanes, bidders]. Nobody counts on a spent quota."""
        n = self.settings.n_bidders
        for lane in np.flatnonzero(slots % _SLOTS_PER_COST == 0):
            self._update_costs(int(lane), int(slots[lane]))
        has_quota = obs[:, layout.QUOTA_LEFT * n : (layout.QUOTA_LEFT + 1) * n] > 0
        has_quota[:, self.budget.contracts] = True
        forecasts = forecasts._replace(probabilities=forecasts.probabilities * has_quota.ravel())
        first_price = self.settings.auction == "first_price"
        costs = self._costs.ravel()
        values = call_values(self._offsets, reserves, forecasts, first_price, costs)
        return values.reshape(-1, n)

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

    def _update_costs(self, lane: int, slot: int) -> None:
        """Let each bidder's cost follow its threshold, so that a scarce bidder is counted last."""
        costs = self._costs[lane]
        scores = self._pacing.scores[lane, :slot]
        costs[:] = 1
        if slot and self.budget.lanes["has_bidder_quota"][lane]:
            recent = np.sort(scores[np.arange(len(scores)) != slot % self._n_recent], axis=0)
            rates = np.minimum(self.budget.quotas[lane] / self.settings.slots_per_window, 1)
            ranks = ((1 - rates) * (len(recent) - 1)).astype(np.intp)
            thresholds = np.maximum(recent[ranks, np.arange(len(ranks))], 0).astype(float)
            costs[:] = _MIN_COST + thresholds / (thresholds.mean() + 1e-300)
        costs[self.budget.contracts] = _CONTRACT_COST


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
