"""The paper's market."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from callout_gym.core import MAX_PRICE, Draws, Floats, keywords_only, real_number, set_fields
from callout_gym.markets.base import LogNormalBids, Market, Slots, check_population


@keywords_only
@dataclass(frozen=True, kw_only=True)
class LogNormalMarket(Market):
    """One segment and a fixed reserve; every bidder bids on every slot.

    A bidder's log-mean is drawn from U[0, mu] and its log-standard-deviation from U[0, sigma].

    Args:
        n_bidders: The number of bidders.
        mu: The highest log-mean.
        sigma: The highest log-standard-deviation.
        reserve: The reserve price of every slot.
        population_seed: If it is set, every episode has the same bidders.
    """

    n_bidders: int = 100
    mu: float = 1.0
    sigma: float = 1.0
    reserve: float = 1.0
    population_seed: int | None = None
    kind: ClassVar[str] = "lognormal"
    _is_steady: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_population(self)
        set_fields(
            self,
            mu=real_number("mu", self.mu),
            sigma=real_number("sigma", self.sigma),
            reserve=real_number("reserve", self.reserve, 0, MAX_PRICE),
        )

    def draw_bidders(self, draws: Draws) -> Floats:
        """Draw what stays the same through an episode.

        Args:
            draws: The source of all randomness.

        Returns:
            Each bidder's chance of a bid, log-mean and log-standard-deviation, [1, bidders, 3].
        """
        n = self.n_bidders
        log_mean = self.mu * draws.uniform("log-mean", n)
        log_sd = self.sigma * draws.uniform("log-sd", n)
        return np.stack([np.ones(n), log_mean, log_sd], axis=-1)[np.newaxis]

    def draw_slots(self, bidders: Floats, draws: Draws, count: int) -> Slots:
        """Draw a block of consecutive slots.

        Args:
            bidders: What `draw_bidders` returned.
            draws: The source of all randomness. `draws.start` is the number of the first slot.
            count: How many slots to draw.

        Returns:
            The slots, with bids for `count` slots × `n_bidders`.
        """
        return Slots(LogNormalBids(bidders, np.zeros(count), draws.key("bid")), self.reserve)
