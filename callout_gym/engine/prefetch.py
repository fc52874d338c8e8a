"""Asking for a lane's memory while the lane before it runs. Results never depend on this."""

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
def prefetch_calls(state: State, index: int, requests: Ints) -> None:
    """Ask for what a lane's calls will read and write, and for its slot after this one."""
    lane = state.lanes[index]
    segment = state.counts[layout.SEGMENT, index]
    row = lane.slot - lane.block_start
    who = requests[:_MAX_CALLS]
    prefetch_at(state.slots[index], row * _SLOT)
    prefetch_at(state.slots[index], (row + 2) * _SLOT - 1)
    for offset in range(0, state.obs_overall.strides[0], LINE):
        prefetch_at(state.obs_overall[index], offset)
    bidders = state.bidders[index]
    totals = state.bidder_totals[index]
    for bidder in who:
        prefetch_at(bidders, bidder * _BIDDER)
        prefetch_at(bidders, (bidder + 1) * _BIDDER - 1)
        prefetch_at(totals, bidder * _TOTALS + _TOTALS // 2)
    if lane.draws_bids:
        distributions = state.distributions[index, segment]
        for bidder in who:
            prefetch_at(distributions, bidder * _DISTRIBUTION)
            prefetch_at(distributions, (bidder + 1) * _DISTRIBUTION - 1)
    if state.rules[0].keeps_history:
        means = state.means[index, segment]
        obs_history = state.obs_history[index, segment]
        for bidder in who:
            prefetch_at(means, bidder * _MEANS)
            prefetch_at(obs_history, bidder * _SHOWN)


@inlined
def next_segment(state: State, index: int) -> int:
    """The segment whose history a lane will show once it has run the slot on offer."""
    lane = state.lanes[index]
    row = max(min(lane.slot + 1, lane.block_stop - 1) - lane.block_start, 0)
    segment = state.slots[index, row].segment
    prefetch_at(state.arrivals[index], segment * 8)
    return int(segment)
