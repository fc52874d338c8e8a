"""Cutting traffic into cells within which a shaper values each bidder alike.

It is a regression tree that tests the keys in a fixed order. At each key a node gives a child to
every value that lowers the squared error by more than a threshold, and keeps the child `*` for the
rest. So every request has exactly one leaf, with or without backtracking.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from callout_gym.core import Floats, Ints

_MIN_AUCTIONS = 10  # of a value that gets a child
_NOISE = 2.0  # a child must gain this many times what a random one would


class TreeRows(NamedTuple):
    """Candidate calls. Each array is [rows]."""

    codes: Sequence[Ints]  # for each key: the index of the value, or -1 where it cannot be listed
    bidders: Ints
    n_bidders: int
    values: Floats  # what the call adds to revenue
    targets: Floats  # what the tree fits


class Leaves(NamedTuple):
    """The leaves of a tree, in order of their paths, so that `*` comes first."""

    paths: Ints  # [leaves, keys], where -1 is `*`
    counts: Floats  # [leaves, bidders], of rows
    values: Floats  # [leaves, bidders], their mean value


def grow(sample: TreeRows, threshold: float) -> Leaves:
    """Grow the tree whose every child lowers the squared error by more than `threshold`."""
    bidders = sample.bidders
    n = sample.n_bidders
    nodes = np.zeros(len(bidders), np.int64)
    paths = np.zeros((1, 0), np.int64)

    def sums(values: Floats | None) -> Floats:
        cells = np.bincount(nodes * n + bidders, values, len(paths) * n)
        return cells.reshape(-1, n).astype(np.float64)

    counts = sums(None)
    means = sums(sample.values) / np.maximum(counts, 1)
    for codes in sample.codes:
        residuals = sample.targets - (sums(sample.targets) / np.maximum(counts, 1))[nodes, bidders]
        noise = _NOISE * (sums(residuals**2) / np.maximum(counts, 1)).sum(axis=1)
        width = int(codes.max(initial=-1)) + 2
        pair_of_row, pairs = pd.factorize(nodes * width + codes + 1)  # of a node and a value
        cell_of_row, cells = pd.factorize(pair_of_row * n + bidders)
        rows = np.bincount(cell_of_row)
        gains = np.bincount(cells // n, np.bincount(cell_of_row, residuals) ** 2 / rows)
        auctions = np.bincount(cells // n, rows) / np.bincount(cells // n)
        splits = (pairs % width > 0) & (auctions >= _MIN_AUCTIONS)
        splits &= gains > np.maximum(noise[pairs // width], threshold)

        children = np.sort(np.concatenate([np.arange(len(paths)) * width, pairs[splits]]))
        nodes = np.searchsorted(children, np.where(splits, pairs, pairs - pairs % width))[
            pair_of_row
        ]
        paths = np.column_stack([paths[children // width], children % width - 1])
        counts = sums(None)
        # The parent's mean counts as one row, which also gives an empty `*` its values.
        means = (sums(sample.values) + means[children // width]) / (counts + 1)
    return Leaves(paths, counts, means)
