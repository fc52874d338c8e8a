"""Thresholds that make each limit last its window and go to the best scores.

The limits are applied in turn, each to the bidders that the one before let through: a threshold
for each bidder, then the best of the slot, then one threshold for all.
"""

from typing import NamedTuple

import numpy as np

from callout_gym import Settings
from callout_gym.core.arrays import Array, Floats, Floats32, Ints
from callout_gym.toolkit import (
    Budget,
    bits,
    hot_kernel,
    inlined,
    keep_top,
    layout,
    priority,
    read_budget,
    uniform,
    write_action,
)

_FIRST = np.float32(np.inf)  # the score of an unseen bidder
_LARGEST = np.finfo(np.float32).max


class Pacing(NamedTuple):
    """Each segment's scores as they were when it last arrived, and how often it arrives."""

    scores: Floats32  # [lanes, segments, n]
    passed: Floats32  # [lanes, segments, n]: as `scores`, but NaN where a limit said no
    arrivals: Floats  # [lanes, segments]
    traffic: Floats32  # [3, n], scratch
    lists: Ints  # [2, n + 1], scratch

    @classmethod
    def of(cls, settings: Settings) -> "Pacing":
        lanes, segments, n = settings.num_envs, settings.n_segments, settings.n_bidders
        return cls(
            np.zeros((lanes, segments, n), np.float32),
            np.zeros((lanes, segments, n), np.float32),
            np.zeros((lanes, segments)),
            np.zeros((3, n), np.float32),
            np.zeros((2, n + 1), np.int64),
        )


@hot_kernel
def choose_by_score(
    budget: Budget,
    pacing: Pacing,
    obs: Floats32,
    slots: Ints,
    segments: Ints,
    scores: Floats32,
    explore: float,
    thresholds: Floats32,
    action: Array,
) -> bool:
    """Write each lane's calls into `action`; return False if a score is NaN."""
    n, who = action.shape[1], pacing.lists[0]
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        own = pacing.scores[index, segments[index]]
        if not _add_bonus(scores[index], obs[index, layout.UNCERTAINTY * n :], explore, own):
            return False
        count = 0
        if len(thresholds):
            for bidder in range(n):
                who[count] = bidder
                count += int(own[bidder] >= thresholds[bidder])
        else:
            count = pace(budget, pacing, index)
        write_action(budget, who[:count], action[index])
    return True


@inlined
def _add_bonus(scores: Floats32, uncertainty: Floats32, explore: float, out: Floats32) -> bool:
    total, valid = 0.0, True
    for bidder in range(len(scores)):
        size = abs(scores[bidder])
        total += size if size <= _LARGEST else 0.0
        valid &= size == size
    bonus = np.float32(explore * total / len(scores))
    for bidder in range(len(scores)):
        unseen = (explore > 0) & (uncertainty[bidder] == 1) & (scores[bidder] >= -_LARGEST)
        out[bidder] = _FIRST if unseen else scores[bidder] + bonus * uncertainty[bidder]
    return valid


@inlined
def pace(budget: Budget, pacing: Pacing, index: int) -> int:
    """Choose by this slot's row of `pacing.scores`; list the calls in `pacing.lists[0]`."""
    lane, left, arrivals = budget.lanes[index], budget.left[index], pacing.arrivals[index]
    if lane.fresh:
        for segment in range(len(arrivals)):
            arrivals[segment] = 0
    if lane.fresh or lane.advanced:
        arrivals[lane.segment] += 1
    slots_so_far = 0.0
    for segment in range(len(arrivals)):
        slots_so_far += arrivals[segment]

    who, count = pacing.lists[0], 0
    if lane.has_bidder_quota:
        count = _pace_each_bidder(budget, pacing, index, slots_so_far)
    else:
        for bidder in range(len(left)):
            who[count] = bidder
            count += int(left[bidder] > 0)
    count = _keep_best(budget, pacing, index, count, lane.slot_room)
    if lane.total_room < np.inf:
        count = _pace_all_bidders(budget, pacing, index, count, slots_so_far)
        count = _keep_best(budget, pacing, index, count, int(min(lane.total_room, count)))
    return count


@inlined
def _keep_best(budget: Budget, pacing: Pacing, index: int, count: int, room: int) -> int:
    if count <= room:
        return count
    lane, who, priorities = budget.lanes[index], pacing.lists[0], pacing.lists[1]
    scores, ties = pacing.scores[index, lane.segment], bits(lane.stream, 0)
    for place in range(count):
        priorities[place] = priority(scores[who[place]], ties, who[place])
    return keep_top(priorities, who, count, room)


@inlined
def _pace_each_bidder(budget: Budget, pacing: Pacing, index: int, slots_so_far: float) -> int:
    """Call a bidder if its quota covers all the traffic on which it scores higher."""
    lane, left, who = budget.lanes[index], budget.left[index], pacing.lists[0]
    own, spare, tied = pacing.scores[index, lane.segment], pacing.traffic[0], pacing.traffic[1]
    per_slot = np.float32(1.0 / lane.slots_left)
    for bidder in range(len(own)):
        spare[bidder], tied[bidder] = left[bidder] * per_slot, 0
    for segment in range(pacing.scores.shape[1]):
        share = np.float32(pacing.arrivals[index, segment] / slots_so_far)
        other = pacing.scores[index, segment]
        for bidder in range(len(own)):
            spare[bidder] -= share if other[bidder] > own[bidder] else np.float32(0)
            tied[bidder] += share if other[bidder] == own[bidder] else np.float32(0)

    hopeful = 0
    for bidder in range(len(own)):
        who[hopeful] = bidder
        hopeful += int((spare[bidder] > 0) | (left[bidder] >= lane.slots_left))
    count, coins = 0, bits(lane.stream, 1)
    for place in range(hopeful):
        bidder = who[place]
        who[count] = bidder
        plenty = left[bidder] >= lane.slots_left  # the shares, rounded, may add up to over 1
        count += int(plenty | (uniform(coins, bidder) * tied[bidder] < spare[bidder]))
    return count


@inlined
def _pace_all_bidders(
    budget: Budget, pacing: Pacing, index: int, count: int, slots_so_far: float
) -> int:
    """Call a bidder if the total quota covers all the calls, anywhere, with a higher score."""
    lane, who = budget.lanes[index], pacing.lists[0]
    scores, passed = pacing.scores[index, lane.segment], pacing.passed[index, lane.segment]
    for bidder in range(len(passed)):
        passed[bidder] = np.nan
    for place in range(count):
        passed[who[place]] = scores[who[place]]
    allowed = lane.total_room / lane.slots_left * slots_so_far

    # A search among this slot's scores: who[:taken] are in, and who[taken:count] are undecided.
    taken, coins = 0, bits(lane.stream, 2)
    while taken < count:
        pivot = scores[who[(taken + count) // 2]]
        above, equal = _calls_around(pacing.passed[index], pacing.arrivals[index], pivot)
        if above >= allowed:
            count = _move_forward(who, scores, taken, count, pivot, False)
        elif above + equal <= allowed:
            taken = _move_forward(who, scores, taken, count, pivot, True)
        else:
            chance = (allowed - above) / equal
            for bidder in who[taken:count]:
                lucky = scores[bidder] == pivot and uniform(coins, bidder) < chance
                who[taken] = bidder
                taken += int(scores[bidder] > pivot or lucky)
            break
    return taken


@inlined
def _calls_around(passed: Floats32, arrivals: Floats, pivot: float) -> tuple[float, float]:
    """The calls that the slots so far would have made above this score, and at it."""
    above, equal = 0.0, 0.0
    for segment in range(len(passed)):
        row, higher, same = passed[segment], np.int32(0), np.int32(0)
        for bidder in range(len(row)):
            higher = np.int32(higher + np.int32(row[bidder] > pivot))
            same = np.int32(same + np.int32(row[bidder] == pivot))
        above += arrivals[segment] * higher
        equal += arrivals[segment] * same
    return above, equal


@inlined
def _move_forward(
    who: Ints, scores: Floats32, start: int, stop: int, pivot: float, with_equal: bool
) -> int:
    """Move those of who[start:stop] who score above `pivot` to the front; return where they end."""
    for place in range(start, stop):
        bidder = who[place]
        who[place], who[start] = who[start], bidder
        start += int((scores[bidder] > pivot) | (with_equal & (scores[bidder] == pivot)))
    return start
