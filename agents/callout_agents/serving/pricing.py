"""From the value of a call to its probability."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from callout_agents.models import Candidates
from callout_agents.schemas import LOG_LIMIT
from callout_gym.core import Bools, Floats, allocating_kernel

# A probability rises from 0 to 1 over this range of log(value / price). A sharp step could not meet
# an aim where many calls have one value, as they do without features.
RAMP = 0.1


class Pricing(NamedTuple):
    """What each bidder's calls must be worth. Arrays have a last entry for unseen bidders."""

    log_prices: Floats  # [bidders + 1]
    costs: Floats  # [bidders + 1], against one another; they set the order of the greedy choice
    floors: Floats  # [bidders + 1], the least probability of a call
    holdout_floors: Floats  # [bidders + 1], the least in the holdout; under 1 only with a cap

    @classmethod
    def of_known(
        cls, log_prices: Floats, costs: Floats, floors: Floats, holdout_floors: Floats
    ) -> "Pricing":
        """Add the entry for unseen bidders, who are always called."""
        ones = (np.append(values, 1.0) for values in (costs, floors, holdout_floors))
        return cls(np.append(log_prices, -LOG_LIMIT), *ones)

    def probabilities(self, log_values: Floats, rows: Candidates) -> Floats:
        """`max(floor, ½ + log(value / price) / RAMP)` for each row, and at most 1."""
        return call_probabilities(log_values, rows.bidders, rows.must_call, self)

    def in_holdout(self, probabilities: Floats, bidders: NDArray[np.int32]) -> Floats:
        """Each row's chance of a call in the holdout, given the one outside it."""
        return np.maximum(probabilities, self.holdout_floors[bidders])


@allocating_kernel
def call_probabilities(
    log_values: Floats, bidders: NDArray[np.int32], must_call: Bools, pricing: Pricing
) -> Floats:
    """The kernel of `Pricing.probabilities`."""
    probabilities = np.ones(len(bidders))
    for row, bidder in enumerate(bidders):
        if not must_call[row]:
            probability = 0.5 + (log_values[row] - pricing.log_prices[bidder]) * (1 / RAMP)
            probabilities[row] = min(max(probability, pricing.floors[bidder]), 1.0)
    return probabilities
