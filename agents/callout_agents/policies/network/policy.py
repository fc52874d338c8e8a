"""The network as a policy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.network.extra_inputs import ExtraInputs, UsersInputs
from callout_agents.policies.network.inputs import MAX_RATE_AT_A_COST, N_INPUTS, write_inputs
from callout_agents.policies.network.network import Activations, Weights, add_logits
from callout_agents.schemas import ExtraInput
from callout_gym import Settings
from callout_gym.core import Array, Floats32, Info, Ints, bits, hot_kernel, inlined, uniform
from callout_gym.engine import (
    RATE,
    Budget,
    keep_top,
    priority,
    read_budget,
    unit_free_space,
    write_action,
    write_unit_free,
)


class _Scratch(NamedTuple):
    unit_free: Floats32
    logits: Floats32
    calls: Ints  # [n + 1]: the bidders chosen
    priorities: Ints  # [n + 1]: of `calls`, for `keep_top`
    layers: Activations


class NetworkPolicy(BatchPolicy):
    """Calls as many bidders as the network's chances add up to, and takes the likeliest.

    Cutting each chance at one half instead would call nobody where the network is undecided.
    Unless it is `deterministic`, noise enters the ranking, since a stored network may rely on it
    to explore. Lanes take `weights` in turn.

    Args:
        settings: The environment's settings.
        seed: Of the first lane, or one for each lane.
        weights: One network, or several to run side by side.
        deterministic: Whether to rank the bidders without noise.
        extras: The inputs that the weights take after the usual ones.
        inputs: The user's function that gives some of those.
    """

    def __init__(
        self,
        settings: Settings,
        seed: Seed,
        weights: Sequence[Weights],
        deterministic: bool = True,
        extras: Sequence[ExtraInput] = (),
        inputs: UsersInputs | None = None,
    ) -> None:
        super().__init__(settings, seed)
        self._deterministic = bool(deterministic)
        n = self.settings.n_bidders
        self._weights = Weights(*(np.array(w, np.float32) for w in zip(*weights, strict=True)))
        unit_free = np.zeros(unit_free_space(n).shape, np.float32)
        logits = np.zeros(n, np.float32)
        calls, priorities = np.zeros((2, n + 1), np.int64)
        layers = Activations.allocate(N_INPUTS + len(extras), n)
        self._scratch = _Scratch(unit_free, logits, calls, priorities, layers)
        self._extras = ExtraInputs(self.settings, extras, inputs)

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        has_cost = self.settings.call_cost > 0
        network = (self._weights, self._deterministic, has_cost, self._scratch)
        _decide(self.budget, *network, obs, self._extras(obs, info), *self.position(info), action)


@hot_kernel
def _decide(
    budget: Budget,
    weights: Weights,
    deterministic: bool,
    has_cost: bool,
    scratch: _Scratch,
    obs: Floats32,
    extras: Floats32,
    slots: Ints,
    segments: Ints,
    action: Array,
) -> None:
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        write_unit_free(budget, index, obs[index], scratch.unit_free)
        if has_cost:
            rates = scratch.unit_free[RATE * action.shape[1] :]
            for bidder in range(action.shape[1]):
                rates[bidder] = min(rates[bidder], MAX_RATE_AT_A_COST)
        write_inputs(scratch.unit_free, scratch.layers.inputs, scratch.logits)
        for row, values in enumerate(extras[index]):
            for bidder, value in enumerate(values):
                scratch.layers.inputs[N_INPUTS + row, bidder] = value
        add_logits(weights, index % len(weights.first), scratch.layers, scratch.logits)
        count = _choose(budget, index, scratch, deterministic, has_cost)
        write_action(budget, scratch.calls[:count], action[index])


@inlined
def _choose(
    budget: Budget, index: int, scratch: _Scratch, deterministic: bool, has_cost: bool
) -> int:
    """List the likeliest bidders in `scratch.calls`, and return how many."""
    lane = budget.lanes[index]
    left = budget.left[index]
    logits = scratch.logits
    calls = scratch.calls
    priorities = scratch.priorities
    ties = bits(lane.stream, 1)
    count = 0
    expected = 0.0
    plenty = 0
    for bidder in range(len(logits)):
        if left[bidder] > 0:
            noise = 0.0 if deterministic else _logistic(bits(lane.stream, 2), bidder)
            calls[count] = bidder
            priorities[count] = priority(logits[bidder] + noise, ties, bidder)
            count += 1
            expected += 1.0 / (1.0 + np.exp(-logits[bidder]))
            plenty += int(left[bidder] >= lane.slots_left)
    wanted = int(expected + uniform(lane.stream, 0))
    if not has_cost and lane.total_room >= lane.slot_room * lane.slots_left:
        wanted = max(wanted, plenty)  # room on a slot cannot be saved for later
    return keep_top(priorities, calls, count, int(min(wanted, lane.slot_room, lane.total_room)))


@inlined
def _logistic(stream: np.uint64, bidder: int) -> float:
    """A logit plus this noise is above 0 with just the chance that the logit stands for."""
    coin = uniform(stream, bidder)
    return float(np.log(coin / (1.0 - coin)))
