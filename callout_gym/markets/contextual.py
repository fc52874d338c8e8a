"""Traffic whose bids depend on the features of the request and of the bidder."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from callout_gym.core import (
    Array,
    Bools,
    Draws,
    Floats,
    Ints,
    keywords_only,
    one_of,
    real_number,
    require_memory,
    set_fields,
    whole_number,
)
from callout_gym.markets.base import Market, Slots, check_population

_LEVELS = {
    "country": ("US", "DE", "GB", "FR", "BR", "IN", "JP", "CA", "ES", "IT", "MX", "ID"),
    "device": ("phone", "desktop", "tablet"),
    "size": ("300x250", "320x50", "728x90", "300x600", "160x600", "970x250"),
}
# For each of those: the chance that a bidder buys a level at all, and the spread of its log-price.
_BOUGHT = {"country": 0.7, "device": 1.0, "size": 0.85}
_PRICE_SD = {"device": 0.2, "size": 0.3}
_BLOCKED = 0.1  # the part of the domains that a bidder refuses
_MATCH_LOG_ODDS = 2.7
_MATCH_LOG_PRICE = 0.35
_DRIFT_DAYS = 8  # a bidder's drift is the sum of this many daily shocks, the older ones fainter


class FeatureEffects(NamedTuple):
    """What each level of one feature adds, levels × bidders."""

    log_odds: Floats
    log_price: Floats


class ContextualPopulation(NamedTuple):
    """The bidders of one episode, and the prices of its traffic."""

    effects: dict[str, FeatureEffects]  # by feature
    log_floors: dict[str, Floats]  # by feature, [levels]
    match_rates: Floats  # [devices, bidders]
    log_sds: Floats  # [bidders]
    answer_rates: Floats  # [bidders]: one less the chance of a timeout
    drift_seed: int


class Requests(NamedTuple):
    """Consecutive slots, with the true distribution of each bid given all that an exchange sees."""

    features: dict[str, Array]  # [slots] each; a category is an index into its levels
    user_matched: Bools  # [slots, bidders]
    reserves: Floats  # [slots]
    probabilities: (
        Floats  # [slots, bidders]: of a value, which becomes a bid if it reaches the reserve
    )
    log_means: Floats  # [slots, bidders]


@keywords_only
@dataclass(frozen=True, kw_only=True)
class ContextualMarket(Market):
    """Sparse bids that depend on the country, device, size, domain, hour and a user id match.

    Bidders bid on about a tenth of their calls, and five times as often when they know the user.
    They avoid some countries, sizes and domains, drift from day to day, and sometimes time out.
    The constants are ours, and are not fitted to data.

    Args:
        n_bidders: how many bidders there are.
        n_domains: how many domains share the traffic, by Zipf's law.
        slots_per_day: sets the hour of each slot, and the pace of the drift.
        drift: the standard deviation of a bidder's drift, in log-odds and in log-price.
        common_sd: that of the user's hidden quality, which is added to all log-bids of a slot.
        segment_by: which of "country", "device" and "size" make up a slot's segment.
        population_seed: if set, every episode has the same bidders.
    """

    n_bidders: int = 25
    n_domains: int = 4000
    slots_per_day: int = 20_000
    drift: float = 0.15
    common_sd: float = 0.5
    segment_by: Sequence[str] = ("country", "device")
    population_seed: int | None = None
    kind: ClassVar[str] = "contextual"

    def __post_init__(self) -> None:
        named = [self.segment_by] if isinstance(self.segment_by, str) else self.segment_by or ()
        by = tuple(dict.fromkeys(one_of("feature to segment by", name, _LEVELS) for name in named))
        check_population(self)
        set_fields(
            self,
            n_domains=whole_number("n_domains", self.n_domains, 1),
            slots_per_day=whole_number("slots_per_day", self.slots_per_day, 1, 10**12),
            drift=real_number("drift", self.drift, 0, 5),
            common_sd=real_number("common_sd", self.common_sd, 0, 5),
            segment_by=by,
            n_segments=math.prod(len(_LEVELS[name]) for name in by),
        )
        require_memory(64 * self.n_domains * self.n_bidders, "This market", "Use fewer domains.")

    @functools.cached_property
    def feature_levels(self) -> Mapping[str, tuple[str, ...]]:
        """The names of each category's levels."""
        return _LEVELS | {"domain": tuple(f"site{rank}.example" for rank in range(self.n_domains))}

    @property
    def bidder_names(self) -> tuple[str, ...]:
        """`dsp01`, `dsp02` and so on, with as many digits as the last needs."""
        digits = len(str(self.n_bidders))
        return tuple(f"dsp{bidder + 1:0{digits}}" for bidder in range(self.n_bidders))

    @property
    def segment_names(self) -> tuple[str, ...]:
        """The levels of `segment_by`, joined as a log joins them."""
        names = [""]
        for feature in self.segment_by:
            names = [f"{name} / {level}" for name in names for level in _LEVELS[feature]]
        return tuple(name.removeprefix(" / ") or "all" for name in names)

    def draw_bidders(self, draws: Draws) -> ContextualPopulation:
        """Draw what stays the same through an episode.

        Args:
            draws: The source of all randomness.

        Returns:
            Each bidder's tastes, and the price of each level of each feature.
        """
        n = self.n_bidders
        effects = {}
        log_floors = {}
        for name, count in self._level_counts().items():
            if name == "country":  # tenfold from the dearest to the cheapest
                prices = math.log(10) * (draws.generator("countries").permutation(count) / 11 - 0.5)
            else:
                prices = _PRICE_SD.get(name, 0.4) * draws.normal(f"{name} price", count)
            bought = draws.uniform(f"{name} bought", count, n) < _BOUGHT.get(name, 1 - _BLOCKED)
            appeal = 0.3 * draws.normal(f"{name} appeal", count, 1)
            log_odds = appeal + 0.4 * draws.normal(f"{name} taste", count, n)
            log_price = prices[:, np.newaxis] + 0.15 * draws.normal(f"{name} value", count, n)
            effects[name] = FeatureEffects(np.where(bought, log_odds, -np.inf), log_price)
            log_floors[name] = prices * (0.5 if name == "domain" else 1.0)
        effects["hour"] = FeatureEffects(
            0.3 * np.sin(2 * np.pi * (np.arange(24)[:, np.newaxis] / 24 + draws.uniform("peak", n)))
            + (0.8 * draws.normal("eagerness", n) - 2.65),
            np.tile(0.4 * draws.normal("wealth", n), (24, 1)),
        )
        by_device = np.array([[0.85], [1.25], [1.0]])
        return ContextualPopulation(
            effects,
            log_floors,
            match_rates=by_device * (0.1 + 0.45 * draws.uniform("match rate", n)),
            log_sds=0.35 + 0.4 * draws.uniform("log-sd", n),
            answer_rates=1 - 0.1 * draws.uniform("timeouts", n),
            drift_seed=int(draws.key("drift")),
        )

    def draw_requests(self, bidders: ContextualPopulation, draws: Draws, count: int) -> Requests:
        """Draw the features of some slots, and give the true distributions of their bids.

        Args:
            bidders: what `draw_bidders` returned.
            draws: the episode's draws, from the first slot that is wanted.
            count: how many slots.

        Returns:
            The slots of `draw_slots`, without their bids. A log-value's standard deviation is
            `bidders.log_sds` around the user's quality, whose own is `common_sd`.
        """
        features: dict[str, Array] = {
            name: _zipf(draws.uniform(name, count), levels)
            for name, levels in self._level_counts().items()
        }
        log_floors = sum(bidders.log_floors[name][levels] for name, levels in features.items())
        days, within = np.divmod(np.arange(draws.start, draws.start + count), self.slots_per_day)
        features["hour"] = 24 * within // self.slots_per_day
        match_rates = bidders.match_rates[features["device"]]
        matched = draws.uniform("match", count, self.n_bidders) < match_rates

        log_odds = _MATCH_LOG_ODDS * matched
        log_means = _MATCH_LOG_PRICE * matched
        for name, levels in features.items():
            log_odds += bidders.effects[name].log_odds[levels]
            log_means += bidders.effects[name].log_price[levels]
        drift = self._drift(bidders, days)
        odds = np.exp(log_odds + drift[:, 0])
        reserves = np.maximum(np.round(0.4 * np.exp(log_floors), 2), 0.01)
        probabilities = bidders.answer_rates * odds / (1 + odds)
        return Requests(features, matched, reserves, probabilities, log_means + drift[:, 1])

    def draw_slots(self, bidders: ContextualPopulation, draws: Draws, count: int) -> Slots:
        """Draw a block of consecutive slots.

        Args:
            bidders: What `draw_bidders` returned.
            draws: The source of all randomness. `draws.start` is the number of the first slot.
            count: How many slots to draw.

        Returns:
            The slots with their features. A bidder whose value is under the reserve does not bid.
        """
        requests = self.draw_requests(bidders, draws, count)
        shape = (count, self.n_bidders)
        noise = bidders.log_sds * draws.normal("value", *shape)
        bids = np.exp(requests.log_means + noise + self.common_sd * draws.normal("user", count, 1))
        bids *= draws.uniform("interest", *shape) < requests.probabilities
        bids *= bids >= requests.reserves[:, np.newaxis]
        segments = np.zeros(count, np.int64)
        for name in self.segment_by:
            segments = segments * len(_LEVELS[name]) + requests.features[name]
        matched = {"user_matched": requests.user_matched}
        return Slots(bids, requests.reserves, segments, None, requests.features, matched)

    def _level_counts(self) -> dict[str, int]:
        return {name: len(levels) for name, levels in _LEVELS.items()} | {"domain": self.n_domains}

    def _drift(self, bidders: ContextualPopulation, days: Ints) -> Floats:
        """What the days add to the log-odds and the log-price, slots × 2 × bidders."""
        first = int(days[0])
        count = int(days[-1] - days[0]) + 1
        draws = Draws(bidders.drift_seed, first)
        shocks = draws.normal("shock", count + _DRIFT_DAYS - 1, 2, self.n_bidders)
        weights = 0.7 ** np.arange(_DRIFT_DAYS)[::-1]
        by_day = sum(weight * shocks[lag : lag + count] for lag, weight in enumerate(weights))
        drift: Floats = np.asarray(self.drift / np.linalg.norm(weights) * by_day)[days - first]
        return drift


def _zipf(uniforms: Floats, levels: int) -> Ints:
    """Level `i` has a chance proportional to `1 / (i + 1)`."""
    cumulative = np.cumsum(1.0 / np.arange(1, levels + 1))
    drawn: Ints = np.searchsorted(cumulative[:-1], uniforms * cumulative[-1])
    return drawn
