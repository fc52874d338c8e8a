"""Each bidder's chance of a bid in each segment, and the log-normal size of its bids.

Both are means that `shrinkage` pools over segments and bidders: one of "did it bid?", and one of
the logarithm of the bid.

Each bidder is watched for a sudden change by four Shiryaev-Roberts statistics, for fewer, more,
lower and higher bids. Each answer updates a statistic `R` by

    R ← (R + 1) · L

where `L` is the answer's likelihood after such a change, over its likelihood under the model. When
their sum passes a threshold, most of the evidence about the bidder is dropped. All evidence also
decays, at twice the rate at which a bidder has been seen to change.
"""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.models.shrinkage import CellMeans, downweight, estimate, observe, refit, reset
from callout_gym.core.arrays import Bools, Floats, Records, record
from callout_gym.toolkit import fill, inlined

_CHANCE_VARIANCE = 0.04  # first guesses
_LOG_BID_VARIANCE = 0.25
_TOKEN_BID = 3.0  # a bid this far under the usual top bid, in logs, is as good as none
_THRESHOLD = 1000.0  # about four times the answers between false alarms, where segments are alike
_AFTER_CHANGE = 3.0  # the answers that a changed bidder's old evidence is worth
_DECAY = 2.0  # the rate at which evidence decays, over the rate of changes
_CALM = 2000.0  # the slots between a bidder's changes, until some are seen
_MEMORY = 20_000.0  # of the rate of changes, in slots

_DETECTOR = record(fewer=np.float32, more=np.float32, lower=np.float32, higher=np.float32)
_TOP_BID = record(log_mean=np.float32, count=np.float32)
_LANE = record(
    last_refit=np.int64,  # a slot
    has_bids=np.bool_,
    changes=np.float64,  # per bidder, over the last `watched` slots
    watched=np.float64,
    decay_rate=np.float64,  # per slot
    threshold=np.float64,  # of the change detector
)


class BidModel(NamedTuple):
    """One model for each lane."""

    chance: CellMeans
    log_bid: CellMeans
    detectors: Records  # [lanes, n] of _DETECTOR
    top_bids: Records  # [lanes, segments] of _TOP_BID: a running mean of each slot's top bid
    lanes: Records  # [lanes] of _LANE

    @classmethod
    def of(cls, lanes: int, segments: int, n: int) -> "BidModel":
        return cls(
            CellMeans.of(lanes, segments, n),
            CellMeans.of(lanes, segments, n),
            np.zeros((lanes, n), _DETECTOR),
            np.zeros((lanes, segments), _TOP_BID),
            np.zeros(lanes, _LANE),
        )


@inlined
def reset_model(model: BidModel, index: int, slot: int) -> None:
    """Forget all that lane `index` has seen before `slot`. `refit_model` must come next."""
    reset(model.chance, index, 0.5, _CHANCE_VARIANCE)
    reset(model.log_bid, index, 0.0, _LOG_BID_VARIANCE)
    for detector in model.detectors[index]:
        detector.fewer = detector.more = detector.lower = detector.higher = 0.0
    for top_bid in model.top_bids[index]:
        top_bid.log_mean = top_bid.count = 0.0
    lane = model.lanes[index]
    lane.last_refit, lane.has_bids, lane.changes, lane.watched = slot, False, 0.0, 0.0


@inlined
def update_model(model: BidModel, index: int, segment: int, seen: Bools, bids: Floats) -> None:
    """Take in the answers to one slot.

    Args:
        model: What has been learned so far.
        index: The lane.
        segment: The slot's segment.
        seen: [n] Whose answer is known.
        bids: [n] The answers, with 0 for no bid.
    """
    lane, usual, top = model.lanes[index], model.top_bids[index, segment], max(bids)
    if top > 0:
        usual.count = min(usual.count + 1.0, 20.0)
        usual.log_mean += (math.log(top) - usual.log_mean) / usual.count
        if not lane.has_bids:  # the first hint of the currency
            model.log_bid.fits[index].grand_mean, lane.has_bids = usual.log_mean, True
            fill(model.log_bid.prior_means[index], usual.log_mean)
    least_bid = math.exp(usual.log_mean - _TOKEN_BID)

    for bidder in range(len(bids)):
        if seen[bidder]:
            did_bid = bids[bidder] > least_bid
            log_bid = math.log(bids[bidder]) if did_bid else 0.0
            if _has_changed(model, index, segment, bidder, did_bid, log_bid):
                lane.changes += 1.0 / len(bids)
                downweight(model.chance, index, bidder, _AFTER_CHANGE)
                downweight(model.log_bid, index, bidder, _AFTER_CHANGE)
            observe(model.chance, index, segment, bidder, 1.0 if did_bid else 0.0)
            if did_bid:
                observe(model.log_bid, index, segment, bidder, log_bid)


@inlined
def _has_changed(
    model: BidModel, index: int, segment: int, bidder: int, did_bid: bool, log_bid: float
) -> bool:
    """Update a bidder's detector with one answer, and start it again if it finds a change."""
    detector = model.detectors[index, bidder]
    chance = min(max(estimate(model.chance, index, segment, bidder)[0], 0.03), 0.97)
    fewer, more = 0.2 * chance, 0.4 + 0.6 * chance  # the chances after a change
    if did_bid:
        detector.fewer = (detector.fewer + 1.0) * fewer / chance
        detector.more = (detector.more + 1.0) * more / chance
        mean, answers = estimate(model.log_bid, index, segment, bidder)
        sd = math.sqrt(model.log_bid.noise[index, bidder] * (1.0 + 1.0 / answers))
        # A shift of one sd has L = exp(±z − ½). z is clipped, so that one wild bid is no change.
        exp_z = math.exp(min(max((log_bid - mean) / sd, -2.5), 2.5))
        detector.lower = (detector.lower + 1.0) * math.exp(-0.5) / exp_z
        detector.higher = (detector.higher + 1.0) * math.exp(-0.5) * exp_z
    else:
        detector.fewer = (detector.fewer + 1.0) * (1.0 - fewer) / (1.0 - chance)
        detector.more = (detector.more + 1.0) * (1.0 - more) / (1.0 - chance)
    total = detector.fewer + detector.more + detector.lower + detector.higher
    if total < model.lanes[index].threshold:
        return False
    detector.fewer = detector.more = detector.lower = detector.higher = 0.0
    return True


@inlined
def refit_model(model: BidModel, index: int, slot: int, force: bool) -> None:
    """Pool and decay the evidence: often at first, then so that the cost per slot stays level.

    Args:
        model: What has been learned so far.
        index: The lane.
        slot: The slot on offer.
        force: Whether to refit even if it is not yet due.
    """
    lane, segments = model.lanes[index], model.top_bids.shape[1]
    elapsed = slot - lane.last_refit
    if not force and elapsed < min(1 + slot // 16, max(16, segments)):
        return
    kept = math.exp(-elapsed / _MEMORY)
    lane.changes, lane.watched = lane.changes * kept, lane.watched * kept + elapsed
    lane.decay_rate = _DECAY * (lane.changes + 0.1) / (lane.watched + 0.1 * _CALM)
    lane.last_refit = slot
    # A false alarm costs more where each segment would have to be learned again.
    fit = model.chance.fits[index]
    specialised = fit.cell_variance / (fit.cell_variance + fit.bidder_variance)
    lane.threshold = _THRESHOLD * (1.0 + specialised**2 * (segments - 1))
    for means in (model.chance, model.log_bid):
        refit(means, index, math.exp(-lane.decay_rate * elapsed))
