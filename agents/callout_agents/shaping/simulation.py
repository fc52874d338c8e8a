"""Logs of the contextual market, made in bulk, whose every bid is known."""

from dataclasses import replace

import numpy as np

from callout_agents.models.boosting import Forecasts
from callout_gym import BidLog, ContextualMarket, Draws
from callout_gym.core.arrays import Floats
from callout_gym.toolkit import Episode, Status

_FIRST_DAY = 1_767_225_600 * 10**9  # 2026-01-01, in Unix nanoseconds
_DAY = 86_400 * 10**9


def complete_log(market: ContextualMarket, seed: int, count: int, start: int = 0) -> BidLog:
    """The log of calling everyone on `count` slots of a seed's episode, from slot `start` on."""
    episode, n = Episode(market, seed), market.n_bidders
    draws = Draws(episode.draws.seed, start)
    requests = market.draw_requests(episode.bidders, draws, count)
    bids = np.asarray(market.draw_slots(episode.bidders, draws, count).bids).ravel()
    slots = np.arange(start, start + count)
    return BidLog(
        offsets=np.arange(count + 1) * n,
        bidders=np.tile(np.arange(n, dtype=np.int32), count),
        bids=bids,
        statuses=np.where(bids > 0, Status.BID, Status.NO_BID).astype(np.uint8),
        reserves=requests.reserves,
        segments=np.zeros(count, np.int32),
        bidder_names=tuple(f"dsp{bidder + 1:0{len(str(n))}}" for bidder in range(n)),
        segment_names=("all",),
        timestamps=_FIRST_DAY + slots * (_DAY // 10**6) // market.slots_per_day * 10**6,
        auction_ids=slots.astype(str).astype(object),
        features={name: values.astype(float) for name, values in requests.features.items()},
        bidder_features={"user_matched": requests.user_matched.ravel().astype(float)},
        feature_levels=market.feature_levels,
    )


def true_forecasts(market: ContextualMarket, seed: int, count: int, start: int = 0) -> Forecasts:
    """The true distribution of each value behind `complete_log`, even those under the reserve."""
    episode = Episode(market, seed)
    requests = market.draw_requests(episode.bidders, Draws(episode.draws.seed, start), count)
    log_sds = np.tile(episode.bidders.log_sds, count)
    return Forecasts(
        requests.chances.ravel(), requests.log_means.ravel(), log_sds, market.common_sd
    )


def match_throttle(log: BidLog) -> Floats:
    """A throttle of the usual kind, which makes about half the calls.

    It favours bidders who know the user, and the larger countries.
    """
    is_large = (log.features["country"] < 3)[log.row_slots()]
    matched = log.bidder_features["user_matched"] > 0
    return np.where(matched, np.where(is_large, 0.98, 0.85), np.where(is_large, 0.35, 0.15))


def throttled(log: BidLog, probabilities: Floats, holdout: float, seed: int) -> BidLog:
    """What a throttle would have logged of a complete log.

    Args:
        log: a log with every bidder's answer.
        probabilities: [rows], the chance of each call outside the holdout.
        holdout: the chance that an auction calls everyone.
        seed: of the coins.
    """
    in_holdout = Draws(seed).uniform("holdout", log.n_slots) < holdout
    called = Draws(seed).uniform("throttle", len(log.bids)) < probabilities
    called |= in_holdout[log.row_slots()]
    return replace(
        log,
        bids=log.bids * called,
        statuses=np.where(called, log.statuses, Status.NOT_CALLED).astype(np.uint8),
        says_who_was_called=True,
        call_probabilities=probabilities,
        holdout=in_holdout if holdout else None,
    )
