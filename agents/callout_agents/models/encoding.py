"""From features to what a model reads: the index of a level, and a number for the trees."""

import bisect
import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from callout_gym import BidLog
from callout_gym.core import Bools, Floats, Floats32, Ints
from callout_gym.logs import POOL, CallIndex, feature_value, todays_calls

# Inputs that a log has without naming them as features.
RESERVE = "reserve"
SEGMENT = "segment"
CALLED_TODAY = "called_today"  # likewise, for each bidder
MUST_CALL = "must_call"
UNSEEN = -1  # the index of a level, or of a bidder, that training did not meet
NO_NUMBER = -1e30  # what trees see for a missing number

_BINS = 24
_MIN_ROWS = 3  # of a level that gets effects of its own
_MAX_CELLS = 500_000  # levels × bidders of one feature; the rarest levels beyond it are unseen


class Column(NamedTuple):
    """One feature's values: numbers, or indices into `levels`. NaN is missing."""

    values: Floats
    levels: Sequence[str] | None = None


class Candidates(NamedTuple):
    """Encoded auctions. The rows of auction `t` are `offsets[t]:offsets[t + 1]`."""

    offsets: Ints  # [auctions + 1]
    reserves: Floats  # [auctions]
    bidders: NDArray[np.int32]  # [rows], indices into the model's bidders, or UNSEEN
    levels: NDArray[np.int32]  # [rows, features]
    numbers: Floats32  # [rows, features that are numbers]
    calls: CallIndex
    must_call: Bools  # [rows]

    @classmethod
    def of_single_auctions(
        cls,
        offsets: Ints,
        reserves: Floats,
        bidders: NDArray[np.int32],
        levels: NDArray[np.int32],
        numbers: Floats32,
    ) -> "Candidates":
        """Where each auction is a request of its own, and no call has to be made."""
        calls = CallIndex.from_rows(offsets, np.arange(len(offsets)), bidders)
        return cls(offsets, reserves, bidders, levels, numbers, calls, np.zeros(len(bidders), bool))

    def keeping(self, rows: Bools) -> "Candidates":
        """The same auctions with only these rows."""
        return Candidates(
            offsets=np.concatenate([[0], np.cumsum(rows)])[self.offsets],
            reserves=self.reserves,
            bidders=self.bidders[rows],
            levels=self.levels[rows],
            numbers=self.numbers[rows],
            calls=CallIndex(self.calls.numbers[rows], self.calls.shares[rows], self.calls.requests),
            must_call=self.must_call[rows],
        )

    def of_requests(self, wanted: Bools) -> "Candidates":
        """Only the requests that are marked in `wanted`."""
        sizes = np.diff(self.calls.requests)
        auctions = np.repeat(wanted, sizes)
        kept = self.keeping(np.repeat(auctions, np.diff(self.offsets)))
        numbers = np.unique(kept.calls.numbers, return_inverse=True)[1]
        return kept._replace(
            offsets=np.concatenate([[0], kept.offsets[1:][auctions]]),
            reserves=self.reserves[auctions],
            calls=CallIndex(numbers, kept.calls.shares, np.append(0, np.cumsum(sizes[wanted]))),
        )

    @property
    def n_requests(self) -> int:
        return len(self.calls.requests) - 1


@dataclass(frozen=True)
class Feature:
    """How one feature is cut into levels. The level after the last stands for a missing value.

    A category has the level names `texts`. A whole number is its own level, since it may be an
    id, and `values` lists those seen. Any other number falls into a bin between `values`.
    """

    name: str
    kind: Literal["category", "whole", "binned"]
    texts: tuple[str, ...] = ()
    values: tuple[float, ...] = ()

    @classmethod
    def from_column(cls, name: str, column: Column, max_levels: int) -> "Feature":
        """Choose the levels of a feature from its values in training."""
        known = column.values[~np.isnan(column.values)]
        if column.levels is None and np.any(known != np.round(known)):
            sample = known[:: max(1, len(known) // 100_000)]
            cuts = np.quantile(sample, np.arange(1, _BINS) / _BINS, method="lower")
            return cls(name, "binned", values=tuple(np.unique(cuts).tolist()))
        seen, counts = np.unique(known, return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[:max_levels]
        kept = np.sort(seen[commonest[counts[commonest] >= _MIN_ROWS]])
        if column.levels is None:
            return cls(name, "whole", values=tuple(kept.tolist()))
        return cls(name, "category", tuple(column.levels[int(code)] for code in kept))

    @cached_property
    def missing(self) -> int:
        """The level of a missing value, which is also the count of the others."""
        return len(self.texts) + len(self.values) + (self.kind == "binned")

    @cached_property
    def index(self) -> dict[str, int]:
        """The level of each of `texts`."""
        return {text: level for level, text in enumerate(self.texts)}

    def level_of(self, text: str) -> int:
        """A category's level. A segment that training did not meet is one of the rare ones."""
        return self.index.get(
            text, self.index.get(POOL, UNSEEN) if self.name == SEGMENT else UNSEEN
        )

    def encode_number(self, number: float) -> tuple[int, float]:
        """What `encode` gives for one finite number, without the cost of arrays."""
        level = bisect.bisect_left(self.values, number)
        if self.kind == "whole" and self.values[level : level + 1] != (number,):
            level = UNSEEN
        return level, min(max(number, NO_NUMBER), -NO_NUMBER)

    def encode(self, column: Column) -> tuple[NDArray[np.int32], Floats]:
        """Give each value's level and number. Another log may hold a category as numbers."""
        values, texts = column
        absent = np.isnan(values)
        if self.kind == "category":
            if texts is None:
                seen, codes = np.unique(np.where(absent, 0, values), return_inverse=True)
                values = codes.astype(float)
                texts = [str(feature_value(number, True)) for number in seen]
            table = np.array([*map(self.level_of, texts), self.missing])
            return table.astype(np.int32)[np.where(absent, -1, values).astype(np.intp)], values
        if texts is not None:
            numbers = np.array([*(feature_value(text, False) for text in texts), math.nan])
            values = numbers[np.where(absent, -1, values).astype(np.intp)]
            absent = np.isnan(values)
        levels = np.searchsorted(self.values, values).astype(np.int32)
        if self.kind == "whole":
            levels[np.array([*self.values, math.nan])[levels] != values] = UNSEEN
        levels[absent] = self.missing
        return levels, np.where(absent, NO_NUMBER, np.clip(values, NO_NUMBER, -NO_NUMBER))


@dataclass(frozen=True)
class Encoding:
    """The bidders and the features that a model knows."""

    bidder_names: tuple[str, ...]
    features: tuple[Feature, ...]

    @classmethod
    def from_log(cls, calls: BidLog) -> "Encoding":
        """Take both from a log of calls. Its segments stand in for features where it has none."""
        names = tuple(calls.bidder_names[bidder] for bidder in np.unique(calls.bidders))
        columns = columns_of(calls)
        named = {*calls.features, *calls.bidder_features}
        if SEGMENT not in named and (named or calls.n_segments == 1):
            del columns[SEGMENT]
        if calls.called_today is not None and not calls.called_today.all():
            columns[CALLED_TODAY] = Column(calls.called_today.astype(float))
        if calls.must_call is not None and calls.must_call.any():  # a deal's buyer bids otherwise
            columns[MUST_CALL] = Column(calls.must_call.astype(float))
        maximum = max(_BINS, _MAX_CELLS // (len(names) + 1))
        return cls(names, tuple(Feature.from_column(*pair, maximum) for pair in columns.items()))

    @cached_property
    def _indices(self) -> dict[str, int]:
        exact = {name: index for index, name in enumerate(self.bidder_names)}
        return {name.casefold(): index for name, index in exact.items()} | exact

    @cached_property
    def n_numbers(self) -> int:
        """How many of the features are numbers."""
        return sum(feature.kind != "category" for feature in self.features)

    @cached_property
    def reads_today(self) -> bool:
        """Whether one of the features is the choice of today's throttle."""
        return any(feature.name == CALLED_TODAY for feature in self.features)

    def indices(self, names: Sequence[str]) -> NDArray[np.int32]:
        """The index of each of these bidders, or `UNSEEN`."""
        return np.array([self.index_of(name) for name in names], np.int32)

    def index_of(self, name: str) -> int:
        """The index of a bidder, or `UNSEEN`. Letter case and outer spaces do not count."""
        return self._indices.get(name, self._indices.get(name.strip().casefold(), UNSEEN))

    def encode(self, log: BidLog) -> Candidates:
        """Encode each row of a log. A feature that it lacks is missing."""
        bidders = self.indices(log.bidder_names)[log.bidders]
        columns = columns_of(log)
        by_row = {*log.bidder_features, CALLED_TODAY}
        if self.reads_today:
            columns[CALLED_TODAY] = Column(todays_calls(log).astype(float))
        must_call = np.zeros(len(bidders), bool) if log.must_call is None else log.must_call
        calls = CallIndex.from_log(log)
        return self.candidates(
            log.offsets, log.reserves, bidders, columns, by_row, calls, must_call
        )

    def candidates(
        self,
        offsets: Ints,
        reserves: Floats,
        bidders: NDArray[np.int32],
        columns: Mapping[str, Column],
        by_row: Container[str],
        calls: CallIndex,
        must_call: Bools,
    ) -> Candidates:
        """Encode `columns`. Those named in `by_row` have a value for each row, not each auction."""
        must_call = calls.highest(must_call.astype(float)) > 0 if must_call.any() else must_call
        columns = {**columns, MUST_CALL: Column(must_call.astype(float))}
        levels = np.empty((len(bidders), len(self.features)), np.int32)
        numbers = np.empty((len(bidders), self.n_numbers), np.float32)
        filled = 0
        absent = Column(np.full(len(reserves), np.nan))
        sizes = np.diff(offsets)
        for place, feature in enumerate(self.features):
            level, number = feature.encode(columns.get(feature.name, absent))
            repeats = 1 if feature.name in by_row or feature.name == MUST_CALL else sizes
            levels[:, place] = np.repeat(level, repeats)
            if feature.kind != "category":
                numbers[:, filled] = np.repeat(number, repeats)
                filled += 1
        offsets = np.array(offsets, np.int64)
        reserves = np.array(reserves, np.float64)
        return Candidates(offsets, reserves, bidders, levels, numbers, calls, np.array(must_call))


def columns_of(log: BidLog) -> dict[str, Column]:
    """All that a log knew before its calls, by name."""
    named = {**log.features, **log.bidder_features}
    return {
        RESERVE: Column(log.reserves),
        SEGMENT: Column(log.segments.astype(float), log.segment_names),
        **{name: Column(values, log.feature_levels.get(name)) for name, values in named.items()},
    }
