"""`read_log`: from files or a DataFrame to a `BidLog`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from callout_gym.core.errors import CalloutError, listed, shown
from callout_gym.io.files import PathLike
from callout_gym.io.opening import read_table
from callout_gym.io.table import BadRows, Table
from callout_gym.logs.assembling import assemble
from callout_gym.logs.auctions import group_auctions, number_auctions
from callout_gym.logs.bid_log import BidLog
from callout_gym.logs.currencies import convert
from callout_gym.logs.options import Options
from callout_gym.logs.prebid import Prebid
from callout_gym.logs.read_report import FileReport, ReadReport
from callout_gym.logs.rows import parse_rows
from callout_gym.logs.warnings import log_warnings

Source = PathLike | pd.DataFrame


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
) -> BidLog:
    """Read a bid log: a row for each bidder's answer, with `auction_id`, `bidder` and `bid`.

    Args:
        source: a CSV, TSV, JSON or JSON Lines file (gzipped or not), a Parquet file, a file of
            Prebid.js `auctionEnd` payloads, a DataFrame, or a list of any of these.
        columns: your names for ours, as in `{"bid": "my_cpm"}`. An empty name ignores a column.
        segment_by: the columns that together make a segment, in place of `segment`.
        max_segments: pool the rarest segments so that this many are left. By default 64 are,
            and of more than 20 segments those with under 30 auctions are pooled too.
        rates: what one unit of each other currency is worth, as in `{"EUR": 1.25}`.
        sampling_rate: the part of the real auctions that the log holds.
        decimal: `"point"` or `"comma"`, where prices such as `1,234` leave it open.
        date_order: `"dmy"` or `"mdy"`, where dates such as `01/02/2024` leave it open.
        skip_bad_rows: count and leave out bad rows, instead of raising `CalloutError`.

    Returns:
        The log. Its `warnings` say what to keep in mind, and its `summary()` how it was read.
    """
    options = Options(
        columns, segment_by, max_segments, rates, sampling_rate, decimal, date_order, skip_bad_rows
    )
    sources = _as_list(source)
    bad_rows = BadRows(options.skip_bad_rows, can_skip=True)
    prebid = Prebid([*(options.segment_by or ()), *(options.columns or {}).values()])
    tables = [read_table(each, options.wanted(), bad_rows, prebid) for each in sources]
    report = ReadReport(files=[_file_report(table) for table in tables], dropped=bad_rows.counts)
    log = _build(tables, options, bad_rows, report)
    if bad_rows.first:
        n_bad, n_rows = bad_rows.counts.total(), sum(file.rows for file in report.files)
        reasons = listed(f"{reason}: {count:,}" for reason, count in bad_rows.counts.items())
        report.warnings.insert(
            0, f"Skipped {n_bad:,} of {n_rows:,} rows as bad ({reasons}). First: {bad_rows.first}."
        )
    log = replace(log, sampling_rate=options.sampling_rate)
    paths = [os.fspath(each) for each in sources if not isinstance(each, pd.DataFrame)]
    arguments = {"path": paths[0] if len(paths) == 1 else paths, **options.changed()}
    return replace(
        log,
        warnings=(*report.warnings, *log_warnings(log, report)),
        source=arguments if len(paths) == len(sources) else None,
    )


def _as_list(source: Source | Iterable[Source]) -> list[Source]:
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        return [source]
    is_collection = isinstance(source, Iterable) and not hasattr(source, "read")
    sources = list(source) if is_collection and not isinstance(source, Mapping) else []
    if not sources:
        raise CalloutError(
            f"A log is a path, a pandas DataFrame or a list of them, not {shown(source)}."
        )
    return sources


def _file_report(table: Table) -> FileReport:
    n_rows = table.n_rows + table.n_unreadable
    return FileReport(table.name, table.form, n_rows, table.headers, table.unused)


def _build(tables: list[Table], options: Options, bad_rows: BadRows, report: ReadReport) -> BidLog:
    auctions = None
    if any(table.n_rows for table in tables):
        rows = parse_rows([table for table in tables if table.n_rows], options, report)
        if len(rows):
            of_row = number_auctions(rows)
            convert(rows, of_row, options.rates or {}, report)
            auctions = group_auctions(rows, of_row, bad_rows)
    if auctions is None:
        names = listed(table.name for table in tables)
        if bad_rows.first:
            raise CalloutError(f"Every row of {names} is bad. First: {bad_rows.first}.")
        raise CalloutError(f"{names} has no rows. A log needs one for each bidder's answer.")
    for table in tables:
        for note, count in table.notes.items():
            report.note(note, count)
    return assemble(rows, auctions, options.max_segments, report)
