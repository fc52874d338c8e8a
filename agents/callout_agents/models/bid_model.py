"""What the planner believes of each bidder in each segment: its chance of a bid, and the size.

Each bidder is watched for a sudden change, which wipes most of the evidence about it. The more
often that happens, the faster all evidence fades.
"""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.models.shrinkage import (
    NOISE,
    Pool,
    clear,
    doubt,
    estimate,
    fill,
    observe,
    refit,
)
from callout_gym.core.arrays import Bools, Floats, Floats32, Records, record
from callout_gym.toolkit import inlined

_CHANCE_VARIANCE = 0.04  # first guesses
_LEVEL_VARIANCE = 0.25
_TOKEN = 3.0  # a bid this far under the usual top bid, in logs, is as good as none
_ALARM = 1000.0  # about four times the answers between false alarms, where segments are alike
_PER_SEGMENT = 1.0  # how much each segment that would have to be learned again adds to that
_AFTER_ALARM = 3.0  # the answers that the old evidence is then worth
_FADING = 2.0  # the rate at which evidence fades, over the rate of changes
_CALM = 2000.0  # the slots between a bidder's changes, until some are seen
_MEMORY = 20_000.0  # of the rate of changes, in slots

_HISTORY = record(
    refitted=np.int64,  # the slot of the last refit
    has_bids=np.bool_,
    changes=np.float64,  # per bidder, over the last `watched` slots
    watched=np.float64,
    fading=np.float64,  # per slot
    alarm=np.float64,  # the evidence that makes a change certain enough
)


class Beliefs(NamedTuple):
    pool: Pool  # two models for each lane: the chance of a bid, then its logarithm
    alarms: Floats32  # [lanes, n, 4]: evidence for fewer, more, lower and higher bids
    usual: Floats32  # [lanes, segments, 2]: the mean logarithm of the top bid, and its weight
    history: Records  # [lanes]

    @classmethod
    def of(cls, lanes: int, segments: int, n: int) -> "Beliefs":
        return cls(
            Pool.of(2 * lanes, segments, n),
            np.zeros((lanes, n, 4), np.float32),
            np.zeros((lanes, segments, 2), np.float32),
            np.zeros(lanes, _HISTORY),
        )


@inlined
def forget(beliefs: Beliefs, index: int, slot: int) -> None:
    clear(beliefs.pool, 2 * index, 0.5, _CHANCE_VARIANCE)
    clear(beliefs.pool, 2 * index + 1, 0.0, _LEVEL_VARIANCE)
    fill(beliefs.alarms[index], 0.0)
    fill(beliefs.usual[index], 0.0)
    history = beliefs.history[index]
    history.refitted, history.has_bids = slot, False
    history.changes = history.watched = 0.0


@inlined
def learn(beliefs: Beliefs, index: int, segment: int, seen: Bools, bids: Floats) -> None:
    """Take in the answers to one slot."""
    pool, history, usual = beliefs.pool, beliefs.history[index], beliefs.usual[index, segment]
    top = 0.0
    for bidder in range(len(bids)):
        top = max(top, bids[bidder])
    if top > 0:
        usual[1] = min(usual[1] + 1.0, 20.0)
        usual[0] += (math.log(top) - usual[0]) / usual[1]
        if not history.has_bids:  # the first hint of the currency
            pool.fits[2 * index + 1].grand, history.has_bids = usual[0], True
            fill(pool.cells[2 * index + 1, 3], usual[0])
    least = math.exp(usual[0] - _TOKEN)

    for bidder in range(len(bids)):
        if seen[bidder]:
            did_bid = bids[bidder] > least
            size = math.log(bids[bidder]) if did_bid else 0.0
            if _has_changed(beliefs, index, segment, bidder, did_bid, size):
                history.changes += 1.0 / len(bids)
                for model in range(2 * index, 2 * index + 2):
                    doubt(pool, model, bidder, _AFTER_ALARM)
            observe(pool, 2 * index, segment, bidder, 1.0 if did_bid else 0.0)
            if did_bid:
                observe(pool, 2 * index + 1, segment, bidder, size)


@inlined
def _has_changed(
    beliefs: Beliefs, index: int, segment: int, bidder: int, did_bid: bool, size: float
) -> bool:
    """Four Shiryaev-Roberts tests: each sums a change's likelihood ratio over its start times."""
    alarms = beliefs.alarms[index, bidder]
    chance = min(max(estimate(beliefs.pool, 2 * index, segment, bidder)[0], 0.03), 0.97)
    fewer, more = 0.2 * chance, 0.4 + 0.6 * chance
    if did_bid:
        alarms[0] = (alarms[0] + 1.0) * fewer / chance
        alarms[1] = (alarms[1] + 1.0) * more / chance
        level, weight = estimate(beliefs.pool, 2 * index + 1, segment, bidder)
        variance = beliefs.pool.bidders[2 * index + 1, NOISE, bidder] * (1.0 + 1.0 / weight)
        # Clipped, so that one wild bid is no change.
        tilt = math.exp(min(max((size - level) / math.sqrt(variance), -2.5), 2.5))
        alarms[2] = (alarms[2] + 1.0) * math.exp(-0.5) / tilt
        alarms[3] = (alarms[3] + 1.0) * math.exp(-0.5) * tilt
    else:
        alarms[0] = (alarms[0] + 1.0) * (1.0 - fewer) / (1.0 - chance)
        alarms[1] = (alarms[1] + 1.0) * (1.0 - more) / (1.0 - chance)
    if alarms[0] + alarms[1] + alarms[2] + alarms[3] < beliefs.history[index].alarm:
        return False
    fill(alarms, 0.0)
    return True


@inlined
def digest(beliefs: Beliefs, index: int, slot: int, fresh: bool) -> None:
    """Pool and age the evidence: often at first, then so that the cost per slot stays level."""
    history = beliefs.history[index]
    elapsed = slot - history.refitted
    if not fresh and elapsed < min(1 + slot // 16, max(16, beliefs.usual.shape[1])):
        return
    kept = math.exp(-elapsed / _MEMORY)
    history.changes, history.watched = history.changes * kept, history.watched * kept + elapsed
    history.fading = _FADING * (history.changes + 0.1) / (history.watched + 0.1 * _CALM)
    history.refitted = slot
    fit = beliefs.pool.fits[2 * index]
    specialised = fit.cell_variance / (fit.cell_variance + fit.bidder_variance)
    history.alarm = _ALARM * (1.0 + _PER_SEGMENT * specialised**2 * (beliefs.usual.shape[1] - 1))
    for model in range(2 * index, 2 * index + 2):
        refit(beliefs.pool, model, math.exp(-history.fading * elapsed))
