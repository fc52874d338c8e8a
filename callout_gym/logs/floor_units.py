"""Refusing a log whose floors and bids cannot be in one unit."""

import numpy as np

from callout_gym.core import CalloutError, Ints, keyword
from callout_gym.logs.bid_log import BidLog
from callout_gym.logs.schema import Status

_MIN_BIDS = 50
_MIN_SHARE_OVER_FLOOR = 0.05


def count_bids_over_floors(log: BidLog) -> Ints:
    """How many accepted bids have a floor, and how many of them reach it."""
    floors = np.repeat(log.reserves, np.diff(log.offsets))
    has_floor = (log.statuses == Status.BID) & (floors > 0)
    return np.array([has_floor.sum(), (has_floor & (log.bids >= floors)).sum()])


def check_floors(n_bids: int, n_over_floor: int) -> None:
    """Stop where the floor is above nearly every bid, since a figure would rest on a few sales."""
    if n_bids >= _MIN_BIDS and n_over_floor < _MIN_SHARE_OVER_FLOOR * n_bids:
        raise CalloutError(
            f"Only {n_over_floor:,} of {n_bids:,} bids reach their floor, so the floor is probably "
            "in another unit than the bids. Convert it, as in "
            f"{keyword('scale', {'reserve': 0.01})} for cents. If the unit is right, give those "
            "bids the status below_floor."
        )
