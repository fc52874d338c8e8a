"""The way from files to a stream, which is the same for a log of any size.

1. `parsing` reads each file in pieces, checks each cell, and gives runs of rows.
2. `partitioning` gathers the runs into groups that hold whole auctions, on disk if they are many.
3. `grouping` turns each group into auctions in order of time, and `collecting` settles what
   depends on all of them.
4. `stream` merges the groups into blocks.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from callout_gym.core import (
    CalloutError,
    Columns,
    MissingColumn,
    keyword,
    listed,
    progress_bar,
    require_memory,
)
from callout_gym.io import parquet_holds_records
from callout_gym.logs import FEATURE, ReadReport, absorb
from callout_gym.reading.collecting import Collector
from callout_gym.reading.currencies import common_currency
from callout_gym.reading.features import FeatureColumn
from callout_gym.reading.formats.unpacker import LogUnpacker
from callout_gym.reading.grouping import Grouper
from callout_gym.reading.options import Options
from callout_gym.reading.parsing import NOT_IN_PERIOD, NOT_SAMPLED, Findings, PartReader
from callout_gym.reading.sorting.partitioning import Partitioner
from callout_gym.reading.sorting.runs import SortedBatches
from callout_gym.reading.sources import Part, Source, as_list, find_parts
from callout_gym.reading.stream import LogStream

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADS = min(3, os.cpu_count() or 1)  # each takes about 300 MB
_WORKING_COPIES = 5  # of the runs, while they are grouped
_LONG_READ = 30 * 2**20  # bytes


def scan(
    source: Source | Iterable[Source],
    options: Options,
    *,
    may_spill: bool,
    progress: bool,
    keep: bool = True,
) -> LogStream:
    """Read a log.

    Args:
        source: As for `read_log`.
        options: The keywords of `read_log`.
        may_spill: False keeps the log in memory, as one group of auctions.
        progress: Show the progress of a long read.
        keep: False gives a stream with a summary but without blocks, which spares the disk.
    """
    sources = as_list(source)
    report = ReadReport()
    parts = find_parts(sources, report)
    progress = progress and sum(map(_size, parts)) > _LONG_READ
    findings = Findings([FeatureColumn(name, FEATURE + name) for name in options.features or ()])
    loaders = _first_pass(parts, options, findings, report, may_spill, progress)
    if not loaders:
        raise _nothing_left(report, options)
    report.currency = common_currency(findings.currencies, options.rates or {})

    grouper = Grouper(findings, options, report)
    if "bid_rate" in findings.roles and any(
        grouper.shows_common_floors(load()) for load in loaders
    ):
        grouper.floors_follow_bids = False
        report.warnings.append(
            "Floors were not converted, since auctions have one floor beside bids in several "
            "currencies. If that is wrong, add a column reserve_currency."
        )
    collector = Collector(grouper, report, on_disk=len(loaders) > 1, keep=keep)
    with progress_bar("Grouping auctions", len(loaders), progress) as advance:
        for group in _in_threads(grouper.group, loaders, _THREADS):
            collector.add(group)
            advance(1)
    del loaders, group
    if not collector.n_slots:
        raise _nothing_left(report, options)
    _warn_of_skipped_rows(report)

    paths = [os.fspath(each) for each in sources if not isinstance(each, pd.DataFrame)]
    arguments = {"path": paths[0] if len(paths) == 1 else paths, **options.changed()}
    source_keywords = arguments if len(paths) == len(sources) else None
    stream = collector.finish(source_keywords, as_one_block=not may_spill)
    pa.default_memory_pool().release_unused()
    return stream


def _first_pass(
    parts: Sequence[Part],
    options: Options,
    findings: Findings,
    report: ReadReport,
    may_spill: bool,
    progress: bool,
) -> list[Callable[[], SortedBatches]]:
    """Parse every part, and return a function that loads each group of whole auctions."""
    partitioner = Partitioner(may_spill)
    columns = options.wanted()
    stopped = threading.Event()
    in_turn = LogUnpacker(options.columns)  # it takes requests on to a later file's responses
    n_rows = _flat_parquet_rows(parts, columns, in_turn)
    fix = (
        f"Read a part of it, with {keyword('sample', 0.1)} or with {keyword('since')} and "
        f"{keyword('until')}."
    )
    with progress_bar("Reading rows", n_rows, progress) as advance:

        def emit(runs: SortedBatches, n_read: int) -> None:
            if stopped.is_set():
                raise CancelledError
            for feature in findings.features:
                if feature.evidence.reason:
                    raise feature.refusal(feature.evidence.reason)
            if len(runs):
                partitioner.add(runs)
            if not may_spill:
                require_memory(_WORKING_COPIES * partitioner.nbytes, "The log so far", fix)
            advance(n_read)

        def read(number: int) -> ReadReport:
            reader = PartReader(parts[number], number, options, columns, findings, emit)
            try:
                return reader.read(in_turn if threads == 1 else LogUnpacker(options.columns))
            except MissingColumn as error:
                if len(parts) == 1:
                    raise
                raise CalloutError(
                    f"{error} If this file is no part of the log, name the others with a pattern."
                ) from None

        # Arrow decodes flat Parquet without Python's lock; our other readers would only take turns.
        threads = _THREADS if n_rows and may_spill else 1
        for part_report in _in_threads(read, range(len(parts)), threads, stopped):
            absorb(report, part_report)
    return partitioner.groups()


def _in_threads(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    threads: int,
    stopped: threading.Event | None = None,
) -> Iterator[Result]:
    """`map`, with at most `threads` results held. An error or Ctrl-C sets `stopped`."""
    if min(threads, len(items)) == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            if stopped:
                stopped.set()
            pool.shutdown(cancel_futures=True)


def _size(part: Part) -> int:
    try:
        return Path(part.source).stat().st_size if isinstance(part.source, Path) else 0
    except (OSError, ValueError):  # the reader says what is wrong with it
        return 0


def _flat_parquet_rows(
    parts: Sequence[Part], columns: Columns, unpacker: LogUnpacker
) -> int | None:
    """How many rows the parts have, if all are Parquet files whose rows need no unpacking."""
    total = 0
    for part in parts:
        try:
            if not (isinstance(part.source, Path) and part.source.is_file()):
                return None
            if parquet_holds_records(part.source, columns, unpacker):
                return None
            with pa.OSFile(str(part.source)) as file:
                total += pyarrow.parquet.read_metadata(file).num_rows
        except (pa.ArrowException, OSError, ValueError):
            return None
    return total


def _nothing_left(report: ReadReport, options: Options) -> CalloutError:
    names = listed(file.name for file in report.files)
    if report.dropped[NOT_IN_PERIOD]:
        return CalloutError(
            f"No auction of {names} lies in the period. Check {keyword('since')} and "
            f"{keyword('until')}, which are in UTC unless they name a zone."
        )
    if report.dropped[NOT_SAMPLED]:
        return CalloutError(
            f"{keyword('sample', options.sample)} leaves no auction of {names}. Take a larger one."
        )
    if report.first_bad_row:
        return CalloutError(f"Every row of {names} is bad. First: {report.first_bad_row}.")
    return CalloutError(f"{names} has no rows. A log needs one for each bidder's answer.")


def _warn_of_skipped_rows(report: ReadReport) -> None:
    if report.first_bad_row:
        bad = {
            why: n for why, n in report.dropped.items() if why not in (NOT_SAMPLED, NOT_IN_PERIOD)
        }
        reasons = listed(f"{why}: {count:,}" for why, count in bad.items())
        n_rows = sum(file.rows for file in report.files)
        report.warnings.insert(
            0,
            f"Skipped {sum(bad.values()):,} of {n_rows:,} rows as bad ({reasons}). "
            f"First: {report.first_bad_row}.",
        )
