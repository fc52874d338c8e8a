"""A call table as a policy."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from callout_agents.models import Column, Feature
from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.serving import KeyedTable, key_names, read_call_table, read_keyed_table
from callout_gym import Settings
from callout_gym.core import (
    Array,
    Floats,
    Floats32,
    Info,
    Ints,
    PathLike,
    bits,
    hot_kernel,
    uniform,
)
from callout_gym.engine import Budget, read_budget


class TablePolicy(BatchPolicy):
    """Tosses one coin for each bidder, as an exchange would. It neither learns nor paces."""

    def __init__(
        self, settings: Settings, seed: Seed = 0, *, path: PathLike | pd.DataFrame
    ) -> None:
        super().__init__(settings, seed)
        settings = self.settings
        self._look_up: Callable[[Info, Ints], Floats]
        if key_names(path) is None:
            by_segment, self.warnings = read_call_table(path, settings)
            self._look_up = lambda info, segments: by_segment[segments]
        else:
            features = (*settings.feature_names, *settings.bidder_feature_names)
            table = read_keyed_table(path, settings.bidder_names, settings.segment_names, features)
            self._look_up = _KeyedLookUp(table, settings)
            self.warnings = table.warnings

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        slots, segments = self.position(info)
        _toss(self.budget, self._look_up(info, segments), obs, slots, segments, action)


class _KeyedLookUp:
    """Gives the chances of a table of format 2, [lanes, bidders], from the features in `info`."""

    def __init__(self, table: KeyedTable, settings: Settings) -> None:
        self._table = table
        self._settings = settings
        self._bidders = np.tile(np.arange(settings.n_bidders), settings.num_envs)
        # Found once, as a category may have thousands. The last is that of a missing value.
        self._level_codes: dict[str, Array] = {}
        for key in table.keys:
            is_feature = key.name in (*settings.feature_names, *settings.bidder_feature_names)
            levels = settings.feature_levels.get(key.name) if is_feature else settings.segment_names
            if levels is not None:
                every = np.append(np.arange(len(levels)), np.nan)
                self._level_codes[key.name] = key.encode(Column(every, levels))[0]

    def __call__(self, info: Info, segments: Ints) -> Floats:
        shape = (self._settings.num_envs, self._settings.n_bidders)
        codes = [self._codes(key, info, segments) for key in self._table.keys]
        rows = [np.broadcast_to(each.reshape(shape[0], -1), shape).ravel() for each in codes]
        return self._table.probabilities(rows, self._bidders).reshape(shape)

    def _codes(self, key: Feature, info: Info, segments: Ints) -> Array:
        settings = self._settings
        values = segments.astype(float)
        for entry, names in (
            ("features", settings.feature_names),
            ("bidder_features", settings.bidder_feature_names),
        ):
            if key.name in names:
                every = np.where(info[f"{entry}_missing"], np.nan, info[entry])
                values = every[..., names.index(key.name)].ravel()
        if key.name in self._level_codes:
            return self._level_codes[key.name].take(
                np.where(np.isnan(values), -1, values).astype(int)
            )
        return key.encode(Column(values))[0]


@hot_kernel
def _toss(
    budget: Budget, probabilities: Floats, obs: Floats32, slots: Ints, segments: Ints, action: Array
) -> None:
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        lane = budget.lanes[index]
        coins = bits(lane.stream, 1)  # not those of `rqt`, which may have made the log
        for bidder in range(action.shape[1]):
            action[index, bidder] = uniform(coins, bidder) < probabilities[index, bidder]
        for bidder in budget.contracts:
            action[index, bidder] = 1
