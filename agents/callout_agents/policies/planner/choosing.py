"""The set of bidders whose expected revenue most exceeds the prices of their calls.

Revenue is an integral over prices. At a price `x`, a new bidder's bid above `x` adds to it in
first price if no rival is above `x`, and in second price if exactly one is. So two curves describe
the bidders chosen so far, and a candidate's gain is its forecast times those curves.

A first-price auction earns what a second-price one does plus the winner's welfare, so here it is
simply a welfare weight of 1.
"""

from typing import NamedTuple

import numpy as np

from callout_agents.models.shrinkage import fill
from callout_agents.policies.planner.forecast import STEPS, Forecast
from callout_gym.core.arrays import Floats32, Ints
from callout_gym.toolkit import Budget, bits, inlined, uniform

# Rows of the curves: the chance that no rival is above a price, and that exactly one is, less
# the weight given to that one's welfare.
_NONE, _ONE_RIVAL = range(2)
# Rows of `Choice.bidders`. APPEAL is 1 over the price, and 0 once a bidder is out of the running.
PRICE, _APPEAL, _ECHO, _SECOND_ECHO, _ALONE, _AGAINST, _RANK = range(7)

_FORESIGHT = 0.7  # how far the first picks are judged against the rivals expected later
_JITTER = 0.01  # breaks ties at random
_ZERO, _ONE = np.float32(0), np.float32(1)


class Choice(NamedTuple):
    usual: Floats32  # [lanes, segments, 3, STEPS]: the last final curves; then size and slot price
    curves: Floats32  # [2, STEPS], scratch as are the rest
    bidders: Floats32  # [7, n]
    who: Ints  # [n + 1]

    @classmethod
    def of(cls, lanes: int, segments: int, n: int) -> "Choice":
        return cls(
            np.zeros((lanes, segments, 3, STEPS), np.float32),
            np.zeros((2, STEPS), np.float32),
            np.zeros((7, n), np.float32),
            np.zeros(n + 1, np.int64),
        )


@inlined
def forget_choices(choice: Choice, index: int) -> None:
    for usual in choice.usual[index]:
        fill(usual, 0.3)
        usual[2, 0], usual[2, 1] = 2.0, 0.0


@inlined
def choose(
    budget: Budget,
    index: int,
    forecast: Forecast,
    echoes: Floats32,
    weights: Floats32,
    choice: Choice,
) -> int:
    """List the calls in `choice.who`, given the prices in `choice.bidders`; return how many."""
    lane, bidders, who = budget.lanes[index], choice.bidders, choice.who
    usual, prices = choice.usual[index, lane.segment], bidders[PRICE]
    least, most = _open(budget, index, usual[2, 1], bidders)
    fill(choice.curves[_NONE], 1.0)
    fill(choice.curves[_ONE_RIVAL], 0.0)
    for rivals, bidder in enumerate(budget.contracts):
        _include(forecast, echoes, weights, choice, bidder, rivals)

    # A second-price bidder may lose money alone and make it with a rival, so the search goes on
    # past a loss, and keeps the best of the sets on its way.
    count, best_count, profit, best_profit, surplus = 0, 0, 0.0, 0.0, 0.0
    while count < most:
        rivals = count + len(budget.contracts)
        foresight = _FORESIGHT * max(0.0, 1.0 - (rivals + 1) / max(usual[2, 0], 2.0))
        bidder = _most_appealing(forecast, weights, choice, usual, foresight, rivals)
        last = surplus
        surplus = _include(forecast, echoes, weights, choice, bidder, rivals) - prices[bidder]
        who[count] = bidder
        count += 1
        profit += surplus
        if profit >= best_profit or count <= least or prices[bidder] == 0:
            best_count, best_profit = count, profit
        elif rivals > 0 and (surplus < 0 and (surplus < last or count > best_count + 2)):
            break

    if lane.fresh or lane.advanced:
        _remember(choice, usual, count + len(budget.contracts))
        crowded = best_count == lane.slot_room
        usual[2, 1] += 0.1 * ((max(surplus, 0.0) if crowded else 0.0) - usual[2, 1]) + 1e-12
    return best_count


@inlined
def _open(budget: Budget, index: int, slot_price: float, bidders: Floats32) -> tuple[int, int]:
    """Enter the bidders who have quota; return the fewest and the most calls to make."""
    lane, left, ties = budget.lanes[index], budget.left[index], bits(budget.lanes[index].stream, 0)
    available = 0
    for bidder in range(len(left)):
        jitter = np.float32(1.0 + _JITTER * uniform(ties, bidder))
        appeal = jitter / (bidders[PRICE, bidder] + np.float32(slot_price + 1e-12))
        bidders[_APPEAL, bidder] = appeal if left[bidder] > 0 else _ZERO
        bidders[_ECHO, bidder] = bidders[_SECOND_ECHO, bidder] = 0
        available += int(left[bidder] > 0)
    most = int(min(available, lane.slot_room, lane.total_room))
    # A total quota that the later slots have no room for is lost unless it is spent now.
    later = min(available, lane.slot_room) * (lane.slots_left - 1)
    return (int(lane.total_room - later) if lane.total_room < later + available else 0), most


@inlined
def _most_appealing(
    forecast: Forecast,
    weights: Floats32,
    choice: Choice,
    usual: Floats32,
    foresight: float,
    rivals: int,
) -> int:
    """The candidate with the most gain for its price."""
    bidders, curves, n = choice.bidders, choice.curves, len(weights)
    alone, against, ranks = bidders[_ALONE], bidders[_AGAINST], bidders[_RANK]
    later, now = np.float32(foresight), np.float32(1.0 - foresight)
    fill(alone, 0.0)
    fill(against, 0.0)
    for rung in range(STEPS):
        row, width = forecast.above[rung], forecast.widths[rung]
        none = width * (now * curves[_NONE, rung] + later * usual[_NONE, rung])
        one = width * (now * curves[_ONE_RIVAL, rung] + later * usual[_ONE_RIVAL, rung])
        for bidder in range(n):
            alone[bidder] += row[bidder] * none
            against[bidder] += row[bidder] * one

    unsold = forecast.widths[STEPS] * (now * curves[_NONE, 0] + later * usual[_NONE, 0])
    eligible, appeals = forecast.above[0], bidders[_APPEAL]
    echo, second, each = bidders[_ECHO], bidders[_SECOND_ECHO], np.float32(1 / max(rivals, 1))
    for bidder in range(n):
        parts = (unsold * eligible[bidder], alone[bidder], against[bidder])
        gain = _gain(*parts, weights[bidder], echo[bidder], second[bidder], each)
        ranks[bidder] = (gain + np.float32(1e-12)) * appeals[bidder]
    best, highest = 0, _ZERO
    for bidder in range(n):
        if ranks[bidder] > highest:
            best, highest = bidder, ranks[bidder]
    return best


@inlined
def _gain(
    sale: np.float32,
    alone: np.float32,
    against: np.float32,
    weight: np.float32,
    echo: np.float32,
    second_echo: np.float32,
    each: np.float32,
) -> np.float32:
    """What a bid adds as a new one, or as the first echo of one of `1 / each` rivals."""
    as_new = sale + weight * alone + against
    as_echo = (_ONE - weight) * alone + each * against
    return (_ONE - echo) * as_new + (echo - second_echo) * as_echo


@inlined
def _include(
    forecast: Forecast, echoes: Floats32, weights: Floats32, choice: Choice, new: int, rivals: int
) -> float:
    """Add a bidder to the curves, and return its gain."""
    bidders, curves, weight = choice.bidders, choice.curves, weights[new]
    echo, second, each = bidders[_ECHO, new], bidders[_SECOND_ECHO, new], _ONE / max(rivals, 1)
    sale = forecast.widths[STEPS] * curves[_NONE, 0] * forecast.above[0, new]
    alone = against = _ZERO
    for rung in range(STEPS):
        above, none, one = forecast.above[rung, new], curves[_NONE, rung], curves[_ONE_RIVAL, rung]
        alone += forecast.widths[rung] * above * none
        against += forecast.widths[rung] * above * one
        opened = (_ONE - weight) * none
        change = (_ONE - echo) * (opened - one) - (echo - second) * (opened + each * one)
        # The floors keep the curves clear of subnormal numbers, which are slow.
        curves[_NONE, rung] = max(none - (_ONE - echo) * above * none, 1e-12)
        curves[_ONE_RIVAL, rung] = max(one + above * change, 1e-12)

    bidders[_APPEAL, new] = 0
    strongest, next_strongest = bidders[_ECHO], bidders[_SECOND_ECHO]
    for bidder in range(len(echoes)):
        weaker = min(strongest[bidder], echoes[new, bidder])
        next_strongest[bidder] = max(next_strongest[bidder], weaker)
        strongest[bidder] = max(strongest[bidder], echoes[new, bidder])
    return float(_gain(sale, alone, against, weight, echo, second, np.float32(each)))


@inlined
def _remember(choice: Choice, usual: Floats32, size: int) -> None:
    if size > 0:
        usual[2, 0] += 0.2 * (size - usual[2, 0])
        for row in range(2):
            for rung in range(STEPS):
                usual[row, rung] += 0.2 * (choice.curves[row, rung] - usual[row, rung])
