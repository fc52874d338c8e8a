"""Logs of the contextual market, made in bulk, whose every bid is known."""

from dataclasses import replace

import numpy as np

from callout_agents.evaluation.recording import record_log
from callout_agents.evaluation.throttling import throttled as throttled
from callout_gym import BidLog, ContextualMarket
from callout_gym.core.arrays import Floats


def complete_log(market: ContextualMarket, seed: int, count: int, start: int = 0) -> BidLog:
    """`record_log` of calling everyone, from slot `start` on, without segments or an auction."""
    log = record_log(market=replace(market, segment_by=()), seed=seed, horizon=start + count)
    return replace(log.between(start, start + count), auction=None)


def match_throttle(log: BidLog) -> Floats:
    """A throttle of the usual kind, which makes about half the calls.

    It favours bidders who know the user, and the larger countries.
    """
    is_large = (log.features["country"] < 3)[log.row_slots()]
    matched = log.bidder_features["user_matched"] > 0
    return np.where(matched, np.where(is_large, 0.98, 0.85), np.where(is_large, 0.35, 0.15))
