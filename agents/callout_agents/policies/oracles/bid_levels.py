"""Each bidder's true chance of bidding at or above each of some prices, on the slot on offer."""

import math
from typing import NamedTuple

import numpy as np

from callout_gym import ContextualMarket, Draws, SegmentedMarket
from callout_gym.bidding import SHADING, scale_of
from callout_gym.core import Floats, Floats32, Ints, Records, inlined
from callout_gym.markets import Episode, drifting_distributions

LEVELS = 24
CHANCE, LOG_MEAN, LOG_SD = range(3)
_TOP_SDS = 3.0  # the highest level is a value this many standard deviations above its mean
# Φ(z) ≈ 1 − ½ p(z)⁻¹⁶ for z ≥ 0, with this polynomial: Abramowitz and Stegun, 26.2.19.
_POLYNOMIAL = (5.383e-6, 4.88906e-5, 3.80036e-5, 0.0032776263, 0.0211410061, 0.049867347)


class BidGrid(NamedTuple):
    """Bids rounded to `LEVELS` prices, from the reserve up, for some candidates.

    Where all the bids of a slot share a hidden normal term, each node of a Gauss-Hermite rule for
    that term has its own run of rows. A row of zeros ends each run.
    """

    above: Floats32  # [rows, candidates]: the chance of a bid at this level or higher
    prices: Floats  # [rows], times the node's weight, as are the next two
    steps: Floats  # [rows]: the rise from the level below, and 0 at the reserve
    weights: Floats  # [rows]
    shifts: Floats  # [nodes]: what the shared term adds to each log-value
    rows: Floats32  # [5, n], scratch

    @classmethod
    def allocate(cls, n: int, common_sd: float) -> "BidGrid":
        nodes, weights = np.polynomial.hermite_e.hermegauss(3 if common_sd else 1)
        by_row = np.outer(weights / weights.sum(), np.arange(LEVELS + 1) < LEVELS).ravel()
        above = np.zeros((len(by_row), n), np.float32)
        rows = np.zeros((5, n), np.float32)
        return cls(above, by_row * 0, by_row * 0, by_row, common_sd * nodes, rows)


def true_distributions(episode: Episode, start: int, count: int) -> Floats:
    """The chance of a value, its log-mean and log-sd, for a block of slots.

    Returns:
        [segments, bidders, 3], or [slots, bidders, 3] where the market drifts or has features.
    """
    market = episode.market
    bidders = episode.bidders
    draws = Draws(episode.draws.seed, start)
    if isinstance(market, ContextualMarket):
        requests = market.draw_requests(bidders, draws, count)
        parts = np.broadcast_arrays(requests.probabilities, requests.log_means, bidders.log_sds)
        return np.stack(parts, axis=-1)
    if isinstance(market, SegmentedMarket) and market.drift_every is not None:
        return drifting_distributions(market, bidders, draws, count)
    return np.asarray(bidders.distributions if isinstance(market, SegmentedMarket) else bidders)


@inlined
def fill_levels(
    levels: BidGrid,
    candidates: Ints,
    distributions: Floats32,
    probabilities: Floats,
    highest_bids: Floats,
    strategies: Records,
    reserve: float,
    min_value: float,
) -> None:
    """Write the levels of one slot. Column `i` of `levels.above` is for `candidates[i]`.

    Args:
        levels: Where they are written.
        candidates: The bidders.
        distributions: Each bidder's log-normal values, [n, 3].
        probabilities: Each bidder's chance of having a value at all, [n].
        highest_bids: The most that each may bid, [n].
        strategies: Each bidder's state, [n], or empty where they bid their values.
        reserve: The slot's reserve price.
        min_value: The market gives no value below this.
    """
    rows = levels.rows
    count = len(candidates)
    top = 0.0
    chance = rows[0]
    log_mean = rows[1]
    inverse_sd = rows[2]
    highest = rows[3]
    log_needed = rows[4]
    for column, bidder in enumerate(candidates):
        mean = distributions[bidder, LOG_MEAN]
        sd = distributions[bidder, LOG_SD]
        chance[column] = probabilities[bidder]
        highest[column] = highest_bids[bidder]
        log_mean[column] = mean
        inverse_sd[column] = 1 / max(sd, 1e-3)
        value = math.exp(mean + _TOP_SDS * sd)
        if len(strategies):
            base = reserve if strategies[bidder].kind == SHADING else 0.0
            value = base + (value - base) * scale_of(strategies[bidder])
        top = max(top, min(value, highest_bids[bidder]))
    span = max(top * math.exp(levels.shifts[-1]) - reserve, 0.0)
    price = reserve

    for level in range(LEVELS):
        below = price
        price = reserve + span * (level / (LEVELS - 1)) ** 3  # close near the reserve
        min_bid = max((below + price) / 2, 1e-30)
        log_minimum = np.float32(math.log(max(min_bid, min_value)))
        for column in range(count):
            log_needed[column] = log_minimum
        for column in range(count if len(strategies) else 0):
            strategy = strategies[candidates[column]]
            base = reserve if strategy.kind == SHADING else 0.0
            needed = base + (min_bid - base) / scale_of(strategy)
            log_needed[column] = math.log(max(needed, min_value, 1e-30))
        for node in range(len(levels.shifts)):
            row = node * (LEVELS + 1) + level
            shift = np.float32(levels.shifts[node])
            levels.prices[row] = levels.weights[row] * price
            levels.steps[row] = levels.weights[row] * (price - below)
            above = levels.above[row]
            minimum = np.float32(min_bid)
            for column in range(count):
                z = (log_mean[column] + shift - log_needed[column]) * inverse_sd[column]
                reaches = chance[column] * _normal_cdf(z)
                above[column] = reaches if highest[column] >= minimum else np.float32(0)


@inlined
def _normal_cdf(z: np.float32) -> np.float32:
    size = min(abs(z), np.float32(6))
    polynomial = np.float32(0)
    for coefficient in _POLYNOMIAL:
        polynomial = (polynomial + np.float32(coefficient)) * size
    power = polynomial + np.float32(1)
    for _ in range(4):
        power *= power
    tail = np.float32(0.5) / power
    return np.float32(np.float32(1) - tail if z > 0 else tail)
