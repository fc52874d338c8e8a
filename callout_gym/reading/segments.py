"""Naming each auction's segment, and pooling those that are too many or too thin to learn from."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from callout_gym.core import Ints, keyword
from callout_gym.io import Codes, natural_order
from callout_gym.logs import POOL, UNSEGMENTED, ReadReport, segment_name

DEFAULT_MAX = 64
FEW = 20  # this many segments are cheap to keep, however thin
THIN = 30  # auctions


def name_segments(
    parts: Sequence[tuple[tuple[str, ...], Ints]],
    weights: Ints,
    max_segments: int | None,
    report: ReadReport,
) -> tuple[tuple[str, ...], Codes]:
    """Name the segments, and pool the rare ones.

    Args:
        parts: For each column that makes the segment, its names and each stratum's index among
            them, which is -1 for a blank.
        weights: [strata], how many auctions each has.
        max_segments: How many to keep, or None for the default.
        report: Takes the warning about pooling.

    Returns:
        The sorted names, and each stratum's index among them.
    """
    if not any((part >= 0).any() for _, part in parts):
        return UNSEGMENTED, np.zeros(len(weights), np.int32)
    codes = np.zeros(len(weights), np.int64)
    for names, part in parts:
        codes = pd.factorize(codes * (len(names) + 1) + part + 1, sort=True)[0]
    examples = np.unique(codes, return_index=True)[1]
    sizes = np.bincount(codes, weights)

    def name(segment: int) -> str:
        found = ((names, part[examples[segment]]) for names, part in parts)
        return segment_name([names[code] if code >= 0 else None for names, code in found])

    kept = {segment: name(segment) for segment in _largest(sizes, max_segments)}
    n_pooled = len(sizes) - len(kept)
    pool = {POOL} if n_pooled else set()
    ordered = tuple(sorted(pool.union(kept.values()), key=natural_order))
    index = {name: at for at, name in enumerate(ordered)}
    recode = np.full(len(sizes), index.get(POOL, 0), np.int32)
    recode[list(kept)] = [index[name] for name in kept.values()]
    if n_pooled:
        share = 1 - sizes[list(kept)].sum() / weights.sum()
        report.warnings.append(
            f"The {n_pooled:,} rarest of {len(sizes):,} segments, with {share:.1%} of the "
            f"auctions, were pooled into {POOL!r}. {keyword('max_segments')} sets how many to "
            "keep."
        )
    return ordered, recode[codes]


def _largest(sizes: np.ndarray, max_segments: int | None) -> list[int]:
    """The segments that stay apart. The pool counts as one, and never holds only one."""
    maximum = max_segments or DEFAULT_MAX
    n_kept = len(sizes) if len(sizes) <= maximum else maximum - 1
    if max_segments is None and len(sizes) > FEW:
        n_kept = min(n_kept, int((sizes >= THIN).sum()))
    if n_kept == len(sizes) - 1:
        n_kept += 1
    return [int(segment) for segment in np.argsort(-sizes, kind="stable")[:n_kept]]
