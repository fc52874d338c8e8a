"""Asking for memory before it is needed. Results never depend on this.

A processor waits for only so many lines at once, so the asking is spread between the stages of a
slot. One lane alone stays in the cache, and needs none of it.
"""

import numpy as np

from callout_gym.core import Ints, inlined, layout
from callout_gym.engine.intrinsics import LINE, prefetch_at
from callout_gym.engine.state import BIDDER, BIDDER_TOTALS, SLOT_RECORD, State

_MAX_CALLS = 32  # with more than this, the processor's own guesses do as well
# Sizes in bytes. The multiplications are cheaper with constants than with an array's strides.
_BIDDER = BIDDER.itemsize
_TOTALS = BIDDER_TOTALS.itemsize
_SLOT = SLOT_RECORD.itemsize
_DISTRIBUTION = 3 * 8
_MEANS = (layout.N_METRICS + 1) * 8
_SHOWN = (layout.N_METRICS + 1) * 4


@inlined
def prefetch_requests(state: State, index: int, requests: Ints) -> None:
    """Ask for what a lane's quotas and bids will read, and for its slot after this one."""
    if len(state.lanes) == 1:
        return
    lane = state.lanes[index]
    row = lane.slot - lane.block_start
    who = requests[:_MAX_CALLS]
    prefetch_at(state.slots[index], row * _SLOT)
    prefetch_at(state.slots[index], (row + 2) * _SLOT - 1)
    for offset in range(0, state.obs_overall.strides[0], LINE):
        prefetch_at(state.obs_overall[index], offset)
    bidders = state.bidders[index]
    for bidder in who:
        prefetch_at(bidders, bidder * _BIDDER)
        prefetch_at(bidders, (bidder + 1) * _BIDDER - 1)
    if lane.draws_bids:
        distributions = state.distributions[index, state.counts[layout.SEGMENT, index]]
        for bidder in who:
            prefetch_at(distributions, bidder * _DISTRIBUTION)
            prefetch_at(distributions, (bidder + 1) * _DISTRIBUTION - 1)


@inlined
def prefetch_means(state: State, index: int, requests: Ints) -> None:
    """Ask for the history that these calls would update."""
    if len(requests) and state.rules[0].keeps_history:
        segment = state.counts[layout.SEGMENT, index]
        means = state.means[index, segment]
        obs_history = state.obs_history[index, segment]
        for bidder in requests[:_MAX_CALLS]:
            prefetch_at(means, bidder * _MEANS)
            prefetch_at(obs_history, bidder * _SHOWN)


@inlined
def prefetch_totals(state: State, index: int, winner: int) -> None:
    """Ask for the totals that a sale will add to."""
    prefetch_at(state.bidder_totals[index], winner * _TOTALS + _TOTALS // 2)


@inlined
def prefetch_observation(state: State, index: int, quarter: np.int64) -> None:
    """Ask for a quarter of the history that a lane will show once it has run the slot on offer."""
    if len(state.lanes) > 1 and state.rules[0].keeps_history:
        lane = state.lanes[index]
        row = min(lane.slot + 1, lane.block_stop - 1) - lane.block_start
        obs_history = state.obs_history[index, state.slots[index, row].segment]
        lines = len(obs_history) * _SHOWN // (4 * LINE) + 1
        for line in range(quarter * lines, (quarter + 1) * lines):
            prefetch_at(obs_history, line * LINE)
