"""Call table format 1: for each segment and bidder, the chance of a call.

These three columns alone are format 1, so that any CSV reader takes the file as it is. Later
formats have a column `format_version`, which `keyed_table.key_names` reads.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from callout_gym import Settings
from callout_gym.core import Bools, Floats, Ints, PathLike, keyword, listed, shown
from callout_gym.io import (
    Labels,
    Table,
    find_names,
    fractions_in,
    positions_in,
    read_small_table,
    refuse_repeats,
)
from callout_gym.logs import POOL, UNSEGMENTED

FORMAT_VERSION = 1
DEFAULT = "*"  # the segment whose rows apply where a bidder has no other
VERSION_COLUMN = "format_version"
# An exported table of either format starts with its default rows. One typed by hand seldom does.
SIGNATURE = (
    rb'^"?segment"?,"?bidder"?,"?call_probability"?\n"?\*"?,'
    rb'|^[^\n]*,"?bidder"?,"?call_probability"?,"?format_version"?\n"?\*"?,'
    rb'|^"?bidder"?,"?call_probability"?,"?format_version"?\n'
)

_ALIASES = {"segment": (), "bidder": (), "call_probability": ("probability",)}


class CallTable(NamedTuple):
    """A table, laid over the segments and bidders of one market."""

    probabilities: Floats  # [segments, bidders]
    warnings: tuple[str, ...]


def takes_the_default(segment_names: Sequence[str]) -> Bools:
    """The segments that get no rows. No live request is named after the pool of rare ones."""
    if tuple(segment_names) == UNSEGMENTED:
        return np.ones(1, bool)
    return np.array([name in (DEFAULT, POOL) for name in segment_names])


def read_call_table(source: PathLike | pd.DataFrame, settings: Settings) -> CallTable:
    """Read format 1. A pair without a row takes its bidder's default, and without that, 0."""
    table = read_small_table(source, _ALIASES)
    labels = table.cells["segment"].labels()
    table.reject(
        labels.matching("^$"), "segment", "empty", f"Name one, or {DEFAULT} for all others"
    )
    segments, unknown_names = _segments(labels, settings.segment_names)
    bidders = positions_in(table, "bidder", settings.bidder_names)
    refuse_repeats(table, "bidder", segments * settings.n_bidders + bidders, "for this segment")
    given = fractions_in(table, "call_probability")

    default = settings.n_segments
    stated = np.full((default + 1, settings.n_bidders), np.nan)
    known = segments <= default
    stated[segments[known], bidders[known]] = given[known]
    probabilities = np.where(np.isnan(stated[:default]), stated[default], stated[:default])
    warnings = tuple(_warnings(table, settings, unknown_names, np.isnan(probabilities)))
    return CallTable(np.nan_to_num(probabilities), warnings)


def _segments(labels: Labels, names: Sequence[str]) -> tuple[Ints, tuple[str, ...]]:
    """Map each row's segment to its index in `names`.

    A table outlives the log that it came from, so a segment that the market lacks is no error.

    Returns:
        The indices, and the segment names that `names` lacks. `*` gets the index `len(names)`,
        and unknown names get the indices after it.
    """
    found = find_names(labels, [*names, DEFAULT])
    unknown = found < 0
    unknown_names, codes = Labels(labels.texts, labels.codes[unknown]).names()
    found[unknown] = len(names) + 1 + codes
    return found, unknown_names


def _warnings(
    table: Table, settings: Settings, unknown_names: Sequence[str], unstated: Bools
) -> Iterator[str]:
    if unknown_names:
        pooled = f" or {keyword('max_segments')}, since some were pooled"
        yield (
            f"{table.name} has rows for segments that this market lacks, which are not used: "
            f"{listed(map(shown, unknown_names))}. Check their spelling and "
            f"{keyword('segment_by')}{pooled * (POOL in settings.segment_names)}."
        )
    if unstated.any():
        bidders = (shown(settings.bidder_names[at]) for at in np.flatnonzero(unstated.any(axis=0)))
        yield (
            f"{table.name} never calls {listed(bidders)} in segments where it has no row for "
            f"them. A row with the segment {DEFAULT} gives a bidder a default."
        )
