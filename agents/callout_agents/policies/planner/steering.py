"""Per-bidder weights and prices with which a far-sighted agent steers the planner.

With a payment weight `a`, a win bonus `b` and an extra price `c`, the planner maximises

    Σ a_j · (payment_j + w_j · welfare_j) + b_j · win_j − c_j · call_j   over the bidders j

A winner pays its bid `x` less its welfare. So this is the unsteered objective with two changes.
The welfare weight becomes `1 − a · (1 − w)`, which `marginal_revenue` handles. And the winner
brings a premium of `h(x) = (a − 1) · x + b`, which this file handles.

On the price grid a candidate bids `x_p` with chance `A_p − A_p₊₁`. Let `H_p` be the premium to
expect from the set's winning with a bid of `x_p`. With ties split evenly, the candidate gains its
own premium and takes away that of those it outbids:

    own_p = (A_p − A_p₊₁) · h(x_p) · (N_p + N_p₊₁) / 2
    lost_p = H_p · (A_p + A_p₊₁) / 2

It adds `Σ own_p − lost_p`, and its joining changes `H_p` by that term. Only the part of its bids
that copies no rival's counts.
"""

from typing import NamedTuple

import numpy as np

from callout_agents.models import CallSet, PriceGrid
from callout_gym.core import Floats32, inlined

_ZERO = np.float32(0)
_HALF = np.float32(0.5)
_ONE = np.float32(1)


class Steering(NamedTuple):
    """Write finite values into these arrays between steps. They outlast an episode.

    Amounts are in units of the lane's typical bid, the geometric mean that the planner has learned.
    """

    payment_weights: Floats32  # [lanes, n]: a, at least 0; neutral at 1
    win_bonuses: Floats32  # [lanes, n]: b, of either sign; neutral at 0
    call_prices: Floats32  # [lanes, n]: c, of either sign; neutral at 0
    welfare_weights: Floats32  # [lanes, n]: w, of either sign; `welfare_weight="auto"` sets it

    @classmethod
    def neutral(cls, welfare_weights: Floats32) -> "Steering":
        """Share the planner's own `w`. In first price, 1 is revenue and 0 plans as in second."""
        weights, bonuses, prices = (np.full_like(welfare_weights, each) for each in (1, 0, 0))
        return cls(weights, bonuses, prices, welfare_weights)


class Premiums(NamedTuple):
    """The steering of the lane whose calls are being chosen."""

    slopes: Floats32  # [n]: a − 1
    bonuses: Floats32  # [n]: b
    subsidies: Floats32  # [n]: −c where c is negative

    @classmethod
    def allocate(cls, n: int) -> "Premiums":
        return cls(*np.zeros((3, n), np.float32))


@inlined
def is_steered(steering: Steering, index: int) -> bool:
    """Whether any `a`, `b` or `c` of lane `index` is not neutral."""
    weights = steering.payment_weights[index]
    bonuses = steering.win_bonuses[index]
    prices = steering.call_prices[index]
    steered = False
    for bidder in range(len(weights)):
        steered |= (weights[bidder] != 1) | (bonuses[bidder] != 0) | (prices[bidder] != 0)
    return steered


@inlined
def steer(
    steering: Steering, index: int, premiums: Premiums, welfare_weights: Floats32, prices: Floats32
) -> None:
    """Set `premiums` for lane `index`, and adjust the slot's `welfare_weights` and `prices`."""
    for bidder in range(len(prices)):
        weight = steering.payment_weights[index, bidder]
        price = steering.call_prices[index, bidder]
        welfare_weights[bidder] = _ONE - weight * (_ONE - welfare_weights[bidder])
        premiums.slopes[bidder] = weight - _ONE
        premiums.bonuses[bidder] = steering.win_bonuses[index, bidder]
        # The search divides by prices, so what a subsidy leaves over counts as a gain.
        price += prices[bidder]
        prices[bidder] = max(price, _ZERO)
        premiums.subsidies[bidder] = max(-price, _ZERO)


@inlined
def add_premiums(
    premiums: Premiums, grid: PriceGrid, chosen: CallSet, expected: Floats32, gains: Floats32
) -> None:
    """Add to `gains`, [n], what each candidate does to the premium. `expected` is `H`, [points]."""
    bid = grid.reserve[0]
    for point in range(len(expected)):
        bid += grid.widths[point]
        for bidder in range(len(gains)):
            gains[bidder] += _change(premiums, grid, chosen, expected[point], point, bid, bidder)
    for bidder in range(len(gains)):
        gains[bidder] += premiums.subsidies[bidder]


@inlined
def join_premiums(
    premiums: Premiums, grid: PriceGrid, chosen: CallSet, expected: Floats32, bidder: int
) -> float:
    """Before `add_bidder`, update `expected` for the bidder, and return what steering adds."""
    bid = grid.reserve[0]
    gain = premiums.subsidies[bidder]
    for point in range(len(expected)):
        bid += grid.widths[point]
        change = _change(premiums, grid, chosen, expected[point], point, bid, bidder)
        expected[point] += change
        gain += change
    return float(gain)


@inlined
def _change(
    premiums: Premiums,
    grid: PriceGrid,
    chosen: CallSet,
    expected: np.float32,
    point: int,
    bid: np.float32,
    bidder: int,
) -> np.float32:
    """`own_p − lost_p`. Beyond the last point, `A` is 0 and `N` is 1."""
    following = min(point + 1, len(grid.widths) - 1)
    inside = np.float32(following - point)
    above = grid.above[point, bidder]
    above_next = inside * grid.above[following, bidder]
    none_next = inside * chosen.none_above[following] + (_ONE - inside)
    premium = premiums.slopes[bidder] * bid + premiums.bonuses[bidder]
    own = (above - above_next) * premium * (chosen.none_above[point] + none_next)
    lost = expected * (above + above_next)
    return np.float32(_HALF * (_ONE - chosen.correlation[bidder]) * (own - lost))
