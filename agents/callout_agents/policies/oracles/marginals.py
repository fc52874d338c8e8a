"""What a call adds to expected revenue when every other bidder is called with some chance."""

from typing import NamedTuple

import numpy as np

from callout_gym.core import Floats, Ints, allocating_kernel
from callout_gym.markets import Episode

_MAX_SLOTS = 100_000
_MIN_SLOTS = 2_000
_MAX_DRAWS = 10**7


class Sample(NamedTuple):
    """Slots, with the eligible bids of slot `t` at `starts[t]:starts[t + 1]`, highest first."""

    starts: Ints
    bidders: Ints
    bids: Floats
    reserves: Floats
    segments: Ints

    @classmethod
    def from_episode(cls, episode: Episode) -> "Sample":
        """The same bidders on other draws."""
        other = Episode(episode.market, episode.seed, episode.number, "informed plan")
        slots = max(_MIN_SLOTS, min(_MAX_SLOTS, _MAX_DRAWS // episode.market.n_bidders))
        parts = []
        for block in other.blocks(slots):
            bids = block.all_bids()
            order = np.argsort(-bids, axis=1)
            bids = np.take_along_axis(bids, order, axis=1)
            eligible = (bids > 0) & (bids >= block.reserves[:, np.newaxis])
            counts = eligible.sum(axis=1)
            parts.append((counts, order[eligible], bids[eligible], block.reserves, block.segments))
        counts, *rest = map(np.concatenate, zip(*parts, strict=True))
        return cls(np.concatenate([[0], counts.cumsum()]), *rest)


@allocating_kernel
def marginal_revenues(
    sample: Sample, slots: Ints, probabilities: Floats, first_price: bool
) -> Floats:
    """Average, over some slots, the derivative of expected revenue in each chance of a call.

    Args:
        sample: The slots and their bids.
        slots: Which of them to use.
        probabilities: [segments, n] The chance of each call; calls are independent.
        first_price: Whether the auction is first price, and not second.

    Returns:
        [segments, n] What each call adds to a slot of its segment.
    """
    gains = np.zeros(probabilities.shape)
    arrivals = np.zeros((len(probabilities), 1))
    none_above = np.empty(probabilities.shape[1])
    one_above = np.empty(probabilities.shape[1])
    for slot in slots:
        segment = sample.segments[slot]
        start = sample.starts[slot]
        stop = sample.starts[slot + 1]
        bidders = sample.bidders[start:stop]
        bids = sample.bids[start:stop]
        arrivals[segment, 0] += 1
        none = 1.0
        one = 0.0
        for place in range(len(bids)):
            none_above[place] = none
            one_above[place] = one
            chance = probabilities[segment, bidders[place]]
            none, one = none * (1 - chance), one * (1 - chance) + none * chance
        # The revenue that the lower bids bring if no higher one is called, and if just one is.
        after_none = 0.0
        after_one = sample.reserves[slot]
        for place in range(len(bids) - 1, -1, -1):
            as_winner = (bids[place] if first_price else after_one) - after_none
            as_second = 0.0 if first_price else bids[place] - after_one
            bidder = bidders[place]
            gains[segment, bidder] += none_above[place] * as_winner + one_above[place] * as_second
            after_none += probabilities[segment, bidder] * as_winner
            after_one += probabilities[segment, bidder] * as_second
    return gains / np.maximum(arrivals, 1)
