"""Going through a log's auctions with a row for every bidder that could have been called."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from callout_agents.estimators.evidence import Absence
from callout_gym import BidLog, Draws
from callout_gym.core.arrays import Array
from callout_gym.toolkit import Log, Status, take_slots

_MOST_ROWS = 2**20  # of a block, once it is completed


def blocks_between(log: Log, start: int, stop: int) -> Iterator[tuple[int, BidLog]]:
    """The blocks of auctions `start` to `stop`, each with its offset from `start`."""
    first = 0
    for block in log.blocks():
        low, high = max(start - first, 0), min(stop - first, block.n_slots)
        if low < high:
            yield first + low - start, block.between(low, high)
        first += block.n_slots
        if first >= stop:
            return


def completed(block: BidLog, absence: Absence) -> Iterator[tuple[int, BidLog]]:
    """The block in parts, each with its first auction, where an absent candidate has a row too."""
    if absence is Absence.NO_CANDIDATE:
        yield 0, block
        return
    status = Status.NO_BID if absence is Absence.NO_BID else Status.NOT_CALLED
    step = max(1, _MOST_ROWS // block.n_bidders)
    for start in range(0, block.n_slots, step):
        yield (
            start,
            _with_every_bidder(block.between(start, min(start + step, block.n_slots)), status),
        )


def _with_every_bidder(log: BidLog, status: Status) -> BidLog:
    n = log.n_bidders
    cells = log.row_slots().astype(np.int64) * n + log.bidders

    def spread(values: Array, absent: float) -> Array:
        full = np.full(log.n_slots * n, absent, values.dtype)
        full[cells] = values
        return full

    chances = log.call_probabilities
    return replace(
        log,
        offsets=np.arange(log.n_slots + 1) * n,
        bidders=np.tile(np.arange(n, dtype=np.int32), log.n_slots),
        bids=spread(log.bids, 0),
        statuses=spread(log.statuses, status),
        bidder_features={name: spread(of, np.nan) for name, of in log.bidder_features.items()},
        call_probabilities=None if chances is None else spread(chances, np.nan),
    )


def sample(log: Log, start: int, stop: int, absence: Absence, share: float) -> BidLog:
    """A random `share` of auctions `start` to `stop`, completed, as one log in memory."""
    parts = []
    for first, block in blocks_between(log, start, stop):
        if share < 1:
            chosen = Draws(0, start + first).uniform("sample", block.n_slots) < share
            block = take_slots(block, np.flatnonzero(chosen))
        parts += [
            part for _, part in completed(replace(block, auction_ids=None, ad_units=None), absence)
        ]
    return joined(parts)


def joined(parts: Sequence[BidLog]) -> BidLog:
    """Consecutive parts of one log, as one."""

    def whole(name: str) -> Array | None:
        arrays = [getattr(part, name) for part in parts]
        return None if arrays[0] is None else np.concatenate(arrays)

    def features(name: str) -> dict[str, Array]:
        tables = [getattr(part, name) for part in parts]
        return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}

    arrays = ("bidders", "bids", "statuses", "reserves", "segments", "timestamps", "auction_ids")
    arrays += ("ad_units", "call_probabilities", "holdout", "holdout_probabilities")  # type: ignore[assignment]
    sizes = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
    return replace(
        parts[0],
        offsets=np.cumsum(sizes),
        features=features("features"),
        bidder_features=features("bidder_features"),
        **{name: whole(name) for name in arrays},  # type: ignore[arg-type]
    )
