"""Going through a log's auctions with a row for every bidder that could have been called."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from callout_agents.estimators.evidence import Absence
from callout_agents.estimators.splits import numbered_blocks
from callout_gym import BidLog, Draws
from callout_gym.core import Array, Ints
from callout_gym.logs import Log, Status, join_logs, take_slots, todays_calls

_MAX_ROWS = 2**20  # of a block, once it is completed


def completed(block: BidLog, absence: Absence) -> Iterator[tuple[int, BidLog]]:
    """The block in parts, each with its first auction, where an absent candidate has a row too."""
    if absence is Absence.NO_CANDIDATE:
        yield 0, block
        return
    status = Status.NO_BID if absence is Absence.NO_BID else Status.NOT_CALLED
    step = max(1, _MAX_ROWS // block.n_bidders)
    for start in range(0, block.n_slots, step):
        yield start, _with_every_bidder(block.between(start, start + step), status)


def _with_every_bidder(log: BidLog, status: Status) -> BidLog:
    n = log.n_bidders
    cells = log.row_slots().astype(np.int64) * n + log.bidders

    def spread(values: Array | None, absent: float) -> Any:
        if values is None:
            return None
        full = np.full(log.n_slots * n, absent, values.dtype)
        full[cells] = values
        return full

    return replace(
        log,
        offsets=np.arange(log.n_slots + 1) * n,
        bidders=np.tile(np.arange(n, dtype=np.int32), log.n_slots),
        bids=spread(log.bids, 0),
        statuses=spread(log.statuses, status),
        floors=spread(log.floors, np.nan),
        bidder_features={name: spread(of, np.nan) for name, of in log.bidder_features.items()},
        call_probabilities=spread(log.call_probabilities, np.nan),
        called_today=spread(log.called_today, False),
    )


def sample(
    log: Log, absence: Absence, share: float, only_today: bool = False
) -> tuple[BidLog, Ints]:
    """A random `share` of a log's auctions in memory, with all candidates or only today's calls.

    Returns:
        The auctions, and the number of each in the log.
    """
    parts = []
    numbers = []
    for first, block in numbered_blocks(log):
        block = replace(block, auction_ids=None, ad_units=None, shaper_ids=None)
        slots = np.arange(block.n_slots)
        if share < 1:
            slots = slots[Draws(0, first).uniform("sample", block.n_slots) < share]
            block = take_slots(block, slots)
        numbers.append(first + slots)
        if only_today:
            parts.append(block.keeping(todays_calls(block)))
        else:
            parts += [part for _, part in completed(block, absence)]
    return join_logs(parts), np.concatenate(numbers)
