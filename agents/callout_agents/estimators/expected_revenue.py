"""An auction's expected revenue when each bid takes part with a chance of its own.

With bids `b₁ ≥ b₂ ≥ …` that reach the reserve `r`, and independent chances `q`, bid `j` wins with
chance `qⱼ · Π_{k<j} (1 − q_k)`. It pays `bⱼ` in first price, and in second price the expected next
bid, `mⱼ = q_{j+1} · b_{j+1} + (1 − q_{j+1}) · m_{j+1}`, which ends in `r`. A bid
with a higher floor of its own pays at least that.

The sum is linear in each `qⱼ`. So it stays unbiased when independent, unbiased estimates stand in
for the chances, even estimates above 1. The estimators of this package rest on that.
"""

from typing import NamedTuple

import numpy as np

from callout_agents.models import reaches_reserve
from callout_gym import BidLog
from callout_gym.core import Floats, Ints, allocating_kernel


class RankedBids(NamedTuple):
    """The bids that reach their reserve, auction by auction, highest first."""

    offsets: Ints  # [auctions + 1]
    rows: Ints  # [bids], each one's row in the log
    bids: Floats  # [bids]
    floors: Floats  # [bids], each one's own; 0 if that is the reserve
    reserves: Floats  # [auctions]

    @classmethod
    def from_log(cls, log: BidLog) -> "RankedBids":
        """Rank the bids of a log."""
        rows = np.flatnonzero(reaches_reserve(log))
        offsets = np.searchsorted(rows, log.offsets)
        _sort_each_auction(offsets, rows, np.array(log.bids, np.float64))
        floors = np.zeros(len(rows)) if log.floors is None else np.nan_to_num(log.floors[rows])
        return cls(offsets, rows, log.bids[rows], floors, np.array(log.reserves, np.float64))


@allocating_kernel
def _sort_each_auction(offsets: Ints, rows: Ints, bids: Floats) -> None:
    """An insertion sort, since an auction has few bids."""
    for auction in range(len(offsets) - 1):
        for index in range(offsets[auction] + 1, offsets[auction + 1]):
            row = rows[index]
            place = index
            while place > offsets[auction] and bids[rows[place - 1]] < bids[row]:
                rows[place] = rows[place - 1]
                place -= 1
            rows[place] = row


@allocating_kernel
def expected_payments(ranked: RankedBids, probabilities: Floats, first_price: bool) -> Floats:
    """What each bid expects to pay, given the chance that each takes part. Both are [bids]."""
    payments = np.empty(len(probabilities))
    for auction in range(len(ranked.reserves)):
        first = ranked.offsets[auction]
        stop = ranked.offsets[auction + 1]
        none_above = 1.0
        for bid in range(first, stop):
            payments[bid] = none_above * probabilities[bid]
            none_above *= 1.0 - probabilities[bid]
        next_bid = ranked.reserves[auction]
        for bid in range(stop - 1, first - 1, -1):
            if first_price:
                payments[bid] *= ranked.bids[bid]
            elif ranked.floors[bid] > ranked.reserves[auction]:
                price = ranked.floors[bid]
                for rival in range(stop - 1, bid, -1):
                    if ranked.bids[rival] > ranked.floors[bid]:
                        price += probabilities[rival] * (ranked.bids[rival] - price)
                payments[bid] *= price
            else:
                payments[bid] *= next_bid
            next_bid += probabilities[bid] * (ranked.bids[bid] - next_bid)
    return payments
