"""`LogStream`: a log that was read once, and can be gone through in blocks any number of times."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from callout_gym.core.arrays import Array, Floats
from callout_gym.io.cells import Codes, to_numpy
from callout_gym.io.columns import plain
from callout_gym.logs import bid_log
from callout_gym.logs.bid_log import BidLog, Status
from callout_gym.logs.feature_values import time_feature
from callout_gym.logs.floors import FloorCarrier
from callout_gym.logs.grouping import Grouper
from callout_gym.logs.read_report import ReadReport
from callout_gym.logs.runs import Runs
from callout_gym.logs.schema import NO_STATUS
from callout_gym.logs.spill import SortedRuns, merge
from callout_gym.logs.summary import Summary, Totals, summarise


@dataclass(frozen=True)
class Store:
    """The grouped auctions, and what turns their codes into those of the finished log."""

    groups: list[SortedRuns]
    n_rows: int
    grouper: Grouper
    floors: FloorCarrier
    bidders: Codes  # the index of each of `grouper.bidder_names`, among those that are in use
    segments: Codes  # of each stratum
    has_holdout: bool
    has_lost_groups: bool  # some auctions do not say whether they are in the holdout
    has_shaped: bool
    has_floors: bool  # of single bids
    has_ad_units: bool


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
    _totals: Totals = field(kw_only=True)
    _store: Store = field(kw_only=True)

    def summary(self) -> Summary:
        """Say what the log holds and how it was read.

        Returns:
            The dict that `BidLog.summary` gives for the same log.
        """
        return summarise(self, self._totals, self.account)

    def blocks(self) -> Iterator[BidLog]:
        """Go through the log from its start. Each call starts again.

        Yields:
            Logs of whole auctions and about a million rows each, in order of time. All have the
            stream's bidders, segments, features and levels.
        """
        store = self._store
        slots_at_once = bid_log.BLOCK_ROWS * self.n_slots // max(store.n_rows, self.n_slots)
        latest_floors = store.floors.start()
        for auctions in merge(store.groups, store.grouper.order_of, slots_at_once):
            yield self._block(auctions, latest_floors)

    def __repr__(self) -> str:
        sizes = f"{len(self.bidder_names)} bidders, {len(self.segment_names)} segments"
        return f"LogStream({self.n_slots} slots, {sizes})"

    def _whole(self) -> BidLog:
        """The log as one block. It must have been read without spilling."""
        (group,) = self._store.groups
        return self._block(group.runs.between(0, group.n_runs), self._store.floors.start())

    def _block(self, auctions: Runs, latest_floors: Floats) -> BidLog:
        store, rows, shared = self._store, auctions.rows, auctions.shared
        reserves = store.floors.reserves(auctions, latest_floors)
        features, bidder_features = {}, {}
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
            **self._holdout(auctions),
            **self._rollout(auctions),
        )

    def _holdout(self, auctions: Runs) -> dict[str, Any]:
        flags = auctions.shared.get("holdout", np.full(len(auctions), NO_STATUS))
        probabilities = auctions.shared.get("holdout_probability")
        if self._store.has_lost_groups:
            stated = np.nan if probabilities is None else probabilities
            probabilities = np.where(flags == NO_STATUS, 0.0, stated)
        holdout = flags == 1 if self._store.has_holdout else None
        return {"holdout": holdout, "holdout_probabilities": probabilities}

    def _rollout(self, auctions: Runs) -> dict[str, Any]:
        """Rows from before a rollout leave its columns blank: today's throttle made their calls."""
        shared, fields = auctions.shared, dict[str, Any]()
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


def _as_strings(texts: pa.Array) -> Array:
    return to_numpy(texts).astype(np.dtypes.StringDType())
