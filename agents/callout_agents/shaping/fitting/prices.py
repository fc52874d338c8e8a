"""Finding the price per call that gives a number of calls, within each bidder's limits.

One price holds for everyone. A bidder whose quota it would break pays a higher one, and a bidder
who would fall short of its minimum pays a lower one: the Lagrange multipliers of those limits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from callout_agents.models import BoostedBidModel, Candidates, Forecasts
from callout_agents.schemas import LOG_LIMIT
from callout_agents.serving import RAMP, Pricing, Valuation
from callout_agents.shaping.limits import BidderLimits
from callout_gym import BidLog
from callout_gym.core import Bools, Floats

_HALVINGS = 26  # bisections, which narrow a log-price from ±LOG_LIMIT to RAMP / 15,000
_ROUNDS = 2  # of reordering the greedy choice by the prices that limits have moved
_SETTLING_ROWS = 75_000
_COST_RANGE = 20.0  # in logs
_KEY_STEP = 4 * LOG_LIMIT  # keeps two bidders' values apart


@dataclass(frozen=True, eq=False)
class PriceSearch:
    """A sample of recent requests, on which any price can be tried."""

    rows: Candidates
    forecasts: Forecasts
    valuation: Valuation
    holdout: float
    floors: Floats  # [bidders]
    holdout_floors: Floats  # [bidders]
    minimum: Floats  # [bidders], calls per request
    maximum: Floats  # [bidders]
    surcharges: Floats  # [bidders], what a call costs beyond the cheapest one, in money
    costs: Floats  # [bidders]

    @classmethod
    def from_sample(
        cls,
        model: BoostedBidModel,
        auctions: BidLog,
        valuation: Valuation,
        holdout: float,
        floor: float,
        limits: BidderLimits,
        surcharges: Floats,
    ) -> "PriceSearch":
        """Forecast the bids of `auctions`, which have a row for each candidate."""
        names = model.encoding.bidder_names
        rows = model.encoding.encode(auctions)

        def per_request(calls: Floats) -> Floats:
            return np.bincount(rows.bidders + 1, calls, len(names) + 1)[1:] / rows.n_requests

        offered = per_request(rows.calls.shares)
        forced = per_request(rows.calls.shares * rows.must_call)
        caps = np.array([limits.max_shares.get(name, np.inf) for name in names])
        fewest, most = np.array([limits.moves.get(name, (0, np.inf)) for name in names]).T
        shares = offered * [limits.min_shares.get(name, 0.0) for name in names]
        # The holdout may take half of what a cap leaves, and the floor half of the rest.
        room = np.maximum(caps - forced, 0) / np.maximum(offered, 1e-9)
        holdout_floors = np.minimum(room / 2 / max(holdout, 1e-9), 1)
        floors = np.minimum(floor, (room - holdout * holdout_floors) / 2)
        costs = np.ones(len(names))
        is_contract = np.isin(names, limits.contracts)
        floors[is_contract] = holdout_floors[is_contract] = 1.0
        costs[is_contract] = np.exp(-_COST_RANGE)
        return cls(
            rows=rows,
            forecasts=model.forecast(rows),
            valuation=valuation,
            holdout=holdout,
            floors=floors,
            holdout_floors=holdout_floors,
            minimum=np.maximum(shares, fewest),
            maximum=np.minimum(caps, np.maximum(most, shares)),
            surcharges=surcharges,
            costs=costs,
        )

    @property
    def candidates(self) -> float:
        """The calls per request of calling everyone."""
        return float(self.rows.calls.shares.sum()) / self.rows.n_requests

    def pricing(self, log_price: float) -> Pricing:
        """Each bidder's price, where the common one is this."""
        with np.errstate(divide="ignore"):
            log_prices = np.logaddexp(log_price, np.log(self.surcharges))
        return self._pricing(np.clip(log_prices, *self._bounds))

    def calls(self, log_price: float) -> float:
        """The calls per request at a common price, the holdout's included."""
        return float(self._calls_by_bidder(self.pricing(log_price)).sum())

    def log_price_for(self, calls: float) -> float:
        """The lowest common price that makes no more than so many calls per request."""
        return float(_lowest(lambda price: np.array([self.calls(price[0]) <= calls]), 1)[0])

    def price_grid(self, count: int, maximum: float) -> list[float]:
        """About `count` ascending log-prices, from one that makes `maximum` of the calls."""
        is_chosen = (self.rows.bidders >= 0) & ~self.rows.must_call
        values = self.log_values[is_chosen]
        if not len(values):
            return [0.0]
        shares = maximum * np.linspace(1, 0.15, count) ** 1.8  # closer where revenue falls fast
        # Spread over the ramp, so that a value which many calls share yields several prices.
        spread = values + RAMP * (np.arange(len(values)) * 0.618 % 1 - 0.5)
        if self.surcharges.any():
            beyond = np.exp(spread) - self.surcharges[self.rows.bidders[is_chosen]]
            spread = np.log(np.maximum(beyond, np.exp(1 - LOG_LIMIT)))
        order = np.argsort(spread)
        below = np.cumsum(self.rows.calls.shares[is_chosen][order])
        return list(np.unique(spread[order[np.searchsorted(below, (1 - shares) * below[-1])]]))

    def thinned(self, max_rows: int) -> "PriceSearch":
        """The same search on fewer requests."""
        sizes = np.diff(self.rows.offsets[self.rows.calls.requests])
        is_kept = np.arange(len(sizes)) % (len(self.rows.bidders) // max_rows + 1) == 0
        of_rows = (part[np.repeat(is_kept, sizes)] for part in self.forecasts[:3])
        forecasts = Forecasts._make([*of_rows, self.forecasts.common_sd])
        return replace(self, rows=self.rows.of_requests(is_kept), forecasts=forecasts)

    def settled(self, log_price: Callable[["PriceSearch"], float]) -> "PriceSearch":
        """A search whose greedy choice knows what each call costs at `log_price` of that search.

        Without it, a bidder whose quota keeps it out would still crowd out its rivals.
        """
        is_limited = self.minimum.any() or np.isfinite(self.maximum).any() or self.surcharges.any()
        if not (is_limited and self.valuation.counts_rivals):
            return self
        search = self.thinned(_SETTLING_ROWS)
        for _ in range(_ROUNDS):
            common = log_price(search)
            gaps = search.pricing(common).log_prices[:-1] - max(common, -LOG_LIMIT)
            costs = np.exp(np.clip(gaps - np.median(gaps), -_COST_RANGE, _COST_RANGE))
            search = replace(search, costs=np.where(self.floors == 1, self.costs, costs))
        return replace(self, costs=search.costs)

    @cached_property
    def log_values(self) -> Floats:
        """[rows], of each one's call."""
        return self.valuation.log_values(self.rows, self.forecasts, np.append(self.costs, 1.0))

    def _pricing(self, log_prices: Floats) -> Pricing:
        return Pricing.of_known(log_prices, self.costs, self.floors, self.holdout_floors)

    @cached_property
    def _sorted_values(self) -> tuple[Floats, Floats, Floats]:
        """Keys that order the rows by bidder and value, and running sums of calls and values."""
        rows = self.rows
        places = rows.bidders % (len(self.costs) + 1)  # unseen bidders come last
        values = np.where(rows.must_call, LOG_LIMIT + 1, self.log_values)
        keys = places * _KEY_STEP + values
        order = np.argsort(keys)
        shares = rows.calls.shares[order]
        return (
            keys[order],
            np.append(0, np.cumsum(shares)),
            np.append(0, np.cumsum(shares * values[order])),
        )

    def _calls_by_bidder(self, pricing: Pricing) -> Floats:
        """The calls per request, with those of the holdout."""
        outside = self._summed(pricing.log_prices, pricing.floors)
        inside = self._summed(
            pricing.log_prices, np.maximum(pricing.floors, pricing.holdout_floors)
        )
        return (self.holdout * inside + (1 - self.holdout) * outside) / self.rows.n_requests

    def _summed(self, prices: Floats, floors: Floats) -> Floats:
        """Sum `Pricing.probabilities` by bidder, without a pass over the rows."""
        keys, calls, sums = self._sorted_values
        edges = (-_KEY_STEP / 2, prices + RAMP * (floors - 0.5), prices + RAMP / 2, _KEY_STEP / 2)
        offsets = np.arange(len(prices)) * _KEY_STEP
        first, ramp, certain, end = (np.searchsorted(keys, offsets + edge) for edge in edges)
        on_ramp = (sums[certain] - sums[ramp]) / RAMP
        on_ramp += (calls[certain] - calls[ramp]) * (0.5 - prices / RAMP)
        return np.asarray(
            (calls[ramp] - calls[first]) * floors + on_ramp + calls[end] - calls[certain]
        )

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        """Each bidder's lowest log-price, from its quota, and its highest, from its minimum."""
        n = len(self.costs)

        def calls(log_prices: Floats) -> Floats:
            return self._calls_by_bidder(self._pricing(log_prices))[:-1]

        low = np.full(n, -LOG_LIMIT)
        high = np.full(n, LOG_LIMIT)
        if np.isfinite(self.maximum).any():
            low = _lowest(lambda prices: calls(prices) <= self.maximum, n)
        if self.minimum.any():
            high = _lowest(lambda prices: calls(prices) < self.minimum * (1 - 1e-9), n) - 1e-4
        return low, np.maximum(high, low)


def _lowest(is_enough: Callable[[Floats], Bools], count: int) -> Floats:
    """By bisection, the lowest log-prices that are enough; the highest possible where none is."""
    low = np.full(count, -LOG_LIMIT)
    high = np.full(count, LOG_LIMIT)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = is_enough(middle)
        low = np.where(enough, low, middle)
        high = np.where(enough, middle, high)
    return high
