"""The features of an environment's `info`, as a bid model reads them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from callout_agents.models import RESERVE, SEGMENT, Candidates, Column, Encoding
from callout_gym import Settings
from callout_gym.core import Floats, Info


def column_names(settings: Settings) -> tuple[str, ...]:
    """The name of each column of `slot_columns`. Of two with one name, the later counts."""
    return (RESERVE, SEGMENT, *settings.feature_names, *settings.bidder_feature_names)


def levels_of(settings: Settings, column: int) -> Sequence[str] | None:
    """The names of a column's levels, or None if it holds numbers."""
    if column < 2:
        return (None, settings.segment_names)[column]
    return settings.feature_levels.get(column_names(settings)[column])


def slot_columns(info: Info, settings: Settings) -> Floats:
    """All that is known of the slot on offer, as [lanes, bidders, columns]. NaN is missing."""
    lanes = settings.num_envs
    n = settings.n_bidders
    split = 2 + len(settings.feature_names)
    table = np.empty((lanes, n, split + len(settings.bidder_feature_names)))
    table.T[0] = info["reserve"]
    table.T[1] = info["segment"]
    for key, part in (("features", table[..., 2:split]), ("bidder_features", table[..., split:])):
        if part.size:
            values = np.where(info[f"{key}_missing"], np.nan, info[key])
            part[:] = values.reshape(lanes, -1, part.shape[2])
    return table


class SlotEncoder:
    """`Encoding.candidates` for one slot after another, with each level looked up only once.

    Args:
        encoding: That of the model.
        settings: Those of the environment.
        columns: For each feature of the encoding, its column of `slot_columns`.
        bidders: [bidders], the model's index of each of the environment's.
    """

    def __init__(
        self,
        encoding: Encoding,
        settings: Settings,
        columns: Sequence[int],
        bidders: NDArray[np.int32],
    ) -> None:
        self._encoding = encoding
        self._columns = columns
        self._bidders = bidders
        self._tables: dict[int, tuple[NDArray[np.int32], Floats]] = {}
        for place, column in enumerate(columns):
            if column >= 0 and (levels := levels_of(settings, column)) is not None:
                every_value = Column(np.append(np.arange(len(levels)), np.nan), levels)
                self._tables[place] = encoding.features[place].encode(every_value)

    def encode(self, table: Floats) -> Candidates:
        """Encode some lanes of `slot_columns`, each as an auction."""
        lanes, n, _ = table.shape
        rows = table.reshape(lanes * n, -1)
        features = self._encoding.features
        levels = np.empty((len(rows), len(features)), np.int32)
        numbers = np.empty((len(rows), self._encoding.n_numbers), np.float32)
        filled = 0
        for place, feature in enumerate(features):
            is_flag = self._columns[place] < 0  # a market has no calls that must be made
            values = np.zeros(len(rows)) if is_flag else rows[:, self._columns[place]]
            if place in self._tables:
                codes = np.fmax(values, -1).astype(np.intp)  # a missing value is the last entry
                levels[:, place], number = (part[codes] for part in self._tables[place])
            else:
                levels[:, place], number = feature.encode(Column(values))
            if feature.kind != "category":
                numbers[:, filled] = number
                filled += 1
        bidders = self._bidders if lanes == 1 else np.tile(self._bidders, lanes)
        offsets = np.arange(lanes + 1) * n
        return Candidates.of_single_auctions(
            offsets, table[:, 0, 0].copy(), bidders, levels, numbers
        )
