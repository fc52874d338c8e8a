"""Each bidder's bid distribution on the slot on offer, with optimism about what is unknown.

A policy that sees only the bidders it calls must try the uncertain ones. So the chance of a bid
and the mean log bid are upper confidence bounds, in the manner of UCB bandit algorithms:

    estimate + bonus · standard error · √(h / (h + m))

`m` is the number of answers that the estimate is worth, and `h` is a quarter of the segment's
slots still to come. The last factor ends exploration when it has no time left to pay. Only a bid
shows its size, so for the mean log bid `h` counts just the slots on which a bid is expected.
Otherwise a bidder that never bids would look rich for ever.

The chance also allows for a rise that `change_detector` has not yet confirmed. So a bidder that has
long gone uncalled is tried again, and one surprising bid earns it more calls.
"""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.models import (
    BidModel,
    estimate,
    note_reserve,
    probability_if_changed,
    refit_model,
    reset_model,
    update_model,
)
from callout_gym.core import Bools, Floats, Floats32, Records, inlined, layout

_PROBABILITY_BONUS = 1.0  # in standard errors
_LOG_BID_BONUS = 1.3
_UNSEEN_BIDS = 0.03  # so many are allowed for in a bidder that has shown none
_PAYBACK = 4.0  # the slots to come, over h
_MIN_PROBABILITY = np.float32(1e-4)
_MAX_PROBABILITY = np.float32(0.995)
_FIRST_COST = 0.03  # low enough to find a first bid, and high enough to give up if there is none
_ONE = np.float32(1)


class Forecast(NamedTuple):
    """Log-normal bids, in units of the lane's typical bid, so that the currency drops out."""

    probabilities: Floats32  # [n]
    log_means: Floats32  # [n]
    log_sds: Floats32  # [n]


@inlined
def follow_slot(
    model: BidModel, index: int, lane: Records, per_slot: Floats32, seen: Bools, bids: Floats
) -> float:
    """Learn from a lane's last answers, and return the `slots_ahead` that `predict` takes.

    `lane` is its budget, just read, and `per_slot` the slot's part of its observation.
    """
    if lane.fresh:
        reset_model(model, index, lane.slot)
    elif lane.advanced:
        update_model(model, index, lane.last_segment, seen, bids)
    if lane.fresh or lane.advanced:
        note_reserve(model.reserve_effect, index, lane.segment, per_slot[layout.RESERVE])
    refit_model(model, index, lane.slot, lane.fresh)
    # Knowledge pays until the episode ends or the knowledge fades.
    useful_slots = min(lane.horizon - lane.slot, 1.0 / model.lanes[index].decay_rate)
    return float(max(useful_slots, 1.0) * per_slot[layout.SEGMENT_SHARE])


@inlined
def predict(
    model: BidModel, index: int, segment: int, slots_ahead: float, explore: float, out: Forecast
) -> None:
    """Forecast the bids of one slot.

    Args:
        model: What has been learned.
        index: The lane.
        segment: The slot's segment.
        slots_ahead: The later slots of this segment, on which knowledge would pay.
        explore: Multiplies the bonuses.
        out: Where the result goes.
    """
    ahead = np.float32(slots_ahead / _PAYBACK)
    bonus = np.float32(explore * _PROBABILITY_BONUS)
    odds = model.change_odds[index]
    shift = np.float32(model.reserve_effect.lanes[index].shift)
    for bidder in range(len(out.probabilities)):
        mean, answers = estimate(model.chance, index, segment, bidder)
        chance = min(max(np.float32(mean), _MIN_PROBABILITY), _MAX_PROBABILITY)
        per_answer = _ONE / (np.float32(answers) + _ONE)
        variance = (chance * (_ONE - chance) + np.float32(_UNSEEN_BIDS) * per_answer) * per_answer
        chance += bonus * np.sqrt(variance * ahead / (ahead + np.float32(answers)))
        out.probabilities[bidder] = min(
            probability_if_changed(odds, bidder, chance), _MAX_PROBABILITY
        )

    noise = model.log_bid.noise[index]
    log_unit = model.log_bid.fits[index].grand_mean
    bonus = np.float32(explore * _LOG_BID_BONUS)
    for bidder in range(len(out.probabilities)):
        mean, answers = estimate(model.log_bid, index, segment, bidder)
        bids_ahead = ahead * out.probabilities[bidder]
        optimism = bonus * np.sqrt(noise[bidder] / answers * bids_ahead / (bids_ahead + answers))
        out.log_means[bidder] = mean + shift - log_unit + optimism
        out.log_sds[bidder] = np.sqrt(noise[bidder])


@inlined
def cost_of_call(model: BidModel, index: int, call_cost: float) -> float:
    """Convert the cost of a call to the forecast's unit, which is unknown until someone bids."""
    if call_cost > 0 and not model.lanes[index].has_bids:
        return _FIRST_COST
    return in_typical_bids(model, index, call_cost)


@inlined
def in_typical_bids(model: BidModel, index: int, money: float) -> float:
    """Convert an amount to the forecast's unit. Before the first bid, any amount is 1."""
    if money <= 0:
        return 0.0
    log_ratio = math.log(money) - model.log_bid.fits[index].grand_mean
    return math.exp(min(log_ratio, 20.0)) if model.lanes[index].has_bids else 1.0
