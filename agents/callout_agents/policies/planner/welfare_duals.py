"""A welfare weight for each bidder, which rises while it gets less than random throttling gives.

One weight for all tips the planner from squeezing everyone to sparing everyone, and both lose
money. These weights are the dual variables of "no bidder is worse off", found by dual gradient
steps, so they spare just enough. On each slot, bidder `j`'s shortfall `s_j` and weight `w_j` become

    s_j ← s_j + ∫ q_j · A_j(x) · Π (1 − q_i · A_i(x)) dx − welfare_j,   over the rivals i
    w_j = s_j / 10, kept between 0 and 1

`q` is the chance of a call under random throttling, and `A(x)` that of a bid above the price `x`.
The integral is the welfare to expect from random throttling in a second-price auction: the range
of prices that the bidder's bid alone is above. `welfare_j` is its bid less the price, if it won.
"""

from typing import NamedTuple

import numpy as np

from callout_agents.models import PriceGrid
from callout_gym.core import Floats32, fill, inlined
from callout_gym.engine import Budget

_FULL_WEIGHT = 10.0  # the shortfall, in typical bids, that earns a weight of 1
_LARGEST = 30.0  # the largest shortfall, or excess, that is remembered


class WelfareDuals(NamedTuple):
    """Where the weights are fixed, the other two arrays have no lanes."""

    weights: Floats32  # [lanes, n]: w
    shortfalls: Floats32  # [lanes, n]: s, in typical bids
    call_rates: Floats32  # [lanes, n]: q


@inlined
def update_welfare_weights(
    duals: WelfareDuals, budget: Budget, index: int, grid: PriceGrid, winner: int, welfare: float
) -> None:
    """Take one dual step.

    Args:
        duals: The shortfalls so far.
        budget: The limits, read for this slot.
        index: The lane.
        grid: The bid distributions on this slot.
        winner: Of the last slot; negative if it went unsold.
        welfare: The winner's, in typical bids.
    """
    shortfalls = duals.shortfalls[index]
    rates = duals.call_rates[index]
    if budget.lanes[index].fresh:
        fill(shortfalls, 0.0)
        _random_call_rates(budget, index, rates)
    elif 0 <= winner < len(rates):
        shortfalls[winner] -= welfare
    for point in range(len(grid.widths)):
        above = grid.above[point]
        nobody = 1.0
        for bidder in range(len(rates)):
            nobody *= 1.0 - rates[bidder] * above[bidder]
        width = np.float32(grid.widths[point] * nobody)
        for bidder in range(len(rates)):
            chance = rates[bidder] * above[bidder]
            shortfalls[bidder] += width * chance / (np.float32(1) - chance)
    for bidder in range(len(rates)):
        shortfalls[bidder] = min(max(shortfalls[bidder], -_LARGEST), _LARGEST)
        duals.weights[index, bidder] = min(max(shortfalls[bidder] / _FULL_WEIGHT, 0.0), 1.0)


@inlined
def _random_call_rates(budget: Budget, index: int, rates: Floats32) -> None:
    """Each bidder's quota per slot, scaled down to fit the slot quota and the total quota."""
    lane = budget.lanes[index]
    total = 0.0
    for bidder in range(len(rates)):
        rates[bidder] = min(budget.quotas[index, bidder] / lane.slots_per_window, 1.0)
        total += rates[bidder]
    remaining = min(
        lane.slot_room, lane.total_quota / lane.slots_per_window - len(budget.contracts)
    )
    for bidder in range(len(rates)):
        rates[bidder] *= remaining / total if remaining < total else 1.0
    for bidder in budget.contracts:
        rates[bidder] = 1.0
