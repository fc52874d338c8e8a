"""The interface that every market implements."""

import abc
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from callout_gym.core import (
    MAX_PRICE,
    Bools,
    CalloutError,
    Draws,
    Floats,
    Ints,
    checked_array,
    checked_prices,
    derive_key,
    set_fields,
    shown,
    whole_number,
)
from callout_gym.markets.features import checked_features
from callout_gym.markets.lognormal_bids import draw_all_bids


@dataclass(frozen=True)
class LogNormalBids:
    """Bids given by their distributions, so that the engine draws only those it needs."""

    distributions: Floats  # [segments, bidders, 3]: chance of a bid, log-mean, log-sd
    shifts: Floats  # [slots], added to every log-bid of the slot
    key: np.uint64


@dataclass(frozen=True)
class Slots:
    """A block of consecutive slots.

    Args:
        bids: Every bid, [slots, bidders], where 0 is no bid.
        reserves: The reserve price: one value, or one for each slot.
        segments: The segment's index: one value, or one for each slot.
        filled: Which bids are imputed and were not recorded, [slots, bidders].
        features: What is known of each request before the calls: arrays of [slots] by name, or
            one array of [slots, features]. A value is a number, or a level of a category in the
            market's `feature_levels`, by index or by name. NaN and None are missing.
        bidder_features: The same for each bidder: arrays of [slots, bidders] by name, or one
            array of [slots, bidders, features].
        floors: The least that each bidder pays if it wins, where that is more than the reserve,
            as it is for open bids beside a deal: [slots, bidders].
    """

    bids: ArrayLike | LogNormalBids
    reserves: ArrayLike = 0.0
    segments: ArrayLike = 0
    filled: Bools | None = None
    features: Mapping[str, ArrayLike] | ArrayLike | None = None
    bidder_features: Mapping[str, ArrayLike] | ArrayLike | None = None
    floors: ArrayLike | None = None


@dataclass(frozen=True)
class Block:
    """`Slots` after checking, with every array at its full shape."""

    start: int
    bids: Floats | LogNormalBids
    reserves: Floats
    segments: Ints
    filled: Bools | None
    features: Mapping[str, Floats]  # [slots] each
    bidder_features: Mapping[str, Floats]  # [slots, bidders] each
    floors: Floats | None = None  # [slots, bidders]

    def all_bids(self) -> Floats:
        """Every bid as a number, slots × bidders: the same ones that the engine draws."""
        bids = self.bids
        if not isinstance(bids, LogNormalBids):
            return bids
        return draw_all_bids(bids.key, self.start, bids.distributions, self.segments, bids.shifts)


class Market(abc.ABC):
    """An immutable description of slots and bids.

    A subclass sets `n_bidders` and writes `draw_slots`. It takes all its randomness from the
    `Draws` that it is given, and keeps no state, so that a seed fixes an episode.

    Attributes:
        n_bidders: The number of bidders. It must not change.
        n_segments: The number of segments. It must not change.
        population_seed: If it is set, every episode has the same bidders.
        kind: The market's name in its JSON form.
    """

    n_bidders: int
    n_segments: int = 1
    population_seed: int | None = None
    kind: ClassVar[str] = "custom"

    def draw_bidders(self, draws: Draws) -> Any:
        """Draw what stays the same through an episode.

        Args:
            draws: The source of all randomness.

        Returns:
            Any object. `draw_slots` gets it back.
        """
        return None

    @abc.abstractmethod
    def draw_slots(self, bidders: Any, draws: Draws, count: int) -> Slots:
        """Draw a block of consecutive slots.

        Args:
            bidders: What `draw_bidders` returned.
            draws: The source of all randomness. `draws.start` is the number of the first slot.
            count: How many slots to draw.

        Returns:
            The slots, with bids for `count` slots × `n_bidders`.
        """

    @property
    def bidder_names(self) -> tuple[str, ...]:
        """A name for each bidder. The default is its index."""
        return tuple(map(str, range(self.n_bidders)))

    @property
    def segment_names(self) -> tuple[str, ...]:
        """A name for each segment. The default is its index."""
        return tuple(map(str, range(self.n_segments)))

    @functools.cached_property  # so that a subclass may also assign it
    def feature_levels(self) -> Mapping[str, Sequence[str]]:
        """The names of the levels of each feature that is a category. Any other is a number."""
        return {}

    @property
    def n_slots(self) -> int | None:
        """How many slots there are, or None if they never run out."""
        return None

    @property
    def timestamps(self) -> Ints | None:
        """Unix nanoseconds for every slot, which windows by the clock need."""
        return None

    def logged_calls(self, start: int, stop: int) -> Bools | None:
        """Tell who was really called on some slots.

        Args:
            start: The first slot.
            stop: The slot after the last.

        Returns:
            Booleans, [stop - start, n_bidders], or None if the market does not know.
        """
        return None

    def to_json(self) -> dict[str, Any]:
        """Describe the market in a form that JSON can hold.

        Returns:
            A dict that the `market` keyword takes. A user's market gives only its class's name.
        """
        # A subclass inherits `kind`, but the form of that kind would not give it back.
        if "kind" not in vars(type(self)) or not dataclasses.is_dataclass(self):
            return {"kind": "custom", "class": type(self).__qualname__}
        return {"kind": self.kind, **dataclasses.asdict(self)}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Gymnasium copies keywords, and a log may be gigabytes


class Sizes(NamedTuple):
    """The numbers that fix the shapes of the engine's arrays."""

    n_bidders: int
    n_segments: int


def checked_sizes(market: Market) -> Sizes:
    """A market's sizes, which must be whole numbers."""
    return Sizes(*(whole_number(name, getattr(market, name, None), 1) for name in Sizes._fields))


def check_population(market: Market) -> None:
    """Check and store `n_bidders` and `population_seed`, while a frozen market is being built."""
    set_fields(market, n_bidders=whole_number("n_bidders", market.n_bidders, 1))
    if market.population_seed is not None:
        set_fields(market, population_seed=whole_number("population_seed", market.population_seed))


def require_sizes(market: Market, expected: Sizes) -> None:
    """Refuse a market whose sizes have changed since they were checked."""
    if (market.n_bidders, market.n_segments) != expected:
        raise CalloutError(
            f"{type(market).__name__} changed from {expected} to {checked_sizes(market)}. "
            "Set n_bidders and n_segments when the market is made, and never change them."
        )


def checked_logged_calls(market: Market, start: int, stop: int) -> Bools:
    """`market.logged_calls`, slots × bidders, for a market that says who was called."""
    name = f"{type(market).__name__}'s logged_calls"
    calls = market.logged_calls(start, stop)
    return checked_array(name, calls, (stop - start, market.n_bidders), np.float64, 0, 1) > 0


def is_steady(market: Market) -> bool:
    """Whether it is a built-in market, and no subclass, whose later blocks are as its first.

    They have the same distributions and reserve, and need no checks, which cost more than draws.
    """
    return bool(vars(type(market)).get("_is_steady"))


def block_size(n_bidders: int) -> int:
    """Slots drawn at once. It ignores the number of lanes, so that results do too."""
    return min(1024, max(16, 2**17 // n_bidders))


class Episode:
    """One population of a market's bidders, and one sequence of slots for them."""

    def __init__(self, market: Market, seed: int, number: int = 0, purpose: str = "play") -> None:
        """Draw the episode's bidders.

        Args:
            market: The market to draw from.
            seed: The seed that was given to `reset`.
            number: How many episodes of that seed came before.
            purpose: Another purpose gives the same bidders, but independent slots.
        """
        self.market = market
        self.seed = seed
        self.number = number
        self.sizes = checked_sizes(market)
        fixed = market.population_seed
        population = derive_key("population", *((seed, number) if fixed is None else (fixed, 0)))
        self.population = Draws(population)
        self.bidders = market.draw_bidders(self.population)
        require_sizes(market, self.sizes)
        self.draws = Draws(derive_key(purpose, seed, number))

    def blocks(self, horizon: int) -> Iterator[Block]:
        """The first `horizon` slots, in the blocks in which the engine meets them."""
        size = block_size(self.sizes.n_bidders)
        return (self.block(start, min(size, horizon - start)) for start in range(0, horizon, size))

    def slots(self, start: int, count: int) -> Slots:
        """Draw `count` slots from number `start` on, as the market returns them."""
        return self.market.draw_slots(self.bidders, Draws(self.draws.seed, start), count)

    def block(self, start: int, count: int) -> Block:
        """Draw `count` slots from number `start` on, and check all that the market returns."""
        name = type(self.market).__name__
        slots = self.slots(start, count)
        if start and is_steady(self.market) and isinstance(slots.bids, LogNormalBids):
            reserves = np.empty(count)
            segments = np.empty(count, np.int64)
            reserves[:] = slots.reserves
            segments[:] = slots.segments
            return Block(start, slots.bids, reserves, segments, None, {}, {})
        require_sizes(self.market, self.sizes)
        n, n_segments = self.sizes
        if not isinstance(slots, Slots):
            raise CalloutError(f"{name}.draw_slots must return Slots, not {shown(slots)}.")

        def checked(field: str, values: object, *rule: Any) -> Any:
            return checked_array(f"{name}'s {field}", values, *rule)

        bids = slots.bids
        filled = slots.filled
        if isinstance(bids, LogNormalBids):
            finite = (np.float64, -MAX_PRICE, MAX_PRICE)
            bids = LogNormalBids(
                checked("distributions", bids.distributions, (n_segments, n, 3), *finite),
                checked("shifts", bids.shifts, (count,), *finite),
                np.uint64(whole_number(f"{name}'s key", bids.key, 0, 2**64 - 1)),
            )
        else:
            bids = checked_prices(f"{name}'s bids", bids)
            if bids.shape != (count, n):
                raise CalloutError(
                    f"{name}.draw_slots gave bids of shape {bids.shape}; "
                    f"it must be slots × bidders, {(count, n)}."
                )
        reserves = checked_prices(f"{name}'s reserves", slots.reserves)
        floors = None
        if slots.floors is not None:
            floors = checked("floors", slots.floors, (count, n), np.float64, 0, MAX_PRICE)
        return Block(
            start,
            bids,
            checked("reserves", reserves, (count,), np.float64, 0, MAX_PRICE),
            checked("segments", slots.segments, (count,), np.int64, 0, n_segments - 1),
            None if filled is None else checked("filled", filled, (count, n), np.bool_, 0, 1),
            checked_features(name, slots.features, (count,), self.market.feature_levels),
            checked_features(name, slots.bidder_features, (count, n), self.market.feature_levels),
            floors,
        )
