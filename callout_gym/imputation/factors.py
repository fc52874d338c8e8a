"""Cross-fitted models of a bidder's answer, with a shrunken effect for each level of each feature.

    chance of a bid = Π over features (factor[level] · factor[level, bidder])
    log-bid         = Σ over features (effect[level] + effect[level, bidder])

Both are fitted by backfitting, with each term shrunk by its own empirical Bayes prior. Even
auctions are predicted from the odd ones, and the reverse. So a recorded answer has no part in its
own prediction, just as a missing one has none, and the two can be matched by their predictions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from callout_gym.core import Array, Floats, Floats32

Levels = NDArray[np.int32]

_PASSES = 2
_MAX_ROWS = 500_000  # that a fold learns from
_MAX_CELLS = 500_000  # levels × bidders of one feature; the rarest levels share one
_BINS = 24
_MAX_PRIOR = 1e6


class Coded(NamedTuple):
    """One feature as small integers, for each auction or for each row of a log."""

    levels: Levels
    n_levels: int
    by_row: bool = False

    @classmethod
    def from_values(
        cls, values: Array, is_category: bool, n_bidders: int, by_row: bool = False
    ) -> "Coded":
        """Give a level to each common value, or to each quantile of a number with many values.

        Missing and rare values get the last two levels.
        """
        sample = values[:: max(1, len(values) // _MAX_ROWS) | 1]
        sample = sample[~np.isnan(sample)]
        seen, counts = np.unique(sample, return_counts=True)
        if len(seen) > _BINS and not is_category:
            seen = np.unique(np.quantile(sample, np.arange(1, _BINS) / _BINS, method="lower"))
            levels = np.searchsorted(seen, values)
        else:
            maximum = max(_BINS, _MAX_CELLS // n_bidders)
            seen = np.sort(seen[np.argsort(-counts, kind="stable")[:maximum]])
            levels = np.searchsorted(seen, values)
            levels[np.append(seen, np.nan)[levels] != values] = len(seen)
        levels[np.isnan(values)] = len(seen) + 1
        return cls(levels.astype(np.int32), len(seen) + 2, by_row)


class FactorCells(NamedTuple):
    """Some pairs of an auction and a bidder."""

    slots: Array
    bidders: Array
    rows: Array  # in the log; only features of the bidder need them

    def take(self, index: Array | slice) -> "FactorCells":
        return FactorCells(self.slots[index], self.bidders[index], self.rows[index])

    def levels(self, feature: Coded) -> Levels:
        return feature.levels[self.rows if feature.by_row else self.slots]


class FactorModel:
    """One of the two models.

    Args:
        features: Those to use. The first should have a single level, for the bidders' own effects.
        cells: The recorded answers to learn from.
        targets: [cells], 1 for a bid and 0 for none if `is_rate`, and otherwise log-bids.
        n_bidders: How many bidders the log names.
        is_rate: Whether the effects multiply.
    """

    def __init__(
        self,
        features: Sequence[Coded],
        cells: FactorCells,
        targets: Floats,
        n_bidders: int,
        is_rate: bool,
    ) -> None:
        self._features = features
        self._n = n_bidders
        self._is_rate = is_rate
        self._combine = np.multiply if is_rate else np.add
        self._mean = float(targets.mean()) if len(targets) else 0.0
        folds = []
        for parity in (1, 0):
            chosen = np.flatnonzero(cells.slots % 2 == parity)
            if len(chosen) > _MAX_ROWS:  # at random, as a stride could keep missing a bidder
                chosen = chosen[
                    np.random.default_rng(0).random(len(chosen)) * len(chosen) < _MAX_ROWS
                ]
            folds.append(self._fit(cells.take(chosen), targets[chosen]))
        self._tables = [np.stack(pair, axis=1).ravel() for pair in zip(*folds, strict=True)]

    def predict(self, cells: FactorCells) -> Floats:
        """The chance of a bid, which may exceed 1, or the mean log-bid: [cells]."""
        predictions = np.full(len(cells.slots), self._mean)
        within = (cells.slots % 2 * self._n + cells.bidders).astype(np.intp)
        for feature, table in zip(self._features, self._tables, strict=True):
            effects = table.take(cells.levels(feature) * np.intp(2 * self._n) + within)
            self._combine(predictions, effects, out=predictions)
        return predictions

    def _fit(self, cells: FactorCells, targets: Floats) -> list[Floats32]:
        """A table of [levels, bidders] for each feature."""
        n = self._n
        neutral = float(self._is_rate)
        fitted = np.full(len(targets), self._mean)
        terms = [
            (np.full(feature.n_levels, neutral), np.full(feature.n_levels * n, neutral))
            for feature in self._features
        ]
        for _ in range(_PASSES):
            for feature, (alone, with_bidder) in zip(self._features, terms, strict=True):
                levels = cells.levels(feature).astype(np.intp)
                for keys, effects in ((levels, alone), (levels * n + cells.bidders, with_bidder)):
                    self._refit(keys, effects, targets, fitted)
        return [
            self._combine(alone[:, np.newaxis], with_bidder.reshape(-1, n)).astype(np.float32)
            for alone, with_bidder in terms
        ]

    def _refit(self, keys: Array, effects: Floats, targets: Floats, fitted: Floats) -> None:
        """Fit one term's `effects` again, given all the others, and update `fitted`."""
        size = len(effects)
        if self._is_rate:
            bids = np.bincount(keys, targets, size)
            expected = np.bincount(keys, fitted, size) / effects
            prior = rate_prior(bids, expected)
            updated = (bids + prior) / (expected + prior)
            fitted *= (updated / effects).take(keys)
        else:
            residuals = targets - fitted
            counts = np.bincount(keys, minlength=size)
            sums = np.bincount(keys, residuals, size) + counts * effects
            noise = float(residuals @ residuals) / max(len(keys), 1)
            updated = sums / (counts + _prior(sums, counts, noise))
            fitted += (updated - effects).take(keys)
        effects[:] = updated


def rate_prior(bids: Array, expected: Array) -> float:
    """The expected bids that a factor's prior of 1 is worth, given each level's counts."""
    return _prior(bids - expected, expected, 1.0)


def _prior(sums: Array, sizes: Array, noise: float) -> float:
    """The noise over the variance of the levels' true effects, by the method of moments."""
    weights = 1 / (sizes + 5.0)  # so that neither the largest levels nor the smallest decide
    excess = float(weights @ (sums**2 - noise * sizes))
    if excess <= 0:
        return _MAX_PRIOR
    return float(np.clip(noise * float(weights @ sizes**2) / excess, 0.1, _MAX_PRIOR))
