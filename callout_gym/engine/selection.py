"""Picking the best few bidders in linear time, with ties broken at random."""

import numpy as np

from callout_gym.core import Ints, bits, inlined


@inlined
def priority(score: float, stream: np.uint64, bidder: int) -> int:
    """An integer that orders bidders by their score, in float32, and equal scores at random."""
    pattern = np.int64(np.float32(score + 0.0).view(np.int32))  # adding 0 turns -0 into 0
    ordered = pattern ^ ((pattern >> 63) & 0x7FFFFFFF)  # negative floats count backwards
    return int((ordered << 32) | np.int64(bits(stream, bidder) >> np.uint64(32)))


@inlined
def keep_top(priorities: Ints, who: Ints, count: int, keep: int) -> int:
    """Move the `keep` highest of the first `count` entries to the front; return how many."""
    if keep >= count or keep <= 0:
        return max(0, min(keep, count))
    low = 0
    high = count - 1
    while low < high:
        _swap(priorities, who, (low + high) // 2, high)
        pivot = priorities[high]
        split = low
        for index in range(low, high):
            # Swapping every entry, needed or not, avoids a branch that cannot be predicted.
            ahead = priorities[index] > pivot
            _swap(priorities, who, index, split)
            split += int(ahead)
        _swap(priorities, who, split, high)
        if split == keep or split == keep - 1:
            break
        if split > keep:
            high = split - 1
        else:
            low = split + 1
    return keep


@inlined
def sort_top(priorities: Ints, who: Ints, count: int) -> None:
    """Put the first `count` entries in order, the highest first, by Shell's method."""
    gap = count
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for start in range(gap, count):
            place = start
            while place >= gap and priorities[place - gap] < priorities[place]:
                _swap(priorities, who, place, place - gap)
                place -= gap


@inlined
def _swap(priorities: Ints, who: Ints, first: int, second: int) -> None:
    priorities[first], priorities[second] = priorities[second], priorities[first]
    who[first], who[second] = who[second], who[first]
