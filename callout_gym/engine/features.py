"""Carrying a market's features past the step, to the observation and to `info`."""

import math

import numpy as np

from callout_gym.core import (
    MAX_FEATURE,
    NUMBER,
    ONE_HOT,
    Bools,
    CalloutError,
    Floats,
    Floats32,
    Info,
    Records,
    Settings,
    hot_kernel,
    inlined,
    listed,
    record,
)
from callout_gym.markets import Block

# One value of one slot. Its encoding is `obs[start + step * i]` for each `i` below `width`.
_VALUE = record(form=np.int64, start=np.int64, step=np.int64, width=np.int64)


class FeatureFeed:
    """The features of each lane's block of slots.

    A slot's values are one row: the request's features, and then those of each bidder in turn.
    """

    def __init__(self, settings: Settings, block_size: int) -> None:
        self._settings = settings
        n = settings.n_bidders
        by_name = {encoding.name: encoding for encoding in settings._encodings}
        request = [by_name[name] for name in settings.feature_names]
        bidders = [by_name[name] for name in settings.bidder_feature_names]
        values = [(each.form, each.start, 1, each.width) for each in request]
        values += [
            (each.form, each.start + at, n, each.width) for at in range(n) for each in bidders
        ]
        self._values = np.array(values, _VALUE)
        self._blocks = np.zeros((settings.num_envs, block_size, len(values)))
        self._offered = np.zeros((settings.num_envs, len(values)))
        self._missing = np.zeros((settings.num_envs, len(values)), np.bool_)

    def load(self, lane: int, block: Block) -> None:
        """Keep the features of a lane's next block, which `require_features` has passed."""
        names = self._settings.feature_names
        bidder_names = self._settings.bidder_feature_names
        rows = self._blocks[lane, : len(block.reserves)]
        for index, name in enumerate(names):
            rows[:, index] = block.features[name]
        for index, name in enumerate(bidder_names):
            rows[:, len(names) + index :: len(bidder_names)] = block.bidder_features[name]

    def write(self, lanes: Records, obs: Floats32) -> None:
        """Write the features of the slot that each lane has on offer into the flat `obs`."""
        last = self._settings.horizon - 1
        _write(lanes, last, self._values, self._blocks, self._offered, self._missing, obs)

    def info(self, lanes: int | slice) -> Info:
        """The entries of `info` for what was last written, for one lane or with a lane axis."""
        values = self._offered[lanes]
        missing = self._missing[lanes]
        split = len(self._settings.feature_names)
        info: Info = {}
        if split:
            info["features"] = values[..., :split].copy()
            info["features_missing"] = missing[..., :split].copy()
        if self._settings.bidder_feature_names:
            shape = (*values.shape[:-1], self._settings.n_bidders, -1)
            info["bidder_features"] = values[..., split:].copy().reshape(shape)
            info["bidder_features_missing"] = missing[..., split:].copy().reshape(shape)
        return info


def require_features(owner: str, block: Block, settings: Settings) -> None:
    """Refuse a block whose features are not those that the environment was made with."""
    for field, found, expected in (
        ("features", block.features, settings.feature_names),
        ("bidder_features", block.bidder_features, settings.bidder_feature_names),
    ):
        if found.keys() != set(expected):
            raise CalloutError(
                f"{owner}'s {field} were [{listed(expected)}] when the environment was made, but "
                f"are [{listed(found)}] from slot {block.start:,} on. Give the same ones for "
                "every slot, with NaN where a value is missing."
            )


@hot_kernel
def _write(
    lanes: Records,
    last_slot: int,
    values: Records,
    blocks: Floats,
    offered: Floats,
    missing: Bools,
    all_obs: Floats32,
) -> None:
    size = len(all_obs) // len(lanes)
    for lane in range(len(lanes)):
        slot = min(lanes[lane].slot, last_slot)
        if slot >= lanes[lane].block_stop:  # its block was never loaded
            continue
        row = blocks[lane, slot - lanes[lane].block_start]
        obs = all_obs[lane * size :]
        for index in range(len(values)):
            value = row[index]
            is_missing = math.isnan(row[index])
            if is_missing:
                value = 0.0 if values[index].form == NUMBER else -1.0
            offered[lane, index] = value
            missing[lane, index] = is_missing
            _encode(values[index], value, is_missing, obs)


@inlined
def _encode(place: Records, value: float, is_missing: bool, obs: Floats32) -> None:
    if place.form == NUMBER:
        obs[place.start] = min(max(value, -MAX_FEATURE), MAX_FEATURE)
        obs[place.start + place.step] = is_missing
        return
    level = int(value)
    for digit in range(place.width):
        is_set = digit == level if place.form == ONE_HOT else ((level + 1) >> digit) & 1 == 1
        obs[place.start + place.step * digit] = is_set
