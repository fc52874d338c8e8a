"""The interface that every market implements."""

import abc
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from callout_gym.core.arrays import Bools, Floats, Ints
from callout_gym.core.draws import Draws, derive_key
from callout_gym.core.errors import CalloutError, shown
from callout_gym.core.prices import checked_prices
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

    `bids` is slots × bidders, where 0 is no bid. `reserves` and `segments` are one value or one
    for each slot. `filled` marks bids that are estimates, not records.
    """

    bids: ArrayLike | LogNormalBids
    reserves: ArrayLike = 0.0
    segments: ArrayLike = 0
    filled: Bools | None = None


@dataclass(frozen=True)
class Block:
    """`Slots` after checking, with every array at its full shape."""

    start: int
    bids: Floats | LogNormalBids
    reserves: Floats
    segments: Ints
    filled: Bools | None

    def all_bids(self) -> Floats:
        """Every bid as a number, slots × bidders: the same ones that the engine draws."""
        given = self.bids
        if not isinstance(given, LogNormalBids):
            return given
        slots = (self.segments, given.shifts)
        return draw_all_bids(given.key, self.start, given.distributions, *slots)


class Market(abc.ABC):
    """An immutable description of slots and bids.

    A subclass sets `n_bidders` and writes `draw_slots`. It takes all its randomness from the
    `Draws` that it is given, and keeps no state, so that a seed fixes an episode.
    """

    n_bidders: int
    n_segments: int = 1
    population_seed: int | None = None  # if set, every episode has the same bidders
    kind: ClassVar[str] = "custom"

    def draw_bidders(self, draws: Draws) -> Any:
        """Whatever stays the same through an episode. `draw_slots` gets it back."""
        return None

    @abc.abstractmethod
    def draw_slots(self, bidders: Any, draws: Draws, count: int) -> Slots:
        """The `count` slots from number `draws.start` on."""

    @property
    def bidder_names(self) -> tuple[str, ...]:
        return tuple(map(str, range(self.n_bidders)))

    @property
    def segment_names(self) -> tuple[str, ...]:
        return tuple(map(str, range(self.n_segments)))

    @property
    def n_slots(self) -> int | None:
        """How many slots there are, or None if they never run out."""
        return None

    @property
    def timestamps(self) -> Ints | None:
        """Unix nanoseconds for every slot, which windows by the clock need."""
        return None

    def logged_calls(self, start: int, stop: int) -> Bools | None:
        """Who was really called on these slots, where that is known."""
        return None

    def to_json(self) -> dict[str, Any]:
        """The form that the `market` keyword also takes. A user's market gives only its name."""
        if self.kind == "custom" or not dataclasses.is_dataclass(self):
            return {"kind": "custom", "class": type(self).__qualname__}
        return {"kind": self.kind, **dataclasses.asdict(self)}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Gymnasium copies keywords, and a log may be gigabytes


def block_size(n_bidders: int) -> int:
    """Slots drawn at once. It ignores the number of lanes, so that results do too."""
    return min(1024, max(16, 2**17 // n_bidders))


class Episode:
    """One population of a market's bidders, and one sequence of slots for them."""

    def __init__(self, market: Market, seed: int, number: int = 0, purpose: str = "play") -> None:
        """Another `purpose` gives the same bidders on other draws."""
        self.market, self.seed, self.number = market, seed, number
        fixed = market.population_seed
        population = derive_key("population", *((seed, number) if fixed is None else (fixed, 0)))
        self.bidders = market.draw_bidders(Draws(population))
        self.draws = Draws(derive_key(purpose, seed, number))

    def blocks(self, horizon: int) -> Iterator[Block]:
        """The first `horizon` slots, in the blocks in which the engine meets them."""
        size = block_size(self.market.n_bidders)
        return (self.block(start, min(size, horizon - start)) for start in range(0, horizon, size))

    def block(self, start: int, count: int) -> Block:
        market, name = self.market, type(self.market).__name__
        slots = market.draw_slots(self.bidders, Draws(self.draws.seed, start), count)
        if not isinstance(slots, Slots):
            raise CalloutError(f"{name}.draw_slots must return Slots, not {shown(slots)}.")
        bids = slots.bids
        if not isinstance(bids, LogNormalBids):
            bids = checked_prices(f"{name}'s bids", bids)
            if bids.shape != (count, market.n_bidders):
                raise CalloutError(
                    f"{name}.draw_slots gave bids of shape {bids.shape}; "
                    f"it must be slots × bidders, {(count, market.n_bidders)}."
                )
        reserves = checked_prices(f"{name}'s reserves", slots.reserves)
        segments = np.asarray(slots.segments)
        if segments.dtype.kind not in "iu" or not (
            0 <= segments.min() <= segments.max() < market.n_segments
        ):
            raise CalloutError(
                f"{name}'s segments must be integers from 0 to n_segments - 1, which is "
                f"{market.n_segments - 1}, not {shown(np.unique(segments))}."
            )
        for label, values in (("reserves", reserves), ("segments", segments)):
            if values.shape not in ((), (count,)):
                raise CalloutError(
                    f"{name}'s {label} must be one value or {count}, one for each slot, "
                    f"not of shape {values.shape}."
                )
        return Block(
            start, bids, np.full(count, reserves), np.full(count, segments, np.int64), slots.filled
        )
