"""What a policy can work out from an observation: the calls and the slots that are left."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from callout_gym.core import (
    MAX_FEATURE,
    NUMBER,
    UNLIMITED,
    Array,
    CalloutError,
    Floats32,
    Ints,
    Records,
    Settings,
    bits,
    inlined,
    layout,
    record,
    uniform,
)

# The estimate of the arrival rate trusts the past as much as this part of the present window.
_PRIOR_WINDOWS = 0.3

_CHANGED_OBSERVATION = (
    "The built-in policies and UnitFreeObservation read amounts and quotas from the environment's "
    "own observation, but a wrapper such as NormalizeObservation has changed it. Make a policy "
    "from env.unwrapped, and give it the plain observation. Apply UnitFreeObservation once, before "
    "any such wrapper."
)

LANE_BUDGET = record(
    # Set by `read_budget`. A room is the calls that a limit still allows, less those of contracts.
    slot=np.int64,
    segment=np.int64,
    last_segment=np.int64,  # that of the slot which `info` tells of
    stream=np.uint64,  # this slot's random numbers
    fresh=np.bool_,  # a new episode began: forget the lane
    advanced=np.bool_,  # `info` tells of a slot that the policy has not learned from yet
    slots_left=np.float64,  # in this window, this slot included
    slot_room=np.int64,
    total_room=np.float64,  # infinite without a total quota
    # Fixed.
    key=np.uint64,
    horizon=np.int64,
    n_segments=np.int64,
    window=np.int64,  # 0 for a duration
    slots_per_window=np.float64,
    total_quota=np.int64,
    has_bidder_quota=np.bool_,
    # For windows by the clock.
    window_left=np.float64,
    arrivals=np.float64,
    usual_arrivals=np.float64,
)


class Budget(NamedTuple):
    """Each lane's limits and position, as a policy tracks them. `read_budget` updates it."""

    lanes: Records  # [lanes] of LANE_BUDGET
    quotas: Floats32  # [lanes, n]; infinite for none, and 0 under contract
    left: Floats32  # [lanes, n]: the calls that each bidder may still be given in this window
    contracts: Ints

    @classmethod
    def allocate(cls, settings: Settings, keys: list[int]) -> "Budget":
        """Allocate a budget. `keys` seeds the random numbers of each lane."""
        limits = settings.limits()
        contracts = np.array(settings.always_call, np.int64)
        lanes = np.zeros(settings.num_envs, LANE_BUDGET)
        lanes["slot"] = UNLIMITED  # so that any first slot is a fall
        lanes["key"] = np.array(keys, np.uint64)
        lanes["horizon"] = settings.horizon
        lanes["n_segments"] = settings.n_segments
        lanes["window"] = 0 if isinstance(settings.window, str) else settings.window
        lanes["slots_per_window"] = settings.slots_per_window
        lanes["slot_room"] = limits.slot.clip(len(contracts), settings.n_bidders) - len(contracts)
        lanes["total_quota"] = limits.total
        lanes["has_bidder_quota"] = (limits.bidder != UNLIMITED).any(axis=1)
        quotas = np.where(limits.bidder == UNLIMITED, np.inf, limits.bidder).astype(np.float32)
        quotas[:, contracts] = 0
        return cls(lanes, quotas, np.zeros_like(quotas), contracts)


def observation_space(settings: Settings) -> "spaces.Box[np.float32]":
    """The space of one lane's observation, before any wrapper."""
    low = np.zeros(settings.observation_size, np.float32)
    high = np.full_like(low, np.finfo(np.float32).max)
    for encoding in settings._encodings:
        high[encoding.start : encoding.stop] = 1
        if encoding.form == NUMBER:  # the first half holds the numbers, and the second the flags
            numbers = slice(encoding.start, (encoding.start + encoding.stop) // 2)
            low[numbers] = -MAX_FEATURE
            high[numbers] = MAX_FEATURE
    return spaces.Box(low, high, dtype=np.float32)


def require_plain_observation(env: Any, settings: Settings) -> None:
    """Refuse a wrapped environment whose space shows that it changes the observation's values."""
    plain = observation_space(settings)
    given = getattr(env, "single_observation_space", getattr(env, "observation_space", plain))
    bounds = [getattr(given, end, 0) for end in ("low", "high")]
    if not np.array_equal(bounds, [plain.low, plain.high]):
        raise CalloutError(_CHANGED_OBSERVATION)


@inlined
def read_budget(budget: Budget, index: int, obs: Floats32, slot: int, segment: int) -> None:
    """Bring one lane of `budget` up to date, and refuse an observation that a wrapper changed.

    Args:
        budget: What is updated.
        index: The lane.
        obs: The lane's plain observation, [observation size].
        slot: `info["slot"]`.
        segment: `info["segment"]`.
    """
    lane = budget.lanes[index]
    quotas = budget.quotas[index]
    left = budget.left[index]
    n = len(quotas)
    per_slot = obs[layout.N_BIDDER_FEATURES * n :]
    if not 0 <= segment < lane.n_segments:
        raise CalloutError("info['segment'] is out of range: the policy is for another market.")
    # The last four features are fractions, and the first slot has two that are exactly 1.
    is_plain = slot > 0 or per_slot[layout.EPISODE_LEFT] == per_slot[layout.SEGMENT_SHARE] == 1
    for feature in range(layout.WINDOW_LEFT, layout.SEGMENT_SHARE + 1):
        is_plain &= 0 <= per_slot[feature] <= 1
    if not is_plain:
        raise CalloutError(_CHANGED_OBSERVATION)
    lane.fresh = slot == 0 or slot < lane.slot
    lane.advanced = not lane.fresh and slot > lane.slot
    lane.slot, lane.segment, lane.last_segment = slot, segment, lane.segment
    lane.stream = bits(lane.key, slot)

    if lane.window > 0:
        lane.slots_left = lane.window - slot % lane.window
    elif lane.fresh or lane.advanced:
        _estimate_slots_left(lane, per_slot[layout.WINDOW_LEFT])
    lane.slots_left = max(1.0, min(lane.slots_left, lane.horizon - slot))

    lane.total_room = np.inf
    if lane.total_quota != UNLIMITED:
        calls_left = np.rint(per_slot[layout.CALLS_LEFT] * lane.total_quota)
        lane.total_room = max(0.0, calls_left - len(budget.contracts) * lane.slots_left)
    fractions = obs[layout.QUOTA_LEFT * n :]
    for bidder in range(n):
        left[bidder] = np.rint(fractions[bidder] * quotas[bidder])


@inlined
def _estimate_slots_left(lane: Records, window_left: float) -> None:
    """Estimate the slots left in a window by the clock, from its rate of arrivals so far.

        rate = (arrivals + p * usual) / (elapsed + p),  slots left = rate * window left

    `usual` is a moving average of the arrivals in earlier windows, and `p` is `_PRIOR_WINDOWS`.
    """
    if lane.fresh:
        lane.usual_arrivals = lane.slots_per_window
        lane.arrivals = 0.0
    elif window_left >= lane.window_left:
        lane.usual_arrivals += 0.2 * (lane.arrivals - lane.usual_arrivals)
        lane.arrivals = 0.0
    elapsed = 1.0 - window_left
    rate = (lane.arrivals + _PRIOR_WINDOWS * lane.usual_arrivals) / (elapsed + _PRIOR_WINDOWS)
    lane.slots_left = rate * window_left
    lane.window_left = window_left
    lane.arrivals += 1.0


@inlined
def calls_per_slot(budget: Budget, index: int) -> float:
    """The mean calls per slot that all the limits allow for the rest of the window."""
    lane = budget.lanes[index]
    left = budget.left[index]
    callable_pairs = 0.0
    for bidder in range(len(left)):
        callable_pairs += min(float(left[bidder]), lane.slots_left)
    return float(min(lane.slot_room, min(callable_pairs, lane.total_room) / lane.slots_left))


@inlined
def write_action(budget: Budget, chosen: Ints, action: Array) -> None:
    """Ask for the chosen bidders and those under contract."""
    for bidder in range(len(action)):
        action[bidder] = 0
    for bidder in chosen:
        action[bidder] = 1
    for bidder in budget.contracts:
        action[bidder] = 1


@inlined
def calls_now(budget: Budget, index: int) -> int:
    """`calls_per_slot`, rounded up or down at random so that its mean stays the same."""
    return int(calls_per_slot(budget, index) + uniform(budget.lanes[index].stream, 0))
