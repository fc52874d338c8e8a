"""Going through a log's auctions with a row for every bidder that could have been called."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from callout_agents.estimators.evidence import Absence
from callout_agents.estimators.splits import numbered_blocks
from callout_gym import BidLog, Draws
from callout_gym.core import Array, Ints
from callout_gym.logs import (
    Log,
    Status,
    join_logs,
    request_numbers,
    request_offsets,
    take_slots,
    todays_calls,
    with_whole_calls,
)

_MAX_ROWS = 2**20  # of a block, once it is completed


def completed(block: BidLog, absence: Absence) -> Iterator[tuple[int, BidLog]]:
    """The block in parts, each with its first auction, where an absent candidate has a row too."""
    if absence is Absence.NO_CANDIDATE:
        yield 0, with_whole_calls(block)
        return
    status = Status.NO_BID if absence is Absence.NO_BID else Status.NOT_CALLED
    step = max(1, _MAX_ROWS // block.n_bidders)
    requests = request_offsets(block)
    starts = requests[np.searchsorted(requests, np.arange(0, block.n_slots, step))]
    for start, stop in itertools.pairwise(np.unique([*starts, block.n_slots]).tolist()):
        yield start, _with_every_bidder(block.between(start, stop), status)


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
        holdout_call_probabilities=spread(log.holdout_call_probabilities, 1),
        called_today=spread(log.called_today, False),
        must_call=spread(log.must_call, False),
    )


def sample(
    log: Log, absence: Absence, share: float, only_today: bool = False
) -> tuple[BidLog, Ints]:
    """A random `share` of a log's requests in memory, with all candidates or only today's calls.

    Returns:
        The auctions, and the number of each in the log.
    """
    parts = []
    numbers = []
    for first, block in numbered_blocks(log):
        requests = request_numbers(block)
        # Numbers take less memory than ids, and tell the requests apart as well.
        units = None if block.ad_units is None else np.zeros(block.n_slots, np.uint8)
        block = replace(block, auction_ids=first + requests, ad_units=units, shaper_ids=None)
        slots = np.arange(block.n_slots)
        if share < 1:
            slots = slots[Draws(0, first).uniform("sample", block.n_slots)[requests] < share]
            block = take_slots(block, slots)
        numbers.append(first + slots)
        if only_today:
            parts.append(with_whole_calls(block.keeping(todays_calls(block))))
        else:
            parts += [part for _, part in completed(block, absence)]
    return join_logs(parts), np.concatenate(numbers)
