"""`top_bidders`: what an engineer would try first."""

import numpy as np

from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.scripted.pacing import list_with_quota
from callout_agents.policies.scripted.score_policy import DEFAULT_EXPLORE
from callout_gym import Settings
from callout_gym.core import (
    Array,
    Bools,
    Floats,
    Floats32,
    Info,
    Ints,
    bits,
    hot_kernel,
    real_number,
)
from callout_gym.engine import Budget, calls_now, keep_top, priority, read_budget, write_action


class TopBidders(BatchPolicy):
    """`top_bidders`: the highest mean bids so far, ignoring segments, among those with quota.

    It explores as `ScorePolicy` does, and forgets as the environment does.

    Args:
        settings: The environment's settings.
        seed: Of the first lane, or one for each lane.
        explore: The size of the bonus for uncertainty, as in `ScorePolicy`.
    """

    def __init__(
        self, settings: Settings, seed: Seed = 0, *, explore: float = DEFAULT_EXPLORE
    ) -> None:
        super().__init__(settings, seed)
        explore = real_number("explore", explore)
        half_life = self.settings.half_life
        self._explore = explore if self.settings.feedback == "called" else 0.0
        self._decay = 0.5 ** (1 / half_life) if half_life else 1.0
        self._means = np.zeros(self._action_shape)
        self._weights = np.zeros(self._action_shape)
        self._calls, self._priorities = np.zeros((2, self.settings.n_bidders + 1), np.int64)

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        memory = (self._means, self._weights, self._decay, self._explore)
        slot = (obs, *self.position(info), *self.answers(info))
        _choose(self.budget, *slot, *memory, self._calls, self._priorities, action)


@hot_kernel
def _choose(
    budget: Budget,
    obs: Floats32,
    slots: Ints,
    segments: Ints,
    seen: Bools,
    bids: Floats,
    all_means: Floats,
    all_weights: Floats,
    decay: float,
    explore: float,
    calls: Ints,
    priorities: Ints,
    action: Array,
) -> None:
    n = action.shape[1]
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        lane = budget.lanes[index]
        means = all_means[index]
        weights = all_weights[index]
        for bidder in range(n):
            if lane.fresh:
                means[bidder] = weights[bidder] = 0.0
            elif lane.advanced:
                weights[bidder] = weights[bidder] * decay if weights[bidder] > 1e-30 else 0.0
                if seen[index, bidder]:
                    weights[bidder] += 1.0
                    means[bidder] += (bids[index, bidder] - means[bidder]) / weights[bidder]

        bonus = explore * means.sum() / n
        count = list_with_quota(budget, index, calls)
        ties = bits(lane.stream, 1)
        for place, bidder in enumerate(calls[:count]):
            score = means[bidder] + bonus / np.sqrt(1.0 + weights[bidder])
            if explore > 0 and weights[bidder] == 0:
                score = np.inf
            priorities[place] = priority(score, ties, bidder)
        count = keep_top(priorities, calls, count, calls_now(budget, index))
        write_action(budget, calls[:count], action[index])
