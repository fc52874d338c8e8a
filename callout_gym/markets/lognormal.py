"""The paper's market."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from callout_gym.core.arrays import Floats
from callout_gym.core.draws import Draws
from callout_gym.core.errors import real_number, whole_number
from callout_gym.core.keywords import keywords_only, set_fields
from callout_gym.core.layout import MAX_PRICE
from callout_gym.markets.base import LogNormalBids, Market, Slots


@keywords_only
@dataclass(frozen=True, kw_only=True)
class LogNormalMarket(Market):
    """One segment and a fixed reserve; every bidder bids on every slot.

    A bidder's log-mean is drawn from U[0, mu] and its log-standard-deviation from U[0, sigma].
    """

    n_bidders: int = 100
    mu: float = 1.0
    sigma: float = 1.0
    reserve: float = 1.0
    population_seed: int | None = None
    kind: ClassVar[str] = "lognormal"

    def __post_init__(self) -> None:
        set_fields(
            self,
            n_bidders=whole_number("n_bidders", self.n_bidders, 1),
            mu=real_number("mu", self.mu),
            sigma=real_number("sigma", self.sigma),
            reserve=real_number("reserve", self.reserve, 0, MAX_PRICE),
        )
        if self.population_seed is not None:
            set_fields(self, population_seed=whole_number("population_seed", self.population_seed))

    def draw_bidders(self, draws: Draws) -> Floats:
        n = self.n_bidders
        log_mean = self.mu * draws.uniform("log-mean", n)
        log_sd = self.sigma * draws.uniform("log-sd", n)
        return np.stack([np.ones(n), log_mean, log_sd], axis=-1)[np.newaxis]

    def draw_slots(self, bidders: Floats, draws: Draws, count: int) -> Slots:
        return Slots(LogNormalBids(bidders, np.zeros(count), draws.key("bid")), self.reserve)
