"""Each bidder's chance of a bid in each segment, and the log-normal size of its bids.

Both are means that `shrinkage` pools over segments and bidders: one of "did it bid?", and one of
the logarithm of the bid. The latter holds at the segment's usual reserve, and `reserve_effect`
adjusts it to a slot's own.

When `change_detector` finds that a bidder has changed, most of the evidence about it is dropped.
All evidence also decays, at twice the rate at which a bidder has been seen to change:

    rate of changes = (alarms per bidder + 0.1) / (slots + 0.1 · `_CALM`)
"""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.models.change_detector import KINDS, has_changed, pass_slot
from callout_agents.models.reserve_effect import (
    ReserveEffect,
    reset_reserve_effect,
    update_reserve_effect,
)
from callout_agents.models.shrinkage import CellMeans, downweight, estimate, observe, refit, reset
from callout_gym.core import Bools, Floats, Floats32, Records, fill, inlined, record

_PROBABILITY_VARIANCE = 0.04  # first guesses
_LOG_BID_VARIANCE = 0.25
_TOKEN_BID = 3.0  # a bid this far under the usual top bid, in logs, is as good as none
_AFTER_CHANGE = 3.0  # the answers that a changed bidder's old evidence is worth
_DECAY = 2.0  # the rate at which evidence decays, over the rate of changes
_CALM = 2000.0  # the slots between a bidder's changes, until some are seen
_MEMORY = 20_000.0  # of the rate of changes, in slots

_TOP_BID = record(log_mean=np.float32, count=np.float32)
_LANE = record(
    last_refit=np.int64,  # a slot
    has_bids=np.bool_,
    changes=np.float64,  # per bidder, over the last `watched` slots
    watched=np.float64,
    change_rate=np.float64,  # per bidder and slot
    decay_rate=np.float64,  # per slot
)


class BidModel(NamedTuple):
    """One model for each lane."""

    chance: CellMeans
    log_bid: CellMeans
    reserve_effect: ReserveEffect
    change_odds: Floats32  # [lanes, KINDS, n]
    top_bids: Records  # [lanes, segments] of _TOP_BID: a running mean of each slot's top bid
    lanes: Records  # [lanes] of _LANE

    @classmethod
    def allocate(cls, lanes: int, segments: int, n: int) -> "BidModel":
        return cls(
            CellMeans.allocate(lanes, segments, n),
            CellMeans.allocate(lanes, segments, n),
            ReserveEffect.allocate(lanes, segments),
            np.zeros((lanes, KINDS, n), np.float32),
            np.zeros((lanes, segments), _TOP_BID),
            np.zeros(lanes, _LANE),
        )


@inlined
def reset_model(model: BidModel, index: int, slot: int) -> None:
    """Forget all that lane `index` has seen before `slot`. `refit_model` must come next."""
    reset(model.chance, index, 0.5, _PROBABILITY_VARIANCE)
    reset(model.log_bid, index, 0.0, _LOG_BID_VARIANCE)
    reset_reserve_effect(model.reserve_effect, index)
    fill(model.change_odds[index], 0.0)
    for top_bid in model.top_bids[index]:
        top_bid.log_mean = top_bid.count = 0.0
    lane = model.lanes[index]
    lane.last_refit = slot
    lane.has_bids = False
    lane.changes = 0.0
    lane.watched = 0.0


@inlined
def update_model(model: BidModel, index: int, segment: int, seen: Bools, bids: Floats) -> None:
    """Take in the answers to one slot, whose reserve was the last one noted.

    Args:
        model: What has been learned so far.
        index: The lane.
        segment: The slot's segment.
        seen: [n] Whose answer is known.
        bids: [n] The answers, with 0 for no bid.
    """
    lane = model.lanes[index]
    effect = model.reserve_effect.lanes[index]
    min_bid = _min_real_bid(model, index, segment, max(bids))
    odds = model.change_odds[index]
    pass_slot(odds, lane.change_rate)
    for bidder in range(len(bids)):
        if not seen[bidder]:
            continue
        chance, _ = estimate(model.chance, index, segment, bidder)
        did_bid = bids[bidder] > min_bid
        log_bid = 0.0
        error = 0.0
        z = 0.0
        if did_bid:
            log_bid = math.log(bids[bidder]) - effect.shift
            mean, answers = estimate(model.log_bid, index, segment, bidder)
            error = log_bid - mean
            z = error / math.sqrt(model.log_bid.noise[index, bidder] * (1.0 + 1.0 / answers))
        update_reserve_effect(effect, chance, did_bid, error + effect.shift)
        if has_changed(odds, bidder, chance, did_bid, z):
            lane.changes += 1.0 / len(bids)
            downweight(model.chance, index, bidder, _AFTER_CHANGE)
            downweight(model.log_bid, index, bidder, _AFTER_CHANGE)
        observe(model.chance, index, segment, bidder, 1.0 if did_bid else 0.0)
        if did_bid:
            observe(model.log_bid, index, segment, bidder, log_bid)


@inlined
def _min_real_bid(model: BidModel, index: int, segment: int, top_bid: float) -> float:
    """Take in a slot's top bid, and return the size under which a bid is a mere token."""
    lane = model.lanes[index]
    usual = model.top_bids[index, segment]
    shift = model.reserve_effect.lanes[index].shift
    if top_bid > 0:
        usual.count = min(usual.count + 1.0, 20.0)
        usual.log_mean += (math.log(top_bid) - shift - usual.log_mean) / usual.count
        if not lane.has_bids:  # the first hint of the currency
            model.log_bid.fits[index].grand_mean = usual.log_mean
            lane.has_bids = True
            fill(model.log_bid.prior_means[index], usual.log_mean)
    return math.exp(usual.log_mean + shift - _TOKEN_BID)


@inlined
def refit_model(model: BidModel, index: int, slot: int, force: bool) -> None:
    """Pool and decay the evidence: often at first, then so that the cost per slot stays level.

    Args:
        model: What has been learned so far.
        index: The lane.
        slot: The slot on offer.
        force: Whether to refit even if it is not yet due.
    """
    lane = model.lanes[index]
    segments = model.top_bids.shape[1]
    elapsed = slot - lane.last_refit
    if not force and elapsed < min(1 + slot // 16, max(16, segments)):
        return
    kept = math.exp(-elapsed / _MEMORY)
    lane.changes = lane.changes * kept
    lane.watched = lane.watched * kept + elapsed
    lane.change_rate = (lane.changes + 0.1) / (lane.watched + 0.1 * _CALM)
    lane.decay_rate = _DECAY * lane.change_rate
    lane.last_refit = slot
    for means in (model.chance, model.log_bid):
        refit(means, index, math.exp(-lane.decay_rate * elapsed))
