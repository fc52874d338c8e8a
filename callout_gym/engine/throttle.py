"""Random throttling that spends its limits exactly: the policy `rqt`, and the status quo."""

import numpy as np

from callout_gym.core import Array, Floats32, Ints, below, hot_kernel, inlined, uniform
from callout_gym.engine.budget import Budget, calls_per_slot, read_budget, write_action


@hot_kernel
def throttle(budget: Budget, obs: Floats32, slots: Ints, who: Ints, action: Array) -> None:
    """Write each lane's calls into `action`. `who` is scratch space for n + 1 bidders."""
    any_segment = int(np.int64(0))  # for a literal, Numba would compile `read_budget` again
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], any_segment)
        if budget.lanes[index].slot_room < action.shape[1] - len(budget.contracts):
            count = _draw_a_fixed_number(budget, index, who)
        elif budget.lanes[index].has_bidder_quota or len(budget.contracts):
            count = _draw_one_by_one(budget, index, who)
        else:
            count = _draw_under_a_total(budget, index, who)
        write_action(budget, who[:count], action[index])


@inlined
def _draw_one_by_one(budget: Budget, index: int, who: Ints) -> int:
    """Selection sampling: a call's chance is the quota left over the chances left to use it."""
    lane = budget.lanes[index]
    left = budget.left[index]
    remaining = lane.total_room
    pairs = 0.0
    if remaining < np.inf:
        for bidder in range(len(left)):
            pairs += min(float(left[bidder]), lane.slots_left)
    count = 0
    per_slot = 1.0 / lane.slots_left
    for bidder in range(len(left)):
        chance = 1.0 if left[bidder] >= lane.slots_left else left[bidder] * per_slot
        draw = uniform(lane.stream, bidder)
        called = (draw < chance) & (draw * pairs < chance * (remaining - count))
        who[count] = bidder
        count += int(called)
        pairs -= chance
    return count


@inlined
def _draw_under_a_total(budget: Budget, index: int, who: Ints) -> int:
    """`_draw_one_by_one` where all bidders are alike.

    Each call there waits for the count before it. Most draws fail even at a count of 0, so a first
    pass drops those.
    """
    lane = budget.lanes[index]
    n = len(who) - 1
    stream = lane.stream
    remaining = lane.total_room
    pairs = n * lane.slots_left
    for bidder in range(n):
        who[bidder] = uniform(stream, bidder) * (pairs - bidder) < remaining
    hopeful = 0
    for bidder in range(n):
        passed = who[bidder]
        who[hopeful] = bidder
        hopeful += passed
    count = 0
    for bidder in who[:hopeful]:
        who[count] = bidder
        count += int(uniform(stream, bidder) * (pairs - bidder) < remaining - count)
    return count


@inlined
def _draw_a_fixed_number(budget: Budget, index: int, who: Ints) -> int:
    """Systematic sampling over a shuffle: the right chance for each, and never too many."""
    lane = budget.lanes[index]
    left = budget.left[index]
    n = len(left)
    pairs = 0.0
    for bidder in range(n):
        place = below(lane.stream, bidder, bidder + 1)
        who[bidder] = who[place]
        who[place] = bidder
        pairs += min(float(left[bidder]), lane.slots_left)
    if pairs == 0:
        return 0
    scale = calls_per_slot(budget, index) / pairs
    count = 0
    covered = uniform(lane.stream, n)
    for place in range(n):
        covered += min(float(left[who[place]]), lane.slots_left) * scale
        if covered >= count + 1 and count < lane.slot_room and left[who[place]] > 0:
            who[count] = who[place]
            count += 1
    return count
