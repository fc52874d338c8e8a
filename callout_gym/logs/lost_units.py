"""Allowing for the ad units that vanish where no-bids are sampled row by row.

A unit without a bid stays in the log only if one of its rows is sampled, which has some chance `π`.
So requests look smaller than they were: their calls seem more, and each worth less. The number
of a unit's bidless neighbours that are seen is binomial in the number that there were. Undoing that
mixture, by expectation-maximisation, says how much more or less each kind of unit should count.
"""

import math

import numpy as np

from callout_gym.core import Floats, Ints
from callout_gym.logs.arrays import LogArrays

_MAX_NEIGHBOURS = 15  # more count as so many
_ROUNDS = 200


def lost_unit_factors(log: LogArrays, requests: Ints, calls: Ints) -> Floats:
    """[rows], what to multiply each one's weight by. `calls` has the number of each one's call."""
    assert log.weights is not None
    slots = log.row_slots()
    has_bid = np.bincount(slots, log.bids > 0, log.n_slots) > 0
    is_in_bidless_call = np.bincount(calls, log.bids > 0)[calls] == 0
    if not has_bid.any() or not np.any(is_in_bidless_call & (log.weights == 0)):
        return np.ones(len(slots))  # whole calls were sampled, with all their units
    is_sampled = np.bincount(slots, log.weights > 1, log.n_slots) > 0
    chance = max(float(is_sampled[has_bid].mean()), 0.05)

    sizes = np.diff(requests)
    with_bids = np.repeat(np.add.reduceat(has_bid, requests[:-1], dtype=int), sizes) - has_bid
    bidless = np.repeat(sizes, sizes) - 1 - with_bids
    kinds = (np.minimum(with_bids, _MAX_NEIGHBOURS), np.minimum(bidless, _MAX_NEIGHBOURS))
    seen = np.zeros((_MAX_NEIGHBOURS + 1, _MAX_NEIGHBOURS + 1))
    np.add.at(seen, kinds, np.bincount(slots, log.weights, log.n_slots))

    counts = range(_MAX_NEIGHBOURS + 1)
    thinning = np.array(
        [
            [math.comb(n, k) * chance**k * (1 - chance) ** max(n - k, 0) for k in counts]
            for n in counts
        ]
    )
    true = seen.copy()
    for _ in range(_ROUNDS):
        true *= (seen / np.maximum(true @ thinning, 1e-300)) @ thinning.T
    return np.asarray((true / np.maximum(seen, 1e-300))[kinds][slots])
