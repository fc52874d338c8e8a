"""From one live request's encoded values to its probabilities, in a single compiled call.

It does for one request what `ShaperModel.probabilities` does for many. NumPy's calls on such short
arrays would cost more than the model does.
"""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.models import Candidates, Effects, Forecasts, Forest, regression_scores
from callout_agents.serving.call_values import BidderTerms
from callout_agents.serving.model import ShaperModel
from callout_agents.serving.pricing import Pricing, call_probabilities
from callout_agents.serving.valuation import log_call_values
from callout_gym.core import Bools, Floats, Ints, allocating_kernel, hot_allocating_kernel, uniform
from callout_gym.logs import CallIndex

_MUST, _PLACE, _TODAY, _KEY = range(1, 5)


class RequestInputs(NamedTuple):
    """A request's encoded values. Candidates are in the order in which they were given."""

    # [5, candidates]: its place among the quotas, whether it is a must, its place among the
    # model's bidders, whether it is today's, and the key of its coin.
    candidates: Ints
    of_bidders: Floats  # [bidder features, level or number, candidates]
    of_units: Floats  # [ad units, 1 + 2 × other features]: the reserve, then levels and numbers
    is_of_bidder: Bools  # [features]
    is_number: Bools  # [features]


class CompiledModel(NamedTuple):
    """A `ShaperModel` as the kernel takes it."""

    chance: Effects
    chance_trees: Forest
    size: Effects
    size_trees: Forest
    n_inputs: int
    log_sds: Floats
    common_sd: float
    terms: BidderTerms
    first_price: bool
    counts_rivals: bool
    pricing: Pricing
    exploration: float  # negative unless it is a filter

    @classmethod
    def from_model(cls, model: ShaperModel) -> "CompiledModel":
        bids = model.bid_model
        return cls(
            chance=bids.chance.effects,
            chance_trees=bids.chance.forest,
            size=bids.size.effects,
            size_trees=bids.size.forest,
            n_inputs=int(bids.chance.n_inputs),
            log_sds=np.array(bids.log_sds, float),
            common_sd=float(bids.common_sd),
            terms=model.valuation.terms,
            first_price=bool(model.valuation.first_price),
            counts_rivals=bool(model.valuation.counts_rivals),
            pricing=Pricing._make(np.array(part, float) for part in model.pricing),
            exploration=-1.0 if model.exploration is None else float(model.exploration),
        )


@hot_allocating_kernel
def draw_request(
    model: CompiledModel, inputs: RequestInputs, seed: int, traffic: float
) -> tuple[Floats, float, float]:
    """Work out a request's chances before pacing, and toss its coins, which `seed` fixes.

    Returns:
        [3, candidates], each one's chance of a call outside the holdout, that in it, and its coin.
        Then the coins of the holdout and of the traffic.
    """
    candidates = inputs.candidates
    draws = np.empty((3, candidates.shape[1]))
    for candidate in range(candidates.shape[1]):
        draws[0, candidate] = candidates[_TODAY, candidate]
        draws[1, candidate] = 1.0
        draws[2, candidate] = uniform(np.uint64(seed ^ candidates[_KEY, candidate]), 1)
    traffic_coin = uniform(np.uint64(seed), 2)
    if traffic_coin < traffic:
        _shape(model, inputs, draws)
    return draws, uniform(np.uint64(seed), 0), traffic_coin


@allocating_kernel
def _shape(model: CompiledModel, inputs: RequestInputs, probabilities: Floats) -> None:
    places = inputs.candidates[_PLACE]
    rows, order = encode_request(inputs, model.exploration >= 0)
    chances = regression_scores(model.chance, model.chance_trees, rows, model.n_inputs)
    log_sds = np.empty(len(chances))
    for row, bidder in enumerate(rows.bidders):
        chances[row] = 0.5 + 0.5 * math.tanh(0.5 * chances[row])
        log_sds[row] = model.log_sds[bidder]
    log_means = regression_scores(model.size, model.size_trees, rows, model.n_inputs)
    forecasts = Forecasts(chances, log_means, log_sds, model.common_sd)
    pricing = model.pricing
    values = log_call_values(
        rows, forecasts, pricing.costs, model.terms, model.first_price, model.counts_rivals
    )
    valued = call_probabilities(values, rows.bidders, rows.must_call, pricing)

    for candidate, place in enumerate(places):
        probabilities[0, candidate] = min(pricing.floors[place], model.exploration)
    for row, candidate in enumerate(order):
        probabilities[0, candidate] = valued[row]
    for candidate, place in enumerate(places):
        probabilities[1, candidate] = max(
            probabilities[0, candidate], pricing.holdout_floors[place]
        )


@allocating_kernel
def encode_request(inputs: RequestInputs, only_today: bool) -> tuple[Candidates, Ints]:
    """A row for each ad unit and candidate to be valued, and those candidates in that order."""
    places = inputs.candidates[_PLACE]
    order = np.empty(len(places), np.int64)
    count = 0
    for candidate, place in enumerate(places):  # an insertion sort, by the model's bidders
        if inputs.candidates[_TODAY, candidate] or not only_today:
            at = count
            while at and places[order[at - 1]] > place:
                order[at] = order[at - 1]
                at -= 1
            order[at] = candidate
            count += 1
    n_units = len(inputs.of_units)
    n_rows = n_units * count
    rows = Candidates(
        np.empty(n_units + 1, np.int64),
        np.empty(n_units),
        np.empty(n_rows, np.int32),
        np.empty((n_rows, len(inputs.is_number)), np.int32),
        np.empty((n_rows, np.count_nonzero(inputs.is_number)), np.float32),
        CallIndex(np.empty(n_rows, np.int64), np.empty(n_rows), np.empty(2, np.int64)),
        np.empty(n_rows, np.bool_),
    )
    rows.offsets[0] = rows.calls.requests[0] = 0
    rows.calls.requests[1] = n_units
    for unit, shared in enumerate(inputs.of_units):
        rows.offsets[unit + 1] = (unit + 1) * count
        rows.reserves[unit] = shared[0]
        for call, candidate in enumerate(order[:count]):
            row = unit * count + call
            rows.bidders[row] = places[candidate]
            rows.must_call[row] = inputs.candidates[_MUST, candidate]
            rows.calls.numbers[row] = call
            rows.calls.shares[row] = 1 / n_units
            n_own = n_numbers = 0
            for feature, is_of_bidder in enumerate(inputs.is_of_bidder):
                if is_of_bidder:
                    level = inputs.of_bidders[n_own, 0, candidate]
                    number = inputs.of_bidders[n_own, 1, candidate]
                    n_own += 1
                else:
                    level = shared[2 * (feature - n_own) + 1]
                    number = shared[2 * (feature - n_own) + 2]
                rows.levels[row, feature] = level
                if inputs.is_number[feature]:
                    rows.numbers[row, n_numbers] = number
                    n_numbers += 1
    return rows, order[:count]
