"""The expected revenue that one more bidder adds to a set of calls.

Expected revenue is an integral over prices `x`. With a reserve `r`,

    first price:   r · P(some bid ≥ r) + ∫ P(some bid > x) dx,   from r upwards
    second price:  r · P(some bid ≥ r) + ∫ P(two bids > x) dx

Let `A(x)` be a candidate's chance of a bid above `x`, and let `N(x)` and `O(x)` be the chances
that no bidder of the set, and exactly one, is above `x`. With independent bids the candidate adds

    r · A(r) · N(r) + ∫ A(x) · (w · N(x) + O(x)) dx

and its joining the set changes the two curves to

    N ← (1 − A) · N
    O ← (1 − A) · O + (1 − w) · A · N

`w` is the weight of the bidder's welfare, and `O` counts its one bidder at `1 − w`. With `w = 0`
this is second-price revenue. A first-price auction earns that plus the winner's welfare, so it is
`w = 1`, where `O` stays 0. The integrals are midpoint sums over a geometric grid of prices.

A candidate may also copy the bid of a bidder in the set (see `models.bid_correlation`). With `c₁`
and `c₂` its two largest correlations with the `k` bidders of the set, its bid is independent with
chance `1 − c₁`, and is the first copy of a bid with chance `c₁ − c₂`. A first copy adds

    ∫ A(x) · ((1 − w) · N(x) + O(x) / k) dx

and a second copy adds nothing. Without calls of `note_correlations`, `c₁ = c₂ = 0`.

To choose a set, call `build_grid` and `start_set`, then `marginal_revenues` and `add_bidder` in
turn. The arithmetic is in float32, so give prices in a unit near the usual bid.
"""

import math
from typing import NamedTuple

import numpy as np

from callout_gym.core import Floats32, Ints, fill, inlined

_WIDEST_GRID = 5.0  # from the lowest price to the highest, in logs
_MIN_PROBABILITY = 1e-12  # keeps the curves clear of subnormal numbers, which are slow
_ZERO = np.float32(0)
_ONE = np.float32(1)


class PriceGrid(NamedTuple):
    """One slot's prices, and each bidder's chance of a bid above them."""

    above: Floats32  # [points, n]: A(x); the first row stands for the reserve too
    widths: Floats32  # [points]: dx, the range of prices that each point stands for
    reserve: Floats32  # [1]
    inverse_sds: Floats32  # [n], scratch

    @classmethod
    def allocate(cls, points: int, n: int) -> "PriceGrid":
        """Allocate a grid of at least 2 points for up to `n` bidders."""
        return cls(*(np.zeros(shape, np.float32) for shape in ((points, n), points, 1, n)))


class CallSet(NamedTuple):
    """The bidders chosen so far, as far as they matter to the next one."""

    none_above: Floats32  # [points]: N(x)
    one_above: Floats32  # [points]: O(x)
    correlation: Floats32  # [n]: c₁
    second_correlation: Floats32  # [n]: c₂
    alone: Floats32  # [n], scratch: ∫ A · N
    against_one: Floats32  # [n], scratch: ∫ A · O
    welfare_weights: Floats32  # [n]: w
    size: Ints  # [1]: k

    @classmethod
    def allocate(cls, points: int, n: int, first_price: bool) -> "CallSet":
        """Allocate a set for a grid of the same shape, with the auction's welfare weights."""
        zeros = (np.zeros(size, np.float32) for size in (points, points, n, n, n, n))
        return cls._make([*zeros, np.full(n, first_price, np.float32), np.zeros(1, np.int64)])


@inlined
def build_grid(
    grid: PriceGrid, probabilities: Floats32, log_means: Floats32, log_sds: Floats32, reserve: float
) -> None:
    """Lay the grid over log-normal bids: `A(x) = chance · Φ((log_mean − log x) / log_sd)`.

    Args:
        grid: Where the result goes.
        probabilities: [n] Of a bid by each bidder. The part below the reserve is left out here.
        log_means: [n] The mean of the logarithm of its bids.
        log_sds: [n] Their standard deviation.
        reserve: The reserve price, or 0.
    """
    points = len(grid.widths)
    low = np.float32(np.inf)
    high = np.float32(-np.inf)
    for bidder in range(len(probabilities)):
        low = min(low, log_means[bidder] - np.float32(2) * log_sds[bidder])
        high = max(high, log_means[bidder] + np.float32(2.5) * log_sds[bidder])
    start = max(float(low), float(high) - _WIDEST_GRID, math.log(reserve + 1e-30))
    step = max(float(high) - start, 0.1) / (points - 1)
    edge = math.exp(min(start, 20.0))
    growth = math.exp(step)
    grid.widths[0] = max(edge - reserve, 0.0)
    grid.reserve[0] = reserve
    for point in range(1, points):
        grid.widths[point] = edge * (growth - 1.0)
        edge *= growth

    min_sd = np.float32(step / 3)  # a narrower distribution would slip between the points
    inverse_sds = grid.inverse_sds
    for bidder in range(len(probabilities)):
        inverse_sds[bidder] = np.float32(1 / 6) / max(log_sds[bidder], min_sd)
    for point in range(points):
        log_price = np.float32(start + max(point - 0.5, 0.0) * step)
        above = grid.above[point]
        for bidder in range(len(probabilities)):
            distance = (log_means[bidder] - log_price) * inverse_sds[bidder]
            above[bidder] = probabilities[bidder] * _normal_cdf(distance)


@inlined
def start_set(chosen: CallSet) -> None:
    """Empty the set. Its welfare weights stay."""
    fill(chosen.none_above, 1.0)
    fill(chosen.one_above, 0.0)
    fill(chosen.correlation, 0.0)
    fill(chosen.second_correlation, 0.0)
    chosen.size[0] = 0


@inlined
def marginal_revenues(grid: PriceGrid, chosen: CallSet, gains: Floats32) -> None:
    """Write what each bidder would add to the set into `gains`, [n].

    The caller must skip the bidders that are in the set already.
    """
    alone = chosen.alone
    against_one = chosen.against_one
    fill(alone, 0.0)
    fill(against_one, 0.0)
    for point in range(len(grid.widths)):
        above = grid.above[point]
        width = grid.widths[point]
        none = width * chosen.none_above[point]
        one = width * chosen.one_above[point]
        for bidder in range(len(gains)):
            alone[bidder] += above[bidder] * none
            against_one[bidder] += above[bidder] * one
    unsold = grid.reserve[0] * chosen.none_above[0]
    per_rival = np.float32(1 / max(chosen.size[0], 1))
    for bidder in range(len(gains)):
        gains[bidder] = _gain(chosen, bidder, unsold * grid.above[0, bidder], per_rival)


@inlined
def add_bidder(grid: PriceGrid, chosen: CallSet, bidder: int) -> float:
    """Add a bidder to the set, and return the expected revenue that it adds."""
    independent = _ONE - chosen.correlation[bidder]
    first_copy = chosen.correlation[bidder] - chosen.second_correlation[bidder]
    sale = grid.reserve[0] * chosen.none_above[0] * grid.above[0, bidder]
    alone = _ZERO
    against_one = _ZERO
    per_rival = 1 / max(chosen.size[0], 1)
    for point in range(len(grid.widths)):
        above = grid.above[point, bidder]
        width = grid.widths[point]
        none = chosen.none_above[point]
        one = chosen.one_above[point]
        alone += width * above * none
        against_one += width * above * one
        opened = (_ONE - chosen.welfare_weights[bidder]) * none
        change = independent * (opened - one) - first_copy * (opened + per_rival * one)
        chosen.none_above[point] = max(none - independent * above * none, _MIN_PROBABILITY)
        chosen.one_above[point] = max(one + above * change, _MIN_PROBABILITY)
    chosen.alone[bidder] = alone
    chosen.against_one[bidder] = against_one
    chosen.size[0] += 1
    return float(_gain(chosen, bidder, sale, np.float32(per_rival)))


@inlined
def note_correlations(chosen: CallSet, correlations: Floats32) -> None:
    """After `add_bidder`, take in each candidate's correlation with the bidder just added, [n]."""
    largest = chosen.correlation
    second = chosen.second_correlation
    for bidder in range(len(correlations)):
        second[bidder] = max(second[bidder], min(largest[bidder], correlations[bidder]))
        largest[bidder] = max(largest[bidder], correlations[bidder])


@inlined
def _gain(chosen: CallSet, bidder: int, sale: np.float32, per_rival: np.float32) -> np.float32:
    """The formulas above, given the bidder's two integrals, `r · A(r) · N(r)` and `1 / k`."""
    alone = chosen.alone[bidder]
    against_one = chosen.against_one[bidder]
    weight = chosen.welfare_weights[bidder]
    correlation = chosen.correlation[bidder]
    if_independent = sale + weight * alone + against_one
    if_first_copy = (_ONE - weight) * alone + per_rival * against_one
    first_copy = correlation - chosen.second_correlation[bidder]
    return np.float32((_ONE - correlation) * if_independent + first_copy * if_first_copy)


@inlined
def _normal_cdf(sixths: np.float32) -> np.float32:
    """Nearly `Φ(6 · sixths)`: the smoothstep polynomial of degree 7, which vectorises."""
    u = min(max(sixths + np.float32(0.5), _ZERO), _ONE)
    cubic = np.float32(35) + u * (np.float32(-84) + u * (np.float32(70) - np.float32(20) * u))
    return np.float32(u * u * (u * u) * cubic)
