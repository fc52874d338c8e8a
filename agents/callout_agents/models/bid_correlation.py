"""Bidders whose bids move together, as when several resell one buyer's bid.

A rival *covers* the part `min(rival's bid / bid, 1)` of a bid. Let `now` be what it covers on the
same slot, and `before` what its previous answer in the segment would have covered, which is what
independence gives. Over the bids of one bidder, its correlation with the rival is

    c = (Σ (now − before) − √u) / u,   where u = 1 + Σ (1 − before)

and at least 0. That has the form of Cohen's kappa, agreement beyond chance, less about a standard
error. It is 0 for independent bidders, and near 1 for a copy. A copy adds nothing in first price,
and in second price the first one makes the winner pay its whole bid.
"""

from typing import NamedTuple

import numpy as np

from callout_gym.core import Bools, Floats, Floats32, Ints, Records, below, fill, inlined, record

MAX_BIDDERS = 512  # memory grows with the square
_BIDS_PER_SLOT = 4  # the most that are compared, which bounds the cost
_MEMORY = 300.0  # the sums fade over this many uncovered bids
_SUMS = record(excess=np.float32, uncovered=np.float32)  # Σ (now − before) and Σ (1 − before)


class BidCorrelation(NamedTuple):
    """With more than `MAX_BIDDERS` bidders nothing is measured, and `n` here is 0."""

    by_rival: Floats32  # [lanes, rival, bidder]: c
    sums: Records  # [lanes, bidder, rival] of _SUMS
    previous: Floats32  # [lanes, segments, n]: the last answers; negative before the first
    answered: Ints  # [n + 1], scratch

    @classmethod
    def allocate(cls, lanes: int, segments: int, n: int) -> "BidCorrelation":
        n = n if n <= MAX_BIDDERS else 0
        return cls(
            np.zeros((lanes, n, n), np.float32),
            np.zeros((lanes, n, n), _SUMS),
            np.zeros((lanes, segments, n), np.float32),
            np.zeros(n + 1, np.int64),
        )


@inlined
def reset_correlation(model: BidCorrelation, index: int) -> None:
    """Forget all that lane `index` has seen."""
    fill(model.by_rival[index], 0.0)
    fill(model.previous[index], -1.0)
    for sums in model.sums[index].flat:
        sums.excess = sums.uncovered = 0.0


@inlined
def update_correlation(
    model: BidCorrelation, index: int, segment: int, seen: Bools, bids: Floats, stream: np.uint64
) -> None:
    """Compare a few of one slot's bids, picked at random, with every other answer.

    Args:
        model: The correlations so far.
        index: The lane.
        segment: The slot's segment.
        seen: [n] Whose answer is known.
        bids: [n] The answers, with 0 for no bid.
        stream: The key of the random numbers.
    """
    previous = model.previous[index, segment]
    answered = model.answered
    count = 0
    for bidder in range(len(previous)):
        answered[count] = bidder
        count += int(seen[bidder])
    compared = 0
    for place in range(count):
        swap = place + below(stream, place, count - place)  # a Fisher-Yates shuffle
        answered[place], answered[swap] = answered[swap], answered[place]
        bidder = answered[place]
        if bids[bidder] > 0:
            for rival in answered[:count]:
                if rival != bidder and previous[rival] >= 0:
                    now = bids[rival] / bids[bidder]
                    before = previous[rival] / bids[bidder]
                    sums = model.sums[index, bidder, rival]
                    model.by_rival[index, rival, bidder] = _add(sums, min(now, 1), min(before, 1))
            compared += 1
            if compared == _BIDS_PER_SLOT or compared * count >= len(previous):
                break
    for bidder in answered[:count]:
        previous[bidder] = bids[bidder]


@inlined
def _add(sums: Records, now: float, before: float) -> float:
    """Add one comparison to a pair's sums, and return its correlation."""
    kept = 1.0 - (1.0 - before) / _MEMORY
    excess = sums.excess * kept + now - before
    uncovered = sums.uncovered * kept + 1.0 - before
    sums.excess = excess
    sums.uncovered = uncovered
    return float(max((excess - np.sqrt(uncovered + 1.0)) / (uncovered + 1.0), 0.0))
