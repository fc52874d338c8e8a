"""The chance that each of a log's calls had, as imputation uses it."""

import numpy as np

from callout_gym.core.arrays import Bools, Floats, Ints
from callout_gym.logs.bid_log import BidLog

LEAST_CHANCE = 0.002  # a call with less is too rare for its weight to be trusted

_EDGES = (0.03, 0.07, 0.12, 0.18, 0.25, 0.33, 0.42, 0.52, 0.65, 0.8)
_FEWEST_CALLS = 200  # of a group


def holdout_chances(log: BidLog, share: float) -> Floats:
    """[slots], each auction's chance of the holdout: as it is logged, or else `share`."""
    if (stated := log.holdout_probabilities) is None:
        return np.full(log.n_slots, share)
    return np.where(np.isnan(stated), share, stated)


def chances_outside_holdout(log: BidLog) -> Floats:
    """The logged chances. Holdout rows that all say 1 do not give those of the throttle."""
    chances = log.call_probabilities
    assert chances is not None
    if log.holdout is None:
        return chances
    held = np.repeat(log.holdout, np.diff(log.offsets))
    return chances if np.any(chances[held] < 1) else np.where(held, np.nan, chances)


def overall_chances(log: BidLog) -> Floats | None:
    """Each row's chance of a call, the holdout included, or None if the log does not give it.

    A row that states none gets 1, and so serves as no donor.
    """
    if log.call_probabilities is None:
        return None
    chances, slots = chances_outside_holdout(log), log.row_slots()
    if log.holdout is not None and not np.isnan(chances[log.holdout[slots]]).all():
        holdout = holdout_chances(log, float(log.holdout.mean()))
        chances = chances + holdout[slots] * (1 - chances)
    if not np.any((chances > 0) & (chances < 1)):
        return None
    return np.nan_to_num(chances, nan=1.0)


def propensity_groups(log: BidLog, chances: Floats, is_call: Bools) -> Ints:
    """Number each row's pair of a bidder and a range of chances.

    A range with few calls joins the next one up, and the highest joins the one below.
    """
    n, width = log.n_bidders, len(_EDGES) + 1
    cells = log.bidders.astype(np.intp) * width + np.searchsorted(_EDGES, chances)
    calls = np.bincount(cells[is_call], minlength=n * width).reshape(n, width)
    above = calls.sum(axis=1, keepdims=True) - calls.cumsum(axis=1)
    groups, gathered = np.zeros((n, width), np.int64), np.zeros(n, np.int64)
    for place in range(width - 1):
        gathered += calls[:, place]
        is_full = np.minimum(gathered, above[:, place]) >= _FEWEST_CALLS
        groups[:, place + 1] = groups[:, place] + is_full
        gathered[is_full] = 0
    numbered: Ints = (groups + width * np.arange(n)[:, np.newaxis]).ravel()[cells]
    return numbered
