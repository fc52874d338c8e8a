"""Who wins a slot, and what it pays."""

import numpy as np

from callout_gym.core import Bools, Floats, Ints, allocating_kernel, bits, inlined


@inlined
def rank_bids(bids: Floats, seen: Ints, ties: np.uint64, places: int, order: Ints) -> int:
    """Sort the bidders who bid, from the highest bid down.

    Args:
        bids: Each bid, [bidders], where 0 is no bid.
        seen: The indices of the bidders to consider.
        ties: The key of the random numbers that order equal bids.
        places: How many of the highest to list.
        order: Where their indices are written.

    Returns:
        How many were listed.
    """
    count = 0
    for bidder in seen:
        order[count] = bidder
        count += int(bids[bidder] > 0)
    if count > places:
        _move_best_forward(bids, ties, order[:count], places)
        return places
    # Shell sort: an insertion sort for the usual handful, and fast enough for thousands.
    gap = count
    while gap > 1:
        gap = 1 if gap < 12 else (gap // 3) | 1
        for index in range(gap, count):
            moved = order[index]
            place = index
            while place >= gap and _beats(bids, ties, moved, order[place - gap]):
                order[place] = order[place - gap]
                place -= gap
            order[place] = moved
    return count


@inlined
def _move_best_forward(bids: Floats, ties: np.uint64, order: Ints, places: int) -> None:
    for place in range(places):
        best = place
        for index in range(place + 1, len(order)):
            best = index if _beats(bids, ties, order[index], order[best]) else best
        order[place], order[best] = order[best], order[place]


@inlined
def _beats(bids: Floats, ties: np.uint64, first: int, second: int) -> bool:
    if bids[first] != bids[second]:
        return bool(bids[first] > bids[second])
    return bool(bits(ties, first) > bits(ties, second))


@inlined
def top_two(bids: Floats, ranked: Ints, called: Bools, reserve: float) -> tuple[int, int]:
    """The winner and the runner-up among the called who reach the reserve; -1 for none."""
    winner = -1
    for bidder in ranked:
        if bids[bidder] < reserve:
            break
        if called[bidder]:
            if winner >= 0:
                return winner, bidder
            winner = bidder
    return winner, -1


@inlined
def price_setter(winner: int, runner_up: int, first_price: bool) -> int:
    """Whose bid is the price; -1 where the reserve is, or nothing is sold."""
    return winner if first_price else runner_up


@inlined
def price_of(bids: Floats, winner: int, setter: int, reserve: float) -> float:
    """The winner's price: the bid of `setter`, or else the reserve. It is 0 without a winner."""
    if winner < 0:
        return 0.0
    return reserve if setter < 0 else float(bids[setter])


@inlined
def revenue_of(
    bids: Floats, ranked: Ints, called: Bools, reserve: float, first_price: bool
) -> float:
    """The price of an auction among the called. `ranked` starts with the highest bidder."""
    winner, runner_up = top_two(bids, ranked, called, reserve)
    return price_of(bids, winner, price_setter(winner, runner_up, first_price), reserve)


def revenues(bids: Floats, reserves: Floats | float, first_price: bool) -> Floats:
    """The revenue of each row of `bids`, slots × bidders, with everyone called."""
    per_slot = np.broadcast_to(np.asarray(reserves, np.float64), len(bids)).copy()
    return _revenues(np.require(bids, np.float64, ["C", "W"]), per_slot, bool(first_price))


@allocating_kernel
def _revenues(bids: Floats, reserves: Floats, first_price: bool) -> Floats:
    n_slots, n = bids.shape
    everyone = np.arange(n)
    order = np.empty(n, np.int64)
    called = np.ones(n, np.bool_)
    out = np.empty(n_slots)
    for slot in range(n_slots):
        ranked = order[: rank_bids(bids[slot], everyone, np.uint64(0), 2, order)]
        out[slot] = revenue_of(bids[slot], ranked, called, reserves[slot], first_price)
    return out
