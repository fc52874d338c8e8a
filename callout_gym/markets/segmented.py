"""A market in which bidders care about some segments and hardly bid in the rest."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from callout_gym.core import (
    MAX_PRICE,
    Draws,
    Floats,
    Ints,
    bits,
    inlined,
    kernel,
    keywords_only,
    normal,
    real_number,
    set_fields,
    uniform,
    whole_number,
)
from callout_gym.markets.base import LogNormalBids, Market, Slots, check_population
from callout_gym.markets.lognormal_bids import bid_size, does_bid


class Population(NamedTuple):
    """The bidders of one episode. A taste is a chance of bidding and an affinity for a segment."""

    distributions: Floats  # [segments, bidders, 3], before any drift
    lasting_mean: Floats  # [segments, bidders]: the part of the log-mean that never drifts
    taste_key: np.uint64
    drift_key: np.uint64


@keywords_only
@dataclass(frozen=True, kw_only=True)
class SegmentedMarket(Market):
    """Segments of unequal traffic and value, and bidders with interests of their own.

    Args:
        n_bidders: The number of bidders.
        n_segments: The number of segments.
        reserve: The reserve price of every slot.
        population_seed: If it is set, every episode has the same bidders.
        common_sd: The standard deviation of one normal term that all log-bids of a slot share.
        drift_every: The mean number of slots between redraws of a bidder's interests.
    """

    n_bidders: int = 100
    n_segments: int = 16
    reserve: float = 1.0
    population_seed: int | None = None
    common_sd: float = 0.0
    drift_every: float | None = None
    kind: ClassVar[str] = "segmented"
    _is_steady: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_population(self)
        set_fields(
            self,
            n_segments=whole_number("n_segments", self.n_segments, 1),
            reserve=real_number("reserve", self.reserve, 0, MAX_PRICE),
            common_sd=real_number("common_sd", self.common_sd),
        )
        if self.drift_every is not None:
            set_fields(self, drift_every=real_number("drift_every", self.drift_every, 1, 1e15))

    @property
    def traffic(self) -> Floats:
        """Each segment's part of the slots, [segments]. That of rank k is in proportion to 1/k."""
        weights = 1.0 / np.arange(1, self.n_segments + 1)
        return np.asarray(weights / weights.sum())

    def draw_bidders(self, draws: Draws) -> Population:
        """Draw what stays the same through an episode.

        Args:
            draws: The source of all randomness.

        Returns:
            Each bidder's distribution of bids in each segment, and the keys for drift.
        """
        n = self.n_bidders
        segments = self.n_segments
        lasting_mean = draws.uniform("bidder", n) + 0.5 * draws.normal("segment", segments, 1)
        distributions = np.empty((segments, n, 3))
        distributions[..., 2] = 0.1 + 0.9 * draws.uniform("log-sd", n)
        taste_key = draws.key("taste")
        _draw_first_tastes(taste_key, lasting_mean, distributions)
        return Population(distributions, lasting_mean, taste_key, draws.key("drift"))

    def draw_slots(self, bidders: Population, draws: Draws, count: int) -> Slots:
        """Draw a block of consecutive slots.

        Args:
            bidders: What `draw_bidders` returned.
            draws: The source of all randomness. `draws.start` is the number of the first slot.
            count: How many slots to draw.

        Returns:
            The slots, with bids for `count` slots × `n_bidders`.
        """
        segments = self._segments(draws, count)
        shifts = np.zeros(count)
        if self.common_sd:
            shifts = self.common_sd * draws.normal("common", count)
        key = draws.key("bid")
        if self.drift_every is None:
            return Slots(LogNormalBids(bidders.distributions, shifts, key), self.reserve, segments)
        bids = np.empty((count, self.n_bidders))
        _draw_drifting_bids(*bidders, self.drift_every, key, draws.start, segments, shifts, bids)
        return Slots(bids, self.reserve, segments)

    def _segments(self, draws: Draws, count: int) -> Ints:
        segments = np.empty(count, np.int64)
        _draw_segments(draws.key("segment"), draws.start, self._cumulative_traffic, segments)
        return segments

    @functools.cached_property
    def _cumulative_traffic(self) -> Floats:
        return np.cumsum(self.traffic, dtype=np.float64)


def drifting_distributions(
    market: SegmentedMarket, bidders: Population, draws: Draws, count: int
) -> Floats:
    """The distributions behind the bids of `draw_slots` under drift, [slots, bidders, 3]."""
    assert market.drift_every is not None
    out = np.empty((count, market.n_bidders, 3))
    _trace_drift(*bidders, market.drift_every, draws.start, market._segments(draws, count), out)
    return out


@kernel
def _draw_segments(key: np.uint64, start: int, cumulative: Floats, segments: Ints) -> None:
    """`np.searchsorted` of each slot's uniform number, without its unpredictable branches."""
    for row in range(len(segments)):
        number = uniform(bits(key, start + row), 0)
        first = np.uint64(0)
        size = len(cumulative)
        while size > 1:
            half = size >> 1
            first += np.uint64(half * (cumulative[first + np.uint64(half - 1)] < number))
            size -= half
        segments[row] = first


@inlined
def _tastes(taste_key: np.uint64, bidder: int, since: int) -> np.uint64:
    """The stream of the tastes that a bidder drew on slot `since`."""
    return bits(bits(taste_key, bidder), since)


@inlined
def _probability(tastes: np.uint64, segment: int) -> float:
    """The chance of a bid: U[0.3, 0.9] in the 30% of segments cared about, else U[0, 0.05]."""
    cares = uniform(tastes, 3 * segment) < 0.3
    level = uniform(tastes, 3 * segment + 1)
    return 0.3 + 0.6 * level if cares else 0.05 * level


@inlined
def _affinity(tastes: np.uint64, segment: int) -> float:
    """The term of the log-mean for one bidder in one segment: N(0, 0.5²)."""
    return 0.5 * normal(tastes, 3 * segment + 2)


@kernel
def _draw_first_tastes(taste_key: np.uint64, lasting_mean: Floats, distributions: Floats) -> None:
    for bidder in range(lasting_mean.shape[1]):
        tastes = _tastes(taste_key, bidder, 0)
        for segment in range(len(lasting_mean)):
            row = distributions[segment, bidder]
            row[0] = _probability(tastes, segment)
            row[1] = lasting_mean[segment, bidder] + _affinity(tastes, segment)


@inlined
def _redraws_around(key: np.uint64, every: float, slot: int) -> tuple[int, float]:
    """A bidder's latest redraw by `slot`, and a time before which there is no other.

    Redraws are a Poisson process. It restarts in each stretch of `every` slots, which changes
    nothing, as it has no memory, and lets any slot be reached without passing the earlier ones.
    """
    period = int(slot / every)
    latest = -1.0
    valid_until = (period + 1) * every
    while latest < 0 <= period:
        gaps = bits(key, period)
        time = period * every
        index = 0
        while True:
            time -= every * math.log(1.0 - uniform(gaps, index))
            if time >= (period + 1) * every:
                break
            if time > slot:
                valid_until = time
                break
            latest = time
            index = index + 1
        period -= 1
    return max(0, math.ceil(latest)), valid_until


@kernel
def _draw_drifting_bids(
    distributions: Floats,
    lasting_mean: Floats,
    taste_key: np.uint64,
    drift_key: np.uint64,
    every: float,
    bid_key: np.uint64,
    start: int,
    segments: Ints,
    shifts: Floats,
    out: Floats,
) -> None:
    for bidder in range(out.shape[1]):
        tastes = taste_key
        valid_until = -1.0
        for row in range(len(out)):
            slot = start + row
            segment = segments[row]
            if slot >= valid_until:
                since, valid_until = _redraws_around(bits(drift_key, bidder), every, slot)
                tastes = _tastes(taste_key, bidder, since)
            stream = bits(bid_key, slot)
            out[row, bidder] = 0.0
            if does_bid(stream, bidder, _probability(tastes, segment)):
                log_mean = lasting_mean[segment, bidder] + _affinity(tastes, segment) + shifts[row]
                out[row, bidder] = bid_size(stream, bidder, log_mean, distributions[0, bidder, 2])


@kernel
def _trace_drift(
    distributions: Floats,
    lasting_mean: Floats,
    taste_key: np.uint64,
    drift_key: np.uint64,
    every: float,
    start: int,
    segments: Ints,
    out: Floats,
) -> None:
    for bidder in range(out.shape[1]):
        tastes = taste_key
        valid_until = -1.0
        for row, segment in enumerate(segments):
            if start + row >= valid_until:
                since, valid_until = _redraws_around(bits(drift_key, bidder), every, start + row)
                tastes = _tastes(taste_key, bidder, since)
            out[row, bidder, 0] = _probability(tastes, segment)
            out[row, bidder, 1] = lasting_mean[segment, bidder] + _affinity(tastes, segment)
            out[row, bidder, 2] = distributions[0, bidder, 2]
