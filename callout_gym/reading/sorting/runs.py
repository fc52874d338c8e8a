"""`SortedBatches`: a log's rows while it is read, with what neighbouring rows share stored once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from callout_gym.core import Array, Ints
from callout_gym.io import NO_TIME
from callout_gym.logs import NO_STATUS

# What a column holds where it has no value, by its type. In any other type it is -1.
_BLANKS = {"float64": np.nan, "int64": NO_TIME, "uint8": NO_STATUS}


@dataclass(frozen=True)
class SortedBatches:
    """A run is some rows of one auction. Once the auctions are grouped, it is a whole auction.

    Logs mostly keep an auction's rows together, so the rules about auctions, which see only
    `shared` and `texts`, handle far fewer values than there are rows.
    """

    sizes: Ints  # [runs], how many rows each has
    rows: dict[str, Array]  # [rows] each, run after run
    shared: dict[str, Array] = field(default_factory=dict)  # [runs] each
    texts: dict[str, pa.Array] = field(default_factory=dict)  # [runs] each, as large strings

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def offsets(self) -> Ints:
        """[runs + 1], where each run's rows begin."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @property
    def n_rows(self) -> int:
        return int(self.offsets[-1])

    @property
    def nbytes(self) -> int:
        columns = (self.sizes, *self.rows.values(), *self.shared.values(), *self.texts.values())
        return sum(column.nbytes for column in columns)

    def take(self, runs: Ints) -> "SortedBatches":
        """The runs with these indices, in that order."""
        sizes = self.sizes.take(runs)
        rows = np.repeat(self.offsets.take(runs) - (np.cumsum(sizes) - sizes), sizes)
        rows += np.arange(len(rows))
        return SortedBatches(
            sizes,
            {name: values.take(rows) for name, values in self.rows.items()},
            {name: values.take(runs) for name, values in self.shared.items()},
            {name: texts.take(runs) for name, texts in self.texts.items()},
        )

    def between(self, start: int, stop: int) -> "SortedBatches":
        """The runs from `start` to `stop`, without copying."""
        rows = slice(self.offsets[start], self.offsets[stop])
        return SortedBatches(
            self.sizes[start:stop],
            {name: values[rows] for name, values in self.rows.items()},
            {name: values[start:stop] for name, values in self.shared.items()},
            {name: texts[start:stop] for name, texts in self.texts.items()},
        )


def join(parts: Sequence[SortedBatches]) -> SortedBatches:
    """Concatenate `parts`. A column is blank in the parts that lack it."""
    if len(parts) == 1:
        return parts[0]
    blank = pa.scalar("", pa.large_string())
    return SortedBatches(
        np.concatenate([part.sizes for part in parts]),
        _joined([(part.rows, part.n_rows) for part in parts]),
        _joined([(part.shared, len(part)) for part in parts]),
        {
            name: pa.concat_arrays(
                [p.texts[name] if name in p.texts else pa.repeat(blank, len(p)) for p in parts]
            )
            for name in dict.fromkeys(name for part in parts for name in part.texts)
        },
    )


def _joined(parts: Sequence[tuple[dict[str, Array], int]]) -> dict[str, Array]:
    types = {name: values.dtype for columns, _ in parts for name, values in columns.items()}
    return {
        name: np.concatenate(
            [
                columns[name] if name in columns else np.full(n, _BLANKS.get(kind.name, -1), kind)
                for columns, n in parts
            ]
        )
        for name, kind in types.items()
    }


def stable_order(keys: Array) -> Ints:
    """`np.argsort(keys, kind="stable")` for whole numbers from 0, several times as fast."""
    shift = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + shift > 63:
        return np.argsort(keys, kind="stable")
    packed = np.left_shift(keys, shift, dtype=np.int64)
    packed |= np.arange(len(keys))
    packed.sort()  # NumPy sorts values with vector instructions, but not indices
    packed &= (1 << shift) - 1
    return packed
