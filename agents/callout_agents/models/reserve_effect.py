"""What a slot's reserve says about its bids, beyond what its segment says.

Publishers set higher reserves on better slots, so a reserve that is high for its segment may mean
high bids. With `x` the log reserve less the segment's mean log reserve, every bidder's mean log bid
is the segment's plus `κ · x`. Two ridge regressions, over all bidders and segments, give `κ`:

    mean log bid    = the segment's + β · x
    chance of a bid = the segment's × (1 + θ · x)
    κ = max(β + θ, 0)

`β` alone would mislead. Many bidders send no bid under the reserve, so a high one leaves fewer and
higher bids even where it says nothing of the slot. `β + θ` is the elasticity of their product, the
expected bid, which such censoring can only lower.

Where the reserve is 0, or the same throughout a segment, `x` is 0 and nothing changes.
"""

import math
from typing import NamedTuple

import numpy as np

from callout_gym.core import Records, inlined, record

_RIDGE = 10.0  # in bids at x = 1

_SEGMENT = record(mean_log_reserve=np.float64, slots=np.float64)
_LANE = record(
    x=np.float64,  # of the slot last noted
    shift=np.float64,  # κ · x
    # The regressions' sums.
    log_bid_products=np.float64,
    log_bid_squares=np.float64,
    probability_products=np.float64,
    probability_squares=np.float64,
)


class ReserveEffect(NamedTuple):
    """One pair of regressions for each lane."""

    segments: Records  # [lanes, segments] of _SEGMENT
    lanes: Records  # [lanes] of _LANE

    @classmethod
    def allocate(cls, lanes: int, segments: int) -> "ReserveEffect":
        return cls(np.zeros((lanes, segments), _SEGMENT), np.zeros(lanes, _LANE))


@inlined
def reset_reserve_effect(effect: ReserveEffect, index: int) -> None:
    """Forget all that lane `index` has seen. `note_reserve` must come next."""
    for segment in effect.segments[index]:
        segment.mean_log_reserve = segment.slots = 0.0
    lane = effect.lanes[index]
    lane.log_bid_products = lane.probability_products = 0.0
    lane.log_bid_squares = lane.probability_squares = _RIDGE


@inlined
def note_reserve(effect: ReserveEffect, index: int, segment: int, reserve: float) -> None:
    """Set the lane's `x` and `shift` for the slot on offer."""
    lane = effect.lanes[index]
    usual = effect.segments[index, segment]
    lane.x = 0.0
    if reserve > 0:
        log_reserve = math.log(reserve)
        usual.slots += 1.0
        usual.mean_log_reserve += (log_reserve - usual.mean_log_reserve) / usual.slots
        lane.x = log_reserve - usual.mean_log_reserve
    beta = lane.log_bid_products / lane.log_bid_squares
    theta = lane.probability_products / lane.probability_squares
    lane.shift = lane.x * max(beta + theta, 0.0)


@inlined
def update_reserve_effect(lane: Records, chance: float, did_bid: bool, error: float) -> None:
    """Take in one answer to the slot last noted.

    Args:
        lane: A row of `ReserveEffect.lanes`.
        chance: The bidder's chance of a bid in the segment.
        did_bid: Whether it bid.
        error: Its log bid, less its mean log bid in the segment.
    """
    lane.probability_products += lane.x * (did_bid - chance)
    lane.probability_squares += lane.x**2 * max(chance, 0.0)
    if did_bid:
        lane.log_bid_products += lane.x * error
        lane.log_bid_squares += lane.x**2
