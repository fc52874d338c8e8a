"""The price of a call: what the quota that it uses would earn on a later slot.

Each quota has a shadow price `λ`, its dual variable. With `due` the calls that even spending would
still make in this window, and `remaining` the calls that are left, spending is ahead of schedule by

    z = (due − room) / √(min(due, room) + ¼)

standard deviations of a Poisson count. The ¼ keeps `z` finite when the room or the time runs out.
A call on this slot costs `λ · exp(k · z)`, so that each window ends with its quota spent. The
response `k` is a constant over `1 − share`: where a quota allows most calls, few are near the
margin, and the price must move further to change the spending. Then `λ` steps towards that price:

    λ ← λ · exp(η · k · z)
    η = rate · max(`_MIN_STEP`, F / (F + rate · slot)),   F = `_FIRST_CALLS`

`rate` is the quota per slot, at most 1. So `η` starts large, to get away from the first guess, and
falls to a least step that follows a changing market. A slot that is asked about twice takes one
step only.

This is dual mirror descent with multiplicative steps (Balseiro, Lu and Mirrokni, "Dual Mirror
Descent for Online Allocation Problems", 2020), driven by the window's surplus and not by one
slot's. A call's price is the sum of those of its bidder's quota and of the total quota, and of its
cost. A quota that cannot run out in this window is free, since nothing is gained by saving it.
"""

from typing import NamedTuple

import numpy as np

from callout_gym.core import Floats32, fill, inlined
from callout_gym.engine import Budget, calls_per_slot

_BIDDER_RESPONSE = 0.1  # k at a share near 0
_TOTAL_RESPONSE = 0.15
_MIN_STEP = 0.02
_FIRST_CALLS = 5.0  # the calls due after which the step has halved
_ONE = np.float32(1)
_LOWEST = np.float32(1e-7)
_HIGHEST = np.float32(1e7)


class ShadowPrices(NamedTuple):
    """Prices in units of the lane's typical bid."""

    bidder: Floats32  # [lanes, n]: λ of each bidder's quota
    total: Floats32  # [lanes]: λ of the total quota
    per_call: Floats32  # [n]: the price of each bidder's call on the slot on offer

    @classmethod
    def allocate(cls, lanes: int, n: int) -> "ShadowPrices":
        return cls(*(np.zeros(shape, np.float32) for shape in ((lanes, n), lanes, n)))


@inlined
def price_calls(prices: ShadowPrices, budget: Budget, index: int, cost: float) -> None:
    """Step the shadow prices of lane `index`, and set `per_call` to them plus the call's `cost`."""
    lane = budget.lanes[index]
    quotas = budget.quotas[index]
    left = budget.left[index]
    duals = prices.bidder[index]
    slots_left = np.float32(lane.slots_left)
    slot = lane.slot
    per_slot = np.float32(1 / lane.slots_per_window)
    advanced = np.float32(lane.advanced)  # 0 turns the step off, where the slot is not a new one
    if lane.fresh:  # start from what one more call might add, which is nothing at a share of 1
        calls = calls_per_slot(budget, index)
        prices.total[index] = max((1.0 - calls / len(left)) ** 2 / (1.0 + calls), float(_LOWEST))
        fill(duals, prices.total[index])

    shared = np.float32(0)
    if lane.total_room < np.inf and _total_binds(budget, index):
        rate = np.float32(max(lane.total_quota * per_slot - len(budget.contracts), 1e-6))
        response = _response(_TOTAL_RESPONSE, rate / np.float32(len(left)))
        # A slot's calls rise and fall together, so the total is counted in slots' worths.
        batch = max(rate, _ONE)
        rate = rate / batch
        remaining = np.float32(lane.total_room) / batch
        pressure = response * _ahead_of_schedule(rate, remaining, slots_left)
        prices.total[index] = _step(prices.total[index], pressure * advanced, rate, slot)
        shared = prices.total[index] * _soft_exp(pressure)

    fill(prices.per_call, shared + cost)
    for bidder in range(len(left) if lane.has_bidder_quota else 0):
        rate = min(quotas[bidder] * per_slot, _ONE)
        remaining = min(left[bidder], slots_left)
        pressure = _response(_BIDDER_RESPONSE, rate) * _ahead_of_schedule(
            rate, remaining, slots_left
        )
        duals[bidder] = _step(duals[bidder], pressure * advanced, rate, slot)
        price = duals[bidder] * _soft_exp(pressure)
        can_run_out = remaining < slots_left
        prices.per_call[bidder] += price if can_run_out else np.float32(0)


@inlined
def _total_binds(budget: Budget, index: int) -> bool:
    """Whether the other limits would let more calls through than the total quota has left."""
    lane = budget.lanes[index]
    possible = 0.0
    for left in budget.left[index]:
        possible += min(float(left), lane.slots_left)
    return bool(lane.total_room < min(possible, lane.slot_room * lane.slots_left))


@inlined
def _response(minimum: float, share: np.float32) -> np.float32:
    """`k`, for a quota that allows this share of the calls."""
    return np.float32(minimum) / max(_ONE - share, np.float32(0.05))


@inlined
def _ahead_of_schedule(
    rate: np.float32, remaining: np.float32, slots_left: np.float32
) -> np.float32:
    """`z`, for a quota of `rate` calls a slot."""
    due = rate * slots_left
    return np.float32((due - remaining) / np.sqrt(min(due, remaining) + np.float32(0.25)))


@inlined
def _step(price: np.float32, pressure: np.float32, rate: np.float32, slot: int) -> np.float32:
    """The next `λ`, where `pressure` is `k · z`."""
    first = np.float32(_FIRST_CALLS)
    step = rate * max(np.float32(_MIN_STEP), first / (rate * np.float32(slot) + first))
    return min(max(price * _soft_exp(step * pressure), _LOWEST), _HIGHEST)


@inlined
def _soft_exp(x: np.float32) -> np.float32:
    """Nearly `exp(x)`, but it grows more slowly and compiles to vector instructions."""
    up = _ONE + abs(x) * (_ONE + np.float32(0.5) * abs(x))
    return up if x >= 0 else _ONE / up
