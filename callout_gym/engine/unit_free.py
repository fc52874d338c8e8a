"""An observation that is the same in any currency, and that says what the limits can afford."""

import numpy as np
from gymnasium import spaces

from callout_gym.core import (
    ACTIVITY_FEATURES,
    Floats32,
    Info,
    Ints,
    Settings,
    hot_kernel,
    inlined,
    layout,
)
from callout_gym.engine.budget import Budget, observation_space, read_budget

# Two more blocks follow the environment's own, and then come the per-slot features. The bidders'
# activity and the market's features, if there are any, are last in both observations.
PACE = layout.N_BIDDER_FEATURES
RATE = layout.N_BIDDER_FEATURES + 1
N_BLOCKS = layout.N_BIDDER_FEATURES + 2
_LARGEST = np.float32(10)
_MONEY = (layout.SPD, layout.BID, layout.RVC, layout.SHA, layout.SHA_OVERALL)
_MONEY_IN_ACTIVITY = tuple(
    block for block, name in enumerate(ACTIVITY_FEATURES) if name.startswith(("bid_size", "spend"))
)


def unit_free_space(n_bidders: int) -> "spaces.Box[np.float32]":
    """The space of one lane's unit-free observation, without activity or features."""
    size = N_BLOCKS * n_bidders + layout.N_SLOT_FEATURES
    return spaces.Box(0.0, float(_LARGEST), (size,), np.float32)


class UnitFree:
    """Converts the observations of all lanes of an environment, step after step."""

    def __init__(self, settings: Settings) -> None:
        plain = observation_space(settings)
        features = slice(settings._size_without_features, None)
        n_others = features.start + 2 * settings.n_bidders
        low = np.pad(plain.low[features], (n_others, 0))
        high = np.pad(plain.high[features], (n_others, 0), constant_values=_LARGEST)
        self.space = spaces.Box(low, high, dtype=np.float32)
        self._has_activity = settings.bidding is not None
        self._lanes = settings.num_envs
        self._size = settings.observation_size
        self._budget = Budget.allocate(settings, [0] * settings.num_envs)

    def __call__(self, obs: Floats32, info: Info) -> Floats32:
        rows = np.require(obs, np.float32, ["C", "W"]).reshape(self._lanes, self._size)
        slots = np.array(info["slot"], np.int64).reshape(self._lanes)
        out = np.empty((self._lanes, *self.space.shape), np.float32)
        _convert(self._budget, rows, slots, self._has_activity, out)
        return out.reshape(*np.shape(obs)[:-1], -1)


@hot_kernel
def _convert(budget: Budget, obs: Floats32, slots: Ints, has_activity: bool, out: Floats32) -> None:
    n = budget.left.shape[1]
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], 0)
        write_unit_free(budget, index, obs[index], out[index])
        rest = out[index, N_BLOCKS * n + layout.N_SLOT_FEATURES :]
        for place, value in enumerate(obs[index, obs.shape[1] - len(rest) :]):
            rest[place] = value
        if has_activity:
            unit = _unit(obs[index], n)
            for block in _MONEY_IN_ACTIVITY:
                _free_of_unit(rest[block * n : (block + 1) * n], unit)


@inlined
def write_unit_free(budget: Budget, index: int, obs: Floats32, out: Floats32) -> None:
    """Convert one lane's observation. `budget` must have read it."""
    n = budget.left.shape[1]
    per_bidder = layout.N_BIDDER_FEATURES * n
    for place in range(per_bidder):
        out[place] = obs[place]
    for feature in range(layout.N_SLOT_FEATURES):
        out[N_BLOCKS * n + feature] = obs[per_bidder + feature]

    unit = _unit(obs, n)
    for block in _MONEY:
        _free_of_unit(out[block * n : (block + 1) * n], unit)
    reserve = N_BLOCKS * n + layout.RESERVE
    _free_of_unit(out[reserve : reserve + 1], unit)
    _write_pace_and_rate(budget, index, out[PACE * n :], out[RATE * n :])


@inlined
def _free_of_unit(amounts: Floats32, unit: np.float32) -> None:
    for index in range(len(amounts)):
        amounts[index] = min(np.sqrt(amounts[index] / unit), _LARGEST)


@inlined
def _unit(obs: Floats32, n: int) -> np.float32:
    """The mean of `sha_overall`; until a slot has earned something, the highest amount in sight."""
    total = 0.0
    highest = obs[layout.N_BIDDER_FEATURES * n + layout.RESERVE]
    for amount in obs[layout.SHA_OVERALL * n : (layout.SHA_OVERALL + 1) * n]:
        total += amount
    if np.float32(total / n) > 0:
        return np.float32(total / n)
    for amount in obs[layout.BID * n : (layout.BID + 1) * n]:
        highest = max(highest, amount)
    return np.float32(highest if highest > 0 else 1)


@inlined
def _write_pace_and_rate(budget: Budget, index: int, pace: Floats32, rate: Floats32) -> None:
    """Write the two blocks that `UnitFreeObservation` adds, and defines."""
    lane = budget.lanes[index]
    left = budget.left[index]
    quotas = budget.quotas[index]
    slots_left = np.float32(lane.slots_left)
    window = np.float32(lane.slots_per_window)
    shared_pace = np.float32(1.0 if lane.has_bidder_quota else 0.5)
    if lane.total_room < np.inf:
        usual = lane.total_quota - len(budget.contracts) * lane.slots_per_window
        shared_pace = _pace(np.float32(lane.total_room) / slots_left, np.float32(usual) / window)

    wanted = 0.0
    for bidder in range(len(left)):
        rate[bidder] = min(left[bidder] / slots_left, np.float32(1))
        bidder_pace = _pace(left[bidder] / slots_left, quotas[bidder] / window)
        pace[bidder] = min(bidder_pace, shared_pace) if quotas[bidder] < np.inf else shared_pace
        wanted += rate[bidder]
    remaining = min(lane.slot_room, lane.total_room / lane.slots_left)
    if wanted > remaining:
        for bidder in range(len(left)):
            rate[bidder] *= np.float32(remaining / wanted)
    for bidder in budget.contracts:
        pace[bidder] = 1
        rate[bidder] = 1


@inlined
def _pace(affordable: np.float32, usual: np.float32) -> np.float32:
    """affordable / (affordable + usual), both in calls per slot. One half is on schedule."""
    return affordable / (affordable + max(usual, np.float32(0))) if affordable else np.float32(0)
