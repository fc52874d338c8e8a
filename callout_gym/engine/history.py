"""The seven metrics: what a slot credits to each bidder, and the running means."""

import numpy as np

from callout_gym.core import (
    BAR,
    BID,
    N_METRICS,
    RNK,
    RVC,
    SHA,
    SPD,
    UNCERTAINTY,
    WIN,
    Floats,
    Floats32,
    Ints,
    Records,
    inlined,
)
from callout_gym.engine.auction import price_of, price_setter

_WEIGHT = N_METRICS  # its place after the metrics in a row of `means`
_NEGLIGIBLE = 1e-30  # smaller weights become 0, as subnormal numbers are very slow


@inlined
def credit(
    bids: Floats, ranked: Ints, n_seen: int, reserve: float, first_price: bool, credits: Floats
) -> None:
    """Work out what one slot adds to each bidder's seven metrics. A no-bid adds zeros.

    Args:
        bids: Each bid, [bidders].
        ranked: The bidders who bid, from the highest bid down.
        n_seen: How many answers were seen, no-bids included.
        reserve: The slot's reserve price.
        first_price: Whether the winner pays its own bid.
        credits: Where the credits are written. Row `i` is for the bidder `ranked[i]`.
    """
    eligible = 0
    for place in range(len(ranked)):
        for metric in range(N_METRICS):
            credits[place, metric] = 0.0
        credits[place, BID] = bids[ranked[place]]
        if bids[ranked[place]] >= reserve:
            credits[place, BAR] = 1.0
            eligible += 1
    _credit_ranks(bids, ranked, n_seen, credits)
    if eligible == 0:
        return

    setter = price_setter(ranked[0], ranked[1] if eligible > 1 else -1, first_price)
    price = price_of(bids, ranked[0], setter, reserve)
    credits[0, WIN] = 1.0
    credits[0, SPD] = price
    if setter < 0 or setter == ranked[0]:
        credits[0, RVC] = price
    else:
        credits[0, RVC] = credits[1, RVC] = price / 2

    # Shapley values: each gap between neighbouring bids is shared equally by everyone above it.
    value = 0.0
    lower_bid = 0.0
    for place in range(eligible - 1, -1, -1):
        if place > 0 or first_price:
            value += (bids[ranked[place]] - lower_bid) / (place + 1)
        credits[place, SHA] = value
        lower_bid = bids[ranked[place]]
    if setter < 0:
        credits[0, SHA] = price


@inlined
def _credit_ranks(bids: Floats, ranked: Ints, n_seen: int, credits: Floats) -> None:
    start = 0
    while start < len(ranked):
        stop = start + 1
        while stop < len(ranked) and bids[ranked[stop]] == bids[ranked[start]]:
            stop += 1
        mean_rank = (start + 1 + stop) / 2
        for place in range(start, stop):
            credits[place, RNK] = (n_seen - mean_rank) / (n_seen - 1) if n_seen > 1 else 1.0
        start = stop


@inlined
def update_means(means: Floats, obs_history: Floats32, bidder: np.uint64, credits: Floats) -> None:
    """Add one observation of a bidder to its means in one segment."""
    row = means[bidder]
    shown = obs_history[bidder]
    weight = row[_WEIGHT] + 1.0
    row[_WEIGHT] = weight
    step = 1.0 / weight
    for metric in range(N_METRICS):
        mean = row[metric] + (credits[metric] - row[metric]) * step
        row[metric] = mean
        shown[metric] = mean
    shown[UNCERTAINTY] = _uncertainty(weight)


@inlined
def update_overall_sha(bidder: Records, sha: float) -> float:
    """Add one observation to a bidder's mean `sha` over all segments, and return that mean."""
    bidder.overall_weight += 1.0
    bidder.overall_sha += (sha - bidder.overall_sha) / bidder.overall_weight
    return float(bidder.overall_sha)


@inlined
def downweight(means: Floats, obs_history: Floats32, bidders: Records, decay: float) -> None:
    """Age everyone's evidence by one slot. Means stay as they are; they only count for less."""
    for bidder in range(len(means)):
        means[bidder, _WEIGHT] = _aged(means[bidder, _WEIGHT], decay)
        bidders[bidder].overall_weight = _aged(bidders[bidder].overall_weight, decay)
        obs_history[bidder, UNCERTAINTY] = _uncertainty(means[bidder, _WEIGHT])


@inlined
def _aged(weight: float, decay: float) -> float:
    return weight * decay if weight > _NEGLIGIBLE else 0.0


@inlined
def _uncertainty(weight: float) -> np.float32:
    return np.float32(1.0 / np.sqrt(1.0 + weight))
