"""What `callout inspect` shows: a log's summary, and which columns could be features."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from callout_gym.core import CalloutError, plain
from callout_gym.io import TRIAL
from callout_gym.logs import Duplicate, FeatureSummary, LogSummary, ReadReport, find_duplicates
from callout_gym.reading.collecting import Collector
from callout_gym.reading.features import FeatureColumn
from callout_gym.reading.formats.unpacker import LogUnpacker
from callout_gym.reading.grouping import Grouper
from callout_gym.reading.identifiers import why_it_identifies
from callout_gym.reading.options import Options
from callout_gym.reading.parsing import Findings, PartReader
from callout_gym.reading.read import ReadingKeywords
from callout_gym.reading.scanning import scan
from callout_gym.reading.sorting.runs import SortedBatches, join
from callout_gym.reading.sources import Source, find_parts

_ROWS = 200_000
_MAX_COLUMNS = 60
_MAX_FILES = 200


class Candidate(FeatureSummary):
    refused: str | None  # why it cannot be a feature


class Inspection(LogSummary):
    feature_candidates: list[Candidate]  # judged from the first rows
    duplicates: list[Duplicate]  # likewise


def inspect_log(sources: Sequence[Source], **keywords: Unpack[ReadingKeywords]) -> Inspection:
    """Read a log of any size as `scan_log` does, with progress, and describe it.

    Args:
        sources: The log's files.
        **keywords: Any keyword of `read_log`.

    Returns:
        The log's summary, with what each unused column would be as a feature.
    """
    options = Options(**keywords)
    stream = scan(sources, options, may_spill=True, progress=True, keep=False)
    summary = stream.summary()
    options = stream._store.grouper.options  # with any column that parts the auctions
    assert stream._store.first_answers is not None
    return {
        **summary,
        "feature_candidates": _candidates(sources, options, summary),
        "duplicates": find_duplicates(
            stream._store.first_answers, stream._store.grouper.bidder_names
        ),
    }


def _candidates(
    sources: Sequence[Source], options: Options, summary: LogSummary
) -> list[Candidate]:
    """Empty columns are left out, and all are if the files cannot be read with them added."""
    options = replace(options, features=None, sample=1, since=None, until=None, skip_bad_rows=True)
    trials = {TRIAL + name: name for name in _other_columns(summary)}
    findings = Findings([FeatureColumn(name, role) for role, name in trials.items()])
    try:
        runs = _first_rows(sources, options, trials, findings) if trials else []
        if not runs:
            return []
        grouper = Grouper(findings, options, ReadReport())
        collector = Collector(grouper, ReadReport(), on_disk=False, keep=False)
        collector.add(grouper.group(lambda: join(runs)))
    except CalloutError:
        return []
    candidates = []
    for feature in grouper.features:
        feature.settle_levels()
        refused = feature.evidence.leak(collector.lacks_no_bids)
        refused = refused or why_it_identifies(feature.name, feature.levels)
        if refused or not feature.evidence.is_empty:
            candidates.append(Candidate(**feature.summary(), refused=refused))
    return candidates


def _other_columns(summary: LogSummary) -> list[str]:
    names: dict[str, None] = {}
    for file in summary["files"]:
        spellings = Counter(map(plain, file["unused_columns"]))
        names |= {name: None for name in file["unused_columns"] if spellings[plain(name)] == 1}
        names |= {name: None for role, name in file["columns"].items() if _may_be_both(role)}
    taken = {plain(feature["feature"]) for feature in summary["features"]}
    taken.add(plain("__index_level_0__"))  # the row numbers that pandas saves
    return [name for name in names if plain(name) not in taken][:_MAX_COLUMNS]


def _may_be_both(role: str) -> bool:
    return role == "ad_unit" or role.startswith("segment")


def _first_rows(
    sources: Sequence[Source], options: Options, trials: dict[str, str], findings: Findings
) -> list[SortedBatches]:
    columns = options.wanted()
    columns = replace(columns, extra={**columns.extra, **trials}, optional=trials)
    parts = find_parts(list(sources), ReadReport())
    unpacker = LogUnpacker(options.columns)
    pieces: list[SortedBatches] = []

    def emit(runs: SortedBatches, n_read: int) -> None:
        pieces.extend([runs] if len(runs) else [])

    for number, part in enumerate(parts[:_MAX_FILES]):
        rows_left = _ROWS - sum(piece.n_rows for piece in pieces)
        if rows_left > 0:
            PartReader(part, number, options, columns, findings, emit).read(unpacker, rows_left)
    return pieces
