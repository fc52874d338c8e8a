"""The value of each call: the highest price per call at which it would still be made.

Bidders join a request's set greedily, by marginal revenue per unit of cost, summed over its ad
units. At any price the best set is a run from the start of that order, so one pass serves every
price. In second price a bidder may add more than the one before it, since each needs the other.
Such neighbours share the mean of their gains (the least concave majorant, by pooling adjacent
violators), and come and go together.

With take rates, a bidder that adds `G` to revenue and pays `P` adds `t̄ · G + (t − t̄) · P` to net
revenue, where `t` is its own rate and `t̄` that of the revenue so far.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from callout_agents.models import (
    CallSet,
    Forecasts,
    PriceGrid,
    add_bidder,
    build_grid,
    marginal_revenues,
    note_correlations,
    start_set,
)
from callout_gym.core import Floats, Floats32, Ints, allocating_kernel, fill, inlined

_POINTS = 20
_MAX_PICKS = 48  # later bidders are all valued against these, which keeps the cost linear
_LOOKAHEAD = 0.1  # in second price, the weight of a first pick's bid, which a rival may yet raise
_TIE_BREAK = 1e-6  # of the expected bid, so that a call which adds nothing still has a rank
# Rows of `_Work.by_call`. Those before are a grid's and a set's.
_WEIGHTS, _SCRATCH, _GAINS, _RANKS, _TIES = 5, 6, 9, 10, 11


class BidderTerms(NamedTuple):
    """How bidders differ beyond their bids. Each array has a last entry for unseen ones."""

    take_rates: Floats  # [bidders + 1], or empty to value gross revenue
    places: NDArray[np.int32]  # [bidders + 1], in `overlaps`, or -1; or empty
    overlaps: Floats32  # [rival, bidder], the part of the bidder's demand that the rival duplicates


NO_TERMS = BidderTerms(np.zeros(0), np.zeros(0, np.int32), np.zeros((0, 0), np.float32))


class _Work(NamedTuple):
    """One request's grids and curves by ad unit, and what is known of each of its calls."""

    above: Floats32  # [units, points, calls]
    curves: Floats32  # [units, 3, points]: the widths, N and O
    reserves: Floats32  # [units]
    sizes: Ints  # [units]
    by_call: Floats32  # [12, calls]
    costs: Floats
    worths: Floats
    bidders: NDArray[np.int32]
    order: Ints
    pools: Floats  # [3, calls]


def call_values(
    offsets: Ints,
    reserves: Floats,
    forecasts: Forecasts,
    first_price: bool,
    costs: Floats | None = None,
    *,
    eligible: bool = True,
) -> Floats:
    """Value every candidate call, where each auction is a request of its own.

    Args:
        offsets: [auctions + 1], the rows of auction `t` are `offsets[t]:offsets[t + 1]`.
        reserves: [auctions].
        forecasts: the distribution of each row's bid.
        first_price: whether the winner pays its bid, or else the second price.
        costs: [rows], above 0: what each call costs against the others. They are equal by default.
        eligible: whether the chances are of a bid that reaches the reserve, and not of any bid.

    Returns:
        [rows], in money. A call pays if its value is above its price.
    """
    n_rows = len(forecasts.probabilities)
    return request_values(
        np.arange(len(offsets)),
        offsets,
        reserves,
        np.arange(n_rows),
        np.zeros(n_rows, np.int32),
        forecasts._replace(common_sd=float(forecasts.common_sd)),
        np.ones(n_rows) if costs is None else costs,
        NO_TERMS,
        bool(first_price),
        bool(eligible),
    )


@allocating_kernel
def request_values(
    requests: Ints,
    offsets: Ints,
    reserves: Floats,
    calls: Ints,
    bidders: NDArray[np.int32],
    forecasts: Forecasts,
    costs: Floats,
    terms: BidderTerms,
    first_price: bool,
    eligible: bool,
) -> Floats:
    """As `call_values`. Each row gets the value of its whole call.

    `requests` has the first auction of each, and `calls` each row's number in a `CallIndex`.
    """
    max_units = max_calls = 1
    for request in range(len(requests) - 1):
        rows = calls[offsets[requests[request]] : offsets[requests[request + 1]]]
        if len(rows):
            max_units = max(max_units, requests[request + 1] - requests[request])
            max_calls = max(max_calls, min(len(rows), rows.max() - rows.min() + 1))
    work = _Work(
        np.empty((max_units, _POINTS, max_calls), np.float32),
        np.empty((max_units, 3, _POINTS), np.float32),
        np.empty(max_units, np.float32),
        np.empty(max_units, np.int64),
        np.empty((12, max_calls), np.float32),
        np.empty(max_calls),
        np.empty(max_calls),
        np.empty(max_calls, np.int32),
        np.empty(max_calls, np.int64),
        np.empty((3, max_calls)),
    )
    fill(work.by_call[_WEIGHTS], first_price)
    values = np.empty(len(calls))
    places = np.empty(len(calls), np.int64)
    for request in range(len(requests) - 1):
        units = slice(requests[request], requests[request + 1])
        edges = offsets[units.start : units.stop + 1]
        first = edges[0]
        stop = edges[-1]
        if first == stop:
            continue
        n_units = len(edges) - 1
        count = _number_calls(calls[first:stop], places[first:stop], n_units, work.order)
        for row in range(first, stop):
            work.costs[places[row]] = costs[row]
            work.bidders[places[row]] = bidders[row]
        unit = _build_grids(work, count, edges, reserves[units], places, forecasts, eligible)
        _rank(work, n_units, count, terms)
        for row in range(first, stop):
            tie_break = _TIE_BREAK * work.by_call[_TIES, places[row]]
            values[row] = unit * (work.worths[places[row]] + tie_break)
    return values


@inlined
def _build_grids(
    work: _Work,
    count: int,
    edges: Ints,
    reserves: Floats,
    places: Ints,
    forecasts: Forecasts,
    eligible: bool,
) -> float:
    """Lay a grid over each ad unit, whose rows lie between `edges`. Return the unit of price."""
    # A factor that all bids share multiplies revenue by its mean, and moves no bid past another.
    shift = forecasts.common_sd**2 / 2
    log_unit = -np.inf
    for reserve in reserves:
        log_unit = max(log_unit, math.log(reserve + 1e-300))
    for row in range(edges[0], edges[-1]):
        log_unit = max(log_unit, forecasts.log_means[row] + shift)
    unit = math.exp(log_unit)

    probability = work.by_call[_SCRATCH, :count]
    log_mean = work.by_call[_SCRATCH + 1, :count]
    log_sd = work.by_call[_SCRATCH + 2, :count]
    tie_breaks = work.by_call[_TIES, :count]
    fill(tie_breaks, 0.0)
    for at, reserve in enumerate(reserves):
        example = min(edges[at], edges[-1] - 1)  # for the calls without a row here
        fill(probability, 0.0)
        fill(log_mean, forecasts.log_means[example] + shift - log_unit)
        fill(log_sd, forecasts.log_sds[example])
        for row in range(edges[at], edges[at + 1]):
            place = places[row]
            probability[place] = forecasts.probabilities[row]
            log_mean[place] = forecasts.log_means[row] + shift - log_unit
            log_sd[place] = forecasts.log_sds[row]
            tie_breaks[place] += probability[place] * (1.0 + 1.0 / (1.0 - log_mean[place]))
        grid, chosen = _unit(work, at)
        build_grid(grid, probability, log_mean, log_sd, reserve / unit)
        if eligible and grid.widths[0] < 1e-3 * grid.reserve[0]:
            for place in range(count):  # what the normal curve puts below the reserve is at it
                grid.above[0, place] = probability[place]
        start_set(chosen)
    return unit


@inlined
def _number_calls(calls: Ints, places: Ints, n_units: int, distinct: Ints) -> int:
    """Write each row's rank among a request's calls into `places`, and return their count."""
    if n_units == 1:
        for row in range(len(calls)):
            places[row] = row
        return len(calls)
    count = 0
    for call in calls:  # an insertion sort, since each ad unit's rows ascend
        at = np.searchsorted(distinct[:count], call)
        if at == count or distinct[at] != call:
            for later in range(count, at, -1):
                distinct[later] = distinct[later - 1]
            distinct[at] = call
            count += 1
    for row, call in enumerate(calls):
        places[row] = np.searchsorted(distinct[:count], call)
    return count


@inlined
def _unit(work: _Work, at: int) -> tuple[PriceGrid, CallSet]:
    """Only for inlined callers, since views made here are not counted as references."""
    by_call = work.by_call
    curves = work.curves[at]
    grid = PriceGrid(work.above[at], curves[0], work.reserves[at : at + 1], by_call[0])
    size = work.sizes[at : at + 1]
    chosen = CallSet(
        curves[1], curves[2], by_call[1], by_call[2], by_call[3], by_call[4], by_call[5], size
    )
    return grid, chosen


@inlined
def _rank(work: _Work, n_units: int, count: int, terms: BidderTerms) -> None:
    """Write the `worths` of one request's calls."""
    pooled_gain = work.pools[0]
    pooled_cost = work.pools[1]
    pool_start = work.pools[2]
    order = work.order
    costs = work.costs
    gains = work.by_call[_GAINS, :count]
    ranks = work.by_call[_RANKS, :count]
    for place in range(count):
        order[place] = place
    picks = min(count, _MAX_PICKS)
    n_pools = 0
    gross = net = 0.0
    for pick in range(picks + (picks < count)):
        take_rate = net / gross if gross > 0 else 0.0
        _gains(work, n_units, count, terms, take_rate, _LOOKAHEAD / (1 + pick) ** 2)
        if pick == picks:
            for place in order[picks:count]:
                work.worths[place] = max(gains[place], 0.0)
            break
        best = pick
        highest = -np.inf
        for at in range(pick, count):
            worth = ranks[order[at]] / costs[order[at]]
            if worth > highest:
                best = at
                highest = worth
        order[pick], order[best] = order[best], order[pick]
        picked = order[pick]
        net += gains[picked]
        gain = max(float(gains[picked]), 0.0)
        for at in range(n_units):
            grid, chosen = _unit(work, at)
            gross += add_bidder(grid, chosen, picked)
        _note_duplicates(work, count, terms, picked)

        cost = costs[picked]
        start = float(pick)
        while n_pools and gain * pooled_cost[n_pools - 1] > pooled_gain[n_pools - 1] * cost:
            n_pools -= 1
            gain = gain + pooled_gain[n_pools]
            cost = cost + pooled_cost[n_pools]
            start = pool_start[n_pools]
        pooled_gain[n_pools] = gain
        pooled_cost[n_pools] = cost
        pool_start[n_pools] = start
        n_pools += 1
    for pick in range(picks - 1, -1, -1):
        n_pools -= pick < pool_start[n_pools - 1]
        ratio = pooled_gain[n_pools - 1] / pooled_cost[n_pools - 1]
        work.worths[order[pick]] = ratio * costs[order[pick]]


@inlined
def _gains(
    work: _Work, n_units: int, count: int, terms: BidderTerms, take_rate: float, lookahead: float
) -> None:
    """Write what each call would add, and its rank: the same with the look-ahead."""
    of_unit = work.by_call[_SCRATCH, :count]
    paid = work.by_call[_SCRATCH + 1, :count]
    gains = work.by_call[_GAINS, :count]
    ranks = work.by_call[_RANKS, :count]
    second_price = np.float32(1) - work.by_call[_WEIGHTS, 0]
    fill(gains, 0.0)
    fill(ranks, 0.0)
    for at in range(n_units):
        grid, chosen = _unit(work, at)
        marginal_revenues(grid, chosen, of_unit)
        ahead = np.float32(lookahead) * second_price
        if len(terms.take_rates):
            _winning_bids(grid, chosen, paid)
            for place in range(count):
                own = terms.take_rates[work.bidders[place]]
                payment = paid[place] - second_price * chosen.alone[place]
                payment *= 1.0 - chosen.correlation[place]
                gain = take_rate * of_unit[place] + (own - take_rate) * payment
                gains[place] += gain
                ranks[place] += gain + ahead * own * chosen.alone[place]
        else:
            for place in range(count):
                gains[place] += of_unit[place]
                ranks[place] += of_unit[place] + ahead * chosen.alone[place]


@inlined
def _winning_bids(grid: PriceGrid, chosen: CallSet, expected: Floats32) -> None:
    """Write each bidder's expected bid, counted only where it wins. It wins half of the ties."""
    fill(expected, 0.0)
    price = grid.reserve[0]
    before = np.float32(0)
    for point in range(_POINTS):
        price += grid.widths[point]
        higher = chosen.none_above[point + 1] if point + 1 < _POINTS else np.float32(1)
        won = price * (chosen.none_above[point] + higher) * np.float32(0.5)
        above = grid.above[point]
        for place in range(len(expected)):
            expected[place] += above[place] * (won - before)
        before = won


@inlined
def _note_duplicates(work: _Work, count: int, terms: BidderTerms, picked: int) -> None:
    rival = terms.places[work.bidders[picked]] if len(terms.places) else -1
    if rival >= 0:
        overlaps = work.by_call[_SCRATCH + 2, :count]
        for place in range(count):
            bidder = terms.places[work.bidders[place]]
            overlaps[place] = terms.overlaps[rival, bidder] if bidder >= 0 else 0.0
        note_correlations(_unit(work, 0)[1], overlaps)
