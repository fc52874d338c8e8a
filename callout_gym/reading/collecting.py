"""Collecting a log's groups of auctions, and settling what depends on all of them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from callout_gym.core import CalloutError, Floats, keyword, listed, plain, shown
from callout_gym.io import Codes
from callout_gym.logs import (
    AUCTION_TYPES,
    NO_STATUS,
    AuctionRows,
    BidStatistics,
    LogTotals,
    ReadReport,
    Status,
    absorb,
    bid_log,
    bid_statistics,
    bids_by_bidder,
    count_statuses,
    count_unlogged,
)
from callout_gym.reading.clearing import auction_by_prices
from callout_gym.reading.floors import FloorCarrier
from callout_gym.reading.grouping import Group, Grouper
from callout_gym.reading.identifiers import why_it_identifies
from callout_gym.reading.leakage import is_filled_only_by_bids
from callout_gym.reading.repeats import Repeats
from callout_gym.reading.segments import name_segments
from callout_gym.reading.sorting import partitioning, spill
from callout_gym.reading.sorting.runs import SortedBatches
from callout_gym.reading.sorting.spill import SortedRuns, SpillFile, StoredRuns
from callout_gym.reading.strata import POSITIVE, Strata
from callout_gym.reading.stream import LogStream, Store
from callout_gym.reading.warnings import log_warnings, looks_sampled, sampling_warning

# A log with this many no-bids has a row for each call. Fewer are stray bids of 0 among the bids.
_MIN_NO_BIDS = 20
_MIN_NO_BID_SHARE = 0.1


class Collector:
    """Takes the groups one by one, keeps them in memory or on disk, and gives the stream."""

    def __init__(self, grouper: Grouper, report: ReadReport, on_disk: bool, keep: bool) -> None:
        self._keep = keep  # the auctions; a summary needs only their counts
        self.grouper = grouper
        self.report = report
        self.n_slots = 0
        self.repeats = Repeats()
        self._file = SpillFile() if on_disk else None
        self._groups: list[SortedRuns] = []
        self._bids: list[SortedBatches | StoredRuns] = []  # a run for each bidder
        self._strata = Strata(list(grouper.segments))
        self._statuses = np.zeros((len(grouper.bidder_names), len(Status)), np.int64)
        self._n_bids = np.zeros(len(grouper.bidder_names), np.int64)
        self._bidders_seen = np.zeros(len(grouper.bidder_names), bool)
        self._times: list[int] = []
        self._holdout = np.zeros(256, np.int64)  # auctions, by their flag
        self._n_probabilities = 0
        self._unlogged: Floats | None = None
        self._first_answers: AuctionRows | None = None
        self._has_shaped = self._has_floors = False

    def add(self, group: Group) -> None:
        """Count a group's auctions into the log's totals, and store them."""
        absorb(self.report, group.report)
        self.repeats = self.repeats or group.repeats
        auctions = group.auctions
        if auctions is None:
            return
        rows = auctions.rows
        shared = auctions.shared
        n_bidders = len(self._n_bids)
        for feature, evidence in zip(self.grouper.features, group.evidence, strict=True):
            feature.evidence.absorb(evidence)
            feature.count_levels(shared[feature.role])
            if evidence.differs:
                feature.count_levels(rows[feature.role])
        shared["stratum"] = self._strata.add(auctions)
        for role in self.grouper.segments:
            del shared[role]
        self.n_slots += len(auctions)
        self._bidders_seen[group.uncalled_bidders] = True
        self._statuses += count_statuses(rows["bidder"], rows["status"], n_bidders)
        if "timestamp" in shared:
            self._times += shared["timestamp"][[0, -1]].tolist()
        flags = shared.get("holdout", np.full(len(auctions), NO_STATUS))
        self._holdout += np.bincount(flags, minlength=256)
        self._has_shaped |= "shaped" in shared and bool(np.any(shared["shaped"] != NO_STATUS))
        self._has_floors |= "floor" in rows
        if "call_probability" in rows:
            self._n_probabilities += int(np.count_nonzero(~np.isnan(rows["call_probability"])))
        if "weight" in rows:
            unlogged = count_unlogged(rows["bidder"], rows["status"], rows["weight"], n_bidders)
            self._unlogged = unlogged if self._unlogged is None else self._unlogged + unlogged
        if self._first_answers is None and not self._keep:
            weights = np.nan_to_num(rows["weight"], nan=1.0) if "weight" in rows else None
            columns = (rows["bidder"], rows["bid"], rows["status"], weights)
            self._first_answers = AuctionRows(auctions.offsets, *columns)
        sizes, bids = bids_by_bidder(rows["bidder"], rows["bid"], n_bidders)
        self._n_bids += sizes
        self._bids.append(self._stored(SortedBatches(sizes, {"bid": bids})))
        if self._keep:
            firsts = auctions.take(np.arange(0, len(auctions), spill.PAGE))
            self._groups.append(SortedRuns(self._stored(auctions), len(auctions), firsts))

    @property
    def lacks_no_bids(self) -> bool:
        """Whether the log holds only returned bids, and not those of every bidder."""
        n_others = self._statuses[:, Status.NO_BID :].sum() + self.report.not_called
        n_cells = self.n_slots * np.count_nonzero(self._statuses.any(axis=1))
        return bool(n_others == 0 and self._statuses.sum() < n_cells)

    def finish(self, source: dict[str, object] | None, as_one_block: bool) -> LogStream:
        """Name the bidders, segments and levels, refuse leaking features, and give the stream."""
        grouper = self.grouper
        report = self.report
        options = self.grouper.options
        in_use = self._bidders_seen | self._statuses.any(axis=1)
        if not in_use.any():
            raise CalloutError(
                "No row of the log names a bidder. If they are in another column, name it with "
                f"{keyword('columns', {'bidder': 'NAME'})}."
            )
        floors = FloorCarrier(self._strata)
        self._check_features(floors)
        segment_names, segments = self._segments()
        has_holdout = bool(self._holdout[:NO_STATUS].any())
        n_floors = self._strata.counts[..., POSITIVE].sum()
        summaries = [feature.summary() for feature in grouper.findings.features]
        totals = LogTotals(
            statuses=self._statuses[in_use],
            bids=[bids for bids, used in zip(self._bid_statistics(), in_use, strict=True) if used],
            segment_sizes=np.bincount(segments, self._strata.counts.sum(axis=(1, 2))).astype(int),
            times=(min(self._times), max(self._times)) if self._times else None,
            reserves=(floors.lowest, floors.highest),
            features=sorted(summaries, key=lambda summary: summary["of"] == "bidder"),
            n_probabilities=self._n_probabilities,
            n_holdout=int(self._holdout[1]) if has_holdout else None,
            unlogged_calls=None if self._unlogged is None else self._unlogged[in_use],
        )
        records_no_bids = bool(totals.statuses[:, [Status.NO_BID, Status.TIMEOUT]].any())
        n_no_bids = totals.statuses[:, Status.NO_BID].sum()
        has_row_for_each_call = (
            grouper.findings.has_row_for_each_call
            or (records_no_bids and self._n_probabilities > 0)
            or bool(n_no_bids >= max(_MIN_NO_BIDS, _MIN_NO_BID_SHARE * totals.n_calls))
        )
        chunks, starts = self._in_order(floors, as_one_block)
        stream = LogStream(
            n_slots=self.n_slots,
            bidder_names=tuple(np.array(grouper.bidder_names, object)[in_use]),
            segment_names=segment_names,
            feature_levels={f.name: f.levels for f in grouper.features if f.is_category},
            auction=self.auction_type(),
            says_who_was_called=has_row_for_each_call
            and totals.n_calls < self.n_slots * len(totals.bids),
            records_no_bids=records_no_bids,
            sampling_rate=options.sampling_rate * options.sample,
            warnings=(),
            source=source,
            account=report,
            _totals=totals,
            _store=Store(
                chunks=chunks,
                starts=starts,
                grouper=grouper,
                bidders=np.cumsum(in_use, dtype=np.int32) - 1,
                segments=segments,
                has_holdout=has_holdout,
                # A column that says only "true" leaves the other auctions blank on purpose.
                has_lost_groups=bool(self._holdout[0] and self._holdout[NO_STATUS]),
                has_shaped=self._has_shaped,
                has_floors=self._has_floors,
                first_answers=self._first_answers,
                has_ad_units=len(self._strata.units) > 0,
            ),
        )
        usual_floor = np.exp(self._strata.sum_of_log_floors / n_floors) if n_floors else None
        warnings = list(log_warnings(stream, totals, usual_floor, report))
        if "weight" not in (options.columns or {}) and looks_sampled(stream, totals, report):
            warnings.insert(0, sampling_warning(totals, report))
        return replace(stream, warnings=tuple(warnings))

    def _in_order(
        self, floors: FloorCarrier, as_one_block: bool
    ) -> tuple[list[SortedBatches | StoredRuns], list[int]]:
        """Merge the groups once, so that any run of auctions can be read by itself.

        Returns:
            Chunks of about a block each, and the first auction of each.
        """
        groups = self._groups
        self._groups = []
        size = max(1, bid_log.BLOCK_ROWS * self.n_slots // max(self._statuses.sum(), self.n_slots))
        if len(groups) > 1:
            ordered = spill.merge(groups, self.grouper.order_of, size)
        else:
            size = self.n_slots if as_one_block else size
            ordered = (
                group.runs.between(start, min(start + size, self.n_slots))
                for group in groups
                for start in range(0, self.n_slots, size)
            )
        file = SpillFile()
        latest_floors = floors.start()
        chunks = []
        starts = [0]
        for auctions in ordered:
            auctions.shared["reserve"] = floors.reserves(auctions, latest_floors)
            chunks.append(auctions if self._file is None else file.store(auctions))
            starts.append(starts[-1] + len(auctions))
        return chunks, starts

    def _stored(self, runs: SortedBatches) -> SortedBatches | StoredRuns:
        return runs if self._file is None else self._file.store(runs)

    def _bid_statistics(self) -> Iterator[BidStatistics]:
        """Exact medians need all of a bidder's bids at once, but not those of all bidders."""
        batches = np.cumsum(self._n_bids) // (partitioning.BATCH_BYTES // 8)
        for start, stop in pairwise([*np.unique(batches, return_index=True)[1], len(batches)]):
            parts = (bids.between(start, stop) for bids in self._bids)
            columns = [(part.rows["bid"], part.offsets.tolist()) for part in parts]
            for at in range(stop - start):
                yield bid_statistics(
                    np.concatenate([b[ends[at] : ends[at + 1]] for b, ends in columns])
                )

    def _check_features(self, floors: FloorCarrier) -> None:
        warnings = self.report.warnings
        if floors.n_carried:
            source = (
                "their ad unit's floor" if floors.is_exact else "the latest floor of like auctions"
            )
            warnings.append(
                f"The log gives a floor only where somebody bid, which would tell a policy the "
                f"outcome. So {floors.n_carried:,} auctions without bids were given {source}."
            )
        for feature in self.grouper.findings.features:
            name = shown(feature.name)
            evidence = feature.evidence
            if reason := evidence.leak(self.lacks_no_bids):
                raise feature.refusal(reason)
            if feature.is_reserve and not floors.is_exact:
                raise feature.refusal("it varies, and is filled only where somebody bid")
            if not (feature.is_in_files or self.grouper.is_dated):
                raise feature.refusal("the log has no such column, and no dates to derive it from")
            if feature in self.grouper.features and evidence.is_empty:
                warnings.append(f"The feature {name} is empty on every row.")
            if pattern := evidence.suspicion:
                warnings.append(
                    f"The feature {name} {pattern}. Check that it is known before the call."
                )
            feature.settle_levels()
            if reason := why_it_identifies(feature.name, feature.levels):
                raise feature.refusal(reason)

    def _segments(self) -> tuple[tuple[str, ...], Codes]:
        """The segments' names, and each stratum's index among them."""
        by_bid = self._strata.counts.sum(axis=2)
        n_others, n_bids = by_bid.sum(axis=0).tolist()
        parts = []
        for role, codes in self._strata.columns()[0].items():
            header = self.grouper.findings.header(role)
            names = self.grouper.segments[role][0]
            if reason := why_it_identifies(header, names):
                raise CalloutError(f"{shown(header)} cannot be a segment: {reason}. Leave it out.")
            imputed_others, imputed_bids = by_bid[codes >= 0].sum(axis=0).tolist()
            if is_filled_only_by_bids(n_bids, imputed_bids, n_others, imputed_others):
                self.report.warnings.append(
                    f"Column {shown(header)} is filled only where somebody bid, which would tell a "
                    "policy the outcome. It was left out of the segments."
                )
            else:
                parts.append((names, codes))
        maximum = self.grouper.options.max_segments
        return name_segments(parts, by_bid.sum(axis=1), maximum, self.report)

    def auction_type(self) -> str | None:
        """The auction that the log states, or that its clearing prices show."""
        words = sorted(self.grouper.findings.names["auction_type"].texts)
        types = {AUCTION_TYPES.get(plain(word.removesuffix(".0"))) for word in words}
        if len(types) == 1 and None not in types:
            return types.pop()
        if types - {None}:
            self.report.warnings.append(
                f"The log mixes auction types ({listed(map(shown, words))}), so it does not settle "
                "whether the price is the first or the second."
            )
            return None
        return auction_by_prices(self.grouper.findings.price_rules)
