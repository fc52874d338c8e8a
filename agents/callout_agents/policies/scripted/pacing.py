"""From scores to calls: thresholds placed so that each limit lasts to the end of its window.

The segments' arrivals so far stand for the traffic to come, and each segment's latest scores for
its future ones. A call is made if the quota left covers all the expected calls with a higher
score. At the score where the quota runs out, a coin decides.

The limits are applied in turn, each to the bidders that the one before let through: a threshold
for each bidder, then the best of the slot, then one threshold for all.
"""

from typing import NamedTuple

import numpy as np

from callout_gym import Settings
from callout_gym.core import (
    Array,
    Floats,
    Floats32,
    Ints,
    bits,
    fill,
    hot_kernel,
    inlined,
    layout,
    pasted,
    uniform,
)
from callout_gym.engine import Budget, keep_top, priority, read_budget, write_action

_FIRST = np.float32(np.inf)  # the score of an unseen bidder
_TRIES_NEAR_CUTOFF = 3
_LARGEST = np.finfo(np.float32).max


class Pacing(NamedTuple):
    """Each segment's scores as they were when it last arrived, and how often it arrives."""

    scores: Floats32  # [lanes, segments, n]
    allowed_scores: Floats32  # [lanes, segments, n]: NaN where a bidder or slot quota said no
    arrivals: Floats  # [lanes, segments]
    mean_scores: Floats  # [lanes]: the mean |score| over all bidders and slots so far
    cutoffs: Floats32  # [lanes]: about where the total quota last ran out, to start a search from
    spare: Floats32  # [n], scratch as are the rest: quota per slot, after all higher scores
    tied: Floats32  # [n]: the part of the traffic on which the bidder has this very score
    calls: Ints  # [n + 1]: the bidders chosen
    priorities: Ints  # [n + 1]: of `calls`, for `keep_top`

    @classmethod
    def allocate(cls, settings: Settings) -> "Pacing":
        lanes = settings.num_envs
        segments = settings.n_segments
        n = settings.n_bidders
        scores, allowed_scores = np.zeros((2, lanes, segments, n), np.float32)
        spare, tied = np.zeros((2, n), np.float32)
        calls, priorities = np.zeros((2, n + 1), np.int64)
        arrivals = np.zeros((lanes, segments))
        mean_scores = np.zeros(lanes)
        history = (scores, allowed_scores, arrivals, mean_scores, np.zeros(lanes, np.float32))
        return cls(*history, spare, tied, calls, priorities)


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
    """Write each lane's calls into `action`.

    Args:
        budget: The limits.
        pacing: The scores and arrivals so far.
        obs: [lanes, values] The observations.
        slots: [lanes] The slots on offer.
        segments: [lanes] Their segments.
        scores: [lanes, n] The scores, before the bonus for uncertainty.
        explore: The size of that bonus.
        thresholds: [n] Fixed thresholds; empty for paced ones.
        action: [lanes, n] Where the calls go.

    Returns:
        False if a score is NaN.
    """
    n = action.shape[1]
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        lane = budget.lanes[index]
        scale = _mean_size(scores[index])
        if np.isnan(scale):
            return False
        if lane.total_room < np.inf and len(thresholds) == 0:
            scale = _mean_so_far(budget, pacing, index, scale)
        uncertainty = obs[index, layout.UNCERTAINTY * n :]
        _add_bonus(scores[index], uncertainty, explore, scale, pacing.scores[index, lane.segment])
        count = choose_by_threshold(budget, pacing, index, thresholds)
        write_action(budget, pacing.calls[:count], action[index])
    return True


@inlined
def _mean_size(scores: Floats32) -> float:
    """The mean |score|, with infinite scores counted as 0; NaN if a score is NaN."""
    total = 0.0
    for score in scores:
        total += 0.0 if abs(score) > _LARGEST else abs(score)
    return total / len(scores)


@inlined
def _mean_so_far(budget: Budget, pacing: Pacing, index: int, mean_score: float) -> float:
    """Take in this slot's mean score, and return the mean over the episode's slots.

    All segments compete for a total quota, so their bonuses need one scale. On a scale of its own,
    a segment whose first few calls bring no bid gets no bonus, and is never called again.
    """
    lane = budget.lanes[index]
    if lane.fresh:
        pacing.mean_scores[index] = mean_score
    elif lane.advanced:
        slots = pacing.arrivals[index].sum() + 1
        pacing.mean_scores[index] += (mean_score - pacing.mean_scores[index]) / slots
    return float(pacing.mean_scores[index])


@inlined
def _add_bonus(
    scores: Floats32, uncertainty: Floats32, explore: float, scale: float, out: Floats32
) -> None:
    """Write `score + explore · scale · uncertainty`, and put unseen bidders first."""
    bonus = np.float32(explore * scale)
    for bidder in range(len(scores)):
        unseen = (explore > 0) & (uncertainty[bidder] == 1) & (scores[bidder] >= -_LARGEST)
        out[bidder] = _FIRST if unseen else scores[bidder] + bonus * uncertainty[bidder]


@inlined
def list_with_quota(budget: Budget, index: int, calls: Ints) -> int:
    """List in `calls`, [n + 1], the bidders of lane `index` with quota left; return how many."""
    count = 0
    for bidder, left in enumerate(budget.left[index]):
        calls[count] = bidder
        count += int(left > 0)
    return count


@pasted
def choose_by_threshold(budget: Budget, pacing: Pacing, index: int, thresholds: Floats32) -> int:
    """List in `pacing.calls` those whose `pacing.scores` reach a threshold; return how many.

    `thresholds` has one for each bidder, or is empty for paced ones.
    """
    if len(thresholds) == 0:
        return _pace(budget, pacing, index)
    scores = pacing.scores[index, budget.lanes[index].segment]
    count = 0
    for bidder in range(len(scores)):
        pacing.calls[count] = bidder
        count += int(scores[bidder] >= thresholds[bidder])
    return count


@pasted
def _pace(budget: Budget, pacing: Pacing, index: int) -> int:
    """Apply the bidder quotas, then the slot quota, then the total quota."""
    lane = budget.lanes[index]
    arrivals = pacing.arrivals[index]
    if lane.fresh:
        fill(arrivals, 0.0)
    if lane.fresh or lane.advanced:
        arrivals[lane.segment] += 1
    if lane.has_bidder_quota:
        count = _pace_each_bidder(budget, pacing, index)
    else:
        count = list_with_quota(budget, index, pacing.calls)
    count = _keep_best(budget, pacing, index, count, lane.slot_room)
    if lane.total_room < np.inf:
        count = _pace_all_bidders(budget, pacing, index, count)
        count = _keep_best(budget, pacing, index, count, int(min(lane.total_room, count)))
    return count


@inlined
def _keep_best(budget: Budget, pacing: Pacing, index: int, count: int, remaining: int) -> int:
    if count <= remaining:
        return count
    lane = budget.lanes[index]
    calls = pacing.calls
    priorities = pacing.priorities
    scores = pacing.scores[index, lane.segment]
    ties = bits(lane.stream, 0)
    for place in range(count):
        priorities[place] = priority(scores[calls[place]], ties, calls[place])
    return keep_top(priorities, calls, count, remaining)


@inlined
def _pace_each_bidder(budget: Budget, pacing: Pacing, index: int) -> int:
    """Call a bidder if its quota covers all the traffic on which it scores higher."""
    lane = budget.lanes[index]
    left = budget.left[index]
    calls = pacing.calls
    scores = pacing.scores[index, lane.segment]
    spare = pacing.spare
    tied = pacing.tied
    per_slot = np.float32(1.0 / lane.slots_left)
    slots_so_far = pacing.arrivals[index].sum()
    for bidder in range(len(scores)):
        spare[bidder] = left[bidder] * per_slot
        tied[bidder] = 0
    for segment in range(pacing.scores.shape[1]):
        share = np.float32(pacing.arrivals[index, segment] / slots_so_far)
        other = pacing.scores[index, segment]
        for bidder in range(len(scores)):
            spare[bidder] -= share if other[bidder] > scores[bidder] else np.float32(0)
            tied[bidder] += share if other[bidder] == scores[bidder] else np.float32(0)

    candidates = 0
    for bidder in range(len(scores)):
        calls[candidates] = bidder
        candidates += int((spare[bidder] > 0) | (left[bidder] >= lane.slots_left))
    count = 0
    coins = bits(lane.stream, 1)
    for place in range(candidates):
        bidder = calls[place]
        calls[count] = bidder
        plenty = left[bidder] >= lane.slots_left  # the shares, rounded, may add up to over 1
        count += int(plenty | (uniform(coins, bidder) * tied[bidder] < spare[bidder]))
    return count


@inlined
def _pace_all_bidders(budget: Budget, pacing: Pacing, index: int, count: int) -> int:
    """Call a bidder if the total quota covers all the calls, anywhere, with a higher score."""
    lane = budget.lanes[index]
    calls = pacing.calls
    scores = pacing.scores[index, lane.segment]
    allowed_scores = pacing.allowed_scores[index]
    arrivals = pacing.arrivals[index]
    fill(allowed_scores[lane.segment], np.nan)
    for bidder in calls[:count]:
        allowed_scores[lane.segment, bidder] = scores[bidder]
    affordable = lane.total_room / lane.slots_left * arrivals.sum()

    # Quickselect on the scores: calls[:taken] are in, and calls[taken:count] are undecided.
    taken = int(np.int64(0))  # for a literal, Numba would compile `_move_forward` again
    coins = bits(lane.stream, 2)
    cutoff = pacing.cutoffs[index]
    tries = 0
    while taken < count:
        pivot = scores[calls[(taken + count) // 2]]
        if tries < _TRIES_NEAR_CUTOFF:  # it moves slowly, so its two neighbours mostly settle it
            pivot = _next_to(scores, calls[taken:count], cutoff)
        tries += 1
        above, equal = _calls_around(allowed_scores, arrivals, pivot)
        if above >= affordable:
            count = _move_forward(calls, scores, taken, count, pivot, False)
            cutoff = max(cutoff, pivot)
        elif above + equal <= affordable:
            taken = _move_forward(calls, scores, taken, count, pivot, True)
            cutoff = min(cutoff, pivot)
        else:
            chance = (affordable - above) / equal
            cutoff = pivot
            for bidder in calls[taken:count]:
                lucky = scores[bidder] == pivot and uniform(coins, bidder) < chance
                calls[taken] = bidder
                taken += int(scores[bidder] > pivot or lucky)
            break
    pacing.cutoffs[index] = cutoff
    return taken


@inlined
def _next_to(scores: Floats32, bidders: Ints, cutoff: float) -> np.float32:
    """The highest of these bidders' scores up to `cutoff`, or else the lowest of them."""
    highest = -_FIRST
    lowest = _FIRST
    for bidder in bidders:
        score = scores[bidder]
        highest = max(highest, score if score <= cutoff else -_FIRST)
        lowest = min(lowest, score)
    return max(highest, lowest)


@inlined
def _calls_around(scores: Floats32, arrivals: Floats, pivot: float) -> tuple[float, float]:
    """The calls that the slots so far would have made above this score, and at it."""
    above = 0.0
    equal = 0.0
    for segment in range(len(scores)):
        row = scores[segment]
        higher = np.int32(0)
        same = np.int32(0)
        for bidder in range(len(row)):
            higher = np.int32(higher + np.int32(row[bidder] > pivot))
            same = np.int32(same + np.int32(row[bidder] == pivot))
        above += arrivals[segment] * higher
        equal += arrivals[segment] * same
    return above, equal


@inlined
def _move_forward(
    calls: Ints, scores: Floats32, start: int, stop: int, pivot: float, with_equal: bool
) -> int:
    """Move those of calls[start:stop] who score above `pivot` to the front; return their end."""
    for place in range(start, stop):
        bidder = calls[place]
        calls[place] = calls[start]
        calls[start] = bidder
        start += int((scores[bidder] > pivot) | (with_equal & (scores[bidder] == pivot)))
    return start
