"""The way from files to a stream, which is the same for a log of any size.

1. `parsing` reads each file in pieces, checks each cell, and gives runs of rows.
2. `partitioning` gathers the runs into groups that hold whole auctions, on disk if they are many.
3. `grouping` turns each group into auctions in order of time, and `collecting` settles what
   depends on all of them. Where a bidder answers twice, `parting` may have it all done again.
4. `stream` merges the groups into blocks.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet

from callout_gym.core import (
    CalloutError,
    Columns,
    MissingColumn,
    fix_of,
    fixed_by,
    keyword,
    listed,
    progress_bar,
    require_memory,
    shown,
)
from callout_gym.io import parquet_holds_records
from callout_gym.logs import FEATURE, ReadReport, absorb
from callout_gym.reading.advice import with_every_cause
from callout_gym.reading.collecting import Collector
from callout_gym.reading.currencies import common_currency
from callout_gym.reading.features import FeatureColumn
from callout_gym.reading.formats.unpacker import LogUnpacker, SpansFiles
from callout_gym.reading.grouping import Grouper
from callout_gym.reading.options import Options
from callout_gym.reading.parsing import NOT_IN_PERIOD, NOT_SAMPLED, Findings, PartReader
from callout_gym.reading.parting import find_parting
from callout_gym.reading.sorting.partitioning import Partitioner
from callout_gym.reading.sorting.runs import SortedBatches
from callout_gym.reading.sources import Part, Source, as_list, find_parts
from callout_gym.reading.stream import LogStream
from callout_gym.reading.workers import WORKERS, in_processes, in_threads, size_of, suit_processes

_WORKING_COPIES = 5  # of the runs, while they are grouped
_LONG_READ = 30 * 2**20  # bytes
_TRIAL_PARTS = 3
_TRIAL_ROWS = 20_000


@dataclass(frozen=True)
class _Manner:
    """How one reading goes about it."""

    may_spill: bool
    progress: bool
    keep: bool
    max_rows: float = math.inf  # of each part, roughly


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
    opening = ReadReport()
    parts = find_parts(sources, opening)
    manner = _Manner(may_spill, progress and sum(map(size_of, parts)) > _LONG_READ, keep)
    paths = [os.fspath(each) for each in sources if isinstance(each, str | os.PathLike)]
    arguments = {"path": paths[0] if len(paths) == 1 else paths, **options.changed()}

    def auction_of(tried: Options) -> str | None:
        trial = _Manner(may_spill=False, progress=False, keep=False, max_rows=_TRIAL_ROWS)
        tried = replace(tried, features=None, sample=1, since=None, until=None)
        return _collect(parts[:_TRIAL_PARTS], tried, trial).auction_type()

    try:
        collector = _collect(parts, options, manner)
    except CalloutError as error:
        raise with_every_cause(error, options, auction_of) if fix_of(error) else error from None
    absorb(collector.report, opening)
    _warn_of_skipped_rows(collector.report)
    stream = collector.finish(arguments if len(paths) == len(sources) else None, not may_spill)
    pa.default_memory_pool().release_unused()
    return stream


def _collect(parts: Sequence[Part], options: Options, manner: _Manner) -> Collector:
    """Group the log's auctions, and again if some turn out to be several."""
    collector = _group(parts, options, manner)
    parted_by: list[str] = []
    while collector.repeats:
        parting = find_parting(parts, options, collector.repeats, collector.report)
        if parting is None or parting.by in parted_by:
            break
        parted_by.append(parting.by)
        options = options.with_keywords({"columns": parting.columns})
        del collector
        collector = _group(parts, options, manner)
    if parted_by:
        collector.report.warnings.append(
            f"Bidders answer more than once under an id, so the auctions were parted by "
            f"{listed(map(shown, parted_by))}. {keyword('merge_repeats', True)} undoes that."
        )
    return collector


def _group(parts: Sequence[Part], options: Options, manner: _Manner) -> Collector:
    is_apart = manner.max_rows == math.inf and suit_processes(parts)
    try:
        findings, report, loaders = _first_pass(parts, options, manner, is_apart)
    except SpansFiles:
        findings, report, loaders = _first_pass(parts, options, manner, is_apart=False)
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
    collector = Collector(grouper, report, on_disk=len(loaders) > 1, keep=manner.keep)
    with progress_bar("Grouping auctions", len(loaders), manner.progress) as advance:
        for group in in_threads(grouper.group, loaders, WORKERS):
            collector.add(group)
            advance(1)
    if not collector.n_slots:
        raise _nothing_left(report, options)
    return collector


def _first_pass(
    parts: Sequence[Part], options: Options, manner: _Manner, is_apart: bool
) -> tuple[Findings, ReadReport, list[Callable[[], SortedBatches]]]:
    """Parse every part, and return a function that loads each group of whole auctions."""
    findings = Findings([FeatureColumn(name, FEATURE + name) for name in options.features or ()])
    report = ReadReport()
    partitioner = Partitioner(manner.may_spill)
    columns = options.wanted()
    stopped = threading.Event()
    in_turn = LogUnpacker(options.columns)  # it takes requests on to a later file's responses
    n_rows = _flat_parquet_rows(parts, columns, in_turn)
    # Arrow decodes flat Parquet without Python's lock; our other readers would only take turns.
    threads = WORKERS if n_rows and manner.may_spill else 1
    fix = (
        f"Read a part of it, with {keyword('sample', 0.1)} or with {keyword('since')} and "
        f"{keyword('until')}."
    )
    with progress_bar("Reading rows", n_rows, manner.progress) as advance:

        def emit(runs: SortedBatches, n_read: int) -> None:
            if stopped.is_set():
                raise CancelledError
            for feature in findings.features:
                if feature.evidence.reason:
                    raise feature.refusal(feature.evidence.reason)
            if len(runs):
                partitioner.add(runs)
            if not manner.may_spill:
                require_memory(_WORKING_COPIES * partitioner.nbytes, "The log so far", fix)
            advance(n_read)

        def read(reader: PartReader) -> ReadReport:
            unpacker = in_turn if threads == 1 else LogUnpacker(options.columns)
            return reader.read(unpacker, manner.max_rows)

        readers = [PartReader(p, n, options, columns, findings, emit) for n, p in enumerate(parts)]
        reports = in_processes(readers) if is_apart else in_threads(read, readers, threads, stopped)
        try:
            with closing(reports):
                for part_report in reports:
                    absorb(report, part_report)
        except MissingColumn as error:
            if len(parts) == 1:
                raise
            advice = "If this file is no part of the log, name the others with a pattern."
            raise fixed_by(CalloutError(f"{error} {advice}"), **fix_of(error)) from None
    return findings, report, partitioner.groups()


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
