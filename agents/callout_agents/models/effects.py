"""Shrunken effects of each level of each feature, alone and with the bidder.

A row's score is a sum of effects, each with a normal prior around 0:

    score = grand + bidder + Σ over features (effect[level] + effect[level, bidder])

The score is the log-odds of a bid, or the mean of a log-bid. Auctions update it one at a time, in
order, by assumed-density filtering with a variance for each effect, as in Graepel et al.,
*Web-Scale Bayesian Click-Through Rate Prediction* (ICML 2010). With residual `e`, Fisher
information `I` and `V` the sum of the row's variances:

    mean += variance · e / (1 + I·V)        variance -= variance² · I / (1 + I·V)

So the effects that an auction is scored with never depend on its own bids, and trees can be trained
on them as they are. The priors' variances come from MacKay's evidence updates.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from callout_agents.models.encoding import Candidates, Encoding
from callout_gym.core import Bools, Floats, Floats32, Ints, allocating_kernel, inlined

_FIRST_VARIANCE = 0.1
_GRAND_VARIANCE = 25.0
_VARIANCE_RANGE = (1e-4, 9.0)
_TUNING_ROWS = 1_200_000  # over all the passes that choose the priors
_MAX_PASSES = 8


class Effects(NamedTuple):
    """The effects, flat. Each level has one for each bidder, and then one for all of them.

    The first level belongs to no feature: it holds the bidders' own effects and the grand mean.
    """

    means: Floats32
    starts: Ints  # [features + 2]: where that first level, and then each feature, begins
    n_bidders: int

    @classmethod
    def zero(cls, encoding: Encoding) -> "Effects":
        """Effects of the right size for an encoding."""
        n = len(encoding.bidder_names)
        levels = [0, 1, *(feature.missing + 1 for feature in encoding.features)]
        starts = np.cumsum(levels) * (n + 1)
        return cls(np.zeros(starts[-1], np.float32), starts, n)


class Filter(NamedTuple):
    """Effects that can go on learning."""

    effects: Effects
    variances: Floats32
    priors: Floats  # [2 × (features + 1)]: the variance with the bidder, then alone, for each
    noise: float  # the variance of a log-bid around its score; 0 for log-odds
    memory: float  # roughly how many of its latest rows an effect rests on
    offset: float  # what sampling the no-bids has added to the rows' log-odds

    def copy(self) -> "Filter":
        """A filter that learns without changing this one."""
        effects = self.effects._replace(means=self.effects.means.copy())
        return self._replace(effects=effects, variances=self.variances.copy())


def n_inputs(encoding: Encoding) -> int:
    """How many inputs the trees get: the score, the effects but the grand mean, and the numbers."""
    return 2 * (len(encoding.features) + 1) + encoding.n_numbers


def new_filter(
    encoding: Encoding,
    rows: Candidates,
    targets: Floats,
    memory: float,
    offset: float,
    *,
    binary: bool,
) -> Filter:
    """Choose the priors on some rows, and return a filter that has learned nothing else yet.

    Args:
        encoding: what `rows` were encoded with.
        rows: auctions in order of time.
        targets: [rows], 0 or 1 if `binary`, and otherwise log-bids.
        memory: roughly how many of its latest rows an effect should rest on.
        offset: what sampling the no-bids has added to the rows' log-odds.
        binary: whether scores are log-odds.
    """
    priors = np.full(2 * (len(encoding.features) + 1), _FIRST_VARIANCE)
    priors[1] = _GRAND_VARIANCE
    mean = float(targets.mean()) if len(targets) else 0.0
    grand = math.log((mean + 1e-3) / (1 - mean + 1e-3)) - offset if binary else mean
    noise = 0.0 if binary else max(float(targets.var()) / 2 if len(targets) else 0.0, 0.01)

    def fresh() -> Filter:
        effects = Effects.zero(encoding)
        effects.means[effects.n_bidders] = grand
        variances = np.empty_like(effects.means)
        for term, cells in enumerate(_by_term(effects, variances)):
            cells[:] = priors[term]
        return Filter(effects, variances, priors.copy(), noise, memory, offset)

    passes = min(max(_TUNING_ROWS // max(len(targets), 1), 3), _MAX_PASSES)
    first = int(np.searchsorted(rows.offsets, len(targets) - _TUNING_ROWS // passes))
    latest = rows._replace(offsets=rows.offsets[first:])
    scored = np.arange(len(targets)) >= (rows.offsets[first] + len(targets)) // 2
    for _ in range(passes * bool(len(targets))):
        trial = fresh()
        scores = learn(trial, latest, targets, scored & (not binary))[:, 0]
        means, variances = (_by_term(trial.effects, of) for of in (trial.effects.means, trial[1]))
        for term in (0, *range(2, len(priors))):
            measured = float(np.sum(1 - variances[term] / priors[term], dtype=float))
            squares = float(np.sum(means[term] ** 2, dtype=float))
            # One made-up effect of the first size steadies a term that few rows measure.
            priors[term] = np.clip((squares + _FIRST_VARIANCE) / (measured + 1), *_VARIANCE_RANGE)
        if len(scores):
            noise = max(float(np.mean((targets[scored] - scores) ** 2)), 0.01)
    return fresh()


def _by_term(effects: Effects, flat: Floats32) -> list[Floats32]:
    """Views of each feature's effects with the bidder, and of its effects alone."""
    tables = [
        part.reshape(-1, effects.n_bidders + 1) for part in np.split(flat, effects.starts[1:])
    ]
    return [view for table in tables[:-1] for view in (table[:, :-1], table[:, -1])]


@allocating_kernel
def learn(state: Filter, rows: Candidates, targets: Floats, wanted: Bools) -> Floats32:
    """Update `state` with each auction, and return the inputs that `wanted` rows had before it."""
    effects = state.effects
    variances = state.variances
    priors = state.priors
    inputs = np.empty((np.count_nonzero(wanted), len(priors) + rows.numbers.shape[1]), np.float32)
    cells = np.empty(len(priors), np.int64)
    filled = 0
    forgetting = 1.0 + 1.0 / state.memory
    for auction in range(len(rows.offsets) - 1):
        for row in range(rows.offsets[auction], rows.offsets[auction + 1]):
            if wanted[row]:
                _find_cells(effects, rows.bidders[row], rows.levels[row], cells)
                _write_inputs(effects.means, cells, rows.numbers[row], inputs[filled])
                filled += 1
        for row in range(rows.offsets[auction], rows.offsets[auction + 1]):
            _find_cells(effects, rows.bidders[row], rows.levels[row], cells)
            score = spread = 0.0
            for cell in cells:
                if cell >= 0:
                    score += effects.means[cell]
                    spread += variances[cell]
            if state.noise > 0:
                information = 1.0 / state.noise
                residual = (targets[row] - score) * information
            else:
                chance = 1.0 / (1.0 + math.exp(-score - state.offset))
                information = chance * (1.0 - chance)
                residual = targets[row] - chance
            gain = 1.0 / (1.0 + information * spread)
            for term, cell in enumerate(cells):
                if cell >= 0:
                    variance = variances[cell]
                    effects.means[cell] += variance * residual * gain
                    variance *= (1.0 - variance * information * gain) * forgetting
                    variances[cell] = min(variance, priors[term])
    return inputs[:filled]


@inlined
def write_inputs(
    effects: Effects, rows: Candidates, first: int, cells: Ints, inputs: Floats32
) -> None:
    """Fill `inputs` for the rows from `first` on. `cells` is scratch space, one for each term."""
    for place in range(len(inputs)):
        _find_cells(effects, rows.bidders[first + place], rows.levels[first + place], cells)
        _write_inputs(effects.means, cells, rows.numbers[first + place], inputs[place])


@inlined
def _find_cells(effects: Effects, bidder: int, levels: NDArray[np.int32], cells: Ints) -> None:
    """Where a row's effects are; -1 for those of an unseen level or bidder."""
    n = effects.n_bidders
    cells[0] = bidder
    cells[1] = n
    for feature in range(len(levels)):
        start = effects.starts[feature + 1] + levels[feature] * (n + 1)
        cells[2 * feature + 2] = start + bidder if levels[feature] >= 0 and bidder >= 0 else -1
        cells[2 * feature + 3] = start + n if levels[feature] >= 0 else -1


@inlined
def _write_inputs(means: Floats32, cells: Ints, numbers: Floats32, inputs: Floats32) -> None:
    score = np.float32(0)
    for term in range(len(cells)):
        inputs[term] = means[cells[term]] if cells[term] >= 0 else np.float32(0)
        score += inputs[term]
    inputs[0], inputs[1] = score, inputs[0]  # the grand mean would only tell the trees the time
    for place in range(len(numbers)):
        inputs[len(cells) + place] = numbers[place]
