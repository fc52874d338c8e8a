"""Each bidder's chance of a bid and its size, from a slot's features, learned slot by slot.

Both are sums of effects that assumed-density filtering updates, as in `effects`: of the bidder, of
each feature's level, of the two together, and of the reserve. `fit` chooses the priors' variances
in several passes over a log. Here they are renewed as the answers come, by MacKay's update, and
each effect is then moved to what the new prior would have made it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from callout_gym.core import Bools, Floats, Floats32, Ints, Records, fill, inlined, record

LOG_ODDS = 0
LOG_BID = 1

_FIRST_VARIANCES = (0.3, 0.05)
_GRAND_VARIANCE = 4.0
_VARIANCE_RANGE = (1e-3, 9.0)
_MEMORY = (20_000.0, 3000.0)  # roughly how many of its latest answers an effect rests on
_MAX_CELLS = 2**17  # levels × bidders of one feature; further levels share them
_MIN_LEVELS = 96
_SMALL_NUMBERS = 32  # whole numbers under this are levels, and others are cut at quantiles
_BINS = 10
_EXAMPLES = 200  # of each number, which give its quantiles
_TOKEN_BID = 3.0  # a log-bid counts as no further than this under its forecast
_FIRST_NOISE = 0.4
_NOISE_STEP = 0.002  # the least, of its running means
_RENEWAL_GROWTH = 1.3

_LANE = record(
    log_unit=np.float64,  # of the first price seen, so that the currency drops out
    has_unit=np.bool_,
    mean_log_reserve=np.float64,
    n_offers=np.int64,
    n_slots=np.int64,  # with a reserve
    n_bids=np.int64,
    next_renewal=np.int64,  # a count of bids
    noise=np.float64,  # the variance of a log-bid around its score
    common=np.float64,  # the part of that which a slot's bids share
    n_pairs=np.int64,
)


class FeatureModel(NamedTuple):
    """One model for each lane. A row has an effect for each bidder, and then one for all.

    Row 0 has the bidders' own effects, row 1 their slopes on the reserve, and the rest are levels.
    """

    means: Floats32  # [lanes, LOG_ODDS or LOG_BID, rows, n + 1]
    variances: Floats32
    priors: Floats32  # [lanes, LOG_ODDS or LOG_BID, terms, with the bidder or alone]
    starts: Ints  # [terms + 1], the first row of each
    is_number: Bools  # [terms]
    rows: Ints  # [lanes, terms, n], those of the slot on offer
    inputs: Floats32  # [lanes, terms]: 1, except for the reserve
    examples: Floats  # [lanes, terms, _EXAMPLES], the first values of a number, in order of size
    n_examples: Ints  # [lanes, terms]
    lanes: Records  # [lanes] of _LANE

    @classmethod
    def allocate(cls, lanes: int, n: int, levels: Sequence[int | None]) -> "FeatureModel":
        """`levels` has the count of each feature's, or None for a number."""
        starts = np.cumsum([0, 1, 1, *_row_counts(n, levels)])
        n_terms = len(starts) - 1
        return cls(
            np.zeros((lanes, 2, starts[-1], n + 1), np.float32),
            np.zeros((lanes, 2, starts[-1], n + 1), np.float32),
            np.zeros((lanes, 2, n_terms, 2), np.float32),
            starts,
            np.array([False, False, *(count is None for count in levels)]),
            np.zeros((lanes, n_terms, n), np.int64),
            np.ones((lanes, n_terms), np.float32),
            np.zeros((lanes, n_terms, _EXAMPLES)),
            np.zeros((lanes, n_terms), np.int64),
            np.zeros(lanes, _LANE),
        )

    @staticmethod
    def bytes_per_lane(n: int, levels: Sequence[int | None]) -> int:
        return 16 * (n + 1) * sum(_row_counts(n, levels))


def _row_counts(n: int, levels: Sequence[int | None]) -> list[int]:
    """Each has one more for a missing value."""
    for_numbers = _SMALL_NUMBERS + _BINS
    most = max(_MAX_CELLS // (n + 1), _MIN_LEVELS)
    return [1 + (for_numbers if count is None else min(count, most)) for count in levels]


@inlined
def reset_features(model: FeatureModel, index: int) -> None:
    """Forget all that lane `index` has seen."""
    fill(model.means[index], 0.0)
    fill(model.n_examples[index], 0)
    for kind in range(2):
        fill(model.variances[index, kind], _FIRST_VARIANCES[kind])
        fill(model.priors[index, kind], _FIRST_VARIANCES[kind])
        model.variances[index, kind, 0, -1] = model.priors[index, kind, 0, 1] = _GRAND_VARIANCE
    lane = model.lanes[index]
    lane.has_unit = False
    lane.n_offers = lane.n_slots = lane.n_bids = lane.n_pairs = 0
    lane.next_renewal = 100
    lane.log_unit = lane.mean_log_reserve = lane.common = 0.0
    lane.noise = _FIRST_NOISE


@inlined
def offer_slot(model: FeatureModel, index: int, reserve: float, values: Floats) -> None:
    """Take the features of the slot on offer, [n, features]. NaN is missing."""
    lane = model.lanes[index]
    model.inputs[index, 1] = 0.0
    if reserve > 0:
        lane.n_slots += 1
        lane.mean_log_reserve += (math.log(reserve) - lane.mean_log_reserve) / lane.n_slots
        model.inputs[index, 1] = min(max(math.log(reserve) - lane.mean_log_reserve, -3.0), 3.0)
    for term in range(len(model.is_number)):
        start = model.starts[term]
        count = model.starts[term + 1] - start - 1
        for bidder in range(len(values)):
            value = values[bidder, term - 2] if term >= 2 else 0.0
            if not math.isfinite(value):
                level = count
            elif model.is_number[term] and not (0 <= value < _SMALL_NUMBERS and value % 1 == 0):
                is_example = bidder == lane.n_offers % len(values)  # one a slot, from each in turn
                level = _SMALL_NUMBERS + _bin(model, index, term, value, is_example)
            else:
                level = int(value) % max(count, 1)
            model.rows[index, term, bidder] = start + level
    lane.n_offers += 1


@inlined
def _bin(model: FeatureModel, index: int, term: int, value: float, is_example: bool) -> int:
    """A number's place among its first values, so that neither its unit nor its origin matters."""
    examples = model.examples[index, term]
    count = model.n_examples[index, term]
    below = 0
    above = count
    while below < above:
        middle = (below + above) // 2
        if examples[middle] < value:
            below = middle + 1
        else:
            above = middle
    if is_example and count < _EXAMPLES:
        for place in range(count, below, -1):
            examples[place] = examples[place - 1]
        examples[below] = value
        model.n_examples[index, term] += 1
    return int(_BINS * (below + 0.5) / (count + 1))


@inlined
def feature_score(model: FeatureModel, index: int, kind: int, bidder: int) -> tuple[float, float]:
    """The log-odds or the log-bid on the slot on offer, and the variance of its error."""
    means = model.means[index, kind]
    variances = model.variances[index, kind]
    score = model.lanes[index].log_unit * kind
    variance = 0.0
    for term, weight in enumerate(model.inputs[index]):
        row = model.rows[index, term, bidder]
        score += weight * (means[row, bidder] + means[row, -1])
        variance += weight * weight * (variances[row, bidder] + variances[row, -1])
    return score, variance


@inlined
def learn_answers(model: FeatureModel, index: int, seen: Bools, bids: Floats) -> None:
    """Take in the answers to the slot that was on offer. A bid of 0 is none."""
    lane = model.lanes[index]
    earlier_error = np.nan
    for bidder in range(len(bids)):  # before any update, which would take up what bids share
        if seen[bidder] and bids[bidder] > 0:
            if not lane.has_unit:
                lane.has_unit = True
                lane.log_unit = math.log(bids[bidder])
            score, variance = feature_score(model, index, LOG_BID, bidder)
            error = max(math.log(bids[bidder]) - score, -_TOKEN_BID)
            lane.n_bids += 1
            surprise = error * error * lane.noise / (lane.noise + variance) - lane.noise
            lane.noise = max(lane.noise + max(1 / (lane.n_bids + 10), _NOISE_STEP) * surprise, 0.01)
            if not math.isnan(earlier_error):
                lane.n_pairs += 1
                step = max(1 / (lane.n_pairs + 30), _NOISE_STEP)
                lane.common += step * (error * earlier_error - lane.common)
            earlier_error = error
    for bidder in range(len(bids)):
        if seen[bidder]:
            for kind in range(1 + int(bids[bidder] > 0)):
                _update(model, index, kind, bidder, bids[bidder])
    if lane.n_bids >= lane.next_renewal:
        lane.next_renewal = int(lane.n_bids * _RENEWAL_GROWTH)
        for kind in range(2):
            for term in range(len(model.is_number)):
                _renew_priors(model, index, kind, term)


@inlined
def _update(model: FeatureModel, index: int, kind: int, bidder: int, bid: float) -> None:
    score, spread = feature_score(model, index, kind, bidder)
    if kind == LOG_BID:
        information = 1.0 / model.lanes[index].noise
        residual = max(math.log(bid) - score, -_TOKEN_BID) * information
    else:
        chance = 1.0 / (1.0 + math.exp(-score / math.sqrt(1.0 + spread * math.pi / 8)))
        information = chance * (1.0 - chance)
        residual = (bid > 0) - chance
    gain = 1.0 / (1.0 + information * spread)
    means = model.means[index, kind]
    variances = model.variances[index, kind]
    for term, weight in enumerate(model.inputs[index]):
        row = model.rows[index, term, bidder]
        for is_alone, column in enumerate((bidder, means.shape[1] - 1)):
            variance = variances[row, column]
            means[row, column] += variance * weight * residual * gain
            variance *= 1.0 - variance * weight * weight * information * gain
            prior = model.priors[index, kind, term, is_alone]
            variances[row, column] = min(variance * (1.0 + 1.0 / _MEMORY[kind]), prior)


@inlined
def _renew_priors(model: FeatureModel, index: int, kind: int, term: int) -> None:
    means = model.means[index, kind]
    variances = model.variances[index, kind]
    n = means.shape[1] - 1
    for is_alone in range(2 if term else 1):
        first, stop = (n, n + 1) if is_alone else (0, n)
        old = model.priors[index, kind, term, is_alone]
        # One made-up effect of the first size steadies a term that few answers measure.
        squares = _FIRST_VARIANCES[kind]
        measured = 1.0
        for row in range(model.starts[term], model.starts[term + 1]):
            for column in range(first, stop):
                squares += means[row, column] ** 2
                measured += 1.0 - variances[row, column] / old
        new = np.float32(min(max(squares / measured, _VARIANCE_RANGE[0]), _VARIANCE_RANGE[1]))
        model.priors[index, kind, term, is_alone] = new
        for row in range(model.starts[term], model.starts[term + 1]):
            for column in range(first, stop):
                variance = variances[row, column]
                renewed = 1.0 / (max(1.0 / variance - 1.0 / old, 0.0) + 1.0 / new)
                means[row, column] *= renewed / variance
                variances[row, column] = renewed
