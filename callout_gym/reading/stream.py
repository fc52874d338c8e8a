"""`LogStream`: a log that was read once, and can be gone through in blocks any number of times."""

import bisect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from callout_gym.core import Array, plain
from callout_gym.io import Codes, to_numpy
from callout_gym.logs import (
    NO_STATUS,
    AuctionRows,
    BidLog,
    LogSummary,
    LogTotals,
    ReadReport,
    Status,
    summarise,
    time_feature,
)
from callout_gym.reading.grouping import Grouper
from callout_gym.reading.sorting.runs import SortedBatches
from callout_gym.reading.sorting.spill import StoredRuns


@dataclass(frozen=True)
class Store:
    """The auctions in order of time, and what turns their codes into those of the finished log."""

    chunks: list[SortedBatches | StoredRuns]
    starts: list[int]  # the first auction of each chunk, and then the count of them all
    grouper: Grouper
    bidders: Codes  # the index of each of `grouper.bidder_names`, among those that are in use
    segments: Codes  # of each stratum
    has_holdout: bool
    has_lost_groups: bool  # some auctions do not say whether they are in the holdout
    has_shaped: bool
    has_floors: bool  # of single bids
    has_ad_units: bool
    first_answers: AuctionRows | None  # of some auctions, where none are kept


@dataclass(frozen=True, eq=False, repr=False)
class LogStream:
    """A log that need not fit in memory, as `scan_log` returns it.

    Its attributes mean what those of a `BidLog` do, and describe the whole log. Its auctions lie
    in a temporary file, which is deleted with the stream.
    """

    n_slots: int
    bidder_names: tuple[str, ...]
    segment_names: tuple[str, ...]
    feature_levels: Mapping[str, tuple[str, ...]]
    auction: str | None
    says_who_was_called: bool
    records_no_bids: bool
    sampling_rate: float
    warnings: tuple[str, ...]
    source: dict[str, object] | None
    account: ReadReport
    _totals: LogTotals = field(kw_only=True)
    _store: Store = field(kw_only=True)

    def summary(self) -> LogSummary:
        """Say what the log holds and how it was read.

        Returns:
            The dict that `BidLog.summary` gives for the same log.
        """
        return summarise(self, self._totals, self.account)

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[BidLog]:
        """Go through the log, or through a run of it without reading the rest.

        Args:
            start: The first slot.
            stop: The slot after the last. The default is the end of the log.

        Yields:
            Logs of whole auctions and about a million rows each, in order of time. All have the
            stream's bidders, segments, features and levels.
        """
        for auctions in self._auctions(*slice(start, stop).indices(self.n_slots)[:2]):
            yield self._block(auctions)

    def time_of(self, slot: int) -> int | None:
        """Give a slot's time, and read no other slot.

        Args:
            slot: Its number.

        Returns:
            Unix nanoseconds, or None if the log has no times.
        """
        times = next(self._auctions(slot, slot + 1)).shared.get("timestamp")
        return None if times is None else int(times[0])

    def __repr__(self) -> str:
        sizes = f"{len(self.bidder_names)} bidders, {len(self.segment_names)} segments"
        return f"LogStream({self.n_slots} slots, {sizes})"

    def _whole(self) -> BidLog:
        """The log as one block. It must have been read without spilling."""
        (block,) = self.blocks()
        return block

    def _auctions(self, start: int, stop: int) -> Iterator[SortedBatches]:
        starts = self._store.starts
        for number in range(bisect.bisect(starts, start) - 1, bisect.bisect_left(starts, stop)):
            first = starts[number]
            last = min(stop, starts[number + 1])
            if max(start, first) < last:
                yield self._store.chunks[number].between(max(start - first, 0), last - first)

    def _block(self, auctions: SortedBatches) -> BidLog:
        store = self._store
        rows = auctions.rows
        shared = auctions.shared
        reserves = shared["reserve"]
        features = {}
        bidder_features = {}
        for feature in store.grouper.findings.features:
            if feature.is_reserve:
                features[feature.name] = reserves
            elif not feature.is_in_files:
                features[feature.name] = time_feature(plain(feature.name), shared["timestamp"])
            elif feature.evidence.is_of_bidder:
                bidder_features[feature.name] = feature.finished(feature.of_rows(auctions))
            else:
                features[feature.name] = feature.finished(shared[feature.role])
        floors = rows.get("floor", np.full(auctions.n_rows, np.nan)) if store.has_floors else None
        units = auctions.texts.get("ad_unit", pa.repeat("", len(auctions)))
        return BidLog(
            offsets=auctions.offsets,
            bidders=store.bidders.take(rows["bidder"]),
            bids=rows["bid"],
            statuses=rows["status"],
            reserves=reserves,
            segments=store.segments.take(shared["stratum"]),
            bidder_names=self.bidder_names,
            segment_names=self.segment_names,
            timestamps=shared.get("timestamp"),
            says_who_was_called=self.says_who_was_called,
            sampling_rate=self.sampling_rate,
            warnings=self.warnings,
            auction_ids=_as_strings(auctions.texts["auction_id"]),
            ad_units=_as_strings(units) if store.has_ad_units else None,
            features=features,
            bidder_features=bidder_features,
            feature_levels=self.feature_levels,
            call_probabilities=rows.get("call_probability"),
            auction=self.auction,
            floors=floors,
            weights=_or_one(rows.get("weight")),
            holdout_call_probabilities=_or_one(rows.get("holdout_call_probability")),
            must_call=rows["must_call"] == 1 if "must_call" in rows else None,
            **self._holdout(auctions),
            **self._rollout(auctions),
        )

    def _holdout(self, auctions: SortedBatches) -> dict[str, Any]:
        flags = auctions.shared.get("holdout", np.full(len(auctions), NO_STATUS))
        probabilities = auctions.shared.get("holdout_probability")
        if self._store.has_lost_groups:
            stated = np.nan if probabilities is None else probabilities
            probabilities = np.where(flags == NO_STATUS, 0.0, stated)
        holdout = flags == 1 if self._store.has_holdout else None
        return {"holdout": holdout, "holdout_probabilities": probabilities}

    def _rollout(self, auctions: SortedBatches) -> dict[str, Any]:
        """Rows from before a rollout leave its columns blank: today's throttle made their calls."""
        shared = auctions.shared
        fields = dict[str, Any]()
        flags = shared.get("shaped", np.full(len(auctions), NO_STATUS))
        if (stated := auctions.rows.get("called_today")) is not None:
            is_shaped = np.repeat(flags == 1, auctions.sizes)
            is_called = auctions.rows["status"] != Status.NOT_CALLED
            fields["called_today"] = np.where(np.isnan(stated), is_called & ~is_shaped, stated == 1)
        if self._store.has_shaped:
            probabilities = shared.get("shaped_probability", np.nan)
            is_before = (flags == NO_STATUS) & np.isnan(probabilities)
            fields["shaped"] = flags == 1
            fields["shaped_probabilities"] = np.where(is_before, 0.0, probabilities)
        if "shaper_id" in shared:
            ids = [*self._store.grouper.findings.names["shaper_id"].texts, ""]
            fields["shaper_ids"] = np.array(ids, object)[shared["shaper_id"]]
        return fields


def _or_one(values: Array | None) -> Array | None:
    return None if values is None else np.nan_to_num(values, nan=1.0)


def _as_strings(texts: pa.Array) -> Array:
    return to_numpy(texts).astype(np.dtypes.StringDType())
