"""Checking an action, of any type of number, and reading it as booleans."""

from typing import Any

import numpy as np

from callout_gym.core import Array, Bools, CalloutError, Floats, as_array, hot_kernel, shown


def _read(action: Array, requested: Bools) -> bool:
    """Copy a flat action into `requested`, and say whether it held only 0 and 1."""
    valid = True
    for index in range(len(action)):
        requested[index] = action[index] != 0
        valid &= (action[index] == 0) | (action[index] == 1)
    return valid


# A hot kernel takes one set of types, so each dtype of action has its own. Each compiles on use.
READERS = {np.dtype(code): hot_kernel(_read) for code in ("?", "i1", "i4", "i8", "f4", "f8")}


def as_numbers(action: Any) -> Floats:
    """An action that is not an array of a dtype in `READERS`, as one that is."""
    array = as_array(action)
    if array.dtype.kind not in "biuf":
        raise CalloutError(f"An action must be an array of 0 and 1, not {shown(action)}.")
    return array.astype(np.float64)


def action_error(action: np.ndarray, shape: tuple[int, ...]) -> CalloutError:
    """Say what is wrong with an action of the wrong shape, or that a reader refused."""
    if action.shape != shape:
        meaning = "one value for each bidder" if len(shape) == 1 else "lanes × bidders"
        return CalloutError(f"The action has shape {action.shape}; it must be {shape}, {meaning}.")
    where = np.argwhere((action != 0) & (action != 1))[0].tolist()
    return CalloutError(f"action{where} is {action[tuple(where)]}; each value must be 0 or 1.")
