"""What a bidder would have answered on a slot where the log has no call to it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from callout_gym.core.arrays import Bools, Floats, Ints
from callout_gym.core.compiling import inlined, kernel
from callout_gym.core.draws import Draws, below, bits
from callout_gym.core.errors import CalloutError, keyword, one_of
from callout_gym.logs.bid_log import BidLog, Log, Status
from callout_gym.logs.levels import auction_levels

METHODS = ("auto", "no_bid", "resample", "matched")
NEIGHBOURS = 20


class _Donors(NamedTuple):
    """The recorded answers, grouped by segment and bidder, and in order of level in a group."""

    starts: Ints  # [segments × bidders + 1]
    bids: Floats  # [calls]
    levels: Floats  # [calls]
    slot_levels: Floats  # [slots]
    first_call: Ints  # [bidders]
    last_call: Ints  # [bidders]
    neighbours: int  # how many of the nearest answers a draw chooses among


class Imputer:
    """A log's bids as dense blocks, with the missing ones filled in by `missing`.

    - `no_bid`: a bidder without a recorded call bids nothing.
    - `resample`: it repeats one of its own answers in that segment, no-bids included.
    - `matched`: likewise, from the 20 auctions that the other bidders valued most alike.
    - `auto`: `matched` if the log records both no-bids and who was called, else `no_bid`.

    A recorded answer is never replaced. Nothing is filled before a bidder's first call, after its
    last, or in a segment where it was never called. `resample` is random hot-deck
    imputation, and `matched` is predictive mean matching on the auction's level (see `levels`).

    Args:
        log: The log whose missing bids are imputed.
        missing: One of the methods above.
        assume_all_bid: Allow imputing from a log that records no no-bids.
    """

    def __init__(self, log: BidLog, missing: str = "auto", assume_all_bid: bool = False) -> None:
        self.log = log
        self.method = one_of("missing", missing, METHODS)
        if self.method == "auto":
            self.method = automatic_method(log)
        self._donors: _Donors | None = None
        if self.method == "no_bid" or log.is_complete:
            return
        if not (log.records_no_bids or assume_all_bid):
            raise CalloutError(
                f"This log records no no-bids, so filling it by {self.method!r} would assume that "
                "every call brings a bid, which can overstate revenue many times over. Use "
                f"{keyword('missing', 'no_bid')}, or confirm with "
                f"{keyword('assume_all_bid', True)}."
            )
        self._donors = _collect_donors(log, by_level=self.method == "matched")

    def block(self, draws: Draws, start: int, stop: int) -> tuple[Floats, Bools | None]:
        """Impute the slots from `start` to `stop`. A cell is the same in any block that holds it.

        Returns:
            The bids, [slots, bidders] with 0 for no bid, and a mask of the same shape that marks
            the imputed ones, or None if there is none.
        """
        bids = self.log.to_arrays(start, stop)
        missing = np.isnan(bids)
        bids[missing] = 0.0
        if self._donors is None:
            return bids, None
        _fill(draws.key("filling"), start, self.log.segments, self._donors, bids, missing)
        return bids, missing if missing.any() else None


def automatic_method(log: Log) -> str:
    """What `missing="auto"` means for this log."""
    return "matched" if log.says_who_was_called and log.records_no_bids else "no_bid"


def _collect_donors(log: BidLog, by_level: bool) -> _Donors:
    if log.n_calls < len(log.bids):
        log = log.keeping(log.statuses != Status.NOT_CALLED)
    slots = log.row_slots()
    groups = log.segments[slots].astype(np.int64) * log.n_bidders + log.bidders
    if by_level:
        slot_levels, levels = auction_levels(log, slots, groups)
    else:
        slot_levels, levels = np.zeros(log.n_slots), np.zeros(len(slots))
    order = np.lexsort((levels, groups))
    sizes = np.bincount(groups, minlength=log.n_segments * log.n_bidders)
    first_call = np.full(log.n_bidders, log.n_slots, np.int32)
    last_call = np.full(log.n_bidders, -1, np.int32)
    np.minimum.at(first_call, log.bidders, slots)
    np.maximum.at(last_call, log.bidders, slots)
    return _Donors(
        starts=np.concatenate([[0], np.cumsum(sizes)]),
        bids=log.bids[order],
        levels=levels[order],
        slot_levels=slot_levels,
        first_call=first_call.astype(np.int64),
        last_call=last_call.astype(np.int64),
        neighbours=NEIGHBOURS if by_level else log.n_slots,
    )


@inlined
def _nearest(levels: Floats, low: int, high: int, count: int, level: float) -> int:
    """Where the `count` values of the ascending `levels[low:high]` nearest to `level` begin."""
    high -= count
    while low < high:
        middle = (low + high) // 2
        if level - levels[middle] > levels[middle + count] - level:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _fill(
    key: np.uint64,
    start: int,
    segments: NDArray[np.int32],
    donors: _Donors,
    bids: Floats,
    missing: Bools,
) -> None:
    """Fill the `missing` cells of `bids`, and clear the mark of those that cannot be filled."""
    n_slots, n_bidders = bids.shape
    # Bidder by bidder, so that the searches share one bidder's answers in the cache.
    for bidder in range(n_bidders):
        for row in range(n_slots):
            if not missing[row, bidder]:
                continue
            slot = start + row
            group = segments[slot] * n_bidders + bidder
            low, high = donors.starts[group], donors.starts[group + 1]
            count = min(high - low, donors.neighbours)
            if count == 0 or not donors.first_call[bidder] < slot < donors.last_call[bidder]:
                missing[row, bidder] = False
                continue
            first = _nearest(donors.levels, low, high, count, donors.slot_levels[slot])
            bids[row, bidder] = donors.bids[first + below(bits(key, slot), bidder, count)]
