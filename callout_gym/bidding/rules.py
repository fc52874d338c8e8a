"""The built-in bidding rules and their dials. `strategies.py` carries them out."""

import abc
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from callout_gym.bidding.strategies import KINDS, STRATEGY
from callout_gym.core import (
    MAX_PRICE,
    Bidding,
    CalloutError,
    Draws,
    Records,
    keywords_only,
    real_number,
    set_fields,
    shown,
    whole_number,
)

PerBidder = float | Sequence[float]
HIDDEN_FIELDS = ("multipliers", "sizes", "budgets", "goals")  # those that may be per bidder
_MIN_MULTIPLIER = 1e-6
_MAX_MULTIPLIER = 1e6


@dataclass(frozen=True, kw_only=True)
class BuiltInRule(Bidding, abc.ABC):
    """The dials that the three rules share."""

    kind: str = field(init=False, repr=False)
    multipliers: PerBidder = 1.0
    step: float = 0.2
    epoch: int = 100
    fraction: float = 1.0
    from_bids: bool = False

    def __post_init__(self) -> None:
        self._check("step", 0, 1)
        self._check("fraction", 0, 1)
        set_fields(self, epoch=whole_number(self._named("epoch"), self.epoch, 1, 10**12))
        if not isinstance(self.from_bids, bool | np.bool_):
            name = self._named("from_bids")
            raise CalloutError(f"{name} must be True or False, not {shown(self.from_bids)}.")
        set_fields(self, from_bids=bool(self.from_bids))
        self._check("multipliers", *self._multiplier_range())

    def to_json(self) -> dict[str, Any]:
        """Describe the rule in a form that JSON can hold.

        Returns:
            A dict that the `bidding` keyword takes.
        """
        dials = dataclasses.asdict(self).items()
        return {name: list(dial) if isinstance(dial, tuple) else dial for name, dial in dials}

    def _public(self) -> Self:
        hidden = [each for each in dataclasses.fields(self) if each.name in HIDDEN_FIELDS]
        defaults: dict[str, Any] = {each.name: each.default for each in hidden}
        return dataclasses.replace(self, **defaults)

    def _start(self, n: int, horizon: int, draws: Draws) -> Records:
        """The first state that each of the market's bidders would have under this rule."""
        strategies = np.zeros(n, STRATEGY)
        strategies["kind"] = KINDS.index(self.kind)
        strategies["multiplier"] = self.multipliers
        strategies["market_multiplier"] = self.multipliers if self.from_bids else 1.0
        strategies["epoch"] = self.epoch
        strategies["step"] = self.step
        strategies["min_multiplier"], strategies["max_multiplier"] = self._multiplier_range()
        return strategies

    @abc.abstractmethod
    def _multiplier_range(self) -> tuple[float, float]:
        """The lowest and the highest multiplier."""

    def _named(self, dial: str) -> str:
        return f"{type(self).__name__}'s {dial}"

    def _check(self, dial: str, minimum: float, maximum: float) -> None:
        """Store a dial as a float, or as a tuple of floats where it may be per bidder."""
        name = self._named(dial)
        given = getattr(self, dial)
        if dial in HIDDEN_FIELDS and (each := np.asarray(given, dtype=object)).ndim:
            set_fields(
                self, **{dial: tuple(real_number(name, one, minimum, maximum) for one in each)}
            )
        elif given is not None or dial not in HIDDEN_FIELDS[1:]:
            set_fields(self, **{dial: real_number(name, given, minimum, maximum)})


@keywords_only
@dataclass(frozen=True, kw_only=True)
class Shading(BuiltInRule):
    """Bidders in a first-price auction learn how far below their values to bid.

    With a value `v` and a reserve `r`, a bidder bids `r + m(v − r)` if `v ≥ r`. Each call tells
    it the least bid that would have won, so it credits each `m` of 0.05, 0.10, ..., 0.85 with the
    surplus that it would have earned. After each epoch, `m` moves towards the one with the most
    credit, if any has some.

    Args:
        multipliers: The first `m`: one number, or one for each bidder.
        step: The part of the way to the best `m` that a bidder moves.
        memory: What the credits are multiplied by after each move.
        epoch: The slots between updates.
        fraction: The part of the bidders who follow the rule. The others bid their values.
        from_bids: Whether the market's numbers are bids that were made with the first `m`, as a
            log's are. The values are then worked out from them.
    """

    kind: str = field(default="shading", init=False, repr=False)
    multipliers: PerBidder = 0.7
    step: float = 0.3
    memory: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("memory", 0, 1)

    def _multiplier_range(self) -> tuple[float, float]:
        return _MIN_MULTIPLIER, 1.0

    def _start(self, n: int, horizon: int, draws: Draws) -> Records:
        strategies = super()._start(n, horizon, draws)
        strategies["memory"] = self.memory
        return strategies


@dataclass(frozen=True, kw_only=True)
class _PacingRule(BuiltInRule):
    """Bidders pace towards targets, which the field named after the rule's `kind` may give."""

    per_slot: float
    sizes: PerBidder | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for dial in ("per_slot", "sizes", self.kind):
            self._check(dial, 0, MAX_PRICE)

    def _start(self, n: int, horizon: int, draws: Draws) -> Records:
        strategies = super()._start(n, horizon, draws)
        targets = getattr(self, self.kind)
        if targets is None:
            drawn = np.exp(draws.normal("bidding size", n) - 0.5)
            sizes = drawn if self.sizes is None else np.array(self.sizes)
            targets = self.per_slot * sizes * horizon / n
        strategies["target"] = targets
        return strategies


@keywords_only
@dataclass(frozen=True, kw_only=True)
class Budgets(_PacingRule):
    """Bidders pace a budget over the episode, after Balseiro and Gur (2019).

    A bidder bids `min(m * value, budget left)`. After each epoch,

        e = min(1, the epoch's spend / its even part of the budget that was left − 1)
        m ← clip(m * exp(−step * e), min_multiplier, 1)

    Args:
        per_slot: Sets the budgets, in the unit of the bids: `per_slot * size * horizon / n`.
        sizes: One number, or one for each bidder. The default draws each as exp N(−0.5, 1).
        budgets: The budgets for the episode, in place of those that the sizes give.
        multipliers: The first `m`: one number, or one for each bidder.
        min_multiplier: The lowest `m`.
        step: How fast `m` moves.
        epoch: The slots between updates.
        fraction: The part of the bidders who follow the rule. The others bid their values.
        from_bids: Whether the market's numbers are bids that were made with the first `m`, as a
            log's are. The values are then worked out from them.
    """

    kind: str = field(default="budgets", init=False, repr=False)
    per_slot: float = 4.0
    budgets: PerBidder | None = None
    min_multiplier: float = 0.05

    def __post_init__(self) -> None:
        self._check("min_multiplier", _MIN_MULTIPLIER, 1)
        super().__post_init__()

    def _multiplier_range(self) -> tuple[float, float]:
        return self.min_multiplier, 1.0


@keywords_only
@dataclass(frozen=True, kw_only=True)
class Goals(_PacingRule):
    """Bidders must win a number of slots, and bid above their values when they fall behind.

    With a goal of `g` wins an epoch, a bidder bids `m * value`, and pauses while its wins are at
    least `g * (slot / epoch + 1)`. After each epoch,

        e = min(1, the epoch's wins / g + the part of it spent paused − 1)
        m ← clip(m * exp(−step * e), 1 / max_multiplier, max_multiplier)

    Args:
        per_slot: Sets the goals: `per_slot * size * horizon / n` wins in the episode.
        sizes: One number, or one for each bidder. The default draws each as exp N(−0.5, 1).
        goals: The wins wanted in the episode, in place of those that the sizes give.
        multipliers: The first `m`: one number, or one for each bidder.
        max_multiplier: The highest `m`. The higher it is, the more a squeeze can earn.
        step: How fast `m` moves.
        epoch: The slots between updates.
        fraction: The part of the bidders who follow the rule. The others bid their values.
        from_bids: Whether the market's numbers are bids that were made with the first `m`, as a
            log's are. The values are then worked out from them.
    """

    kind: str = field(default="goals", init=False, repr=False)
    per_slot: float = 1.0
    goals: PerBidder | None = None
    max_multiplier: float = 2.0

    def __post_init__(self) -> None:
        self._check("max_multiplier", 1, _MAX_MULTIPLIER)
        super().__post_init__()

    def _multiplier_range(self) -> tuple[float, float]:
        return 1 / self.max_multiplier, self.max_multiplier
