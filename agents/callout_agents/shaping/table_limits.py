"""From a policy's call rates to probabilities that explore, and that fit the limits on average."""

import math

import numpy as np

from callout_agents.shaping.call_rates import CallRates
from callout_gym import Settings
from callout_gym.core.arrays import Floats

DECIMALS = 4

_CERTAIN = 1e-6  # a rate of 1 is this far from it, so that its odds can be lowered too
_LEAST_LOG_FACTOR = -40.0
_HALVINGS = 32


def fit_to_limits(measured: CallRates, settings: Settings, floor: float) -> Floats:
    """Raise every rate to `floor`, and take the calls that this adds from the doubtful pairs.

    Contracts come first, then the limits, then the floor.
    """
    limits, window = settings.limits(), settings.slots_per_window
    contracts = list(settings.always_call)
    floors = np.full(measured.rates.shape, math.ceil(round(floor * 10**DECIMALS, 6)) / 10**DECIMALS)
    chances = np.maximum(measured.rates, floors)
    chances[:, contracts] = floors[:, contracts] = 0.0

    traffic = measured.traffic[:, np.newaxis]
    for weights, axis, room in (
        (traffic, 0, limits.bidder / window),
        (np.ones((1, 1)), 1, limits.slot.astype(float) - len(contracts)),
        (traffic, None, limits.total / window - len(contracts)),
    ):
        chances = _lowered(chances, np.minimum(floors, chances), weights, axis, room)
    chances[:, contracts] = 1.0
    if measured.traffic[0] == 0:  # no slot took the default, so nothing above held it to the limits
        chances[0] = measured.traffic @ chances
    return np.asarray(chances.round(DECIMALS))


def _lowered(
    chances: Floats, floors: Floats, weights: Floats, axis: int | None, room: Floats
) -> Floats:
    """Lower the odds of each group along `axis` by one factor, until its calls fit `room`.

    Scaling the chances themselves would take the most from the best bidders.
    """

    def calls(of: Floats) -> Floats:
        return np.asarray((of * weights).sum(axis=axis, keepdims=True))

    def at(log_factor: Floats) -> Floats:
        raised = np.exp(log_factor) * chances
        return np.maximum(raised / (raised + 1 - chances + _CERTAIN), floors)

    too_many = calls(chances) > room
    if not too_many.any():
        return chances
    low, high = np.full(too_many.shape, _LEAST_LOG_FACTOR), np.zeros(too_many.shape)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        fits = calls(at(middle)) <= room
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    lowered = at(low)
    # Where the floors alone are too many, they give way.
    excess = calls(lowered) > room
    lowered *= np.divide(np.maximum(room, 0), calls(lowered), np.ones(excess.shape), where=excess)
    return np.where(too_many, lowered, chances)
