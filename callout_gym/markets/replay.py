"""A bid log, replayed slot by slot."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np

from callout_gym.core import (
    MAX_PRICE,
    Bools,
    CalloutError,
    Draws,
    Floats,
    Ints,
    check_keywords,
    checked_array,
    real_number,
    shown,
)
from callout_gym.imputation import Imputer
from callout_gym.logs import BidLog, Status
from callout_gym.markets.base import Market, Slots


class ReplayMarket(Market):
    """The auctions of a log, in order, with their bids held fixed.

    Args:
        log: A log from `read_log` or `BidLog.from_arrays`.
        missing: What a bidder without a recorded answer would have bid: "no_bid", "resample",
            "matched", "predicted", or "auto" to choose from what the log records.
        reserve: One reserve price to use in place of the log's own.
        assume_all_bid: Allows imputation on a log that records no no-bids.
        **unknown: Any other keyword raises a `CalloutError`.
    """

    kind: ClassVar[str] = "replay"
    population_seed = 0  # a log's bidders are the same in every episode

    def __init__(
        self,
        log: BidLog,
        missing: str = "auto",
        *,
        reserve: float | None = None,
        assume_all_bid: bool = False,
        **unknown: object,
    ) -> None:
        check_keywords("ReplayMarket", unknown, ReplayMarket.__init__)
        if not isinstance(log, BidLog):
            raise CalloutError(
                f"log must be a BidLog, from read_log or BidLog.from_arrays, not {shown(log)}."
            )
        _check_arrays(log)
        if log.weights is not None:
            raise CalloutError(
                "This log's no-bids are sampled, so it does not show who was called in any one "
                "auction, and cannot be replayed slot by slot. Use fit and estimate."
            )
        self.log = log
        self.n_bidders = log.n_bidders
        self.n_segments = log.n_segments
        self.reserve = None if reserve is None else real_number("reserve", reserve, 0, MAX_PRICE)
        self.assume_all_bid = assume_all_bid
        self._imputer = Imputer(log, missing, assume_all_bid=assume_all_bid)

    @property
    def missing(self) -> str:
        """The method of imputation in use. It is never "auto"."""
        return self._imputer.method

    @property
    def bidder_names(self) -> tuple[str, ...]:
        """The log's name for each bidder."""
        return self.log.bidder_names

    @property
    def segment_names(self) -> tuple[str, ...]:
        """The log's name for each segment."""
        return self.log.segment_names

    @functools.cached_property
    def feature_levels(self) -> Mapping[str, tuple[str, ...]]:
        """The levels of each of the log's features that is a category."""
        return self.log.feature_levels

    @property
    def n_slots(self) -> int:
        """The number of auctions in the log."""
        return self.log.n_slots

    @property
    def timestamps(self) -> Ints | None:
        """Unix nanoseconds for every slot, or None if the log has no times."""
        return self.log.timestamps

    def draw_slots(self, bidders: None, draws: Draws, count: int) -> Slots:
        """Draw a block of consecutive slots.

        Args:
            bidders: Not used.
            draws: The source of all randomness. `draws.start` is the number of the first slot.
            count: How many slots to draw.

        Returns:
            The slots, with bids for `count` slots × `n_bidders`.
        """
        start = draws.start
        stop = draws.start + count
        segments = self.log.segments[start:stop]  # imputation indexes by them, unchecked
        checked_array("The log's segments", segments, (count,), np.int32, 0, self.n_segments - 1)
        bids, filled, bidder_features = self._imputer.block(draws, start, stop)
        reserves = self.log.reserves[start:stop] if self.reserve is None else self.reserve
        features = {name: values[start:stop] for name, values in self.log.features.items()}
        floors = None
        if self.log.floors is not None and self.reserve is None:
            part = self.log.between(start, stop)
            floors = np.zeros(bids.shape)
            floors[part.row_slots(), part.bidders] = np.nan_to_num(cast(Floats, part.floors))
        return Slots(bids, reserves, segments, filled, features, bidder_features, floors)

    def logged_calls(self, start: int, stop: int) -> Bools | None:
        """Tell who was really called on some slots.

        Args:
            start: The first slot.
            stop: The slot after the last.

        Returns:
            Booleans, [stop - start, n_bidders], or None if the market does not know.
        """
        # To fill an absent bidder's bid is to say that it was not called.
        known = self.log.says_who_was_called or self.missing != "no_bid"
        return self.log.called(start, stop) if known else None

    def logged_share(self, horizon: int) -> float:
        """Measure how much the log was throttled.

        Args:
            horizon: How many slots to count, from the first.

        Returns:
            The recorded calls as a part of calling everyone, or 1 if they are not known.
        """
        if self.logged_calls(0, 1) is None:
            return 1.0
        return self.log.between(0, horizon).n_calls / (horizon * self.n_bidders)

    def between(self, start: int, stop: int) -> "ReplayMarket":
        """Take some slots as a market of their own.

        Args:
            start: The first slot.
            stop: The slot after the last.

        Returns:
            A market whose missing bids are imputed from those slots alone.
        """
        # The whole log has passed the check on no-bids, which a part of it might fail by chance.
        part = self.log.between(start, stop)
        return ReplayMarket(part, self.missing, reserve=self.reserve, assume_all_bid=True)

    def to_json(self) -> dict[str, Any]:
        """Describe the market in a form that JSON can hold.

        Returns:
            A dict that the `market` keyword takes. Its `log` is None unless files were read.
        """
        return {
            "kind": self.kind,
            "log": self.log.source,
            "missing": self.missing,
            "reserve": self.reserve,
            "assume_all_bid": self.assume_all_bid,
        }

    def __repr__(self) -> str:
        return f"ReplayMarket({self.log!r}, missing={self.missing!r}, reserve={self.reserve})"


def _check_arrays(log: BidLog) -> None:
    """Refuse a log that was built by hand from arrays that do not fit together."""
    n_rows = len(log.bids)
    for name, size, dtype, maximum in (
        ("offsets", log.n_slots + 1, np.int64, n_rows),
        ("bidders", n_rows, np.int32, log.n_bidders - 1),
        ("bids", n_rows, np.float64, MAX_PRICE),
        ("statuses", n_rows, np.uint8, max(Status)),
        ("segments", log.n_slots, np.int32, log.n_segments - 1),
    ):
        checked_array(f"The log's {name}", getattr(log, name), (size,), dtype, 0, maximum)
    for features, size in ((log.features, log.n_slots), (log.bidder_features, n_rows)):
        for name, values in features.items():
            if np.shape(values) != (size,):
                raise CalloutError(
                    f"The log's feature {name!r} must have shape {(size,)}, not {np.shape(values)}."
                )
    if log.offsets[0] != 0 or log.offsets[-1] != n_rows or (np.diff(log.offsets) < 0).any():
        raise CalloutError(f"The log's offsets must rise from 0 to {n_rows}, its number of rows.")
