"""What a log holds and how it was read, as plain data."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypedDict

import numpy as np

from callout_gym.core import Array, Floats, Ints
from callout_gym.logs.arrays import LogArrays
from callout_gym.logs.read_report import ReadReport
from callout_gym.logs.schema import Status


class DescribedLog(Protocol):
    """What a summary needs of a log, in memory or on disk. `BidLog` describes each member."""

    @property
    def n_slots(self) -> int: ...
    @property
    def bidder_names(self) -> tuple[str, ...]: ...
    @property
    def segment_names(self) -> tuple[str, ...]: ...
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


class FileSummary(TypedDict):
    name: str
    form: str
    rows: int
    columns: dict[str, str]
    unused_columns: list[str]


class BidderSummary(TypedDict):
    bidder: str
    calls: int
    bids: int
    timeouts: int
    bid_rate: float | None
    median_bid: float | None
    mean_bid: float | None
    highest_bid: float | None


class SegmentSummary(TypedDict):
    segment: str
    auctions: int


class FeatureSummary(TypedDict):
    feature: str
    of: str  # "request" or "bidder"
    levels: int | None  # None for a number


class TimeSpan(TypedDict):
    first: str
    last: str
    seconds: float
    real_auctions_per_second: float | None


class LogSummary(TypedDict):
    """`rows` is the sum of `calls`, `merged`, `not_called` and the counts in `dropped`."""

    rows: int
    auctions: int
    bidders: int
    segments: int
    calls: int
    merged: int
    not_called: int
    dropped: dict[str, int]
    notes: dict[str, int]
    statuses: dict[str, int]
    time: TimeSpan | None
    currency: str | None
    reserve: dict[str, float]
    auction: str | None
    sampling_rate: float
    says_who_was_called: bool
    missing: str | None
    features: list[FeatureSummary]
    call_probabilities: int  # how many rows give one
    holdout_auctions: int | None
    files: list[FileSummary]
    by_bidder: list[BidderSummary]
    by_segment: list[SegmentSummary]
    warnings: list[str]


class BidStatistics(NamedTuple):
    """Of one bidder's positive bids."""

    n_bids: int
    median: float | None = None
    mean: float | None = None
    highest: float | None = None


@dataclass(frozen=True)
class LogTotals:
    """The counts behind a summary and the warnings, which a stream gathers while it is read."""

    statuses: Ints  # [bidders, statuses], rows
    bids: list[BidStatistics]  # [bidders]
    segment_sizes: Ints  # [segments], auctions
    times: tuple[int, int] | None  # the first and the last
    reserves: tuple[float, float]  # the lowest and the highest
    features: list[FeatureSummary]
    n_probabilities: int  # rows with a call probability
    n_holdout: int | None  # auctions
    unlogged_calls: Floats | None = None  # [bidders], the no-bids that sampling left out

    @property
    def n_calls(self) -> int:
        return int(self.statuses[:, : Status.NOT_CALLED].sum())


def totals_of(log: LogArrays) -> LogTotals:
    """Count what a log in memory holds."""
    sizes, bids = bids_by_bidder(log.bidders, log.bids, log.n_bidders)
    times = log.timestamps
    probabilities = log.call_probabilities
    levels = log.feature_levels
    return LogTotals(
        statuses=count_statuses(log.bidders, log.statuses, log.n_bidders),
        bids=[bid_statistics(part) for part in np.split(bids, np.cumsum(sizes)[:-1])],
        segment_sizes=np.bincount(log.segments, minlength=log.n_segments),
        times=None if times is None else (int(times[0]), int(times[-1])),
        reserves=(float(log.reserves.min()), float(log.reserves.max())),
        features=[
            FeatureSummary(
                feature=name, of=of, levels=len(levels[name]) if name in levels else None
            )
            for of, names in (("request", log.features), ("bidder", log.bidder_features))
            for name in names
        ],
        n_probabilities=0
        if probabilities is None
        else int(np.count_nonzero(~np.isnan(probabilities))),
        n_holdout=None if log.holdout is None else int(log.holdout.sum()),
        unlogged_calls=None
        if log.weights is None
        else count_unlogged(log.bidders, log.statuses, log.weights, log.n_bidders),
    )


def count_statuses(bidders: Array, statuses: Array, n_bidders: int) -> Ints:
    """[bidders, statuses], how many rows have each."""
    cells = bidders * np.int64(len(Status)) + statuses
    return np.bincount(cells, minlength=n_bidders * len(Status)).reshape(n_bidders, len(Status))


def count_unlogged(bidders: Array, statuses: Array, weights: Floats, n_bidders: int) -> Floats:
    """[bidders], the calls that the weights stand for, beyond the rows themselves."""
    extra = np.nan_to_num(weights - 1) * (statuses != Status.NOT_CALLED)
    return np.bincount(bidders, extra, n_bidders).astype(float)


def bids_by_bidder(bidders: Array, bids: Floats, n_bidders: int) -> tuple[Ints, Floats]:
    """How many positive bids each bidder made, and those bids in order of bidder."""
    rows = np.flatnonzero(bids > 0)
    owners = bidders.take(rows).astype(np.min_scalar_type(n_bidders))  # sorted by radix
    order = np.argsort(owners, kind="stable")
    return np.bincount(owners, minlength=n_bidders), bids.take(rows).take(order)


def bid_statistics(bids: Floats) -> BidStatistics:
    """Describe `bids`, which are sorted in place so that their order does not round the mean."""
    if not len(bids):
        return BidStatistics(0)
    bids.sort()
    median = (bids[(len(bids) - 1) // 2] + bids[len(bids) // 2]) / 2
    return BidStatistics(len(bids), float(median), float(bids.mean()), float(bids[-1]))


def summarise(log: DescribedLog, totals: LogTotals, report: ReadReport | None) -> LogSummary:
    """The summary that `callout inspect` shows, fit for JSON."""
    statuses = totals.statuses.sum(axis=0)
    report = report or ReadReport(not_called=int(statuses[Status.NOT_CALLED]))
    return {
        "rows": sum(file.rows for file in report.files) or int(statuses.sum()),
        "auctions": log.n_slots,
        "bidders": len(log.bidder_names),
        "segments": len(log.segment_names),
        "calls": totals.n_calls,
        "merged": report.merged,
        "not_called": report.not_called,
        "dropped": dict(report.dropped),
        "notes": dict(report.notes),
        "statuses": {s.name.lower(): int(statuses[s]) for s in Status if s != Status.NOT_CALLED},
        "time": _time_span(log, *totals.times) if totals.times else None,
        "currency": report.currency,
        "reserve": dict(zip(("lowest", "highest"), totals.reserves, strict=True)),
        "auction": log.auction,
        "sampling_rate": log.sampling_rate,
        "says_who_was_called": log.says_who_was_called,
        "missing": automatic_method(log, totals.n_probabilities > 0),
        "features": totals.features,
        "call_probabilities": totals.n_probabilities,
        "holdout_auctions": totals.n_holdout,
        "files": [
            {
                "name": file.name,
                "form": file.form,
                "rows": file.rows,
                "columns": file.columns,
                "unused_columns": list(file.unused_columns),
            }
            for file in report.files
        ],
        "by_bidder": _by_bidder(log, totals),
        "by_segment": [
            {"segment": name, "auctions": int(size)}
            for name, size in zip(log.segment_names, totals.segment_sizes, strict=True)
        ],
        "warnings": list(log.warnings),
    }


def automatic_method(log: DescribedLog, has_probabilities: bool) -> str | None:
    """What `missing="auto"` means for this log, or None if the user must say."""
    if not (log.says_who_was_called and log.records_no_bids):
        return "no_bid"
    return "predicted" if has_probabilities else None


def _by_bidder(log: DescribedLog, totals: LogTotals) -> list[BidderSummary]:
    calls = totals.statuses[:, : Status.NOT_CALLED].sum(axis=1)
    if totals.unlogged_calls is not None:
        calls = calls + np.rint(totals.unlogged_calls).astype(int)
    # A log of returned bids has no other calls, and would give every bidder a rate of 100%.
    calls_known = log.says_who_was_called or log.records_no_bids
    probabilities = calls if calls_known else np.full(len(calls), log.n_slots)
    return [
        {
            "bidder": log.bidder_names[bidder],
            "calls": int(calls[bidder]),
            "bids": bids.n_bids,
            "timeouts": int(totals.statuses[bidder, Status.TIMEOUT]),
            "bid_rate": bids.n_bids / int(probabilities[bidder]) if probabilities[bidder] else None,
            "median_bid": bids.median,
            "mean_bid": bids.mean,
            "highest_bid": bids.highest,
        }
        for bidder, bids in enumerate(totals.bids)
    ]


def _time_span(log: DescribedLog, first: int, last: int) -> TimeSpan:
    seconds = (last - first) / 1e9
    return {
        "first": _iso(first),
        "last": _iso(last),
        "seconds": seconds,
        "real_auctions_per_second": log.n_slots / seconds / log.sampling_rate if seconds else None,
    }


def _iso(nanoseconds: int) -> str:
    return f"{np.datetime64(nanoseconds, 'ns')}".rstrip("0").removesuffix(".") + "Z"
