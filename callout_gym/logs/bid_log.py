"""`BidLog`: recorded auctions, held sparsely."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from callout_gym.core import CalloutError, checked_prices
from callout_gym.logs.arrays import LogArrays
from callout_gym.logs.schema import UNSEGMENTED, Status
from callout_gym.logs.summary import DescribedLog, LogSummary, summarise, totals_of

if TYPE_CHECKING:
    import pandas as pd

BLOCK_ROWS = 2**20


class BidLog(LogArrays):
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
        holdout_call_probabilities: [rows], the chance of this call in the holdout. It is under 1
            only for a bidder with a cap.
        must_call: [rows], True where the exchange has to make the call, as for a deal.
        weights: [rows], how many rows each stands for, where no-bids are sampled.
    """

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

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator["BidLog"]:
        """Go through the log in parts, as through the stream that `scan_log` returns.

        Args:
            start: The first slot.
            stop: The slot after the last. The default is the end of the log.

        Yields:
            Logs of whole auctions and about a million rows each, in order of time.
        """
        start, stop, _ = slice(start, stop).indices(self.n_slots)
        first_rows = np.arange(self.offsets[start], self.offsets[stop], BLOCK_ROWS)
        edges = np.searchsorted(self.offsets, first_rows).clip(start, stop)
        for first, last in itertools.pairwise(np.unique([start, *edges, max(start, stop)])):
            yield self.between(first, last)

    def time_of(self, slot: int) -> int | None:
        """Give a slot's time without reading its rows.

        Args:
            slot: Its number.

        Returns:
            Unix nanoseconds, or None if the log has no times.
        """
        return None if self.timestamps is None else int(self.timestamps[slot])

    def to_frame(self) -> "pd.DataFrame":
        """Turn the log into a table.

        Returns:
            The rows that `write_log` writes, which `read_log` takes back.
        """
        from callout_gym.logs.frames import to_frame  # pandas is slow to import

        return to_frame(self)

    def summary(self) -> LogSummary:
        """Say what the log holds and how it was read.

        Returns:
            A dict fit for JSON. `callout inspect` prints the same.
        """
        return summarise(self, totals_of(self), self.account)

    def __repr__(self) -> str:
        return f"BidLog({self.n_slots} slots, {self.n_bidders} bidders, {self.n_segments} segments)"


class Log(DescribedLog, Protocol):
    """What a `BidLog` and the stream from `scan_log` share. `BidLog` describes each member."""

    @property
    def feature_levels(self) -> Mapping[str, tuple[str, ...]]: ...
    @property
    def source(self) -> dict[str, object] | None: ...
    def summary(self) -> LogSummary: ...
    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[BidLog]: ...
    def time_of(self, slot: int) -> int | None: ...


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
