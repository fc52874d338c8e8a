"""Random throttling that spends its limits exactly: the policy `rqt`, and the status quo."""

import numpy as np

from callout_gym.core.arrays import Array, Floats32, Ints
from callout_gym.core.compiling import hot_kernel, inlined
from callout_gym.core.draws import below, uniform
from callout_gym.engine.budget import Budget, calls_per_slot, read_budget, write_action


@hot_kernel
def throttle(budget: Budget, obs: Floats32, slots: Ints, who: Ints, action: Array) -> None:
    """Write each lane's calls into `action`. `who` is scratch space for n + 1 bidders."""
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], 0)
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
    lane, left = budget.lanes[index], budget.left[index]
    room, pairs = lane.total_room, 0.0
    if room < np.inf:
        for bidder in range(len(left)):
            pairs += min(float(left[bidder]), lane.slots_left)
    count, per_slot = 0, 1.0 / lane.slots_left
    for bidder in range(len(left)):
        chance = 1.0 if left[bidder] >= lane.slots_left else left[bidder] * per_slot
        draw = uniform(lane.stream, bidder)
        called = (draw < chance) & (draw * pairs < chance * (room - count))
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
    lane, n = budget.lanes[index], len(who) - 1
    stream, room, pairs = lane.stream, lane.total_room, n * lane.slots_left
    for bidder in range(n):
        who[bidder] = uniform(stream, bidder) * (pairs - bidder) < room
    hopeful = 0
    for bidder in range(n):
        passed, who[hopeful] = who[bidder], bidder
        hopeful += passed
    count = 0
    for bidder in who[:hopeful]:
        who[count] = bidder
        count += int(uniform(stream, bidder) * (pairs - bidder) < room - count)
    return count


@inlined
def _draw_a_fixed_number(budget: Budget, index: int, who: Ints) -> int:
    """Systematic sampling over a shuffle: the right chance for each, and never too many."""
    lane, left = budget.lanes[index], budget.left[index]
    n, pairs = len(left), 0.0
    for bidder in range(n):
        place = below(lane.stream, bidder, bidder + 1)
        who[bidder] = who[place]
        who[place] = bidder
        pairs += min(float(left[bidder]), lane.slots_left)
    if pairs == 0:
        return 0
    scale = calls_per_slot(budget, index) / pairs
    count, covered = 0, uniform(lane.stream, n)
    for place in range(n):
        covered += min(float(left[who[place]]), lane.slots_left) * scale
        if covered >= count + 1 and count < lane.slot_room and left[who[place]] > 0:
            who[count] = who[place]
            count += 1
    return count
