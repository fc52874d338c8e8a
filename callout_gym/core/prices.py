"""The one check that bids and reserves pass on their way in."""

import numpy as np
from numpy.typing import ArrayLike

from callout_gym.core.arrays import Floats
from callout_gym.core.errors import CalloutError, shown
from callout_gym.core.layout import MAX_PRICE


def checked_prices(name: str, values: ArrayLike, *, allow_nan: bool = False) -> Floats:
    """Return `values` as float64, or name the first that is not a price."""
    try:
        prices = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise CalloutError(
            f"{name} must be numbers in rows of equal length, not {shown(values)}."
        ) from error
    bad = (prices < 0) | (prices > MAX_PRICE)
    if not allow_nan:
        bad |= np.isnan(prices)
    if bad.any():
        where = tuple(int(index) for index in np.argwhere(bad)[0])
        position = str(list(where)) if where else ""
        raise CalloutError(
            f"{name}{position} is {prices[where]}. A price must be finite and not negative "
            f"(from 0 to {MAX_PRICE:g})."
        )
    return prices
