"""95% intervals for totals, differences and ratios of paired samples."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from callout_gym.core import Floats


class Estimate(NamedTuple):
    """A value with its 95% interval. None marks a base that is not above 0, or too few samples."""

    value: float | None
    low: float | None = None
    high: float | None = None

    def columns(self, name: str) -> dict[str, float | None]:
        """Name the three numbers, as a table's columns.

        Args:
            name: The value's column.

        Returns:
            The value under `name`, and the interval under `name_low` and `name_high`.
        """
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}

    def complement(self) -> "Estimate":
        """Return 1 less the estimate, as the calls saved are of the calls made."""
        ends = (self.value, self.high, self.low)
        return Estimate(*(None if end is None else 1 - end for end in ends))


def up_to_whole(part: Estimate) -> Estimate:
    """Stop an interval at 1, for a ratio whose true value cannot be more."""
    if part.value is None or part.high is None:
        return part
    return part._replace(high=min(part.high, max(part.value, 1.0)))


class Sampling:
    """How samples make up one run's total. A sample is a seed's run, or a block of a log.

    A log's samples may be seeds × blocks. What a policy learns early by luck stays with it through
    every block, so only the spread between seeds shows it, and that adds to the interval.
    """

    def __init__(self, sizes: Floats, scale: float) -> None:
        """`sizes` are the samples' slots, and `scale` turns their sum into one run's total."""
        self._weights = sizes / sizes.sum()
        self._scale = scale
        self.count = len(sizes)

    @classmethod
    def mean_of(cls, count: int) -> "Sampling":
        """Return the sampling of `count` equal runs, whose `total` is their mean."""
        return cls(np.ones(count), 1 / count)

    def total(self, samples: Floats) -> Estimate:
        """Student's interval. Pass the differences of paired samples to compare two runs."""
        total = float(samples.sum()) * self._scale
        if self.count < 2:
            return Estimate(total)
        margin = self._t(samples) * math.sqrt(self._covariance(samples, samples)) * self._scale
        return Estimate(total, total - margin, total + margin)

    def ratio(self, samples: Floats, base: Floats, may_lose: bool = False) -> Estimate:
        """Fieller's interval, which excludes 1 exactly when that of the difference excludes 0.

        It stops at 0, unless `may_lose` says that the samples' true total can be negative.
        """
        base_total = float(base.sum())
        if base_total <= 0:  # a multiple of a loss would read the wrong way round
            return Estimate(None)
        ratio = float(samples.sum()) / base_total
        if self.count < 2:
            return Estimate(ratio)
        t = self._t(samples - base)
        # Solved for the distance from the ratio, so that equal runs give exactly [1, 1].
        base, excess = base / base_total, (samples - ratio * base) / base_total
        square = 1 - t**2 * self._covariance(base, base)
        if square <= 0:  # the base itself may be 0
            return Estimate(ratio)
        linear = t**2 * self._covariance(excess, base)
        root = math.sqrt(linear**2 + square * t**2 * self._covariance(excess, excess))
        low = ratio - (linear + root) / square
        high = ratio - (linear - root) / square
        return Estimate(ratio, low if may_lose else max(0.0, low), high)

    def _t(self, samples: Floats) -> float:
        """Student's quantile, at Satterthwaite's degrees of freedom where seeds add variance."""
        freedom = self.count - 1.0
        seed_effects = _between_seeds(samples, samples)
        if seed_effects > 0:
            part = seed_effects / self._covariance(samples, samples)
            freedom = 1 / ((1 - part) ** 2 / freedom + part**2 / (len(samples) - 1))
        return float(stdtrit(min(freedom, self.count - 1), 0.975))

    def _covariance(self, first: Floats, second: Floats) -> float:
        """That of the two sums, allowing for samples of unequal size."""
        seed_effects = _between_seeds(first, second)
        first, second = (np.atleast_2d(samples).sum(axis=0) for samples in (first, second))
        first, second = (samples - self._weights * samples.sum() for samples in (first, second))
        return seed_effects + float(np.sum(first * second)) * self.count / (self.count - 1)


def _between_seeds(first: Floats, second: Floats) -> float:
    """Estimate the covariance of the two sums that comes from a policy's luck on one log."""
    if first.ndim == 1 or len(first) == 1:
        return 0.0
    return float(np.cov(first.sum(axis=1), second.sum(axis=1))[0, 1]) * len(first)
