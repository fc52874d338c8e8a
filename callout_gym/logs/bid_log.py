"""`BidLog`: recorded auctions, held sparsely."""

import enum
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from callout_gym.core.arrays import Array, Bools, Floats, Ints
from callout_gym.core.errors import CalloutError
from callout_gym.core.prices import checked_prices

if TYPE_CHECKING:
    import pandas as pd

    from callout_gym.logs.read_report import ReadReport
    from callout_gym.logs.summary import Summary

UNSEGMENTED = ("all",)  # the segment names of a log that states none
BLOCK_ROWS = 2**20
# The arrays of a `BidLog` that have a value for each row, and for each slot.
ROW_ARRAYS = ("bidders", "bids", "statuses", "floors", "call_probabilities", "called_today")
SLOT_ARRAYS = (
    *("reserves", "segments", "timestamps", "auction_ids", "ad_units"),
    *("holdout", "holdout_probabilities", "shaped", "shaped_probabilities", "shaper_ids"),
)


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
    `offsets[t]:offsets[t + 1]`, in order of bidder, so memory follows the rows. An attribute
    that may be None is so where the log does not give it.

    Attributes:
        offsets: [slots + 1], where each slot's rows begin.
        bidders: [rows], indices into `bidder_names`.
        bids: [rows], 0 where there is no bid.
        statuses: [rows]: 0 is a bid, 1 one below the floor, 2 no bid, 3 a timeout and 4 a bidder
            that was not called.
        reserves: [slots], the reserve prices.
        segments: [slots], indices into `segment_names`.
        bidder_names: The name of each bidder.
        segment_names: The name of each segment, or `("all",)` if the log states none.
        timestamps: [slots], ascending Unix nanoseconds.
        says_who_was_called: Whether every call has a row, so that a bidder without one was not
            called.
        sampling_rate: The part of the real auctions that the log holds.
        warnings: What to keep in mind before trusting a result from this log.
        auction_ids: [slots], text.
        ad_units: [slots], text.
        source: The `path` and the keywords with which `read_log` gives this log again.
        account: What became of each row of the files. `summary()` gives it as plain data.
        features: [slots] for each feature of the request. A value is a number, or an index into
            the feature's levels, and NaN is missing.
        bidder_features: Likewise, [rows] for each feature of the bidder.
        feature_levels: The levels of each feature that is a category.
        call_probabilities: [rows], the throttle's chance of this call outside the holdout, or NaN.
        holdout: [slots], True where the auction was drawn to call everyone.
        holdout_probabilities: [slots], the chance of that draw, or NaN. It is 0 where the log
            lost an auction's group.
        auction: `"first_price"` or `"second_price"`.
        floors: [rows], a bid's own floor where that is above its slot's reserve, and else NaN.
        called_today: [rows], True where today's throttle would make the call.
        shaped: [slots], True where a shaper decided the calls, and False where today's throttle
            did. The call and holdout probabilities are conditional on it.
        shaped_probabilities: [slots], the chance of being shaped, or NaN.
        shaper_ids: [slots], text that names the shaper that was serving.
    """

    offsets: Ints
    bidders: NDArray[np.int32]
    bids: Floats
    statuses: NDArray[np.uint8]
    reserves: Floats
    segments: NDArray[np.int32]
    bidder_names: tuple[str, ...]
    segment_names: tuple[str, ...]
    timestamps: Ints | None = None
    says_who_was_called: bool = False
    sampling_rate: float = 1.0
    warnings: tuple[str, ...] = ()
    auction_ids: Array | None = None
    ad_units: Array | None = None
    source: dict[str, object] | None = None
    account: "ReadReport | None" = None
    features: Mapping[str, Floats] = field(default_factory=dict)
    bidder_features: Mapping[str, Floats] = field(default_factory=dict)
    feature_levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    call_probabilities: Floats | None = None
    holdout: Bools | None = None
    holdout_probabilities: Floats | None = None
    auction: str | None = None
    floors: Floats | None = None
    called_today: Bools | None = None
    shaped: Bools | None = None
    shaped_probabilities: Floats | None = None
    shaper_ids: Array | None = None

    @classmethod
    def from_arrays(
        cls,
        bids: ArrayLike,
        reserves: ArrayLike = 0.0,
        segments: ArrayLike | None = None,
        *,
        bidder_names: Sequence[str] | None = None,
    ) -> "BidLog":
        """Build a log from a dense table of bids.

        Args:
            bids: [slots, bidders], where 0 is no bid and NaN is not called.
            reserves: One reserve price, or one for each slot.
            segments: [slots], a label for each slot.
            bidder_names: A name for each column of `bids`. The default is its index.

        Returns:
            The log, with a row for each call.
        """
        table = checked_prices("bids", bids, allow_nan=True)
        if table.ndim != 2 or table.size == 0:
            raise CalloutError(
                f"bids must be a table of slots × bidders with at least one of each, "
                f"not of shape {table.shape}."
            )
        n_slots, n_bidders = table.shape
        reserve_prices = checked_prices("reserves", reserves)
        if reserve_prices.shape not in ((), (n_slots,)):
            raise CalloutError(
                f"reserves must be one number or {n_slots}, one for each slot, "
                f"not of shape {reserve_prices.shape}."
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
            reserves=np.broadcast_to(reserve_prices, n_slots).copy(),
            segments=codes,
            bidder_names=names,
            segment_names=segment_names,
            says_who_was_called=not called.all(),
        )

    @property
    def n_slots(self) -> int:
        """How many auctions the log holds."""
        return len(self.reserves)

    @property
    def n_bidders(self) -> int:
        """How many bidders the log names."""
        return len(self.bidder_names)

    @property
    def n_segments(self) -> int:
        """How many segments the log names."""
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
        """Find the slot that each row belongs to.

        Returns:
            [rows], ascending slot indices.
        """
        return np.repeat(np.arange(self.n_slots, dtype=np.int32), np.diff(self.offsets))

    def to_arrays(self, start: int = 0, stop: int | None = None) -> Floats:
        """Give the bids as the dense table that `from_arrays` takes.

        Args:
            start: The first slot.
            stop: The slot after the last. The default is the end of the log.

        Returns:
            [slots, bidders], where 0 is no bid and NaN is no recorded call.
        """
        stop = self.n_slots if stop is None else stop
        rows = slice(self.offsets[start], self.offsets[stop])
        slots = np.repeat(np.arange(stop - start), np.diff(self.offsets[start : stop + 1]))
        table = np.full((stop - start, self.n_bidders), np.nan)
        uncalled = self.statuses[rows] == Status.NOT_CALLED
        table[slots, self.bidders[rows]] = np.where(uncalled, np.nan, self.bids[rows])
        return table

    def called(self, start: int, stop: int) -> Bools:
        """Say who has a recorded call.

        Args:
            start: The first slot.
            stop: The slot after the last.

        Returns:
            [slots, bidders], True where the log records a call.
        """
        return ~np.isnan(self.to_arrays(start, stop))

    def between(self, start: int, stop: int) -> "BidLog":
        """Cut out a run of slots, as the slice `start:stop` would.

        Args:
            start: The first slot.
            stop: The slot after the last.

        Returns:
            A log of those slots, with the same bidders, segments and feature levels.
        """
        start, stop, _ = slice(start, stop).indices(self.n_slots)
        offsets = self.offsets[start : max(start, stop) + 1]
        return _part(self, slice(start, stop), slice(offsets[0], offsets[-1]), offsets - offsets[0])

    def keeping(self, rows: Bools) -> "BidLog":
        """Drop some rows, as though those calls had not been made.

        Args:
            rows: [rows], True for each row to keep.

        Returns:
            A log of the same slots with only those rows.
        """
        rows = np.asarray(rows)
        if rows.dtype != bool or rows.shape != self.bids.shape:
            raise CalloutError(
                f"rows must be True or False for each of the log's {len(self.bids):,} rows, not "
                f"{rows.dtype} of shape {rows.shape}."
            )
        return _part(self, slice(None), rows, np.concatenate([[0], np.cumsum(rows)])[self.offsets])

    def blocks(self) -> Iterator["BidLog"]:
        """Go through the log in parts, as through the stream that `scan_log` returns.

        Yields:
            Logs of whole auctions and about a million rows each, in order of time.
        """
        marks = np.searchsorted(self.offsets, np.arange(0, len(self.bids), BLOCK_ROWS))
        for start, stop in itertools.pairwise(np.unique([0, *marks, self.n_slots])):
            yield self.between(start, stop)

    def to_frame(self) -> "pd.DataFrame":
        """Turn the log into a table.

        Returns:
            The rows that `write_log` writes, which `read_log` takes back.
        """
        from callout_gym.logs.writing import to_frame  # pandas is slow to import

        return to_frame(self)

    def summary(self) -> "Summary":
        """Say what the log holds and how it was read.

        Returns:
            A dict fit for JSON. `callout inspect` prints the same.
        """
        from callout_gym.logs.summary import summarise, totals_of  # it imports this module

        return summarise(self, totals_of(self), self.account)

    def __repr__(self) -> str:
        return f"BidLog({self.n_slots} slots, {self.n_bidders} bidders, {self.n_segments} segments)"


class Log(Protocol):
    """What a `BidLog` and the stream from `scan_log` share. `BidLog` describes each member."""

    @property
    def n_slots(self) -> int: ...
    @property
    def bidder_names(self) -> tuple[str, ...]: ...
    @property
    def segment_names(self) -> tuple[str, ...]: ...
    @property
    def feature_levels(self) -> Mapping[str, tuple[str, ...]]: ...
    @property
    def auction(self) -> str | None: ...
    @property
    def says_who_was_called(self) -> bool: ...
    @property
    def records_no_bids(self) -> bool: ...
    @property
    def sampling_rate(self) -> float: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def source(self) -> dict[str, object] | None: ...
    def summary(self) -> "Summary": ...
    def blocks(self) -> Iterator[BidLog]: ...


def take_slots(log: BidLog, slots: Ints) -> BidLog:
    """Return a log of the slots with these indices, and all their rows."""
    sizes = log.offsets[slots + 1] - log.offsets[slots]
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    rows = np.arange(offsets[-1]) + np.repeat(log.offsets[slots] - offsets[:-1], sizes)
    return _part(log, slots, rows, offsets)


def todays_calls(log: BidLog) -> Bools:
    """[rows], the calls of today's throttle: as the log marks them, or else those that it made."""
    if log.called_today is not None:
        return log.called_today
    made: Bools = log.statuses != Status.NOT_CALLED
    return made


def first_and_last_calls(log: BidLog) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """[bidders] each: the slots of its first and last call, or `n_slots` and -1 without any."""
    called = log.statuses != Status.NOT_CALLED
    slots, bidders = log.row_slots()[called], log.bidders[called]
    first = np.full(log.n_bidders, log.n_slots, np.int32)
    last = np.full(log.n_bidders, -1, np.int32)
    np.minimum.at(first, bidders, slots)
    np.maximum.at(last, bidders, slots)
    return first, last


def join_logs(parts: Sequence[BidLog]) -> BidLog:
    """Join parts of one log, in the order given."""
    first = parts[0]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in (*ROW_ARRAYS, *SLOT_ARRAYS)
        if getattr(first, name) is not None
    }
    for kind in ("features", "bidder_features"):
        arrays[kind] = {
            name: np.concatenate([getattr(part, kind)[name] for part in parts])
            for name in getattr(first, kind)
        }
    sizes = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
    return replace(first, offsets=np.cumsum(sizes), **arrays)


def _part(log: BidLog, slots: slice | Array, rows: slice | Array, offsets: Ints) -> BidLog:
    """Index each field that has a value per slot by `slots`, and each per row by `rows`."""
    indices = dict.fromkeys(ROW_ARRAYS, rows) | dict.fromkeys(SLOT_ARRAYS, slots)
    arrays: dict[str, Any] = {
        name: getattr(log, name)[index]
        for name, index in indices.items()
        if getattr(log, name) is not None
    }
    return replace(
        log,
        offsets=offsets,
        features={name: values[slots] for name, values in log.features.items()},
        bidder_features={name: values[rows] for name, values in log.bidder_features.items()},
        source=None,
        account=None,
        **arrays,
    )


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
