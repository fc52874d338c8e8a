"""Names for the array types that the project passes around, and the check on a user's array."""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from callout_gym.core.errors import CalloutError, shown

Bools = NDArray[np.bool_]
Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Ints = NDArray[np.int64]
Keys = NDArray[np.uint64]
Array = NDArray[Any]
Records = Any  # a structured array, whose rows kernels read by attribute
Info = dict[str, Any]


def record(**fields: type) -> np.dtype[np.void]:
    """A structured dtype whose fields kernels read by name."""
    dtype = np.dtype(list(fields.items()), align=True)
    # Uncompiled code reads fields as attributes too, which only `np.record` allows.
    return np.dtype((np.record, dtype)) if numba.config.DISABLE_JIT else dtype


def as_array(values: object) -> Array:
    """`np.asarray`, except that ragged rows give an array of dtype `object` and no error."""
    try:
        return np.asarray(values)
    except (TypeError, ValueError):
        return np.asarray(None)


def checked_array(
    name: str, values: object, shape: tuple[int, ...], dtype: type, minimum: float, maximum: float
) -> Array:
    """Check an array that came from a user's code, before a kernel can read it.

    Args:
        name: What to call the values in a message.
        values: An array of `shape`, or one value that stands for all.
        shape: The shape of the result.
        dtype: The dtype of the result. Unless it is a float, floats are refused.
        minimum: The lowest value allowed.
        maximum: The highest value allowed.

    Returns:
        The values as a C-ordered array, which is `values` itself if that is one already.
    """
    array = as_array(values)
    is_float = dtype is np.float64
    kind = "numbers" if is_float else "integers"
    if array.shape not in ((), shape):
        raise CalloutError(f"{name} must have shape {shape}, not shape {array.shape}.")
    if array.dtype.kind not in ("biuf" if is_float else "biu"):
        raise CalloutError(f"{name} must be {kind}, not {shown(values)}.")
    for end in (array.min(), array.max()) if array.size > 1 else array.ravel().tolist():
        if not minimum <= end <= maximum:
            raise CalloutError(f"{name} must be {kind} from {minimum:g} to {maximum:g}, not {end}.")
    return np.ascontiguousarray(array, dtype) if array.ndim else np.full(shape, array, dtype)
