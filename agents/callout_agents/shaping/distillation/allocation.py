"""Spending a shaper's calls on the cells of a tree: a fractional knapsack, within bidders' limits.

Copying the shaper's mean chance in each cell would spend calls at random within it. The same calls
earn more on the cells of the highest mean value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from callout_agents.shaping.distillation.tree import Leaves
from callout_gym.core import Floats

Rounding = Callable[[Floats], Floats]
_SLACK = 1e-6


class CallBudget(NamedTuple):
    """Calls on the sample that a tree was grown on."""

    total: float
    minimum: Floats  # [bidders]
    maximum: Floats  # [bidders]


def allocate(leaves: Leaves, budget: CallBudget, floors: Floats, whole: bool) -> Floats:
    """Give the chance of a call for each leaf and bidder.

    Args:
        leaves: The cells.
        budget: The calls to spend.
        floors: [leaves, bidders], the least chances. They go before the budget.
        whole: Whether a cell is either at its floor or at 1, since rules toss no coins.

    Returns:
        [leaves, bidders].
    """
    counts = leaves.counts + _SLACK  # so that an empty cell follows its neighbours in value
    low = floors.copy()
    high = np.ones(floors.shape)
    down, up, nearest = (np.floor, np.ceil, np.round) if whole else [np.asarray] * 3
    for bidder in np.flatnonzero(np.isfinite(budget.maximum) | (budget.minimum > 0)):
        own = np.s_[:, bidder]
        cells = (leaves.values[own], counts[own], floors[own])
        high[own] = _fill(*cells, high[own], budget.maximum[bidder], down)
        low[own] = _fill(*cells, high[own], budget.minimum[bidder], up)
    total = np.inf if budget.total >= leaves.counts.sum() else budget.total
    return _fill(leaves.values, counts, low, high, total, nearest)


def _fill(
    values: Floats, counts: Floats, low: Floats, high: Floats, calls: float, rounding: Rounding
) -> Floats:
    """Raise cells from `low` to `high`, the most valuable first, until they make `calls`."""
    order = np.argsort(-values, axis=None, kind="stable")
    remaining = ((high - low) * counts).ravel()[order]
    left = calls - np.sum(low * counts) - (np.cumsum(remaining) - remaining)
    raised = np.empty(len(order))
    raised[order] = np.clip(left / np.maximum(remaining, 1e-12), 0, 1).round(6)
    return low + rounding(raised).reshape(low.shape) * (high - low)
