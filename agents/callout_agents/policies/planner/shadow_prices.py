"""The price of a call: what the quota that it uses would earn on a later slot.

Each quota has a standing price, its dual variable. The price asked on a slot is higher when the
window's spending is ahead of schedule and lower when it is behind, and the standing price follows
the asked one by multiplicative steps. That is dual mirror descent, with a correction that makes
each window end with its quota spent.
"""

import numpy as np

from callout_gym.core.arrays import Floats32
from callout_gym.toolkit import Budget, calls_per_slot, inlined

_BIDDER_RESPONSE = 0.1  # the change of a log-price for each standard deviation off schedule
_TOTAL_RESPONSE = 0.15
_STEP = 0.02  # the standing price's step for each call due
_FIRST_STEPS = 5.0  # a longer step at first: this, over the calls due so far
_ONE = np.float32(1)
_LOWEST, _HIGHEST = np.float32(1e-7), np.float32(1e7)


@inlined
def open_prices(budget: Budget, index: int, standing: Floats32) -> None:
    """Start from what one more of the usual number of calls might add."""
    guess = 1.0 / (1.0 + calls_per_slot(budget, index))
    for quota in range(len(standing)):
        standing[quota] = guess


@inlined
def ask(budget: Budget, index: int, standing: Floats32, asked: Floats32) -> None:
    """Price each bidder's call. `standing` has the bidders' quotas, then the total quota."""
    lane, quotas, left = budget.lanes[index], budget.quotas[index], budget.left[index]
    n, slots_left, slot = len(left), np.float32(lane.slots_left), np.float32(lane.slot)
    per_slot, moving = np.float32(1 / lane.slots_per_window), np.float32(lane.advanced)

    shared = np.float32(0)
    if lane.total_room < np.inf and _total_binds(budget, index):
        rate = np.float32(max(lane.total_quota * per_slot - len(budget.contracts), 1e-6))
        # A slot's calls rise and fall together, so the total is counted in slots' worths.
        lump, response = max(rate, _ONE), np.float32(_TOTAL_RESPONSE)
        rate, room = rate / lump, np.float32(lane.total_room) / lump
        pressure = response * _ahead(rate, room, slots_left)
        standing[n] = _follow(standing[n], pressure * moving, rate, slot)
        shared = standing[n] * _growth(pressure)

    if not lane.has_bidder_quota:
        for bidder in range(n):
            asked[bidder] = shared
        return
    for bidder in range(n):
        rate = min(quotas[bidder] * per_slot, _ONE)
        room = min(left[bidder], slots_left)
        pressure = np.float32(_BIDDER_RESPONSE) * _ahead(rate, room, slots_left)
        standing[bidder] = _follow(standing[bidder], pressure * moving, rate, slot)
        own = standing[bidder] * _growth(pressure)
        asked[bidder] = shared + (own if room < slots_left else np.float32(0))


@inlined
def _total_binds(budget: Budget, index: int) -> bool:
    """Whether the other limits would let more calls through than the total quota has left."""
    lane, possible = budget.lanes[index], 0.0
    for left in budget.left[index]:
        possible += min(float(left), lane.slots_left)
    return bool(lane.total_room < min(possible, lane.slot_room * lane.slots_left))


@inlined
def _ahead(rate: np.float32, room: np.float32, slots_left: np.float32) -> np.float32:
    """How far spending is ahead of schedule, in standard deviations of the calls still due."""
    due = rate * slots_left
    return np.float32((due - room) / np.sqrt(min(due, room) + np.float32(0.25)))


@inlined
def _follow(
    price: np.float32, pressure: np.float32, rate: np.float32, slot: np.float32
) -> np.float32:
    first = np.float32(_FIRST_STEPS)
    step = rate * max(np.float32(_STEP), first / (rate * slot + first))
    return min(max(price * _growth(step * pressure), _LOWEST), _HIGHEST)


@inlined
def _growth(x: np.float32) -> np.float32:
    """Nearly `exp(x)`, but it grows more slowly and compiles to vector instructions."""
    up = _ONE + abs(x) * (_ONE + np.float32(0.5) * abs(x))
    return up if x >= 0 else _ONE / up
