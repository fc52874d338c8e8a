"""The coins of a simulated throttle, and the chances that it would log."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from callout_gym import BidLog, CalloutError, Draws, Settings
from callout_gym.core import Bools, Floats, as_array, layout, shown
from callout_gym.logs import Status

if TYPE_CHECKING:
    import pandas as pd

Throttle = Callable[["pd.DataFrame"], ArrayLike]


def throttle_probabilities(log: BidLog, throttle: Throttle) -> Floats:
    """Ask a user's throttle for the chance of each of a log's rows, some auctions at a time."""
    if not callable(throttle):
        raise CalloutError(
            "throttle must be a function from rows to their chances, such as lambda rows: 0.5, "
            f"not {shown(throttle)}."
        )
    parts = []
    for block in log.blocks():
        rows = block.to_frame().iloc[: len(block.bids)].drop(columns=["bid", "status"])
        probabilities = as_array(given := throttle(rows))
        is_numeric = probabilities.dtype.kind in "biuf" and probabilities.shape in (
            (),
            (len(rows),),
        )
        if not is_numeric or not np.all((probabilities >= 0) & (probabilities <= 1)):
            raise CalloutError(
                f"The throttle must return a chance from 0 to 1 for each of the {len(rows):,} rows "
                f"that it is given, not {shown(given)}."
            )
        parts.append(np.broadcast_to(probabilities.astype(float), len(rows)))
    return np.concatenate(parts)


def draw_holdout(log: BidLog, probability: float, seed: int) -> Bools:
    """Choose the auctions that call everyone, [slots]."""
    return Draws(seed).uniform("holdout", log.n_slots) < probability


def draw_calls(probabilities: Floats, seed: int) -> Bools:
    """Toss a coin for each row."""
    return Draws(seed).uniform("throttle", len(probabilities)) < probabilities


def throttled(log: BidLog, probabilities: Floats, holdout: float, seed: int) -> BidLog:
    """What `record_log` would have logged with this throttle, if bidders do not react to it.

    It needs no new episode, so a study of an estimator can redraw the coins many times.

    Args:
        log: A log with every bidder's answer.
        probabilities: [rows], the chance of each call outside the holdout.
        holdout: The chance that an auction calls everyone.
        seed: Of the coins.
    """
    in_holdout = draw_holdout(log, holdout, seed)
    called = draw_calls(probabilities, seed) | in_holdout[log.row_slots()]
    return replace(
        log,
        bids=log.bids * called,
        statuses=np.where(called, log.statuses, Status.NOT_CALLED).astype(np.uint8),
        says_who_was_called=True,
        call_probabilities=probabilities,
        holdout=in_holdout if holdout else None,
    )


def paced_probabilities(log: BidLog, settings: Settings) -> Floats | None:
    """The chance of each call of `rqt`, which spreads a window's quota uniformly over it.

    Returns:
        [slots, bidders], or None where the calls are not as good as separate coins: under a limit
        for each slot, under two limits, or in windows by the clock.
    """
    limits = settings.limits()
    by_bidder, by_slot, in_total = (
        bool((quotas != layout.UNLIMITED).any())
        for quotas in (limits.bidder, limits.slot, limits.total)
    )
    if by_slot or (by_bidder and in_total) or isinstance(settings.window, str):
        return None
    starts = np.arange(0, log.n_slots, settings.window)
    sizes = np.diff(starts, append=log.n_slots)
    rates = np.add.reduceat(log.called(0, log.n_slots), starts, dtype=float) / sizes[:, np.newaxis]
    free = np.setdiff1d(np.arange(log.n_bidders), settings.always_call)
    if in_total and len(free):
        rates[:] = rates[:, free].mean(axis=1, keepdims=True)
    return np.repeat(rates, sizes, axis=0)
