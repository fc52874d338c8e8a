"""A mean for each segment and bidder that borrows evidence from the others.

The model is additive: a grand mean, a segment's effect, a bidder's effect, and a term for the
cell itself. The variance of each term is estimated too (empirical Bayes), so a market whose
segments are alike is pooled fully, and one whose bidders specialise hardly at all.
"""

from typing import NamedTuple

import numpy as np

from callout_gym.core.arrays import Floats32, Records, record
from callout_gym.toolkit import inlined

# Rows of `Pool.cells`. The prior is what all other cells say about this one.
WEIGHT, MEAN, PRIOR_WEIGHT, PRIOR_MEAN = range(4)
# Rows of `Pool.bidders`. NOISE is the variance of one answer around its cell's mean.
NOISE, _SQUARES, _DEGREES, _EFFECT, _PRECISION, _TOTAL, _EXCESS, _TRUST = range(8)

_NOISE_PRIOR = 4.0  # answers before a bidder's own noise counts for half
_VARIANCE_PRIOR = 3.0  # likewise, well-measured terms before their variance does
_ONE = np.float32(1)
_TINY = np.float32(1e-12)

_FIT = record(
    grand=np.float32,
    first_guess=np.float32,  # of every variance
    cell_variance=np.float32,
    bidder_variance=np.float32,
    segment_variance=np.float32,
)


class Pool(NamedTuple):
    """Several such models, side by side on the first axis."""

    cells: Floats32  # [models, 4, segments, n]
    bidders: Floats32  # [models, 8, n]
    segments: Floats32  # [models, 2, segments]: the effect, and its remaining variance
    fits: Records  # [models]

    @classmethod
    def of(cls, models: int, segments: int, n: int) -> "Pool":
        return cls(
            np.zeros((models, 4, segments, n), np.float32),
            np.zeros((models, 8, n), np.float32),
            np.zeros((models, 2, segments), np.float32),
            np.zeros(models, _FIT),
        )


@inlined
def fill(values: Floats32, value: float) -> None:
    flat = values.flat
    for index in range(values.size):
        flat[index] = value


@inlined
def clear(pool: Pool, model: int, grand: float, variance: float) -> None:
    """Forget everything. `refit` must run before the next `estimate`."""
    fill(pool.cells[model], 0.0)
    fill(pool.bidders[model], 0.0)
    fill(pool.segments[model], 0.0)
    fit = pool.fits[model]
    fit.grand, fit.first_guess = grand, variance
    fit.cell_variance = fit.bidder_variance = fit.segment_variance = variance


@inlined
def estimate(pool: Pool, model: int, segment: int, bidder: int) -> tuple[float, float]:
    """A cell's mean, and how many answers that is worth."""
    own = pool.cells[model, WEIGHT, segment, bidder]
    lent = pool.cells[model, PRIOR_WEIGHT, segment, bidder]
    prior = pool.cells[model, PRIOR_MEAN, segment, bidder]
    mean = pool.cells[model, MEAN, segment, bidder]
    return prior + (mean - prior) * own / (own + lent), own + lent


@inlined
def observe(pool: Pool, model: int, segment: int, bidder: int, value: float) -> None:
    before = pool.cells[model, WEIGHT, segment, bidder]
    error = value - pool.cells[model, MEAN, segment, bidder]
    step = 1.0 / (before + 1.0)
    pool.cells[model, WEIGHT, segment, bidder] = before + 1.0
    pool.cells[model, MEAN, segment, bidder] += error * step
    pool.bidders[model, _SQUARES, bidder] += error * error * before * step
    pool.bidders[model, _DEGREES, bidder] += min(before, 1.0)


@inlined
def doubt(pool: Pool, model: int, bidder: int, most: float) -> None:
    """Cut the evidence about one bidder to `most` answers, and a cell's to one at most."""
    weights, total = pool.cells[model, WEIGHT], 0.0
    for segment in range(len(weights)):
        weights[segment, bidder] /= 1.0 + weights[segment, bidder]
        total += weights[segment, bidder]
    for segment in range(len(weights)):
        weights[segment, bidder] *= most / max(total, most)
    kept = _NOISE_PRIOR / max(pool.bidders[model, _DEGREES, bidder], _NOISE_PRIOR)
    pool.bidders[model, _SQUARES, bidder] *= kept
    pool.bidders[model, _DEGREES, bidder] *= kept


@inlined
def refit(pool: Pool, model: int, decay: float) -> None:
    """Age the evidence, take one step towards the best fit, and renew every cell's prior."""
    cells, bidders, segments = pool.cells[model], pool.bidders[model], pool.segments[model]
    fit = pool.fits[model]
    _fit_noise(bidders, fit, np.float32(decay))
    _fit_bidders(cells, bidders, segments[0], fit, np.float32(decay))
    _lend(cells, bidders, segments, fit)
    _fit_segments(cells, bidders, segments, fit)


@inlined
def _fit_noise(bidders: Floats32, fit: Records, decay: np.float32) -> None:
    squares, degrees = bidders[_SQUARES], bidders[_DEGREES]
    total, count = float(fit.first_guess), 1.0
    for bidder in range(len(squares)):
        squares[bidder] = squares[bidder] * decay + _TINY  # never subnormal, which is slow
        degrees[bidder] = degrees[bidder] * decay + _TINY
        total += squares[bidder] / (degrees[bidder] + _NOISE_PRIOR)
        count += degrees[bidder] / (degrees[bidder] + _NOISE_PRIOR)
    for bidder in range(len(squares)):
        own = squares[bidder] + _NOISE_PRIOR * total / count
        bidders[NOISE, bidder] = own / (degrees[bidder] + _NOISE_PRIOR) + 0.01 * fit.first_guess


@inlined
def _precision(weight: np.float32, noise: np.float32, cell_variance: np.float32) -> np.float32:
    """How much a cell's mean says about its bidder and its segment."""
    return weight / (noise + weight * cell_variance)


@inlined
def _fit_bidders(
    cells: Floats32, bidders: Floats32, effects: Floats32, fit: Records, decay: np.float32
) -> None:
    noise, precisions, totals = bidders[NOISE], bidders[_PRECISION], bidders[_TOTAL]
    fill(precisions, 0.0)
    fill(totals, 0.0)
    cell_variance = fit.cell_variance
    for segment in range(len(effects)):
        weights, means = cells[WEIGHT, segment], cells[MEAN, segment]
        expected = fit.grand + effects[segment]
        for bidder in range(len(noise)):
            weights[bidder] = weights[bidder] * decay + _TINY
            precision = _precision(weights[bidder], noise[bidder], cell_variance)
            precisions[bidder] += precision
            totals[bidder] += precision * (means[bidder] - expected)

    shift, trust = 0.0, 1e-3
    for bidder in range(len(noise)):
        shrink = 1.0 / (1.0 + precisions[bidder] * fit.bidder_variance)
        shift += totals[bidder] * shrink
        trust += precisions[bidder] * shrink
    fit.grand += shift / trust
    squares, count = _VARIANCE_PRIOR * fit.first_guess, _VARIANCE_PRIOR
    for bidder in range(len(noise)):
        totals[bidder] -= precisions[bidder] * shift / trust
        total_precision = precisions[bidder] + 1.0 / fit.bidder_variance
        bidders[_EFFECT, bidder] = totals[bidder] / total_precision
        squares += bidders[_EFFECT, bidder] ** 2
        count += precisions[bidder] / total_precision
    fit.bidder_variance = squares / count


@inlined
def _lend(cells: Floats32, bidders: Floats32, segments: Floats32, fit: Records) -> None:
    """Predict each cell from the others. What that misses measures the cells' own variance."""
    noise, precisions, totals = bidders[NOISE], bidders[_PRECISION], bidders[_TOTAL]
    excess, trust = bidders[_EXCESS], bidders[_TRUST]
    fill(excess, 0.0)
    fill(trust, 0.0)
    cell_variance, bidder_precision = fit.cell_variance, _ONE / fit.bidder_variance
    for segment in range(cells.shape[1]):
        weights, means = cells[WEIGHT, segment], cells[MEAN, segment]
        lent, priors = cells[PRIOR_WEIGHT, segment], cells[PRIOR_MEAN, segment]
        expected, unknown = fit.grand + segments[0, segment], cell_variance + segments[1, segment]
        for bidder in range(len(noise)):
            own = _precision(weights[bidder], noise[bidder], cell_variance)
            variance = _ONE / (abs(precisions[bidder] - own) + bidder_precision)
            rest = totals[bidder] - own * (means[bidder] - expected)
            priors[bidder] = expected + rest * variance
            lent[bidder] = noise[bidder] / (unknown + variance)
        for bidder in range(len(noise)):
            # A step of Fisher scoring. `surprise` is the miss, squared, over its variance.
            known = weights[bidder] * lent[bidder] / (weights[bidder] + lent[bidder])
            precision = known / noise[bidder]
            surprise = precision * (means[bidder] - priors[bidder]) ** 2
            excess[bidder] += precision * (surprise - min(weights[bidder], _ONE))
            trust[bidder] += precision * precision

    certainty = _VARIANCE_PRIOR / fit.first_guess**2
    step = certainty * (fit.first_guess - cell_variance)
    for bidder in range(len(noise)):
        step += excess[bidder]
        certainty += trust[bidder]
    proposed = cell_variance + 0.5 * step / certainty
    fit.cell_variance = max(proposed, 0.5 * cell_variance, 0.02 * fit.first_guess)


@inlined
def _fit_segments(cells: Floats32, bidders: Floats32, segments: Floats32, fit: Records) -> None:
    noise, effects = bidders[NOISE], bidders[_EFFECT]
    squares, count = _VARIANCE_PRIOR * fit.first_guess, _VARIANCE_PRIOR
    for segment in range(cells.shape[1]):
        weights, means = cells[WEIGHT, segment], cells[MEAN, segment]
        total = evidence = np.float32(0)
        for bidder in range(len(noise)):
            precision = _precision(weights[bidder], noise[bidder], fit.cell_variance)
            total += precision * (means[bidder] - fit.grand - effects[bidder])
            evidence += precision
        variance = 1.0 / (evidence + 1.0 / fit.segment_variance)
        segments[0, segment], segments[1, segment] = total * variance, variance
        squares += (total * variance) ** 2
        count += evidence * variance
    fit.segment_variance = squares / count
