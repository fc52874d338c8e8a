"""The set of calls with the most expected revenue, less the prices of the calls.

A slot is worth `w · price + b`, where `w` and `b` are the winner's weight and bonus. With `w = 1`
and `b = 0` that is its revenue. For a set of independent bidders, at each level `p` of price `y`,

    N(p)  is the chance that nobody bids at `p` or higher,
    O(p)  is the chance that just one does, times that bidder's `w`, and
    D(p)  is the chance that the highest bid is at `p`, times the winner's `w · y + b`.

The set is worth `Σ D` in first price, and `Σ D − Σ O · dy` in second price. A bidder who joins
changes each curve linearly in its own chances, so one pass gives every candidate's gain.

This shares no code with the planner, so that improving the planner never moves the reference.
"""

from typing import NamedTuple

import numpy as np

from callout_agents.policies.oracles.bid_levels import BidGrid
from callout_gym.core import Floats, Floats32, Ints, inlined

_NONE, _ONE, _HIGHEST = range(3)  # the curves N, O and D
_PATIENCE = 3  # in second price a bidder may lose money until rivals join it
_MAX_REVISED = 16  # a larger set is not revised: it costs much and gains little
_TINY = 1e-15  # keeps the arithmetic clear of subnormal numbers, which are slow


class CallSearch(NamedTuple):
    """One slot's candidates, and working space. A candidate is a column of `BidGrid.above`."""

    weights: Floats32  # [n]: w
    bonuses: Floats32  # [n]: b
    prices: Floats  # [n]: of a call
    chosen: Ints  # [n]: the set, from the front
    curves: Floats  # [3, rows]
    gains: Floats32  # [n]
    second_price: bool

    @classmethod
    def allocate(cls, levels: BidGrid, second_price: bool) -> "CallSearch":
        rows, n = levels.above.shape
        weights, bonuses, gains = (np.zeros(n, np.float32) for _ in range(3))
        chosen = np.zeros(n, np.int64)
        curves = np.zeros((3, rows))
        return cls(weights, bonuses, np.zeros(n), chosen, curves, gains, second_price)


@inlined
def best_set(search: CallSearch, levels: BidGrid, count: int, fixed: int, maximum: int) -> int:
    """Add bidders greedily, and then let each give way to a better one, or to nobody.

    Args:
        search: The candidates' weights, bonuses and prices.
        levels: Their bids.
        count: The number of candidates.
        fixed: So many of them, from the first, are called in any case.
        maximum: The largest size of the set.

    Returns:
        How many of `search.chosen`, from the first, to call.
    """
    chosen = search.chosen
    size = fixed
    best_size = fixed
    profit = 0.0
    best_profit = 0.0
    for column in range(fixed):
        chosen[column] = column
    _set_curves(search, levels, size)
    while size < min(maximum, count) and size < best_size + _PATIENCE:
        chosen[size], surplus = _best_newcomer(search, levels, count, size)
        _join(search, levels, chosen[size])
        size = size + 1
        profit = profit + surplus
        if profit > best_profit:
            best_size = size
            best_profit = profit
    if best_size > _MAX_REVISED:
        return best_size

    # The first picks knew nothing of the rivals that came later, so they are revised first.
    size = best_size if best_size > fixed else size
    settled = 0
    for _ in range(3 * (size - fixed)):
        if settled >= size - fixed:
            break
        leaving = chosen[fixed]
        for place in range(fixed, size - 1):
            chosen[place] = chosen[place + 1]
        _set_curves(search, levels, size - 1)
        chosen[size - 1], surplus = _best_newcomer(search, levels, count, size - 1)
        settled = settled + 1 if chosen[size - 1] == leaving else 1
        if surplus <= 0:
            size = size - 1
            settled = 0
    return size if _profit(search, levels, fixed, size) > 0 else fixed


@inlined
def _profit(search: CallSearch, levels: BidGrid, fixed: int, size: int) -> float:
    """What the set earns beyond its fixed part, less the prices of those calls."""
    _set_curves(search, levels, fixed)
    profit = -worth(search, levels)
    for column in search.chosen[fixed:size]:
        _join(search, levels, column)
        profit -= search.prices[column]
    return profit + worth(search, levels)


@inlined
def worth(search: CallSearch, levels: BidGrid) -> float:
    """The expected worth of the set whose curves `search` holds."""
    total = 0.0
    for row in range(len(levels.steps)):
        total += search.curves[_HIGHEST, row]
        total -= search.second_price * levels.steps[row] * search.curves[_ONE, row]
    return total


@inlined
def _set_curves(search: CallSearch, levels: BidGrid, size: int) -> None:
    curves = search.curves
    for row in range(curves.shape[1]):
        curves[_NONE, row] = 1.0
        curves[_ONE, row] = 0.0
        curves[_HIGHEST, row] = 0.0
    for column in search.chosen[:size]:
        _join(search, levels, column)


@inlined
def _join(search: CallSearch, levels: BidGrid, column: int) -> None:
    none = search.curves[_NONE]
    one = search.curves[_ONE]
    highest = search.curves[_HIGHEST]
    weight = search.weights[column]
    bonus = search.bonuses[column]
    for row in range(len(none) - 1):
        at_least = levels.above[row, column]
        higher = levels.above[row + 1, column]
        wins = (at_least - higher) * (none[row] + none[row + 1]) / 2  # it wins half of the ties
        highest[row] *= 1 - (at_least + higher) / 2
        highest[row] += wins * (weight * levels.prices[row] + bonus * levels.weights[row])
        one[row] = (1 - at_least) * one[row] + weight * at_least * none[row]
        none[row] *= 1 - at_least


@inlined
def _best_newcomer(search: CallSearch, levels: BidGrid, count: int, size: int) -> tuple[int, float]:
    """The candidate outside the first `size` chosen with the most gain less price, and that."""
    none = search.curves[_NONE]
    one = search.curves[_ONE]
    highest = search.curves[_HIGHEST]
    gains = search.gains
    weights = search.weights
    bonuses = search.bonuses
    for column in range(count):
        gains[column] = 0
    paid_below = 0.0
    won_below = 0.0
    highest_below = 0.0
    for row in range(len(none) - 1):
        wins = (none[row] + none[row + 1]) / 2
        step = search.second_price * levels.steps[row]
        paid = wins * levels.prices[row]
        won = wins * levels.weights[row]
        for_weight = np.float32(paid - paid_below - step * none[row] + _TINY)
        for_bonus = np.float32(won - won_below + _TINY)
        for_others = np.float32(step * one[row] - (highest[row] + highest_below) / 2 + _TINY)
        above = levels.above[row]
        for column in range(count):
            share = weights[column] * for_weight + bonuses[column] * for_bonus + for_others
            gains[column] += above[column] * share
        paid_below = paid
        won_below = won
        highest_below = highest[row]
    for column in search.chosen[:size]:
        gains[column] = -np.inf
    best = 0
    surplus = -np.inf
    for column in range(count):
        if gains[column] - search.prices[column] > surplus:
            best = column
            surplus = gains[column] - search.prices[column]
    return best, surplus
