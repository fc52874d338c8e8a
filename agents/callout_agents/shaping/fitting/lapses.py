"""What a log has lost since the shaper that is serving was fitted: a feature, or a bidder.

A comparison on that log cannot show the harm, which comes when the loss is over.
"""

from collections.abc import Iterator

import numpy as np

from callout_agents.estimators import Activity, Silence, Silences
from callout_agents.models import CALLED_TODAY, MUST_CALL, RESERVE, UNSEEN
from callout_agents.serving import ShaperModel
from callout_agents.shaping.fitting.importance import calls_moved, shuffled_rows
from callout_agents.shaping.fitting.refresh import KeepServingError
from callout_gym import BidLog
from callout_gym.core import keyword, listed, shown
from callout_gym.logs import TIME_FEATURES, Status

# A short log has few of these, and the next serving has them anyway.
_ALWAYS_THERE = (RESERVE, CALLED_TODAY, MUST_CALL, *TIME_FEATURES)
_STUCK = 0.995  # of the rows have one value
_VARIED = 0.95
_MANY_CALLS = 0.05  # a feature that says nothing moves a few too
_LARGE_BIDDER = 0.02  # of the sum of the expected bids


def refuse_stuck_features(new: ShaperModel, previous: ShaperModel) -> None:
    """The new shaper would ignore such a feature, and so would the log that it writes."""
    if previous.traffic is None:
        return
    rows = previous.traffic.rows
    for place, feature in enumerate(previous.bid_model.encoding.features):
        name = feature.name
        if name in _ALWAYS_THERE or _commonest(previous, name) > _VARIED:
            continue
        if _commonest(new, name) < _STUCK:
            continue
        moved = calls_moved(
            previous, rows, previous.probabilities(rows), place, shuffled_rows(rows)
        )
        if moved > _MANY_CALLS:
            raise KeepServingError(
                f"The feature {shown(name)} is empty or has one value in this log, and it decides "
                f"{moved:.0%} of the calls of the shaper that is serving. Nothing was written. "
                "Check how it is logged. If it is gone for good, fit without "
                f"{keyword('previous')}."
            )


def _commonest(model: ShaperModel, name: str) -> float:
    """The part of its sample's rows that have the feature's commonest level."""
    names = [feature.name for feature in model.bid_model.encoding.features]
    if model.traffic is None or name not in names:
        return 1.0
    levels = model.traffic.rows.levels[:, names.index(name)]
    return float(np.bincount(levels[levels != UNSEEN]).max(initial=0) / max(len(levels), 1))


def bidders_who_left(
    previous: ShaperModel, recent: BidLog, activity: Activity, silences: Silences
) -> list[Silence]:
    """Those who used to bid, and never do in a log of several days.

    Raises:
        KeepServingError: If the log is shorter, so that a large one may only be down.
    """
    calls = recent.keeping(recent.statuses != Status.NOT_CALLED)
    model = previous.bid_model
    forecasts = model.forecast(model.encoding.encode(calls))
    is_known = model.encoding.indices(calls.bidder_names) != UNSEEN
    counts, chances, values = (
        np.bincount(
            calls.bidders, of * (1 if calls.weights is None else calls.weights), len(is_known)
        )
        for of in (
            np.ones(len(calls.bidders)),
            forecasts.probabilities,
            forecasts.probabilities * np.exp(forecasts.log_means),
        )
    )
    unheard = silences.unheard(activity, is_known * chances / np.maximum(counts, 1))
    is_large = values > _LARGE_BIDDER * values.sum()
    if down := [one.bidder for one in unheard if one.kind != "left" and is_large[one.bidder]]:
        names = listed(shown(calls.bidder_names[bidder]) for bidder in down)
        raise KeepServingError(
            f"Calls to {names} brought no bids in the whole log, though they used to. That looks "
            "like an outage, and a fit would learn to drop those calls. Nothing was written. Fit "
            "again when it is over, or on two days or more if the bidder has left."
        )
    return [one for one in unheard if one.kind == "left"]


def forgotten_bidders(new: ShaperModel, previous: ShaperModel) -> Iterator[str]:
    """Warn of those that the log has no call to."""
    known = new.bid_model.encoding
    names = previous.bid_model.encoding.bidder_names
    if gone := [shown(name) for name in names if known.index_of(name) == UNSEEN]:
        yield (
            f"The log has no call to {listed(gone)}, so the new shaper does not know them. One "
            "that comes back is never dropped until the next fit, unless it has a quota."
        )
