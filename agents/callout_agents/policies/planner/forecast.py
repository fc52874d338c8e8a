"""From beliefs to the slot on offer: each bidder's chance of bidding above each of a few prices."""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.models.bid_model import Beliefs
from callout_agents.models.shrinkage import NOISE, estimate
from callout_gym.core.arrays import Floats32
from callout_gym.toolkit import inlined

STEPS = 12
_CHANCE_BONUS = 1.0  # standard errors of optimism
_LEVEL_BONUS = 1.3
_PAYBACK = 4.0  # a bonus fades once the slots ahead are fewer than this times the evidence
_SPAN = 5.0  # the widest ladder of prices, in logs
_ZERO, _ONE = np.float32(0), np.float32(1)


class Forecast(NamedTuple):
    """Scratch space. Prices are in units of the market's typical bid, so currency drops out."""

    above: Floats32  # [STEPS, n]: the chance of a bid above each price; first, of any eligible
    widths: Floats32  # [STEPS + 1]: the stretch of prices that each stands for, then the reserve
    bidders: Floats32  # [4, n]: chance, log-mean, log-sd, and the inverse of the full range

    @classmethod
    def of(cls, n: int) -> "Forecast":
        return cls(*(np.zeros(shape, np.float32) for shape in ((STEPS, n), STEPS + 1, (4, n))))


@inlined
def predict(
    beliefs: Beliefs,
    index: int,
    segment: int,
    reserve: float,
    slots_ahead: float,
    explore: float,
    forecast: Forecast,
) -> None:
    """`slots_ahead` counts the later slots of this segment, on which knowledge would pay."""
    _be_optimistic(beliefs, index, segment, slots_ahead, explore, forecast.bidders)
    chances, levels = forecast.bidders[0], forecast.bidders[1]
    spreads, slopes = forecast.bidders[2], forecast.bidders[3]
    low, high = np.float32(np.inf), np.float32(-np.inf)
    for bidder in range(len(levels)):
        low = min(low, levels[bidder] - np.float32(2) * spreads[bidder])
        high = max(high, levels[bidder] + np.float32(2.5) * spreads[bidder])

    floor = 0.0
    if reserve > 0:
        unit = beliefs.pool.fits[2 * index + 1].grand
        known = beliefs.history[index].has_bids
        floor = math.exp(min(math.log(reserve) - unit, 20.0)) if known else 1.0
    start = max(float(low), float(high) - _SPAN, math.log(floor + 1e-30))
    step = max(float(high) - start, 0.1) / (STEPS - 1)
    edge, growth = math.exp(min(start, 20.0)), math.exp(step)
    forecast.widths[0], forecast.widths[STEPS] = max(edge - floor, 0.0), floor
    for rung in range(1, STEPS):
        forecast.widths[rung] = edge * (growth - 1.0)
        edge *= growth

    finest = np.float32(step / 3)  # a narrower distribution would slip between the rungs
    for bidder in range(len(levels)):
        slopes[bidder] = np.float32(1 / 6) / max(spreads[bidder], finest)
    for rung in range(STEPS):
        price, row = np.float32(start + max(rung - 0.5, 0.0) * step), forecast.above[rung]
        for bidder in range(len(levels)):
            row[bidder] = chances[bidder] * _bell((levels[bidder] - price) * slopes[bidder])


@inlined
def _be_optimistic(
    beliefs: Beliefs, index: int, segment: int, slots_ahead: float, explore: float, out: Floats32
) -> None:
    pool, ahead = beliefs.pool, np.float32(slots_ahead / _PAYBACK)
    chances, levels, spreads = out[0], out[1], out[2]
    bonus = np.float32(explore * _CHANCE_BONUS)
    for bidder in range(len(chances)):
        mean, weight = estimate(pool, 2 * index, segment, bidder)
        chance = min(max(np.float32(mean), np.float32(0.002)), np.float32(0.995))
        unsure = _ONE / (np.float32(weight) + _ONE)
        variance = (chance * (_ONE - chance) + np.float32(0.1) * unsure) * unsure
        chance += bonus * np.sqrt(variance * ahead / (ahead + np.float32(weight)))
        chances[bidder] = min(chance, np.float32(0.995))

    noise, unit = pool.bidders[2 * index + 1, NOISE], pool.fits[2 * index + 1].grand
    bonus = np.float32(explore * _LEVEL_BONUS)
    for bidder in range(len(chances)):
        mean, weight = estimate(pool, 2 * index + 1, segment, bidder)
        variance = noise[bidder] / weight
        levels[bidder] = mean - unit + bonus * np.sqrt(variance * ahead / (ahead + weight))
        spreads[bidder] = np.sqrt(noise[bidder])


@inlined
def _bell(position: np.float32) -> np.float32:
    """Nearly the normal distribution function of `6 × position`, as a polynomial, for speed."""
    u = min(max(position + np.float32(0.5), _ZERO), _ONE)
    cubic = np.float32(35) + u * (np.float32(-84) + u * (np.float32(70) - np.float32(20) * u))
    return np.float32(u * u * (u * u) * cubic)
