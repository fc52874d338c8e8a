"""One slot, from the action to the next observation, for a range of lanes."""

from typing import NamedTuple

import numpy as np

from callout_gym.bidding import (
    credit_shades,
    draw_participants,
    end_epochs,
    place_bids,
    update_participation,
)
from callout_gym.core import (
    Bools,
    Floats,
    Floats32,
    Ints,
    bits,
    hot_kernel,
    inlined,
    layout,
    pasted,
)
from callout_gym.engine.activity import record_activity, write_activity
from callout_gym.engine.auction import price_of, price_setter, rank_bids, top_two
from callout_gym.engine.history import credit, downweight, update_means, update_overall_sha
from callout_gym.engine.intrinsics import transpose
from callout_gym.engine.prefetch import (
    prefetch_means,
    prefetch_observation,
    prefetch_requests,
    prefetch_totals,
)
from callout_gym.engine.quotas import admit, fraction, list_requests, refill, spend
from callout_gym.engine.state import State
from callout_gym.markets import draw_bids

# Why a lane needs Python's attention after a step. A kernel returns their union.
NEEDS_BLOCK = 1
JUST_ENDED = 2
# The rows of `Scratch.lists`. The calls have two, for even lanes and odd ones.
_PRIORITIES, _BY_BID, _EVERYONE, _CALLS = range(4)
# Numba drops the branches that an argument of None rules out, and so compiles a quarter less.
Adaptive = bool | None


class Scratch(NamedTuple):
    """Working space for one thread."""

    lists: Ints  # [5, n + 1], with the rows named above
    credits: Floats  # [n + 1, metrics]; the last row stays 0, for no-bids
    steps: Ints  # [1], counts those that have begun, for other threads to see

    @classmethod
    def for_bidders(cls, n: int) -> "Scratch":
        lists = np.tile(np.arange(n + 1), (5, 1))
        return cls(lists, np.zeros((n + 1, layout.N_METRICS)), np.zeros(1, np.int64))


def _step_lanes(
    state: State,
    adaptive: Adaptive,
    scratch: Scratch,
    requested: Bools,
    obs: Floats32,
    called: Bools,
    bids: Floats,
    first: int,
    last: int,
) -> int:
    """Run one slot on each unfinished lane of a range. Arrays are flat, lane after lane.

    Args:
        state: What is updated.
        adaptive: True if bidders may react or leave, and else None.
        scratch: This thread's working space.
        requested: Whom the action asks for.
        obs: Where the next observations are written.
        called: Where the calls that were made are written.
        bids: Where the revealed bids are written.
        first: The first lane.
        last: The lane after the last.

    Returns:
        The union of the flags `NEEDS_BLOCK` and `JUST_ENDED` over those lanes.
    """
    scratch.steps[0] += 1
    n = state.bidders.shape[1]
    horizon = state.rules[0].horizon
    events = 0
    # Three lanes are under way: the next one's memory is asked for, this one runs, and the one
    # before is observed, now that its history has arrived.
    has_run = False
    coming = scratch.lists[_CALLS, :0]
    for index in range(first - 1, last + 1):
        who = coming
        coming = who[:0]
        if index + 1 < last:
            coming = _requests(state, scratch, requested, index + 1)
            prefetch_requests(state, index + 1, coming)
        if has_run:
            _observe(state, adaptive, index - 1, obs)
        # A lane stops at its block's end once it has ended, or if its next block was never loaded.
        has_run = first <= index < last and state.lanes[index].slot != state.lanes[index].block_stop
        if not has_run:
            continue
        lane = state.lanes[index]
        part = slice(index * n, (index + 1) * n)
        _run_slot(state, adaptive, scratch, index, len(who), called[part], bids[part])
        prefetch_means(state, index + 1, coming)
        lane.slot += 1
        if lane.slot == horizon:
            events |= JUST_ENDED
        elif lane.slot == lane.block_stop:
            events |= NEEDS_BLOCK
            has_run = False
        else:
            _open_slot(state, index)
    return events


def _write_observation(
    state: State, adaptive: Adaptive, index: int, opening: bool, obs: Floats32
) -> None:
    """Write a lane's observation; `opening` first opens the first slot of a new block."""
    if opening:
        _open_slot(state, index)
    _observe(state, adaptive, index, obs)


# A hot kernel takes one set of types, so each value of `adaptive` has its own.
STEP_LANES = {adaptive: hot_kernel(_step_lanes) for adaptive in (None, True)}
WRITE_OBSERVATION = {adaptive: hot_kernel(_write_observation) for adaptive in (None, True)}


@pasted
def _requests(state: State, scratch: Scratch, requested: Bools, index: int) -> Ints:
    """List those whom a lane's action asks for."""
    n = state.bidders.shape[1]
    who: Ints = scratch.lists[_CALLS + index % 2]
    return who[: list_requests(requested[index * n : (index + 1) * n], state.contracts, who)]


@pasted
def _run_slot(
    state: State,
    adaptive: Adaptive,
    scratch: Scratch,
    index: int,
    asked: int,
    called: Bools,
    bids: Floats,
) -> None:
    """Apply the quotas, collect the bids, run the auction, and update history."""
    rules = state.rules[0]
    lane = state.lanes[index]
    bidders = state.bidders[index]
    n = len(bidders)
    row = lane.slot - lane.block_start
    slot = state.slots[index, row]
    who = scratch.lists[_CALLS + index % 2]
    calls, denied = admit(
        lane, bidders, state.contracts, slot.slots_left, asked, who, scratch.lists[_PRIORITIES]
    )
    spend(lane, bidders, state.obs_overall[index, n:], who[:calls])
    for bidder in range(n):
        called[bidder] = False
    for bidder in who[:calls]:
        called[np.uint64(bidder)] = True

    prefetch_observation(state, index, np.int64(0))
    seen = scratch.lists[_EVERYONE, :n] if rules.full_feedback else who[:calls]
    order = scratch.lists[_BY_BID]
    places = n if rules.keeps_history else 2
    _collect_bids(state, adaptive, index, seen, order, bids)
    prefetch_observation(state, index, np.int64(1))
    ranked = order[: rank_bids(bids, seen, bits(lane.tie_key, lane.slot), places, order)]
    winner, runner_up = top_two(bids, ranked, called, slot.reserve)
    prefetch_totals(state, index, winner)
    prefetch_observation(state, index, np.int64(2))
    if rules.keeps_history:
        _update_history(state, index, bids, ranked, seen, scratch)
    _settle(state, index, bids, winner, runner_up)
    if adaptive is not None and rules.reacts:
        _react(state, index, bids, who[:calls], winner, runner_up)
    if adaptive is not None and rules.can_leave and slot.slots_left == 1:
        update_participation(rules, state.participation[index], state.bidder_totals[index])

    lane.denied += denied
    state.counts[layout.CALLS, index] = calls
    state.counts[layout.DENIED, index] = denied


@inlined
def _collect_bids(
    state: State, adaptive: Adaptive, index: int, seen: Ints, spare: Ints, bids: Floats
) -> None:
    """Write the bids of the bidders in `seen`, and 0 for the rest, whose bids are never read."""
    lane = state.lanes[index]
    rules = state.rules[0]
    row = lane.slot - lane.block_start
    slot = state.slots[index, row]
    for bidder in range(len(bids)):
        bids[bidder] = 0.0
    if lane.draws_bids:
        stream = bits(lane.bid_key, lane.slot)
        distributions = state.distributions[index, slot.segment]
        draw_bids(stream, seen, distributions, slot.shift, spare, bids)
    else:
        for bidder in seen:
            bids[bidder] = state.bids[index, row, bidder]
    if adaptive is not None and rules.can_leave:
        draw_participants(lane, state.participation[index], bids)
    if adaptive is not None and rules.reacts:
        strategies = state.strategies[index]
        totals = state.bidder_totals[index]
        place_bids(strategies, totals, seen, slot.reserve, lane.slot, rules.horizon, bids)


@inlined
def _settle(state: State, index: int, bids: Floats, winner: int, runner_up: int) -> None:
    """Price the auction among the called, and add its result to the lane's totals."""
    lane = state.lanes[index]
    row = lane.slot - lane.block_start
    reserve = state.slots[index, row].reserve
    setter = price_setter(winner, runner_up, state.rules[0].first_price)
    price = price_of(bids, winner, setter, reserve)
    surplus = 0.0
    if winner >= 0:
        if lane.has_floors:
            price = max(price, min(state.floors[index, row, winner], bids[winner]))
        value = state.strategies[index, winner].value if state.rules[0].reacts else bids[winner]
        surplus = value - price
        totals = state.bidder_totals[index, winner]
        totals.wins += 1
        totals.spend += price
        totals.utility += surplus
        totals.utility_squared += surplus * surplus
        lane.revenue += price
        lane.welfare += surplus
        if lane.has_imputed:
            filled = state.filled[index, row]
            if filled[winner] or (setter >= 0 and filled[setter]):
                lane.imputed_revenue += price
    state.counts[layout.WINNER, index] = winner
    state.prices[layout.REVENUE, index] = price
    state.prices[layout.WELFARE, index] = surplus


@inlined
def _react(
    state: State, index: int, bids: Floats, called: Ints, winner: int, runner_up: int
) -> None:
    """Let the bidders learn from the auction, and note what the exchange saw of them."""
    rules = state.rules[0]
    lane = state.lanes[index]
    strategies = state.strategies[index]
    credits = state.shade_credits[index]
    reserve = state.slots[index, lane.slot - lane.block_start].reserve
    credit_shades(strategies, credits, called, bids, winner, runner_up, reserve)
    if (lane.slot + 1) % rules.common_epoch == 0:
        end_epochs(strategies, credits, state.bidder_totals[index], lane.slot + 1, rules.horizon)
    if rules.keeps_history:
        price = state.prices[layout.REVENUE, index]
        record_activity(state.activity[index], called, bids, winner, price)


@inlined
def _update_history(
    state: State, index: int, bids: Floats, ranked: Ints, seen: Ints, scratch: Scratch
) -> None:
    """Add the slot's credits to the metrics of every bidder whose answer was seen."""
    rules = state.rules[0]
    lane = state.lanes[index]
    bidders = state.bidders[index]
    slot = state.slots[index, lane.slot - lane.block_start]
    means = state.means[index, slot.segment]
    obs_history = state.obs_history[index, slot.segment]
    sha_overall = state.obs_overall[index]
    credits = scratch.credits
    if rules.decay < 1.0:
        downweight(means, obs_history, bidders, rules.decay)
    credit(bids, ranked, len(seen), slot.reserve, rules.first_price, credits)
    for place in range(len(ranked)):
        bidder = np.uint64(ranked[place])
        update_means(means, obs_history, bidder, credits[place])
        sha_overall[bidder] = update_overall_sha(bidders[bidder], credits[place, layout.SHA])
    prefetch_observation(state, index, np.int64(3))
    # Listing those who did not bid avoids a branch that cannot be predicted.
    silent = scratch.lists[_PRIORITIES]
    count = np.uint64(0)
    for answer in seen:
        silent[count] = answer
        count += np.uint64(bids[np.uint64(answer)] == 0.0)
    for place in range(np.int64(count)):
        bidder = np.uint64(silent[place])
        update_means(means, obs_history, bidder, credits[len(bidders)])
        sha_overall[bidder] = update_overall_sha(bidders[bidder], 0.0)


@inlined
def _open_slot(state: State, index: int) -> None:
    """Count the arrival of the next slot, and refill the quotas if it begins a window."""
    lane = state.lanes[index]
    bidders = state.bidders[index]
    slot = state.slots[index, lane.slot - lane.block_start]
    state.arrivals[index, slot.segment] += 1
    if slot.refill != layout.KEEP:
        refill(lane, bidders, state.obs_overall[index, len(bidders) :], slot.refill)


@inlined
def _observe(state: State, adaptive: Adaptive, index: int, all_obs: Floats32) -> None:
    """Write the lane's observation, and the part of `info` that describes the next slot."""
    lane = state.lanes[index]
    horizon = state.rules[0].horizon
    offered = min(lane.slot, horizon - 1)  # the last observation repeats the last slot
    slot = state.slots[index, offered - lane.block_start]
    by_segment = state.obs_history[index, slot.segment]
    overall = state.obs_overall[index]
    size = state.rules[0].obs_size
    obs = all_obs[index * size :]
    if state.rules[0].keeps_history:
        transpose(by_segment, obs, obs[size:])
    _copy(overall, obs[by_segment.size :])
    per_slot = obs[by_segment.size + len(overall) :]
    per_slot[layout.RESERVE] = slot.reserve
    per_slot[layout.WINDOW_LEFT] = slot.window_left if lane.slot < horizon else 0.0
    per_slot[layout.EPISODE_LEFT] = (horizon - lane.slot) / horizon
    per_slot[layout.CALLS_LEFT] = fraction(lane.total_left, lane.total_quota)
    per_slot[layout.SEGMENT_SHARE] = state.arrivals[index, slot.segment] / (offered + 1)
    if adaptive is not None and state.rules[0].reacts and state.rules[0].keeps_history:
        write_activity(state.activity[index], lane.slot, per_slot[layout.N_SLOT_FEATURES :])
    state.counts[layout.SLOT, index] = lane.slot
    state.counts[layout.SEGMENT, index] = slot.segment
    state.prices[layout.NEXT_RESERVE, index] = slot.reserve


@inlined
def _copy(source: Floats32, target: Floats32) -> None:
    for index in range(len(source)):
        target[index] = source[index]
