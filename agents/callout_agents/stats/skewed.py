"""A 95% interval for a ratio of sums whose terms have heavy tails, as weighted revenue has."""

import math

import numpy as np
from scipy.special import stdtrit

from callout_agents.stats.intervals import Estimate
from callout_gym.core import Floats

_Z = 1.959964


def skewed_ratio(samples: Floats, base: Floats, min_error: float = 0.0) -> Estimate:
    """Estimate `Σ samples / Σ base` from independent pairs.

    A sample that has missed the rare large terms understates both the sum and its variance, so the
    normal interval is too narrow on that side. Each end here is the further of two: Student's, at
    Satterthwaite's degrees of freedom for the observed kurtosis, and that of Hall's transformation
    (*On the Removal of Skewness by Transformation*, JRSS B 54, 1992).

    Args:
        samples: [pairs].
        base: [pairs].
        min_error: a standard error that is added in quadrature, for what no sample has shown.

    Returns:
        The ratio and its interval. The ratio is None if `base` does not sum to more than 0.
    """
    total = float(base.sum())
    count = len(base)
    if total <= 0:
        return Estimate(None)
    ratio = float(samples.sum()) / total
    if count < 2:
        return Estimate(ratio)
    errors = (samples - ratio * base) / total
    squares = float(np.sum(errors**2))
    error = math.sqrt(squares * count / (count - 1) + min_error**2)
    below = above = _Z
    if squares > 1e-24:
        freedom = np.clip(3 * squares**2 / np.sum(errors**4), 1, count - 1)
        student = float(stdtrit(freedom, 0.975))
        skewness = float(np.sum(errors**3)) / error**3
        below = max(student, _hall(_Z, skewness))
        above = max(student, -_hall(-_Z, skewness))
    return Estimate(ratio, max(0.0, ratio - below * error), ratio + above * error)


def _hall(normal: float, skewness: float) -> float:
    """The quantile of the studentised sum that matches a quantile of the normal distribution."""
    if abs(skewness) < 1e-6:
        return normal
    return 3 / skewness * (math.cbrt(1 + skewness * (normal - skewness / 6)) - 1)
