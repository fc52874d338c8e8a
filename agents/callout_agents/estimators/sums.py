"""Counts that add up over the blocks of a log."""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from callout_gym.core import Array, Floats


class Sums:
    """A dataclass of counts, which add up over the blocks of a log."""

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]  # type: ignore[arg-type]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


@dataclass(frozen=True)
class Moments(Sums):
    """A number that was measured on each of some auctions."""

    count: int
    total: float
    squares: float

    @classmethod
    def from_values(cls, values: Array, counts: Floats | None = None) -> "Moments":
        """Sum up `values`, each of which stands for `counts` of them, or else for one."""
        counts = np.ones(len(values)) if counts is None else counts
        weighted = counts * values
        return cls(round(counts.sum()), float(weighted.sum()), float(np.sum(weighted * values)))

    @property
    def mean(self) -> float:
        return self.total / max(self.count, 1)

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        return math.sqrt(max(self.squares - self.total * self.mean, 0.0)) / max(self.count, 1)
