"""What a log holds and how it was read, as plain data."""

from typing import TypedDict

import numpy as np

from callout_gym.core.arrays import Floats
from callout_gym.logs.bid_log import BidLog, Status
from callout_gym.logs.imputation import automatic_method
from callout_gym.logs.read_report import ReadReport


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


class TimeSpan(TypedDict):
    first: str
    last: str
    seconds: float
    real_auctions_per_second: float | None


class Summary(TypedDict):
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
    sampling_rate: float
    says_who_was_called: bool
    missing: str
    files: list[FileSummary]
    by_bidder: list[BidderSummary]
    by_segment: list[SegmentSummary]
    warnings: list[str]


def summarise(log: BidLog) -> Summary:
    """The summary that `callout inspect` shows, fit for JSON."""
    report = log.account or ReadReport(not_called=len(log.bids) - log.n_calls)
    statuses = np.bincount(log.statuses, minlength=len(Status))
    sizes = np.bincount(log.segments, minlength=log.n_segments)
    return {
        "rows": sum(file.rows for file in report.files) or len(log.bids),
        "auctions": log.n_slots,
        "bidders": log.n_bidders,
        "segments": log.n_segments,
        "calls": log.n_calls,
        "merged": report.merged,
        "not_called": report.not_called,
        "dropped": dict(report.dropped),
        "notes": dict(report.notes),
        "statuses": {s.name.lower(): int(statuses[s]) for s in Status if s != Status.NOT_CALLED},
        "time": _time_span(log),
        "currency": report.currency,
        "reserve": {"lowest": float(log.reserves.min()), "highest": float(log.reserves.max())},
        "sampling_rate": log.sampling_rate,
        "says_who_was_called": log.says_who_was_called,
        "missing": automatic_method(log),
        "files": [
            FileSummary(
                name=file.name,
                form=file.form,
                rows=file.rows,
                columns=file.columns,
                unused_columns=list(file.unused_columns),
            )
            for file in report.files
        ],
        "by_bidder": _by_bidder(log),
        "by_segment": [
            {"segment": name, "auctions": int(size)}
            for name, size in zip(log.segment_names, sizes, strict=True)
        ],
        "warnings": list(log.warnings),
    }


def median_bids(log: BidLog) -> Floats:
    """Each bidder's median bid, no-bids aside; 0 if it never bid."""
    return np.array([np.median(bids) if len(bids) else 0.0 for bids in _bids_by_bidder(log)])


def _bids_by_bidder(log: BidLog) -> list[Floats]:
    has_bid = log.bids > 0
    # In the narrowest type, NumPy sorts by radix.
    bidders = log.bidders[has_bid].astype(np.min_scalar_type(log.n_bidders))
    ends = np.cumsum(np.bincount(bidders, minlength=log.n_bidders))
    return np.split(log.bids[has_bid][np.argsort(bidders, kind="stable")], ends[:-1])


def _by_bidder(log: BidLog) -> list[BidderSummary]:
    calls = np.bincount(log.bidders[log.statuses != Status.NOT_CALLED], minlength=log.n_bidders)
    timeouts = np.bincount(log.bidders[log.statuses == Status.TIMEOUT], minlength=log.n_bidders)
    # A log of returned bids has no other calls, and would give every bidder a rate of 100%.
    calls_known = log.says_who_was_called or log.records_no_bids
    chances = calls if calls_known else np.full(log.n_bidders, log.n_slots)
    return [
        {
            "bidder": log.bidder_names[bidder],
            "calls": int(calls[bidder]),
            "bids": len(bids),
            "timeouts": int(timeouts[bidder]),
            "bid_rate": len(bids) / int(chances[bidder]) if chances[bidder] else None,
            "median_bid": float(np.median(bids)) if len(bids) else None,
            "mean_bid": float(bids.mean()) if len(bids) else None,
            "highest_bid": float(bids.max()) if len(bids) else None,
        }
        for bidder, bids in enumerate(_bids_by_bidder(log))
    ]


def _time_span(log: BidLog) -> TimeSpan | None:
    if log.timestamps is None:
        return None
    first, last = int(log.timestamps[0]), int(log.timestamps[-1])
    seconds = (last - first) / 1e9
    return {
        "first": _iso(first),
        "last": _iso(last),
        "seconds": seconds,
        "real_auctions_per_second": log.n_slots / seconds / log.sampling_rate if seconds else None,
    }


def _iso(nanoseconds: int) -> str:
    return f"{np.datetime64(nanoseconds, 'ns')}".rstrip("0").removesuffix(".") + "Z"
