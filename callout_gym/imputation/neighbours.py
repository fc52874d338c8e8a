"""Hot-deck imputation: each missing cell repeats one of the bidder's nearest answers in level.

A bidder's answers in a segment are sorted by level, so a slot's nearest ones are a run of them.
Going through the segment's slots in order of level, that run only ever moves up. So each move is
listed once, and a slot finds all its runs from the last checkpoint and the few moves since. That
reads memory in order, where a search for each cell would miss the cache on a large log.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from callout_gym.core import Bools, Floats, Ints, below, bits, kernel
from callout_gym.imputation.levels import auction_levels
from callout_gym.logs import BidLog, Status, first_and_last_calls

NEIGHBOURS = 20
_ROWS_PER_SORT = 2**13

Ints32 = NDArray[np.int32]


class Moves(NamedTuple):
    """Where each slot's nearest answers begin. A slot's rank is by segment, and then by level."""

    checkpoints: Ints32  # [ranks / spacing, bidders]: how far each run had moved in its segment
    bidders: Ints32  # [moves]: whose run moves up by one
    offsets: Ints  # [ranks + 1]: the moves of rank `r` are `offsets[r]:offsets[r + 1]`
    ranks: Ints  # [slots]
    first_ranks: Ints  # [segments + 1]
    spacing: int


class Donors(NamedTuple):
    """The recorded answers, grouped by segment and bidder, and in order of level in a group."""

    starts: Ints  # [segments × bidders + 1]
    bids: Floats  # [calls]
    first_call: Ints32  # [bidders]
    last_call: Ints32  # [bidders]
    neighbours: int  # how many of the nearest answers a draw chooses among
    moves: Moves


def collect_donors(log: BidLog, by_level: bool) -> Donors:
    """Sort a log's answers. Without `by_level`, all of a group's are a cell's neighbours."""
    if log.n_calls < len(log.bids):
        log = log.keeping(log.statuses != Status.NOT_CALLED)
    slots = log.row_slots()
    n_groups = log.n_segments * log.n_bidders
    groups = log.segments[slots].astype(np.int64) * log.n_bidders + log.bidders
    if by_level:
        slot_levels, levels = auction_levels(log, slots, groups)
    else:
        slot_levels = np.zeros(log.n_slots)
        levels = np.zeros(len(slots))
    starts = np.concatenate([[0], np.cumsum(np.bincount(groups, minlength=n_groups))])
    bids, levels = _sorted(starts, groups, np.array(log.bids, np.float64), levels)
    first_call, last_call = first_and_last_calls(log)
    neighbours = NEIGHBOURS if by_level else log.n_slots
    moves = _moves(log, starts, levels, slot_levels, neighbours)
    return Donors(starts, bids, first_call, last_call, neighbours, moves)


def _sorted(starts: Ints, groups: Ints, bids: Floats, levels: Floats) -> Floats:
    """The bids and the levels by group and then by level, sorted in parts that fit the cache."""
    grouped = np.empty((2, len(bids)))
    _group(starts.copy(), groups, bids, levels, grouped)
    cuts = np.searchsorted(starts, np.arange(0, len(bids), _ROWS_PER_SORT))
    for low, high in itertools.pairwise(np.unique([*cuts, len(starts) - 1])):
        part = grouped[:, starts[low] : starts[high]]
        members = np.repeat(np.arange(high - low), np.diff(starts[low : high + 1]))
        part[:] = part[:, np.lexsort((part[1], members))]
    return grouped


@kernel
def _group(places: Ints, groups: Ints, bids: Floats, levels: Floats, grouped: Floats) -> None:
    for row, group in enumerate(groups):
        grouped[0, places[group]] = bids[row]
        grouped[1, places[group]] = levels[row]
        places[group] += 1


def _moves(log: BidLog, starts: Ints, levels: Floats, slot_levels: Floats, count: int) -> Moves:
    order = np.argsort(slot_levels)
    order = order[np.argsort(log.segments[order], kind="stable")]
    ranks = np.empty(log.n_slots, np.int64)
    ranks[order] = np.arange(log.n_slots)
    # So that the checkpoints take about as much memory as the moves.
    spacing = max(1, log.n_slots * log.n_bidders // max(len(levels), 1))
    moves = Moves(
        np.zeros((log.n_slots // spacing + 1, log.n_bidders), np.int32),
        np.empty(np.maximum(np.diff(starts) - count, 0).sum(), np.int32),
        np.zeros(log.n_slots + 1, np.int64),
        ranks,
        np.concatenate([[0], np.cumsum(np.bincount(log.segments, minlength=log.n_segments))]),
        spacing,
    )
    if len(moves.bidders):
        scratch = np.zeros(log.n_bidders, np.int32), np.empty((2, log.n_bidders))
        _list_moves(starts, levels, slot_levels[order], count, moves, *scratch)
    return moves


@kernel
def _list_moves(
    starts: Ints,
    levels: Floats,
    ranked_levels: Floats,
    count: int,
    moves: Moves,
    moved: Ints32,
    ends: Floats,
) -> None:
    """A run moves up while the answer just above it is nearer than its own lowest."""
    n = len(moved)
    listed = 0
    lowest = ends[0]
    above = ends[1]
    for segment in range(len(moves.first_ranks) - 1):
        for bidder in range(n):
            moved[bidder] = -1
            lowest[bidder] = -np.inf
            above[bidder] = -np.inf
        for rank in range(moves.first_ranks[segment], moves.first_ranks[segment + 1]):
            level = ranked_levels[rank]
            for bidder in range(n):
                while level - lowest[bidder] > above[bidder] - level:
                    moved[bidder] += 1
                    if moved[bidder]:
                        moves.bidders[listed] = bidder
                        listed += 1
                    first = starts[segment * n + bidder] + moved[bidder]
                    if first + count < starts[segment * n + bidder + 1]:
                        lowest[bidder] = levels[first]
                        above[bidder] = levels[first + count]
                    else:
                        lowest[bidder] = above[bidder] = np.inf
            moves.offsets[rank + 1] = listed
            if rank % moves.spacing == 0:
                for bidder in range(n):
                    moves.checkpoints[rank // moves.spacing, bidder] = moved[bidder]


@kernel
def impute_from_donors(
    key: np.uint64,
    start: int,
    segments: Ints32,
    donors: Donors,
    bids: Floats,
    missing: Bools,
    places: Ints,
) -> None:
    """Fill the `missing` cells of `bids`, and clear the mark of those that cannot be filled.

    `places` is scratch space in the shape of `bids`.
    """
    n = bids.shape[1]
    moves = donors.moves
    for row in range(len(bids)):
        slot = start + row
        place = places[row]
        rank = moves.ranks[slot]
        first_rank = moves.first_ranks[segments[slot]]
        starts = donors.starts[segments[slot] * n :]
        checkpoint = moves.checkpoints[rank // moves.spacing]
        since = rank - rank % moves.spacing
        is_of_segment = since >= first_rank
        for bidder in range(n):
            place[bidder] = starts[bidder] + checkpoint[bidder] * is_of_segment
        for move in range(moves.offsets[max(since + 1, first_rank)], moves.offsets[rank + 1]):
            place[moves.bidders[move]] += 1
        stream = bits(key, slot)
        for bidder in range(n):
            count = min(starts[bidder + 1] - starts[bidder], donors.neighbours)
            is_active = (donors.first_call[bidder] < slot) & (slot < donors.last_call[bidder])
            missing[row, bidder] &= is_active & (count > 0)
            place[bidder] = (place[bidder] + below(stream, bidder, count)) * missing[row, bidder]
    # A loop of its own, without a branch, so that many loads are under way at once.
    for row in range(len(bids) if len(donors.bids) else 0):
        for bidder in range(n):
            bids[row, bidder] += donors.bids[places[row, bidder]] * missing[row, bidder]
