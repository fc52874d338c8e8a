"""Leaving room under each quota, since a table or a rules file counts no calls."""

import math

import numpy as np
import pandas as pd

from callout_agents.estimators import Absence, CallsOnBlock, completed
from callout_agents.schemas import Quotas
from callout_agents.serving import ShaperModel
from callout_agents.shaping.limits import Caps
from callout_gym.engine import nanoseconds
from callout_gym.logs import CallIndex, Log, request_numbers

_Z = 3.1  # chance exceeds this many standard deviations in one window of a thousand
_BUSIEST = 0.995  # this part of the windows must hold, with that margin
_PEAKS = 0.9  # for the windows that are busier than those which the shaper was priced on


def safe_shares(model: ShaperModel) -> dict[str, float]:
    """The most calls for each limited bidder, as a part of all auctions, judged without a log."""
    shares = dict(model.traffic.max_shares) if model.traffic else {}
    for name, quota in model.quotas.calls.items() if model.quotas else ():
        if name in shares and quota:
            mean = (math.sqrt(_Z**2 / 4 + quota) - _Z / 2) ** 2  # of a Poisson count that fits
            shares[name] *= _PEAKS * mean / quota
    return shares


def lower_shares(
    log: Log, absence: Absence, calls: CallsOnBlock, quotas: Quotas
) -> dict[str, float]:
    """A share of the auctions that would fit, for each bidder whose quota these calls break."""
    window = quotas.window
    caps = Caps.from_quotas(quotas, log)
    length = nanoseconds(window) if isinstance(window, str) else window
    limits = np.array([quotas.calls.get(name, np.inf) for name in log.bidder_names])
    if log.sampling_rate < 1:  # one window of a sample says too little
        length = caps.period
        limits = caps.calls

    sums = []
    n_requests = 0
    for block in log.blocks():
        for _, part in completed(block, absence):
            ((probabilities, holdout, *_),) = calls(part)
            index = CallIndex.from_log(part)
            slots = part.row_slots()
            places = n_requests + request_numbers(part)
            n_requests += len(index.requests) - 1
            places = part.timestamps if caps.by_clock and part.timestamps is not None else places
            holdout = np.broadcast_to(holdout, part.n_slots)[slots]
            chance = index.highest(holdout + (1 - holdout) * probabilities)
            mean = chance * index.shares
            columns = {"bidder": part.bidders, "window": places[slots] // length, "mean": mean}
            rows = pd.DataFrame(columns | {"variance": mean * (1 - chance)})
            sums.append(rows[np.isfinite(limits[part.bidders])].groupby(["bidder", "window"]).sum())
    windows = pd.concat(sums).groupby(["bidder", "window"]).sum()
    peaks = windows["mean"] + _Z * np.sqrt(windows["variance"])
    busiest = peaks.groupby("bidder").quantile(_BUSIEST, interpolation="higher")
    shares = windows["mean"].groupby("bidder").sum() / n_requests
    return {
        log.bidder_names[bidder]: shares[bidder] * (limits[bidder] / peak) ** 1.5
        for bidder, peak in busiest.to_dict().items()
        if peak > limits[bidder]
    }
