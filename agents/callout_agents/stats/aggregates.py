"""One number for scores on several tasks, after Agarwal, Schwarzer, Castro, Courville and
Bellemare, *Deep Reinforcement Learning at the Edge of the Statistical Precipice* (NeurIPS 2021).

Each task gives scores as [runs, episodes], where a run is one training seed. Every task counts
equally, however many scores it has.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from callout_agents.stats.intervals import Estimate
from callout_gym.core import Floats

_RESAMPLES = 2000
_BATCH = 100  # resamples that are held in memory at once
_ENDS = (0.025, 0.975)


def mean_of_tasks(tasks: Sequence[Floats]) -> Estimate:
    """The mean of the tasks' means, with a stratified bootstrap interval."""
    weights = _weights(tasks)
    resampled = np.concatenate([scores @ weights for scores in _resamples(tasks)])
    low, high = np.quantile(resampled, _ENDS).tolist()
    return Estimate(float((_pooled(tasks) @ weights)[0]), low, high)


def interquartile_mean(tasks: Sequence[Floats]) -> Estimate:
    """The mean of the middle half of all scores, with a stratified bootstrap interval.

    Args:
        tasks: The scores of each task, [runs, episodes].

    Returns:
        The mean and its 95% percentile interval.
    """
    weights = _weights(tasks)
    resampled = np.concatenate([_middle_mean(scores, weights) for scores in _resamples(tasks)])
    low, high = np.quantile(resampled, _ENDS).tolist()
    return Estimate(float(_middle_mean(_pooled(tasks), weights)[0]), low, high)


def performance_profile(tasks: Sequence[Floats], thresholds: Floats) -> Floats:
    """The part of all scores above each threshold, with a pointwise 95% band.

    Args:
        tasks: The scores of each task, [runs, episodes].
        thresholds: Scores to compare with.

    Returns:
        [3, thresholds]: the parts, and the lower and upper ends of the band.
    """
    weights = _weights(tasks)

    def above(scores: Floats) -> Floats:
        return np.stack([(scores > threshold) @ weights for threshold in thresholds], axis=1)

    band = np.quantile(np.concatenate([*map(above, _resamples(tasks))]), _ENDS, axis=0)
    return np.concatenate([above(_pooled(tasks)), band])


def _pooled(tasks: Sequence[Floats]) -> Floats:
    return np.concatenate([scores.ravel() for scores in tasks])[np.newaxis]


def _weights(tasks: Sequence[Floats]) -> Floats:
    return np.concatenate([np.full(scores.size, 1 / scores.size / len(tasks)) for scores in tasks])


def _resamples(tasks: Sequence[Floats]) -> Iterator[Floats]:
    """Yield [batch, scores]. All runs meet the same episodes, so the two are redrawn apart."""
    generator = np.random.default_rng(0)
    for _ in range(_RESAMPLES // _BATCH):
        parts = []
        for scores in tasks:
            n_runs, n_episodes = scores.shape
            runs = generator.integers(n_runs, size=(_BATCH, n_runs, 1))
            episodes = generator.integers(n_episodes, size=(_BATCH, 1, n_episodes))
            parts.append(scores[runs, episodes].reshape(_BATCH, -1))
        yield np.concatenate(parts, axis=1)


def _middle_mean(scores: Floats, weights: Floats) -> Floats:
    """For each row, the mean of what lies between its weighted quartiles."""
    order = np.argsort(scores, axis=1)
    inside = np.diff(np.clip(weights[order].cumsum(axis=1), 0.25, 0.75), prepend=0.25)
    means: Floats = 2 * np.sum(inside * np.take_along_axis(scores, order, axis=1), axis=1)
    return means
