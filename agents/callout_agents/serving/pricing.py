"""From the value of a call to its probability."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from callout_agents.models import UNSEEN, Candidates, Forecasts
from callout_agents.schemas import LOG_LIMIT
from callout_agents.serving.call_values import call_values
from callout_gym.core import Floats, allocating_kernel

# A probability rises from 0 to 1 over this range of log(value / price). A sharp step could not meet
# an aim where many calls have one value, as they do without features.
RAMP = 0.1


class Pricing(NamedTuple):
    """What each bidder's calls must be worth. Arrays have a last entry for unseen bidders."""

    log_prices: Floats  # [bidders + 1]
    costs: Floats  # [bidders + 1], against one another; they set the order of the greedy choice
    floors: Floats  # [bidders + 1], the least probability of a call

    def log_values(self, rows: Candidates, forecasts: Forecasts, first_price: bool) -> Floats:
        """The logarithm of each call's value. Nobody counts on a bidder that is unseen."""
        forecasts = forecasts._replace(
            probabilities=forecasts.probabilities * (rows.bidders != UNSEEN)
        )
        costs = self.costs[rows.bidders]
        values = call_values(rows.offsets, rows.reserves, forecasts, first_price, costs)
        return np.log(np.clip(values, np.exp(1 - LOG_LIMIT), np.exp(LOG_LIMIT - 1)))

    def probabilities(self, log_values: Floats, bidders: NDArray[np.int32]) -> Floats:
        """`max(floor, ½ + log(value / price) / RAMP)` for each row, and at most 1."""
        return _probabilities(log_values, bidders, self.log_prices, self.floors)


@allocating_kernel
def _probabilities(
    log_values: Floats, bidders: NDArray[np.int32], log_prices: Floats, floors: Floats
) -> Floats:
    probabilities = np.empty(len(bidders))
    for row, bidder in enumerate(bidders):
        probability = 0.5 + (log_values[row] - log_prices[bidder]) * (1 / RAMP)
        probabilities[row] = min(max(probability, floors[bidder]), 1.0)
    return probabilities
