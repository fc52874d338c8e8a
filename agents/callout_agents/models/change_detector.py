"""Notice that a bidder has suddenly changed, by Shiryaev's Bayesian rule for quickest detection.

Four kinds of change are watched for: fewer, more, lower and higher bids. `R` is the odds that one
kind has happened since the bidder's last alarm, and it is updated by

    R ← R + h    on each slot
    R ← R · L    on each answer

`h` is the rate of changes per bidder and slot, and `L` is the answer's likelihood after such a
change over its likelihood without one. There is an alarm when the four odds add up to `_ALARM`.

The prior `h` counts slots, not answers. So a bidder that is seen on every slot raises no more
false alarms than one that is seldom seen, and a calm market, with its low `h`, raises few.
"""

import math

import numpy as np

from callout_gym.core import Floats32, inlined

KINDS = 4
FEWER, MORE, LOWER, HIGHER = range(KINDS)  # the rows of the odds, [KINDS, n]
_ALARM = 50.0
_KEPT = 0.2  # "fewer" keeps this part of the bids
_GAINED = 0.4  # "more" turns this part of the no-bids into bids
# One unlikely bid, or one wild bid, is no change. These two cap its likelihood ratio.
_MIN_PROBABILITY = 0.03
_LARGEST_Z = 2.5


@inlined
def pass_slot(odds: Floats32, change_rate: float) -> None:
    """Add one slot's prior to `odds`, [KINDS, n]. `change_rate` is `h`."""
    flat = odds.flat
    prior = np.float32(change_rate)
    for place in range(odds.size):
        flat[place] += prior


@inlined
def has_changed(odds: Floats32, bidder: int, chance: float, did_bid: bool, z: float) -> bool:
    """Take in one answer.

    Args:
        odds: [KINDS, n] `R`.
        bidder: Who answered.
        chance: The chance of a bid that the model gave it.
        did_bid: Whether it bid.
        z: How many standard deviations the log bid was above its expected value.

    Returns:
        Whether the bidder has changed, in which case its odds start again from 0.
    """
    own = odds[:, bidder]
    chance = min(max(chance, 0.0), 1.0 - _MIN_PROBABILITY)
    if did_bid:
        own[FEWER] *= _KEPT
        own[MORE] *= (chance + _GAINED * (1.0 - chance)) / max(chance, _MIN_PROBABILITY)
        exp_z = math.exp(min(max(z, -_LARGEST_Z), _LARGEST_Z))
        own[LOWER] *= math.exp(-0.5) / exp_z  # a shift of one sd has L = exp(±z − ½)
        own[HIGHER] *= math.exp(-0.5) * exp_z
    else:
        own[FEWER] *= (1.0 - _KEPT * chance) / (1.0 - chance)
        own[MORE] *= 1.0 - _GAINED
    if own[FEWER] + own[MORE] + own[LOWER] + own[HIGHER] < _ALARM:
        return False
    own[FEWER] = own[MORE] = own[LOWER] = own[HIGHER] = 0.0
    return True


@inlined
def probability_if_changed(odds: Floats32, bidder: int, chance: np.float32) -> np.float32:
    """A bidder's chance of a bid, allowing for a rise that has not yet raised an alarm."""
    more = odds[MORE, bidder]
    one = np.float32(1)
    return np.float32(chance + more / (one + more) * np.float32(_GAINED) * (one - chance))
