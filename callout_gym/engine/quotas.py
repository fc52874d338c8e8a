"""Which of the requested calls are made."""

import numpy as np

from callout_gym.core import REFILL, Bools, Floats32, Ints, Records, bits, inlined
from callout_gym.engine.selection import keep_top, priority


@inlined
def list_requests(requested: Bools, contracts: Ints, who: Ints) -> int:
    """List in `who` those whom an action asks for, besides those under contract. Count them."""
    for bidder in contracts:
        requested[bidder] = False
    asked = np.uint64(0)
    for bidder in range(len(requested)):
        who[asked] = bidder
        asked += np.uint64(requested[bidder])
    return int(np.int64(asked))


@inlined
def admit(
    lane: Records,
    bidders: Records,
    contracts: Ints,
    slots_left: int,
    asked: int,
    who: Ints,
    priorities: Ints,
) -> tuple[int, int]:
    """Decide which of the requested calls are made.

    Args:
        lane: The lane's record.
        bidders: Its bidders' records.
        contracts: The bidders who are always called.
        slots_left: The slots left in the window, this one included.
        asked: How many requests `list_requests` found.
        who: Its list of them, which becomes the list of the called.
        priorities: Scratch space, [bidders].

    Returns:
        The number of calls made, and the number denied.
    """
    count = int(np.int64(0))  # for a literal, Numba would compile `keep_top` twice
    for bidder in who[:asked]:
        who[np.uint64(count)] = bidder  # an unsigned index needs no test for counting from the end
        count += int(bidders[np.uint64(bidder)].left > 0)

    # Contracts hold their calls for the rest of the window, so others cannot spend them.
    remaining = min(lane.slot_quota - len(contracts), lane.total_left - len(contracts) * slots_left)
    if count > remaining:
        stream = bits(lane.denial_key, lane.slot)
        for index in range(count):
            priorities[index] = priority(0.0, stream, who[index])
        count = keep_top(priorities, who, count, remaining)
    denied = asked - count

    for bidder in contracts:
        who[count] = bidder
        count += 1
    return count, denied


@inlined
def spend(lane: Records, bidders: Records, quota_left: Floats32, called: Ints) -> None:
    """Take the calls from the quotas, and update the observation's `quota_left`."""
    lane.total_left -= len(called)
    for index in called:
        bidder = bidders[np.uint64(index)]
        bidder.left -= 1
        bidder.calls += 1
        quota_left[np.uint64(index)] = fraction(bidder.left, bidder.quota)


@inlined
def refill(lane: Records, bidders: Records, quota_left: Floats32, kind: int) -> None:
    """Give back the quotas as a window begins: whole, or pro rata for a partial window."""
    lane.total_left = lane.total_quota if kind == REFILL else lane.partial_total_quota
    for index in range(len(bidders)):
        bidder = bidders[index]
        bidder.left = bidder.quota if kind == REFILL else bidder.partial_quota
        quota_left[index] = fraction(bidder.left, bidder.quota)


@inlined
def fraction(left: int, quota: int) -> np.float32:
    """The part of a quota that is left. It rounds to 1 for no limit, and is 0 for a quota of 0."""
    return np.float32(left) / np.float32(max(quota, 1))
