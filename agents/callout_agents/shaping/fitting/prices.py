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
from callout_agents.serving import RAMP, Pricing, pricing_of
from callout_agents.shaping.limits import BidderLimits
from callout_gym import BidLog
from callout_gym.core import Bools, Floats

_HALVINGS = 26  # bisections, which narrow a log-price from ±LOG_LIMIT to RAMP / 15,000
_ROUNDS = 2  # of reordering the greedy choice by the prices that limits have moved
_COST_RANGE = 20.0  # in logs
_KEY_STEP = 4 * LOG_LIMIT  # keeps two bidders' values apart


@dataclass(frozen=True, eq=False)
class PriceSearch:
    """A sample of recent auctions, on which any price can be tried."""

    rows: Candidates
    forecasts: Forecasts
    first_price: bool
    holdout: float
    floors: Floats  # [bidders]
    minimum: Floats  # [bidders], calls per auction
    maximum: Floats  # [bidders]
    costs: Floats  # [bidders]

    @classmethod
    def from_sample(
        cls,
        model: BoostedBidModel,
        auctions: BidLog,
        first_price: bool,
        holdout: float,
        floor: float,
        limits: BidderLimits,
    ) -> "PriceSearch":
        """Forecast the bids of `auctions`, which have a row for each candidate."""
        names = model.encoding.bidder_names
        rows = model.encoding.encode(auctions)
        offered = np.bincount(rows.bidders + 1, minlength=len(names) + 1)[1:] / auctions.n_slots
        maximum = np.array([limits.max_shares.get(name, np.inf) for name in names])
        minimum = offered * [limits.min_shares.get(name, 0.0) for name in names]
        # Exploring may take half of what the holdout leaves of a quota.
        floors = np.minimum(floor, np.maximum(maximum / np.maximum(offered, 1e-9) - holdout, 0) / 2)
        costs = np.ones(len(names))
        is_contract = np.isin(names, limits.contracts)
        floors[is_contract] = 1.0
        costs[is_contract] = np.exp(-_COST_RANGE)
        return cls(
            rows, model.forecast(rows), first_price, holdout, floors, minimum, maximum, costs
        )

    @property
    def candidates(self) -> float:
        """The calls per auction of calling everyone."""
        return len(self.rows.bidders) / len(self.rows.reserves)

    def pricing(self, log_price: float) -> Pricing:
        """Each bidder's price, where the common one is this."""
        return pricing_of(np.clip(log_price, *self._bounds), self.costs, self.floors)

    def calls(self, log_price: float) -> float:
        """The calls per auction at a common price, the holdout's included."""
        return float(self._calls_by_bidder(self.pricing(log_price)).sum())

    def log_price_for(self, calls: float) -> float:
        """The lowest common price that makes no more than so many calls per auction."""
        return float(_lowest(lambda price: np.array([self.calls(price[0]) <= calls]), 1)[0])

    def price_grid(self, count: int, maximum: float) -> list[float]:
        """About `count` ascending log-prices, from one that makes `maximum` of the calls."""
        values = self._log_values[self.rows.bidders >= 0]
        shares = maximum * np.linspace(1, 0.15, count) ** 1.8  # closer where revenue falls fast
        # Spread over the ramp, so that a value which many calls share yields several prices.
        spread = values + RAMP * (np.arange(len(values)) * 0.618 % 1 - 0.5)
        return list(np.unique(np.quantile(spread, 1 - shares))) if len(values) else [0.0]

    def settled(self, log_price: Callable[["PriceSearch"], float]) -> "PriceSearch":
        """A search whose greedy choice knows what each call costs at `log_price` of that search.

        Without it, a bidder whose quota keeps it out would still crowd out its rivals.
        """
        search = self
        for _ in range(_ROUNDS * bool(self.minimum.any() or np.isfinite(self.maximum).any())):
            common = log_price(search)
            gaps = search.pricing(common).log_prices[:-1] - common
            costs = np.exp(np.clip(gaps, -_COST_RANGE, _COST_RANGE))
            search = replace(search, costs=np.where(self.floors == 1, self.costs, costs))
        return search

    @cached_property
    def _log_values(self) -> Floats:
        pricing = pricing_of(np.zeros(len(self.costs)), self.costs, self.floors)
        return pricing.log_values(self.rows, self.forecasts, self.first_price)

    @cached_property
    def _sorted_values(self) -> tuple[Floats, Floats]:
        """Keys that order the rows by bidder and then by value, and running sums of the values."""
        places = self.rows.bidders % (len(self.costs) + 1)  # unseen bidders come last
        keys = np.sort(places * _KEY_STEP + self._log_values)
        values = keys - np.rint(keys / _KEY_STEP) * _KEY_STEP
        return keys, np.concatenate([[0], np.cumsum(values)])

    def _calls_by_bidder(self, pricing: Pricing) -> Floats:
        """Sum `pricing.probabilities` by bidder, per auction, without a pass over the rows."""
        keys, sums = self._sorted_values
        prices = pricing.log_prices
        edges = (-_KEY_STEP / 2, prices + RAMP * (pricing.floors - 0.5), prices + RAMP / 2)
        offsets = np.arange(len(prices)) * _KEY_STEP
        first, ramp, certain, end = (
            np.searchsorted(keys, offsets + edge) for edge in (*edges, _KEY_STEP / 2)
        )
        on_ramp = (sums[certain] - sums[ramp]) / RAMP + (certain - ramp) * (0.5 - prices / RAMP)
        chosen = (ramp - first) * pricing.floors + on_ramp + (end - certain)
        made = self.holdout * (end - first) + (1 - self.holdout) * chosen
        return np.asarray(made / len(self.rows.reserves))

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        """Each bidder's lowest log-price, from its quota, and its highest, from its minimum."""
        n = len(self.costs)

        def calls(log_prices: Floats) -> Floats:
            return self._calls_by_bidder(pricing_of(log_prices, self.costs, self.floors))[:-1]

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
