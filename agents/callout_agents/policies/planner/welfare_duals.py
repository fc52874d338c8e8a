"""A welfare weight for each bidder, which rises while it gets less than random throttling gives.

One weight for all tips the planner from squeezing everyone to sparing everyone, and both lose
money. These are the dual variables of "no bidder is worse off", so they spare just enough.
"""

from typing import NamedTuple

import numpy as np

from callout_agents.models.shrinkage import fill
from callout_agents.policies.planner.forecast import STEPS, Forecast
from callout_gym.core.arrays import Floats32
from callout_gym.toolkit import Budget, inlined

_FULL_DEBT = 10.0  # in typical bids: a bidder who is owed this much gets a weight of 1
_MEMORY = 3.0  # the most that is owed, or paid ahead, in full debts


class Debts(NamedTuple):
    owed: Floats32  # [lanes, n], in typical bids; no lanes where weights are fixed
    rates: Floats32  # [lanes, n]: the chance of a call under random throttling

    @classmethod
    def of(cls, lanes: int, n: int) -> "Debts":
        return cls(np.zeros((lanes, n), np.float32), np.zeros((lanes, n), np.float32))


@inlined
def open_debts(debts: Debts, budget: Budget, index: int) -> None:
    lane, rates, total = budget.lanes[index], debts.rates[index], 0.0
    fill(debts.owed[index], 0.0)
    for bidder in range(len(rates)):
        rates[bidder] = min(budget.quotas[index, bidder] / lane.slots_per_window, 1.0)
        total += rates[bidder]
    room = min(lane.slot_room, lane.total_quota / lane.slots_per_window - len(budget.contracts))
    for bidder in range(len(rates)):
        rates[bidder] *= room / total if room < total else 1.0
    for bidder in budget.contracts:
        rates[bidder] = 1.0


@inlined
def run_up_debts(debts: Debts, index: int, forecast: Forecast, weights: Floats32) -> None:
    """Add what each bidder could expect of this slot under random throttling, and set weights."""
    owed, rates = debts.owed[index], debts.rates[index]
    for rung in range(STEPS):
        above, nobody = forecast.above[rung], 1.0
        for bidder in range(len(owed)):
            nobody *= 1.0 - rates[bidder] * above[bidder]
        # A bidder's utility is the stretch of prices that its bid alone is above.
        stretch, one = np.float32(forecast.widths[rung] * nobody), np.float32(1)
        for bidder in range(len(owed)):
            chance = rates[bidder] * above[bidder]
            owed[bidder] += stretch * chance / (one - chance)
    for bidder in range(len(owed)):
        owed[bidder] = min(max(owed[bidder], -_MEMORY * _FULL_DEBT), _MEMORY * _FULL_DEBT)
        weights[bidder] = min(max(owed[bidder] / _FULL_DEBT, 0.0), 1.0)
