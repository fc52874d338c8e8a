"""`read_log` and `scan_log`: from files or tables to auctions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypedDict, Unpack

from callout_gym.core import check_keywords
from callout_gym.logs import BidLog
from callout_gym.reading.options import Moment, Options
from callout_gym.reading.scanning import scan
from callout_gym.reading.sources import Source
from callout_gym.reading.stream import LogStream


class ReadingKeywords(TypedDict, total=False):
    """The keywords of `read_log` that say how to read a log."""

    columns: Mapping[str, str] | None
    segment_by: Sequence[str] | None
    max_segments: int | None
    rates: Mapping[str, float] | None
    sampling_rate: float
    decimal: str | None
    date_order: str | None
    skip_bad_rows: bool
    features: Sequence[str] | None
    bid_columns: Sequence[str] | None
    statuses: Mapping[str, str] | None
    scale: Mapping[str, float] | None
    sample: float
    since: Moment | None
    until: Moment | None
    encoding: str
    merge_repeats: bool


def read_log(
    source: Source | Iterable[Source],
    *,
    columns: Mapping[str, str] | None = None,
    segment_by: Sequence[str] | None = None,
    max_segments: int | None = None,
    rates: Mapping[str, float] | None = None,
    sampling_rate: float = 1.0,
    decimal: str | None = None,
    date_order: str | None = None,
    skip_bad_rows: bool = False,
    features: Sequence[str] | None = None,
    bid_columns: Sequence[str] | None = None,
    statuses: Mapping[str, str] | None = None,
    scale: Mapping[str, float] | None = None,
    sample: float = 1.0,
    since: Moment | None = None,
    until: Moment | None = None,
    encoding: str = "utf-8",
    merge_repeats: bool = False,
    progress: bool = False,
) -> BidLog:
    """Read a bid log: a row for each bidder's answer, with `auction_id`, `bidder` and `bid`.

    Args:
        source: A file, a folder, a pattern such as `logs/*.csv`, a DataFrame, any Arrow stream
            such as a DuckDB relation, or a list of these. A file's format is recognised from
            its content.
        columns: Your names for ours, as in `{"bid": "my_cpm"}`. An empty name ignores a column,
            and `{"auction_id": "a+b"}` joins two.
        segment_by: The columns that together make a segment, in place of `segment`.
        max_segments: Pool the rarest segments so that this many are left. By default 64 are,
            and of more than 20 segments those with under 30 auctions are pooled too.
        rates: What one unit of each other currency is worth, as in `{"EUR": 1.25}`.
        sampling_rate: The part of the real auctions that the files hold.
        decimal: `"point"` or `"comma"`, where prices such as `1,234` leave it open.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, where dates such as `01/02/24` leave it open.
        skip_bad_rows: Count and leave out bad rows, instead of raising `CalloutError`.
        features: The columns that are known before the call. One that differs within an auction
            is the bidder's, and any other the request's. `hour` and `weekday` need no column.
        bid_columns: In a table with a row for each auction, the column of each bidder's bids.
        statuses: Our status for each of your words, as in `{"Winner": "bid"}`.
        scale: What to multiply `bid` or `reserve` by, as in `{"bid": 1e-6}` for micros.
        sample: Keep this part of the auctions, chosen by a hash of their id.
        since: Keep the auctions from this time on. It is in UTC unless it names a zone.
        until: Keep the auctions before this time.
        encoding: Of text files without a byte-order mark, as in `"cp1252"`.
        merge_repeats: Take all of a bidder's answers under one id as bids in one auction, even
            where they look like separate auctions.
        progress: Show the progress of a long read on standard error.

    Returns:
        The log. Its `warnings` say what to keep in mind, and its `summary()` how it was read.
    """
    options = Options(
        columns=columns,
        segment_by=segment_by,
        max_segments=max_segments,
        rates=rates,
        sampling_rate=sampling_rate,
        decimal=decimal,
        date_order=date_order,
        skip_bad_rows=skip_bad_rows,
        features=features,
        bid_columns=bid_columns,
        statuses=statuses,
        scale=scale,
        sample=sample,
        since=since,
        until=until,
        encoding=encoding,
        merge_repeats=merge_repeats,
    )
    stream = scan(source, options, may_spill=False, progress=progress)
    return replace(stream._whole(), source=stream.source, account=stream.account)


def scan_log(
    source: Source | Iterable[Source],
    *,
    progress: bool = False,
    **keywords: Unpack[ReadingKeywords],
) -> LogStream:
    """Read a bid log of any size, by the rules of `read_log`, in under 2 GB of memory.

    The files are read and checked at once. What does not fit in memory goes to a temporary file,
    in the folder that the environment variable `TMPDIR` names.

    Args:
        source: As for `read_log`.
        progress: Show the progress of a long read on standard error.
        **keywords: Any keyword of `read_log`.

    Returns:
        A stream, whose `blocks()` are together the log that `read_log` would give.
    """
    check_keywords("scan_log", keywords, read_log)
    return scan(source, Options(**keywords), may_spill=True, progress=progress)
