"""Choose the set of bidders whose expected revenue most exceeds the prices of their calls.

The aim is the set `S`, within the slot's limits, with the largest

    profit(S) = revenue(S) − Σ price_j  over j in S

The search is the cost-benefit greedy rule of budgeted maximisation (Khuller, Moss and Naor, "The
Budgeted Maximum Coverage Problem", 1999). It adds the bidder with the largest
`gain_j / (price_j + slot_price)`, where `gain_j` is the marginal revenue and `slot_price` is the
shadow price of room on the slot. It departs from that rule in five ways.

- A second-price bidder may lose money alone and make it with a rival. So the search goes on past
  a loss, and calls the best of the sets on its way.
- The first picks should suit the rivals that will join later. So candidates are ranked against a
  mix of the set so far and the segment's *usual set*, whose part shrinks as the set grows. That is
  a running mean of the sets at which earlier searches stopped. It includes the last few bidders
  that they tried and did not call, so that a segment which gets no calls still has rivals in view.
- A call whose price is 0 is always made, unless steering gives it a negative gain.
- A total quota that the window's later slots have no room for would lapse. So at least that many
  calls, `minimum`, are made whatever their shadow price, if each covers its cost.
- A large set grows by half of its size at a time, so that the time follows the number of bidders
  and not its square.
"""

from typing import NamedTuple

import numpy as np

from callout_agents.models import (
    CallSet,
    PriceGrid,
    add_bidder,
    marginal_revenues,
    note_correlations,
    start_set,
)
from callout_agents.policies.planner.steering import Premiums, add_premiums, join_premiums
from callout_gym.core import Floats32, Ints, Records, bits, fill, inlined, record, uniform
from callout_gym.engine import Budget, keep_top, priority, sort_top

_LOOKAHEAD = 0.7  # the largest part of the usual set in the mix
_JITTER = 0.01  # breaks ties at random
_SINGLE_PICKS = 2**14  # over the number of bidders: so many are picked one at a time
_MIN_SINGLE_PICKS = 8
_FIRST_CURVES = 0.3  # the usual set's N(x) and O(x), until searches have shown them
_SET_STEP = 0.2  # of the running means of the usual set
_SLOT_PRICE_STEP = 0.1  # of the running mean that is `slot_price`
_USUAL = record(size=np.float32, slot_price=np.float32)
# A search reads a copy of its segment's running means, from a row after the segments' own. It
# updates the originals, so a slot that is asked about twice gets the same calls.
_THIS_SLOT = -1


class Search(NamedTuple):
    """Running means of each segment's usual set, and working space for one slot."""

    usual: Records  # [lanes, segments + 1] of _USUAL
    usual_none_above: Floats32  # [lanes, segments + 1, points]
    usual_one_above: Floats32  # [lanes, segments + 1, points]
    usual_premium: Floats32  # [lanes, segments + 1, points]: H of `steering`
    grid: PriceGrid
    chosen: CallSet
    mix: CallSet  # `chosen` with curves of its own; the other arrays are shared
    premiums: Premiums
    chosen_premium: Floats32  # [points]: H
    mix_premium: Floats32  # [points]
    gains: Floats32  # [n]
    inverse_prices: Floats32  # [n]; 0 for a bidder that is in the set or has no quota
    calls: Ints  # [n + 1]: the bidders in the order of their choice
    priorities: Ints  # [n + 1], of `calls`

    @classmethod
    def allocate(cls, lanes: int, segments: int, n: int, points: int) -> "Search":
        chosen = CallSet.allocate(points, n, first_price=False)
        none_above, one_above = np.zeros((2, points), np.float32)
        return cls(
            np.zeros((lanes, segments + 1), _USUAL),
            np.zeros((lanes, segments + 1, points), np.float32),
            np.zeros((lanes, segments + 1, points), np.float32),
            np.zeros((lanes, segments + 1, points), np.float32),
            PriceGrid.allocate(points, n),
            chosen,
            chosen._replace(none_above=none_above, one_above=one_above),
            Premiums.allocate(n),
            np.zeros(points, np.float32),
            np.zeros(points, np.float32),
            np.zeros(n, np.float32),
            np.zeros(n, np.float32),
            np.zeros(n + 1, np.int64),
            np.zeros(n + 1, np.int64),
        )


@inlined
def reset_search(search: Search, index: int) -> None:
    """Start lane `index` from a guess: sets of two bidders, and room on the slot for free."""
    fill(search.usual_none_above[index], _FIRST_CURVES)
    fill(search.usual_one_above[index], _FIRST_CURVES)
    fill(search.usual_premium[index], 0.0)
    for usual in search.usual[index]:
        usual.size = 2.0
        usual.slot_price = 0.0


@inlined
def choose(
    search: Search,
    budget: Budget,
    index: int,
    prices: Floats32,
    cost: float,
    correlations: Floats32,
    steered: bool,
) -> int:
    """Choose the calls of lane `index`, besides those under contract.

    Args:
        search: Its `grid` and `chosen.welfare_weights` must be this slot's.
        budget: The limits, read for this slot.
        index: The lane.
        prices: [n] The price of a call to each bidder, in the grid's unit.
        cost: The part of each price that is money spent, and no shadow price.
        correlations: [n, n] By rival and bidder; empty if they are not measured.
        steered: Whether `search.premiums` apply.

    Returns:
        How many of `search.calls`, from the first, to call.
    """
    lane = budget.lanes[index]
    chosen = search.chosen
    is_new_slot = lane.fresh or lane.advanced
    if is_new_slot:
        _copy_usual_set(search, index, lane.segment)
    minimum, maximum = _open_search(search, budget, index, prices)
    start_set(chosen)
    fill(search.chosen_premium, 0.0)
    for bidder in budget.contracts:
        _add(search, correlations, bidder, steered)

    count = 0
    best_count = 0
    profit = 0.0
    best_profit = 0.0
    surplus = 0.0
    queued = 0
    while count < maximum:
        if count == queued:
            _rank_candidates(search, index, steered)
            queued += _queue_best(search, count, maximum)
        bidder = search.calls[count]
        last_surplus = surplus
        gain = _add(search, correlations, bidder, steered)
        surplus = gain - prices[bidder]
        count += 1
        profit += surplus
        uses_spare_quota = count <= minimum or prices[bidder] == 0
        if profit >= best_profit or (uses_spare_quota and gain >= cost):
            best_count = count
            best_profit = profit
        elif (
            chosen.size[0] > 1
            and surplus < 0
            and (surplus < last_surplus or count > best_count + 2)
        ):
            break  # the losses grow, or have gone on for three bidders

    if is_new_slot:
        _update_usual_set(search, index, lane.segment)
        # Room on a full slot is worth what its last bidder brought.
        slot_price = max(surplus, 0.0) if best_count == lane.slot_room else 0.0
        usual = search.usual[index, lane.segment]
        usual.slot_price += _SLOT_PRICE_STEP * (slot_price - usual.slot_price) + 1e-12
    return best_count


@inlined
def _open_search(search: Search, budget: Budget, index: int, prices: Floats32) -> tuple[int, int]:
    """Set `inverse_prices`, and return the fewest and the most calls to make."""
    lane = budget.lanes[index]
    left = budget.left[index]
    ties = bits(budget.lanes[index].stream, 0)
    slot_price = np.float32(search.usual[index, _THIS_SLOT].slot_price + 1e-12)
    available = 0
    for bidder in range(len(left)):
        inverse = np.float32(1.0 + _JITTER * uniform(ties, bidder)) / (prices[bidder] + slot_price)
        search.inverse_prices[bidder] = inverse if left[bidder] > 0 else np.float32(0)
        available += int(left[bidder] > 0)
    maximum = int(min(available, lane.slot_room, lane.total_room))
    # A total quota that the later slots have no room for is lost unless it is spent now.
    later = min(available, lane.slot_room) * (lane.slots_left - 1)
    return (int(lane.total_room - later) if lane.total_room < later + available else 0), maximum


@inlined
def _rank_candidates(search: Search, index: int, steered: bool) -> None:
    """Write each candidate's gain against the mix."""
    chosen = search.chosen
    mix = search.mix
    gains = search.gains
    progress = (chosen.size[0] + 1) / max(search.usual[index, _THIS_SLOT].size, 2.0)
    lookahead = _LOOKAHEAD * max(0.0, 1.0 - progress)
    later = np.float32(lookahead)
    now = np.float32(1.0 - lookahead)
    none = search.usual_none_above[index, _THIS_SLOT]
    one = search.usual_one_above[index, _THIS_SLOT]
    for point in range(len(none)):
        mix.none_above[point] = now * chosen.none_above[point] + later * none[point]
        mix.one_above[point] = now * chosen.one_above[point] + later * one[point]
    marginal_revenues(search.grid, mix, gains)
    if steered:
        usual = search.usual_premium[index, _THIS_SLOT]
        for point in range(len(usual)):
            search.mix_premium[point] = now * search.chosen_premium[point] + later * usual[point]
        add_premiums(search.premiums, search.grid, mix, search.mix_premium, gains)
        for bidder in range(len(gains)):  # a ratio cannot rank losses, so they tie for last place
            gains[bidder] = gains[bidder] if gains[bidder] > 0 else np.float32(0)


@inlined
def _queue_best(search: Search, count: int, maximum: int) -> int:
    """List from `calls[count]` on those with the most gain for their price, and say how many."""
    gains = search.gains
    queue = search.calls[count:]
    if count < max(_SINGLE_PICKS // len(gains), _MIN_SINGLE_PICKS):
        best = 0
        highest = np.float32(0)
        for bidder in range(len(gains)):
            ratio = (gains[bidder] + np.float32(1e-12)) * search.inverse_prices[bidder]
            if ratio > highest:
                best = bidder
                highest = ratio
        queue[0] = best
        return 1
    listed = 0
    for bidder, inverse_price in enumerate(search.inverse_prices):
        if inverse_price > 0:
            ratio = (gains[bidder] + np.float32(1e-12)) * inverse_price
            search.priorities[listed] = priority(ratio, np.uint64(count), bidder)
            queue[listed] = bidder
            listed += 1
    size = keep_top(search.priorities, queue, listed, min(count // 2, maximum - count))
    sort_top(search.priorities, queue, size)
    return max(size, 1)


@inlined
def _add(search: Search, correlations: Floats32, bidder: int, steered: bool) -> float:
    """Move a bidder from the candidates to the set, and return its gain."""
    gain = 0.0
    if steered:
        premium = search.chosen_premium
        gain = join_premiums(search.premiums, search.grid, search.chosen, premium, bidder)
    gain += add_bidder(search.grid, search.chosen, bidder)
    search.inverse_prices[bidder] = 0
    if len(correlations):
        note_correlations(search.chosen, correlations[bidder])
    return gain


@inlined
def _copy_usual_set(search: Search, index: int, segment: int) -> None:
    usual = search.usual[index, segment]
    copy = search.usual[index, _THIS_SLOT]
    copy.size = usual.size
    copy.slot_price = usual.slot_price
    for curves in (search.usual_none_above, search.usual_one_above, search.usual_premium):
        for point in range(curves.shape[2]):
            curves[index, _THIS_SLOT, point] = curves[index, segment, point]


@inlined
def _update_usual_set(search: Search, index: int, segment: int) -> None:
    chosen = search.chosen
    usual = search.usual[index, segment]
    none = search.usual_none_above[index, segment]
    one = search.usual_one_above[index, segment]
    premium = search.usual_premium[index, segment]
    if chosen.size[0] > 0:
        usual.size += _SET_STEP * (chosen.size[0] - usual.size)
        for point in range(len(none)):
            none[point] += _SET_STEP * (chosen.none_above[point] - none[point])
            one[point] += _SET_STEP * (chosen.one_above[point] - one[point])
            premium[point] += _SET_STEP * (search.chosen_premium[point] - premium[point])
