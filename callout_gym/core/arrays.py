"""Names for the array types that the project passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    return np.dtype(list(fields.items()), align=True)
