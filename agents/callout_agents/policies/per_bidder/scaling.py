"""Centring and scaling a market's numeric features as an episode goes on.

A saved model then needs no statistics, and neither a feature's unit nor its origin matters.
"""

from collections.abc import Sequence

import numpy as np

from callout_gym.core import Bools, Floats32

_ONE = np.float32(np.arcsinh(1.0))  # as an input has it
_NUMBERS = ("features.", "bidder_features.")


class RunningScale:
    """Each lane's mean and spread of each number so far. A flag of 0 and 1 is left as it is."""

    def __init__(self, names: Sequence[str], lanes: int) -> None:
        flags = {name: f"missing.{name.partition('.')[2]}" for name in names}
        numbers = [name for name in names if name.startswith(_NUMBERS) and flags[name] in names]
        self._rows = [names.index(name) for name in numbers]
        self._missing = [names.index(flags[name]) for name in numbers]
        self._sums = np.zeros((lanes, 4, len(numbers), 1))  # count, sum, squares, and non-flags

    def apply(self, inputs: Floats32, starts: Bools) -> None:
        """Take in one slot's inputs, [lanes, inputs, bidders], and change them in place."""
        if not self._rows:
            return
        values = inputs[:, self._rows].astype(float)
        is_known = inputs[:, self._missing] == 0
        is_other = (values != 0) & (abs(values - _ONE) > 1e-6)
        self._sums[starts] = 0
        terms = np.stack([is_known, values, values**2, is_other], axis=1)  # a missing value is 0
        self._sums += terms.sum(axis=3, keepdims=True)
        count, total, squares, others = self._sums.swapaxes(0, 1)
        mean = total / np.maximum(count, 1)
        spread = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, 1e-12))
        inputs[:, self._rows] = np.where(others > 0, is_known * (values - mean) / spread, values)
