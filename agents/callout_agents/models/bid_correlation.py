"""Bidders whose bids move together, as when several resell one buyer's bid.

A rival *covers* the part of a bid that its own bid matches. Its *echo* is how much more it covers
on the same slot than its previous answer in the segment would have, as a part of what was left:
0 for independent bidders, and 1 for a copy. An echo adds nothing in first price, and in second
price the first one makes the winner pay its whole bid.
"""

from typing import NamedTuple

import numpy as np

from callout_agents.models.shrinkage import fill
from callout_gym.core.arrays import Bools, Floats, Floats32, Ints
from callout_gym.toolkit import below, inlined

MOST_BIDDERS = 512  # memory grows with the square
_BIDS_PER_SLOT = 4  # the most that are compared, which bounds the cost
_DOUBT = 1.0  # standard errors taken off each echo
_PAIR_MEMORY = 300.0  # in uncovered bids


class Echoes(NamedTuple):
    pairs: Floats32  # [lanes, 3, n, n]: the echo, by rival and bidder; its two sums, transposed
    previous: Floats32  # [lanes, segments, n]: the last answers; negative before the first

    @classmethod
    def of(cls, lanes: int, segments: int, n: int) -> "Echoes":
        n = n if n <= MOST_BIDDERS else 0
        return cls(
            np.zeros((lanes, 3, n, n), np.float32), np.zeros((lanes, segments, n), np.float32)
        )


@inlined
def forget_echoes(echoes: Echoes, index: int) -> None:
    fill(echoes.pairs[index], 0.0)
    fill(echoes.previous[index], -1.0)


@inlined
def listen(
    echoes: Echoes,
    index: int,
    segment: int,
    seen: Bools,
    bids: Floats,
    stream: np.uint64,
    who: Ints,
) -> None:
    """Take in the answers to one slot. `who` is scratch space."""
    pairs, previous = echoes.pairs[index], echoes.previous[index, segment]
    count = 0
    for bidder in range(len(previous)):
        who[count] = bidder
        count += int(seen[bidder])
    compared = 0
    for place in range(count):
        swap = place + below(stream, place, count - place)
        who[place], who[swap] = who[swap], who[place]
        bidder = who[place]
        if bids[bidder] > 0:
            for rival in who[:count]:
                if rival != bidder and previous[rival] >= 0:
                    now, before = bids[rival] / bids[bidder], previous[rival] / bids[bidder]
                    _compare(pairs, bidder, rival, min(now, 1.0), min(before, 1.0))
            compared += 1
            if compared == _BIDS_PER_SLOT or compared * count >= len(previous):
                break
    for bidder in who[:count]:
        previous[bidder] = bids[bidder]


@inlined
def _compare(pairs: Floats32, bidder: int, rival: int, now: float, before: float) -> None:
    kept = 1.0 - (1.0 - before) / _PAIR_MEMORY
    excess = pairs[1, bidder, rival] * kept + now - before
    uncovered = pairs[2, bidder, rival] * kept + 1.0 - before
    pairs[1, bidder, rival], pairs[2, bidder, rival] = excess, uncovered
    echo = (excess - _DOUBT * np.sqrt(uncovered + 1.0)) / (uncovered + 1.0)
    pairs[0, rival, bidder] = max(echo, 0.0)
