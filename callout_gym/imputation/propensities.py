"""The chance that each of a log's calls had, as imputation uses it."""

import numpy as np

from callout_gym.core import Bools, Floats, Ints
from callout_gym.logs import BidLog, holdout_probabilities

_EDGES = (0.03, 0.07, 0.12, 0.18, 0.25, 0.33, 0.42, 0.52, 0.65, 0.8)
_MIN_CALLS = 200  # of a group


def probabilities_outside_holdout(log: BidLog) -> Floats:
    """The logged chances. Holdout rows that all say 1 do not give those of the throttle."""
    probabilities = log.call_probabilities
    assert probabilities is not None
    if log.holdout is None:
        return probabilities
    held = np.repeat(log.holdout, np.diff(log.offsets))
    return (
        probabilities if np.any(probabilities[held] < 1) else np.where(held, np.nan, probabilities)
    )


def overall_probabilities(log: BidLog) -> Floats | None:
    """Each row's chance of a call, the holdout included, or None if the log does not give it.

    A row that states none gets 1, and so serves as no donor.
    """
    if log.call_probabilities is None:
        return None
    probabilities = probabilities_outside_holdout(log)
    slots = log.row_slots()
    if log.holdout is not None and not np.isnan(probabilities[log.holdout[slots]]).all():
        holdout = holdout_probabilities(log, float(log.holdout.mean()))
        probabilities = probabilities + holdout[slots] * (1 - probabilities)
    if not np.any((probabilities > 0) & (probabilities < 1)):
        return None
    return np.nan_to_num(probabilities, nan=1.0)


def propensity_groups(log: BidLog, probabilities: Floats, is_call: Bools) -> Ints:
    """Number each row's pair of a bidder and a range of chances.

    A range with few calls joins the next one up, and the highest joins the one below.
    """
    n = log.n_bidders
    width = len(_EDGES) + 1
    cells = log.bidders.astype(np.intp) * width + np.searchsorted(_EDGES, probabilities)
    calls = np.bincount(cells[is_call], minlength=n * width).reshape(n, width)
    above = calls.sum(axis=1, keepdims=True) - calls.cumsum(axis=1)
    groups = np.zeros((n, width), np.int64)
    gathered = np.zeros(n, np.int64)
    for place in range(width - 1):
        gathered += calls[:, place]
        is_full = np.minimum(gathered, above[:, place]) >= _MIN_CALLS
        groups[:, place + 1] = groups[:, place] + is_full
        gathered[is_full] = 0
    numbered: Ints = (groups + width * np.arange(n)[:, np.newaxis]).ravel()[cells]
    return numbered
