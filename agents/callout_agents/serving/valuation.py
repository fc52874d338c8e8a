"""What a shaper counts in the value of a call: rivals, duplicate demand and take rates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from callout_agents.models import UNSEEN, Candidates, Forecasts
from callout_agents.schemas import LOG_LIMIT, Overlap
from callout_agents.serving.call_values import BidderTerms, request_values
from callout_gym.core import Floats, allocating_kernel
from callout_gym.logs import Duplicate

MUST_CALL_COST = 1e-9  # so that such a call is picked first, and the others are valued against it
_LOWEST = math.exp(1 - LOG_LIMIT)
_HIGHEST = math.exp(LOG_LIMIT - 1)


@dataclass(frozen=True, eq=False)
class Valuation:
    """The value of a call, from the forecasts of its request's bids."""

    first_price: bool
    n_bidders: int
    overlaps: tuple[Overlap, ...] = ()
    # [bidders], the part of a bidder's spend that counts: its take rate, or None for all of it.
    weights: Floats | None = None
    # Without rivals a call is worth its expected bid times its weight, which allows for them.
    counts_rivals: bool = True

    @cached_property
    def terms(self) -> BidderTerms:
        """The same, as the kernel takes it."""
        involved = sorted({at for pair in self.overlaps for at in (pair.bidder, pair.rival)})
        places = np.full(self.n_bidders + 1 if involved else 0, -1, np.int32)
        places[involved] = np.arange(len(involved))
        overlaps = np.zeros((len(involved), len(involved)), np.float32)
        for pair in self.overlaps:
            overlaps[places[pair.rival], places[pair.bidder]] = pair.share
        weights = np.zeros(0) if self.weights is None else np.append(self.weights, 0.0)
        return BidderTerms(weights, places, overlaps)

    def log_values(self, rows: Candidates, forecasts: Forecasts, costs: Floats) -> Floats:
        """[rows], the log of the value of each one's call. Nobody counts on an unseen bidder.

        `costs` are the bidders', against one another, with a last entry for unseen ones.
        """
        forecasts = forecasts._replace(common_sd=float(forecasts.common_sd))
        rules = (bool(self.first_price), bool(self.counts_rivals))
        return log_call_values(rows, forecasts, costs, self.terms, *rules)


@allocating_kernel
def log_call_values(
    rows: Candidates,
    forecasts: Forecasts,
    costs: Floats,
    terms: BidderTerms,
    first_price: bool,
    counts_rivals: bool,
) -> Floats:
    """The kernel of `Valuation.log_values`."""
    calls = rows.calls.numbers
    chances = np.empty(len(calls))
    row_costs = np.empty(len(calls))
    n_calls = 0
    for row, bidder in enumerate(rows.bidders):
        chances[row] = 0.0 if bidder == UNSEEN else forecasts.probabilities[row]
        row_costs[row] = MUST_CALL_COST if rows.must_call[row] else costs[bidder]
        n_calls = max(n_calls, calls[row] + 1)
    if counts_rivals:
        bids = Forecasts(chances, forecasts.log_means, forecasts.log_sds, forecasts.common_sd)
        auctions = (rows.calls.requests, rows.offsets, rows.reserves, calls, rows.bidders)
        is_eligible = counts_rivals  # True, but no literal, which Numba would compile apart
        values = request_values(*auctions, bids, row_costs, terms, first_price, is_eligible)
    else:
        of_calls = np.zeros(n_calls)
        for row, bidder in enumerate(rows.bidders):
            variance = forecasts.log_sds[row] ** 2 + forecasts.common_sd**2
            mean_bid = math.exp(min(forecasts.log_means[row] + variance / 2, LOG_LIMIT))
            of_calls[calls[row]] += terms.take_rates[bidder] * chances[row] * mean_bid
        values = chances
        for row, call in enumerate(calls):
            values[row] = of_calls[call]
    for row, value in enumerate(values):
        values[row] = math.log(min(max(value, _LOWEST), _HIGHEST))
    return values


def overlaps_of(duplicates: Sequence[Duplicate], names: Sequence[str]) -> tuple[Overlap, ...]:
    """Each pair from both sides. A reseller covers its source's bid only up to its own price."""
    places = {name: place for place, name in enumerate(names)}
    overlaps = []
    for pair in duplicates:
        if pair["bidder"] in places and pair["source"] in places:
            reseller = places[pair["bidder"]]
            source = places[pair["source"]]
            covered = round(min(pair["source_share"], 1) * pair["price_ratio"], 3)
            overlaps.append(Overlap(bidder=reseller, rival=source, share=min(pair["share"], 1)))
            overlaps.append(Overlap(bidder=source, rival=reseller, share=covered))
    return tuple(overlaps)
