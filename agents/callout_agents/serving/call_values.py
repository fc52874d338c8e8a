"""The value of each call: the highest price per call at which it would still be made.

Bidders join an auction's set greedily, by marginal revenue per unit of cost. At any price the best
set is a run from the start of that order, so one pass serves every price. In second price a bidder
may add more than the one before it, since each needs the other. Such neighbours share the mean of
their gains (the least concave majorant, by pooling adjacent violators), and come and go together.
"""

import math

import numpy as np

from callout_agents.models import (
    CallSet,
    Forecasts,
    PriceGrid,
    add_bidder,
    build_grid,
    marginal_revenues,
    start_set,
)
from callout_gym.core import Floats, Floats32, Ints, allocating_kernel, inlined

_POINTS = 20
_MAX_PICKS = 48  # later bidders are all valued against these, which keeps the cost linear
_LOOKAHEAD = 0.1  # in second price, the weight of a first pick's bid, which a rival may yet raise
_TIE_BREAK = 1e-6  # of the expected bid, so that a call which adds nothing still has a rank


def call_values(
    offsets: Ints,
    reserves: Floats,
    forecasts: Forecasts,
    first_price: bool,
    costs: Floats | None = None,
    *,
    eligible: bool = True,
) -> Floats:
    """Value every candidate call.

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
    probabilities, log_means, log_sds, common_sd = forecasts
    # A factor that all bids share multiplies revenue by its mean, and moves no bid past another.
    log_means = log_means + common_sd**2 / 2
    costs = np.ones(len(probabilities)) if costs is None else costs
    bids = (probabilities, log_means, log_sds)
    return _values(offsets, reserves, *bids, costs, bool(first_price), bool(eligible))


@allocating_kernel
def _values(
    offsets: Ints,
    reserves: Floats,
    probabilities: Floats,
    log_means: Floats,
    log_sds: Floats,
    costs: Floats,
    first_price: bool,
    eligible: bool,
) -> Floats:
    n = 1
    for auction in range(len(reserves)):
        n = max(n, offsets[auction + 1] - offsets[auction])
    points = np.zeros((3, _POINTS), np.float32)
    bidders = np.zeros((11, n), np.float32)
    grid = PriceGrid(
        np.zeros((_POINTS, n), np.float32), points[0], np.zeros(1, np.float32), bidders[0]
    )
    chosen = CallSet(
        points[1],
        points[2],
        bidders[1],
        bidders[2],
        bidders[3],
        bidders[4],
        bidders[5],
        np.zeros(1, np.int64),
    )
    values = np.empty(len(probabilities))
    order = np.empty(n, np.int64)
    pools = np.empty((3, n))
    for bidder in range(n):
        chosen.welfare_weights[bidder] = first_price
    for auction in range(len(reserves)):
        first = offsets[auction]
        count = offsets[auction + 1] - offsets[auction]
        probability = bidders[6, :count]
        log_mean = bidders[7, :count]
        log_sd = bidders[8, :count]
        log_unit = math.log(reserves[auction] + 1e-300)
        for row in range(first, first + count):
            log_unit = max(log_unit, log_means[row])
        for bidder in range(count):
            probability[bidder] = probabilities[first + bidder]
            log_sd[bidder] = log_sds[first + bidder]
            log_mean[bidder] = log_means[first + bidder] - log_unit
        unit = math.exp(log_unit)
        build_grid(grid, probability, log_mean, log_sd, reserves[auction] / unit)
        if eligible and grid.widths[0] < 1e-3 * grid.reserve[0]:
            for bidder in range(count):  # what the normal curve puts below the reserve is at it
                grid.above[0, bidder] = probability[bidder]
        rows = slice(first, first + count)
        _rank(grid, chosen, costs[rows], bidders[9, :count], order, pools, values[rows])
        for bidder in range(count):
            tie_break = _TIE_BREAK * probability[bidder] * (1.0 + 1.0 / (1.0 - log_mean[bidder]))
            values[first + bidder] = unit * (values[first + bidder] + tie_break)
    return values


@inlined
def _rank(
    grid: PriceGrid,
    chosen: CallSet,
    costs: Floats,
    gains: Floats32,
    order: Ints,
    pools: Floats,
    values: Floats,
) -> None:
    """Write one auction's `values`. `gains`, `order` and `pools` are scratch space."""
    count = len(values)
    pooled_gain = pools[0]
    pooled_cost = pools[1]
    pool_start = pools[2]
    for bidder in range(count):
        order[bidder] = bidder
    start_set(chosen)
    picks = min(count, _MAX_PICKS)
    n_pools = 0
    for pick in range(picks):
        marginal_revenues(grid, chosen, gains)
        lookahead = _LOOKAHEAD * (1.0 - chosen.welfare_weights[0]) / (1 + pick) ** 2
        best = pick
        highest = -1.0
        for place in range(pick, count):
            bidder = order[place]
            worth = (gains[bidder] + lookahead * chosen.alone[bidder]) / costs[bidder]
            if worth > highest:
                best = place
                highest = worth
        order[pick], order[best] = order[best], order[pick]
        gain = add_bidder(grid, chosen, order[pick])
        cost = costs[order[pick]]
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
    if picks < count:
        marginal_revenues(grid, chosen, gains)
        for bidder in order[picks:count]:
            values[bidder] = gains[bidder]
    for pick in range(picks - 1, -1, -1):
        n_pools -= pick < pool_start[n_pools - 1]
        ratio = pooled_gain[n_pools - 1] / pooled_cost[n_pools - 1]
        values[order[pick]] = ratio * costs[order[pick]]
