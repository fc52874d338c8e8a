"""`gra`, the paper's Algorithm 2."""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.scripted.pacing import list_with_quota
from callout_gym import Settings
from callout_gym.core import (
    Array,
    Bools,
    Floats,
    Floats32,
    Info,
    Ints,
    below,
    bits,
    fill,
    hot_kernel,
    inlined,
    layout,
    pasted,
    real_number,
    require_memory,
)
from callout_gym.engine import Budget, calls_now, keep_top, priority, read_budget, write_action

# An empirical distribution is a uniform sample of this many answers, so that memory is bounded.
_KEPT = 128


class _Memory(NamedTuple):
    answers: Floats32  # [lanes, segments, n + 1, _KEPT]; the last row pools all bidders
    counts: Ints  # [lanes, segments, n + 1]: answers seen, kept or not
    samples: Floats32  # [samples, n], scratch as are the rest
    highest: Floats32  # [samples]: the highest eligible bid of those chosen
    second: Floats32  # [samples]: their second highest
    gains: Floats32  # [n]: marginal revenue, summed over the samples
    calls: Ints  # [n + 1]: the bidders chosen
    tie_order: Ints  # [n]: among equal gains, the highest goes first
    priorities: Ints  # [n + 1]: of `calls`, for `keep_top`


class Greedy(BatchPolicy):
    """Adds bidders one at a time, by their marginal revenue over `1 / epsilon` samples.

    Samples come from each bidder's empirical distribution in the segment. All start from the same
    one, the pooled answers of all bidders, which then keeps the weight of one observation.

    Args:
        settings: The environment's settings.
        seed: Of the first lane, or one for each lane.
        epsilon: One over the number of samples.
    """

    def __init__(self, settings: Settings, seed: Seed = 0, *, epsilon: float = 0.05) -> None:
        super().__init__(settings, seed)
        samples = math.ceil(1 / real_number("epsilon", epsilon, 1e-4, 1))
        lanes, n = self._action_shape
        rows = (lanes, self.settings.n_segments, n + 1)
        require_memory(4 * _KEPT * math.prod(rows), "gra", "Use fewer lanes, bidders or segments.")
        self._memory = _Memory(
            np.zeros((*rows, _KEPT), np.float32),
            np.zeros(rows, np.int64),
            np.zeros((samples, n), np.float32),
            np.zeros(samples, np.float32),
            np.zeros(samples, np.float32),
            np.zeros(n, np.float32),
            np.zeros(n + 1, np.int64),
            np.zeros(n, np.int64),
            np.zeros(n + 1, np.int64),
        )

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        first_price = self.settings.auction == "first_price"
        slot = (obs, *self.position(info), *self.answers(info))
        _choose(self.budget, self._memory, *slot, first_price, action)


@hot_kernel
def _choose(
    budget: Budget,
    memory: _Memory,
    obs: Floats32,
    slots: Ints,
    segments: Ints,
    seen: Bools,
    bids: Floats,
    first_price: bool,
    action: Array,
) -> None:
    n = action.shape[1]
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        _learn(budget, memory, index, seen[index], bids[index])
        wanted = calls_now(budget, index)
        count = list_with_quota(budget, index, memory.calls)
        if wanted < count:
            reserve = obs[index, layout.N_BIDDER_FEATURES * n + layout.RESERVE]
            _draw_samples(budget, memory, index, reserve)
            _add_greedily(memory, budget.contracts, count, wanted, reserve, first_price)
        write_action(budget, memory.calls[: min(count, wanted)], action[index])


@inlined
def _learn(budget: Budget, memory: _Memory, index: int, seen: Bools, bids: Floats) -> None:
    lane = budget.lanes[index]
    n = len(seen)
    if lane.fresh:
        fill(memory.counts[index], 0)
    if not lane.advanced:
        return
    answers = memory.answers[index, lane.last_segment]
    counts = memory.counts[index, lane.last_segment]
    stream = bits(lane.stream, 1)
    for bidder in range(n):
        if seen[bidder]:
            for row in (bidder, n):  # reservoir sampling
                place = counts[row]
                if place >= _KEPT:
                    place = below(stream, row + bidder * (n + 1), counts[row] + 1)
                if place < _KEPT:
                    answers[row, place] = bids[bidder]
                counts[row] += 1


@inlined
def _draw_samples(budget: Budget, memory: _Memory, index: int, reserve: float) -> None:
    """Fill `samples` with eligible bids or 0, and `tie_order` by their sums."""
    lane = budget.lanes[index]
    n = memory.samples.shape[1]
    answers = memory.answers[index, lane.segment]
    counts = memory.counts[index, lane.segment]
    pooled = min(counts[n], _KEPT)
    ties = bits(lane.stream, 2)
    for bidder in range(n):
        stream = bits(bits(lane.stream, 3), bidder)
        kept = min(counts[bidder], _KEPT)
        total = np.float32(0)
        for sample in range(len(memory.samples)):
            # 24 bits choose between the bidder's and the pooled answers, and 24 choose an answer.
            draw = bits(stream, sample)
            high = np.int64(draw >> np.uint64(40))
            low = np.int64(draw & np.uint64(0xFFFFFF))
            if (high * (counts[bidder] + 1)) >> 24:
                bid = answers[bidder, (low * kept) >> 24]
            else:
                bid = answers[n, (low * pooled) >> 24] if pooled else np.float32(0)
            total += bid
            memory.samples[sample, bidder] = bid if bid >= reserve else np.float32(0)
        memory.tie_order[bidder] = priority(float(total), ties, bidder)


@pasted
def _add_greedily(
    memory: _Memory, contracts: Ints, count: int, wanted: int, reserve: float, first_price: bool
) -> None:
    """Move the `wanted` best of the first `count` of `memory.calls` to the front."""
    calls = memory.calls
    gains = memory.gains
    tie_order = memory.tie_order
    fill(memory.highest, 0.0)
    fill(memory.second, 0.0)
    for bidder in contracts:
        _include(memory, bidder)
    for place in range(wanted):
        _marginal_revenues(memory, reserve, first_price)
        best = calls[place]
        for other, bidder in enumerate(calls[place:count], place):
            if (gains[bidder], tie_order[bidder]) > (gains[best], tie_order[best]):
                calls[place] = bidder
                calls[other] = best
                best = bidder
        if gains[best] == 0 and not _can_matter(memory, calls[place:count]):
            for other in range(place, count):  # no gain can come, so the ties decide the rest
                memory.priorities[other] = tie_order[calls[other]]
            keep_top(memory.priorities[place:], calls[place:], count - place, wanted - place)
            return
        _include(memory, best)


@inlined
def _can_matter(memory: _Memory, bidders: Ints) -> bool:
    """Whether any of these bidders has one of the two highest bids of a sample."""
    for sample, second in enumerate(memory.second):
        for bidder in bidders:
            if memory.samples[sample, bidder] > second:
                return True
    return False


@inlined
def _include(memory: _Memory, bidder: int) -> None:
    for sample in range(len(memory.samples)):
        bid = memory.samples[sample, bidder]
        highest = memory.highest[sample]
        memory.second[sample] = max(memory.second[sample], min(bid, highest))
        memory.highest[sample] = max(bid, highest)


@inlined
def _marginal_revenues(memory: _Memory, reserve: float, first_price: bool) -> None:
    """What each bidder would add to the chosen ones' revenue, summed over the samples."""
    gains = memory.gains
    nothing = np.float32(0)
    fill(gains, 0.0)
    for sample in range(len(memory.samples)):
        bids = memory.samples[sample]
        highest = memory.highest[sample]
        # One more eligible bid lifts the price from `price` to itself, but not past `ceiling`.
        if first_price:
            price = highest
            ceiling = np.float32(np.inf)
        elif highest > 0:
            price = max(memory.second[sample], np.float32(reserve))
            ceiling = highest
        else:
            price = nothing
            ceiling = np.float32(reserve)
        for bidder in range(len(gains)):
            gains[bidder] += max(min(bids[bidder], ceiling) - price, nothing)
