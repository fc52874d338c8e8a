"""The arrays of a log in memory, and the ways to cut and join them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from callout_gym.core import Array, Bools, CalloutError, Floats, Ints
from callout_gym.logs.read_report import ReadReport
from callout_gym.logs.schema import Status

MIN_PROBABILITY = 0.002  # a call with less is too rare for its weight to be trusted
# The arrays of a log that have a value for each row, and for each slot.
ROW_ARRAYS = (
    *("bidders", "bids", "statuses", "floors", "weights"),
    *("call_probabilities", "holdout_call_probabilities", "called_today", "must_call"),
)
SLOT_ARRAYS = (
    *("reserves", "segments", "timestamps", "auction_ids", "ad_units"),
    *("holdout", "holdout_probabilities", "shaped", "shaped_probabilities", "shaper_ids"),
)

AnyLog = TypeVar("AnyLog", bound="LogArrays")


@dataclass(frozen=True, eq=False, repr=False)
class LogArrays:
    """The data of a `BidLog`, which describes each field."""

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
    account: ReadReport | None = None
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
    holdout_call_probabilities: Floats | None = None
    must_call: Bools | None = None
    weights: Floats | None = None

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

    def between(self, start: int, stop: int) -> Self:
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

    def keeping(self, rows: Bools) -> Self:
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


def take_slots(log: AnyLog, slots: Ints) -> AnyLog:
    """Return a log of the slots with these indices, and all their rows."""
    sizes = log.offsets[slots + 1] - log.offsets[slots]
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    rows = np.arange(offsets[-1]) + np.repeat(log.offsets[slots] - offsets[:-1], sizes)
    return _part(log, slots, rows, offsets)


def todays_calls(log: LogArrays) -> Bools:
    """[rows], the calls of today's throttle: as the log marks them, or else those that it made."""
    if log.called_today is not None:
        return log.called_today
    made: Bools = log.statuses != Status.NOT_CALLED
    return made


def holdout_probabilities(log: LogArrays, share: float) -> Floats:
    """[slots], each auction's chance of the holdout: as it is logged, or else `share`."""
    if (stated := log.holdout_probabilities) is None:
        return np.full(log.n_slots, share)
    return np.where(np.isnan(stated), share, stated)


def first_and_last_calls(log: LogArrays) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """[bidders] each: the slots of its first and last call, or `n_slots` and -1 without any."""
    called = log.statuses != Status.NOT_CALLED
    slots = log.row_slots()[called]
    bidders = log.bidders[called]
    first = np.full(log.n_bidders, log.n_slots, np.int32)
    last = np.full(log.n_bidders, -1, np.int32)
    np.minimum.at(first, bidders, slots)
    np.maximum.at(last, bidders, slots)
    return first, last


def join_logs(parts: Sequence[AnyLog]) -> AnyLog:
    """Join parts of one log, in the order given."""
    first = parts[0]
    if len(parts) == 1:
        return first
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


def _part(log: AnyLog, slots: slice | Array, rows: slice | Array, offsets: Ints) -> AnyLog:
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
