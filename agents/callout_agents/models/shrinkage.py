"""Estimate a mean for each cell, a pair of segment and bidder, from few answers in each.

A cell with few answers leans on what its bidder does in other segments, and on what other bidders
do in its segment. The model has two crossed random effects: an answer `y` of bidder `j` in segment
`s` is

    y = μ + a_s + b_j + c_sj + noise

where the segment's effect `a`, the bidder's effect `b` and the cell's own effect `c` are normal
around 0. Their variances are estimated too (empirical Bayes). Where `c` varies little, a cell leans
almost wholly on the others. Where bidders specialise, it relies on its own answers.

A cell with `m` answers of mean `ȳ` is estimated as `(m · ȳ + m₀ · ȳ₀) / (m + m₀)`. The prior mean
`ȳ₀` is what the other cells predict for it, and the prior weight `m₀` is the variance of the noise
over that of the prediction's error. `observe` updates `m` and `ȳ` at once. `refit` takes one step
of backfitting, for the bidders' and then the segments' effects, and renews the priors.

`refit` also multiplies each `m` by a `decay` below 1, and leaves `ȳ` as it is. Old answers then
weigh less than new ones, and a cell that is no longer seen drifts back to its prior.
"""

from typing import NamedTuple

import numpy as np

from callout_gym.core import Floats32, Records, fill, inlined, record

_NOISE_PRIOR = 4.0  # answers before a bidder's own noise counts for half
_VARIANCE_PRIOR = 3.0  # likewise, well-measured effects before their variance does
_MIN_NOISE = 0.01  # of the first guess: a bidder that always answers alike is still not certain
_MIN_CELL_VARIANCE = 0.1  # of the first guess: a cell's own answers always count
_MEAN_DAMPING = 1e-3  # a precision that holds μ still until there are answers
_ONE = np.float32(1)
_TINY = np.float32(1e-12)  # keeps decayed sums clear of subnormal numbers, which are slow

_SEGMENT = record(effect=np.float32, variance=np.float32)  # a, and the variance of its error
_FIT = record(
    grand_mean=np.float32,  # μ
    first_guess=np.float32,  # of every variance
    cell_variance=np.float32,
    bidder_variance=np.float32,
    segment_variance=np.float32,
)


class CellMeans(NamedTuple):
    """One such model for each lane. Its functions take the lane as `index`."""

    weights: Floats32  # [lanes, segments, n]: m
    means: Floats32  # [lanes, segments, n]: ȳ
    prior_weights: Floats32  # [lanes, segments, n]: m₀
    prior_means: Floats32  # [lanes, segments, n]: ȳ₀
    noise: Floats32  # [lanes, n]: the variance of one answer around its cell's mean
    squares: Floats32  # [lanes, n]: the sum of squares behind `noise`
    degrees: Floats32  # [lanes, n]: its degrees of freedom
    effects: Floats32  # [n], scratch as are the next four: b
    precisions: Floats32  # [n]: the sum of `_precision` over a bidder's cells
    residuals: Floats32  # [n]: the sum of ȳ − μ − a, weighted by those precisions
    scores: Floats32  # [n]: the gradient of the likelihood in the cells' variance
    information: Floats32  # [n]: its Fisher information
    segments: Records  # [lanes, segments] of _SEGMENT
    fits: Records  # [lanes] of _FIT

    @classmethod
    def allocate(cls, lanes: int, segments: int, n: int) -> "CellMeans":
        shapes = 4 * [(lanes, segments, n)] + 3 * [(lanes, n)] + 5 * [(n,)]
        records = np.zeros((lanes, segments), _SEGMENT), np.zeros(lanes, _FIT)
        return cls._make([*(np.zeros(shape, np.float32) for shape in shapes), *records])


@inlined
def reset(cells: CellMeans, index: int, grand_mean: float, variance: float) -> None:
    """Start again from guesses of `μ` and of every variance. `refit` must precede `estimate`."""
    fill(cells.weights[index], 0.0)
    fill(cells.means[index], 0.0)
    fill(cells.squares[index], 0.0)
    fill(cells.degrees[index], 0.0)
    for segment in cells.segments[index]:
        segment.effect = segment.variance = 0.0
    fit = cells.fits[index]
    fit.grand_mean = grand_mean
    fit.first_guess = variance
    fit.cell_variance = fit.bidder_variance = fit.segment_variance = variance


@inlined
def estimate(cells: CellMeans, index: int, segment: int, bidder: int) -> tuple[float, float]:
    """Return a cell's shrunken mean, and `m + m₀`, the answers that it is worth."""
    cell = (index, segment, bidder)
    weight = cells.weights[cell]
    prior = cells.prior_means[cell]
    total = weight + cells.prior_weights[cell]
    return prior + (cells.means[cell] - prior) * weight / total, total


@inlined
def observe(cells: CellMeans, index: int, segment: int, bidder: int, value: float) -> None:
    """Add one answer to a cell's mean and to its bidder's noise, by Welford's update."""
    cell = (index, segment, bidder)
    before = cells.weights[cell]
    error = value - cells.means[cell]
    step = 1.0 / (before + 1.0)
    cells.weights[cell] = before + 1.0
    cells.means[cell] += error * step
    cells.squares[index, bidder] += error * error * before * step
    cells.degrees[index, bidder] += min(before, 1.0)  # a cell's first answer shows no noise


@inlined
def downweight(cells: CellMeans, index: int, bidder: int, maximum: float) -> None:
    """Cut the evidence about one bidder to `maximum` answers, and a cell's to one at most."""
    weights = cells.weights[index, :, bidder]
    total = 0.0
    for segment in range(len(weights)):
        weights[segment] /= 1.0 + weights[segment]
        total += weights[segment]
    for segment in range(len(weights)):
        weights[segment] *= maximum / max(total, maximum)
    kept = _NOISE_PRIOR / max(cells.degrees[index, bidder], _NOISE_PRIOR)
    cells.squares[index, bidder] *= kept
    cells.degrees[index, bidder] *= kept


@inlined
def refit(cells: CellMeans, index: int, decay: float) -> None:
    """Multiply the evidence by `decay`, step towards the best fit, and renew every cell's prior."""
    _fit_noise(cells, index, np.float32(decay))
    _fit_bidders(cells, index, np.float32(decay))
    _fit_cells(cells, index)
    _fit_segments(cells, index)


@inlined
def _fit_noise(cells: CellMeans, index: int, decay: np.float32) -> None:
    """Each bidder's sample variance, shrunk towards that of all bidders."""
    squares = cells.squares[index]
    degrees = cells.degrees[index]
    guess = cells.fits[index].first_guess
    total = float(guess)
    count = 1.0
    minimum = _MIN_NOISE * guess
    for bidder in range(len(squares)):
        squares[bidder] = squares[bidder] * decay + _TINY
        degrees[bidder] = degrees[bidder] * decay + _TINY
        total += squares[bidder] / (degrees[bidder] + _NOISE_PRIOR)
        count += degrees[bidder] / (degrees[bidder] + _NOISE_PRIOR)
    for bidder in range(len(squares)):
        pooled = squares[bidder] + _NOISE_PRIOR * total / count
        cells.noise[index, bidder] = pooled / (degrees[bidder] + _NOISE_PRIOR) + minimum


@inlined
def _precision(weight: np.float32, noise: np.float32, cell_variance: np.float32) -> np.float32:
    """One over the variance of `ȳ` around `μ + a + b`: how much a cell says about the effects."""
    return weight / (noise + weight * cell_variance)


@inlined
def _fit_bidders(cells: CellMeans, index: int, decay: np.float32) -> None:
    """Fit `μ`, each `b` and their variance, with the segments' effects held fixed."""
    fit = cells.fits[index]
    noise = cells.noise[index]
    precisions = cells.precisions
    residuals = cells.residuals
    cell_variance = fit.cell_variance
    fill(precisions, 0.0)
    fill(residuals, 0.0)
    for segment in range(cells.segments.shape[1]):
        weights = cells.weights[index, segment]
        means = cells.means[index, segment]
        expected = fit.grand_mean + cells.segments[index, segment].effect
        for bidder in range(len(noise)):
            weights[bidder] = weights[bidder] * decay + _TINY
            precision = _precision(weights[bidder], noise[bidder], cell_variance)
            precisions[bidder] += precision
            residuals[bidder] += precision * (means[bidder] - expected)

    shift = 0.0
    evidence = _MEAN_DAMPING
    for bidder in range(len(noise)):
        shrink = 1.0 / (1.0 + precisions[bidder] * fit.bidder_variance)
        shift += residuals[bidder] * shrink
        evidence += precisions[bidder] * shrink
    fit.grand_mean += shift / evidence
    squares = _VARIANCE_PRIOR * fit.first_guess
    count = _VARIANCE_PRIOR
    for bidder in range(len(noise)):
        residuals[bidder] -= precisions[bidder] * shift / evidence
        total_precision = precisions[bidder] + 1.0 / fit.bidder_variance
        cells.effects[bidder] = residuals[bidder] / total_precision
        squares += cells.effects[bidder] ** 2
        count += precisions[bidder] / total_precision
    fit.bidder_variance = squares / count


@inlined
def _fit_cells(cells: CellMeans, index: int) -> None:
    """Predict each cell from the others, and fit the variance of `c` to what that misses."""
    fit = cells.fits[index]
    noise = cells.noise[index]
    scores = cells.scores
    fill(scores, 0.0)
    fill(cells.information, 0.0)
    cell_variance = fit.cell_variance
    bidder_precision = _ONE / fit.bidder_variance
    for segment in range(cells.segments.shape[1]):
        row = (index, segment)
        weights = cells.weights[row]
        means = cells.means[row]
        prior_weights = cells.prior_weights[row]
        prior_means = cells.prior_means[row]
        expected = fit.grand_mean + cells.segments[row].effect
        unexplained = cell_variance + cells.segments[row].variance
        for bidder in range(len(noise)):  # b and its variance, with this cell left out
            precision = _precision(weights[bidder], noise[bidder], cell_variance)
            variance = _ONE / (abs(cells.precisions[bidder] - precision) + bidder_precision)
            residual = cells.residuals[bidder] - precision * (means[bidder] - expected)
            prior_means[bidder] = expected + residual * variance
            prior_weights[bidder] = noise[bidder] / (unexplained + variance)
        for bidder in range(len(noise)):  # `z_squared` is the miss, squared, over its variance
            weight = weights[bidder]
            prior_weight = prior_weights[bidder]
            precision = weight * prior_weight / (weight + prior_weight) / noise[bidder]
            z_squared = precision * (means[bidder] - prior_means[bidder]) ** 2
            # It is expected to be 1. Once `m` has decayed below one answer, `ȳ` is no noisier than
            # that answer was, while `precision` keeps falling, so expect about `m` there.
            scores[bidder] += precision * (z_squared - min(weight, _ONE))
            cells.information[bidder] += precision * precision

    # Half a step of Fisher scoring, with a prior at the first guess.
    information = _VARIANCE_PRIOR / fit.first_guess**2
    score = information * (fit.first_guess - cell_variance)
    for bidder in range(len(noise)):
        score += scores[bidder]
        information += cells.information[bidder]
    proposed = cell_variance + 0.5 * score / information
    fit.cell_variance = max(proposed, 0.5 * cell_variance, _MIN_CELL_VARIANCE * fit.first_guess)


@inlined
def _fit_segments(cells: CellMeans, index: int) -> None:
    """Fit each `a` and their variance, with the bidders' effects held fixed."""
    fit = cells.fits[index]
    noise = cells.noise[index]
    squares = _VARIANCE_PRIOR * fit.first_guess
    count = _VARIANCE_PRIOR
    for segment in range(cells.segments.shape[1]):
        row = (index, segment)
        weights = cells.weights[row]
        means = cells.means[row]
        residual = evidence = np.float32(0)
        for bidder in range(len(noise)):
            precision = _precision(weights[bidder], noise[bidder], fit.cell_variance)
            residual += precision * (means[bidder] - fit.grand_mean - cells.effects[bidder])
            evidence += precision
        variance = 1.0 / (evidence + 1.0 / fit.segment_variance)
        cells.segments[row].effect = residual * variance
        cells.segments[row].variance = variance
        squares += (residual * variance) ** 2
        count += evidence * variance
    fit.segment_variance = squares / count
