"""`BidLog`: recorded auctions, held sparsely."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from callout_gym.core.arrays import Array, Bools, Floats, Ints
from callout_gym.core.errors import CalloutError
from callout_gym.core.prices import checked_prices

if TYPE_CHECKING:
    import pandas as pd

    from callout_gym.logs.read_report import Account

UNSEGMENTED = ("all",)  # the segment names of a log that states none


class Status(enum.IntEnum):
    """What became of one bidder in one auction."""

    BID = 0
    BELOW_FLOOR = 1
    NO_BID = 2
    TIMEOUT = 3
    NOT_CALLED = 4


@dataclass(frozen=True, eq=False, repr=False)
class BidLog:
    """Auctions in order of time, with at most one row for each bidder in each.

    Build one with `read_log` or `BidLog.from_arrays`. The rows of slot `t` are
    `offsets[t]:offsets[t + 1]`, in order of bidder, so memory follows the rows.
    """

    offsets: Ints  # [slots + 1]
    bidders: NDArray[np.int32]  # [rows], indices into bidder_names
    bids: Floats  # [rows], 0 where there is no bid
    statuses: NDArray[np.uint8]  # [rows], values of Status
    reserves: Floats  # [slots]
    segments: NDArray[np.int32]  # [slots], indices into segment_names
    bidder_names: tuple[str, ...]
    segment_names: tuple[str, ...]
    timestamps: Ints | None = None  # [slots], Unix nanoseconds, ascending
    # True if every call has a row, so that a bidder without one was not called.
    says_who_was_called: bool = False
    sampling_rate: float = 1.0  # the part of the real traffic that was recorded
    warnings: tuple[str, ...] = ()
    auction_ids: Array | None = None  # [slots], text
    ad_units: Array | None = None  # [slots], text
    # `path` and the keywords with which `read_log` gives this log again; None if it cannot.
    source: dict[str, Any] | None = None
    account: "Account | None" = None  # what became of each row of the files

    @classmethod
    def from_arrays(
        cls,
        bids: ArrayLike,
        reserves: ArrayLike = 0.0,
        segments: ArrayLike | None = None,
        *,
        bidder_names: Sequence[str] | None = None,
    ) -> "BidLog":
        """Build a log from `bids`, slots × bidders, where 0 is no bid and NaN is not called.

        `reserves` is one number or one for each slot, and `segments` a label for each slot.
        """
        table = checked_prices("bids", bids, allow_nan=True)
        if table.ndim != 2 or table.size == 0:
            raise CalloutError(
                f"bids must be a table of slots × bidders with at least one of each, "
                f"not of shape {table.shape}."
            )
        n_slots, n_bidders = table.shape
        floors = checked_prices("reserves", reserves)
        if floors.shape not in ((), (n_slots,)):
            raise CalloutError(
                f"reserves must be one number or {n_slots}, one for each slot, "
                f"not of shape {floors.shape}."
            )
        names = tuple(map(str, range(n_bidders) if bidder_names is None else bidder_names))
        if len(names) != n_bidders or len(set(names)) != n_bidders:
            raise CalloutError(f"bidder_names must be {n_bidders} different names, not {names}.")
        segment_names, codes = _segment_codes(segments, n_slots)
        called = ~np.isnan(table)
        answers = table[called]
        return cls(
            offsets=np.concatenate([[0], np.cumsum(called.sum(axis=1))]),
            bidders=np.nonzero(called)[1].astype(np.int32),
            bids=answers,
            statuses=np.where(answers > 0, Status.BID, Status.NO_BID).astype(np.uint8),
            reserves=np.broadcast_to(floors, n_slots).copy(),
            segments=codes,
            bidder_names=names,
            segment_names=segment_names,
            says_who_was_called=not called.all(),
        )

    @property
    def n_slots(self) -> int:
        return len(self.reserves)

    @property
    def n_bidders(self) -> int:
        return len(self.bidder_names)

    @property
    def n_segments(self) -> int:
        return len(self.segment_names)

    @cached_property
    def n_calls(self) -> int:
        """How many calls the log records."""
        return int(np.count_nonzero(self.statuses != Status.NOT_CALLED))

    @cached_property
    def records_no_bids(self) -> bool:
        """Whether the log holds calls that brought no bid, and not only the bids returned."""
        return bool(np.any((self.statuses == Status.NO_BID) | (self.statuses == Status.TIMEOUT)))

    @property
    def is_complete(self) -> bool:
        """Whether every bidder's answer is known on every slot."""
        return self.n_calls == self.n_slots * self.n_bidders

    def row_slots(self) -> NDArray[np.int32]:
        """The slot of each row."""
        return np.repeat(np.arange(self.n_slots, dtype=np.int32), np.diff(self.offsets))

    def to_arrays(self, start: int = 0, stop: int | None = None) -> Floats:
        """The bids of slots `start` to `stop` as `from_arrays` takes them."""
        stop = self.n_slots if stop is None else stop
        rows = slice(self.offsets[start], self.offsets[stop])
        slots = np.repeat(np.arange(stop - start), np.diff(self.offsets[start : stop + 1]))
        table = np.full((stop - start, self.n_bidders), np.nan)
        uncalled = self.statuses[rows] == Status.NOT_CALLED
        table[slots, self.bidders[rows]] = np.where(uncalled, np.nan, self.bids[rows])
        return table

    def called(self, start: int, stop: int) -> Bools:
        """Who has a recorded call on slots `start` to `stop`."""
        return ~np.isnan(self.to_arrays(start, stop))

    def between(self, start: int, stop: int) -> "BidLog":
        """Slots `start` to `stop` as a log of their own, with the same bidders and segments."""
        rows = slice(self.offsets[start], self.offsets[stop])
        return replace(
            self,
            offsets=self.offsets[start : stop + 1] - self.offsets[start],
            bidders=self.bidders[rows],
            bids=self.bids[rows],
            statuses=self.statuses[rows],
            reserves=self.reserves[start:stop],
            segments=self.segments[start:stop],
            timestamps=None if self.timestamps is None else self.timestamps[start:stop],
            auction_ids=None if self.auction_ids is None else self.auction_ids[start:stop],
            ad_units=None if self.ad_units is None else self.ad_units[start:stop],
            source=None,
            account=None,
        )

    def keeping(self, rows: Bools) -> "BidLog":
        """The same slots with only these rows, as though the other calls had not been made."""
        return replace(
            self,
            offsets=np.concatenate([[0], np.cumsum(rows)])[self.offsets],
            bidders=self.bidders[rows],
            bids=self.bids[rows],
            statuses=self.statuses[rows],
            source=None,
            account=None,
        )

    def to_frame(self) -> "pd.DataFrame":
        """The rows that `write_log` writes, which `read_log` takes back."""
        from callout_gym.logs.writing import to_frame  # pandas is slow to import

        return to_frame(self)

    def summary(self) -> dict[str, Any]:
        """What the log holds and how it was read, as `callout inspect --json` prints it."""
        from callout_gym.logs.summary import summarise  # it imports this module

        return summarise(self)

    def __repr__(self) -> str:
        return f"BidLog({self.n_slots} slots, {self.n_bidders} bidders, {self.n_segments} segments)"


def _segment_codes(
    segments: ArrayLike | None, n_slots: int
) -> tuple[tuple[str, ...], NDArray[np.int32]]:
    if segments is None:
        return UNSEGMENTED, np.zeros(n_slots, np.int32)
    labels = np.asarray(segments)
    if labels.shape != (n_slots,):
        raise CalloutError(
            f"segments must have {n_slots} labels, one for each slot, not shape {labels.shape}."
        )
    names, codes = np.unique(
        labels.astype(str) if labels.dtype == object else labels, return_inverse=True
    )
    return tuple(map(str, names)), codes.astype(np.int32)
