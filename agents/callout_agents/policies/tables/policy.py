"""A call table as a policy."""

import pandas as pd

from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.tables.call_table import read_call_table
from callout_gym import Settings
from callout_gym.core.arrays import Array, Floats, Floats32, Info, Ints
from callout_gym.toolkit import Budget, PathLike, bits, hot_kernel, read_budget, uniform


class TablePolicy(BatchPolicy):
    """Tosses one coin for each bidder, as an exchange would. It neither learns nor paces."""

    def __init__(
        self, settings: Settings, seed: Seed = 0, *, path: PathLike | pd.DataFrame
    ) -> None:
        super().__init__(settings, seed)
        self._probabilities, self.warnings = read_call_table(path, self.settings)

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        _toss(self.budget, self._probabilities, obs, *self.position(info), action)


@hot_kernel
def _toss(
    budget: Budget, probabilities: Floats, obs: Floats32, slots: Ints, segments: Ints, action: Array
) -> None:
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        lane = budget.lanes[index]
        coins = bits(lane.stream, 1)  # not those of `rqt`, which may have made the log
        for bidder in range(action.shape[1]):
            action[index, bidder] = uniform(coins, bidder) < probabilities[lane.segment, bidder]
        for bidder in budget.contracts:
            action[index, bidder] = 1
