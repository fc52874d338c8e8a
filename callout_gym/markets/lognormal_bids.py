"""Log-normal bids, drawn only when somebody asks for them."""

import math

import numpy as np

from callout_gym.core import (
    MAX_PRICE,
    Floats,
    Ints,
    bits,
    inlined,
    kernel,
    normal,
    uniform,
)


@inlined
def does_bid(stream: np.uint64, bidder: int, chance: float) -> bool:
    return uniform(stream, 2 * bidder) < chance


@inlined
def bid_size(stream: np.uint64, bidder: int, log_mean: float, log_sd: float) -> float:
    return min(math.exp(log_mean + log_sd * normal(stream, 2 * bidder + 1)), MAX_PRICE)


@inlined
def draw_bids(
    stream: np.uint64, asked: Ints, distributions: Floats, shift: float, bidding: Ints, bids: Floats
) -> None:
    """Draw one slot's bids, for the bidders who were asked.

    Args:
        stream: The key of the slot's random numbers.
        asked: The indices of the bidders.
        distributions: The chance of a bid, log-mean and log-standard-deviation, [bidders, 3].
        shift: What the slot adds to every log-bid.
        bidding: Scratch space, [bidders].
        bids: Where the bids are written, [bidders]. A no-bid leaves its entry as it is.
    """
    count = 0
    for bidder in asked:  # a loop of its own, since an unpredictable branch is slow
        bidding[count] = bidder
        count += int(does_bid(stream, bidder, distributions[np.uint64(bidder), 0]))
    for bidder in bidding[:count]:
        row = distributions[bidder]
        bids[bidder] = bid_size(stream, bidder, row[1] + shift, row[2])


def draw_all_bids(
    key: np.uint64, start: int, distributions: Floats, segments: Ints, shifts: Floats
) -> Floats:
    """Every bid from slot `start` on, [slots, bidders], as `draw_bids` would draw them."""
    n = distributions.shape[1]
    bids = np.zeros((len(segments), n))
    _draw_rows(key, start, distributions, segments, shifts, np.arange(n), np.arange(n), bids)
    return bids


@kernel
def _draw_rows(
    key: np.uint64,
    start: int,
    distributions: Floats,
    segments: Ints,
    shifts: Floats,
    everyone: Ints,
    bidding: Ints,
    bids: Floats,
) -> None:
    for row in range(len(bids)):
        stream = bits(key, start + row)
        of_segment = distributions[segments[row]]
        draw_bids(stream, everyone, of_segment, shifts[row], bidding, bids[row])
