"""Logs of the contextual market, made in bulk, whose every bid is known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from callout_agents.evaluation import record_log
from callout_agents.evaluation import throttled as throttled
from callout_agents.serving import Shaper
from callout_gym import BidLog, ContextualMarket, Draws, read_log
from callout_gym.core import Floats
from callout_gym.logs import todays_calls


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


def exchange_days(
    n_days: int, n_requests: int, features: Sequence[str], n_bidders: int = 16, seed: int = 0
) -> list[BidLog]:
    """Days with every bid, and with the calls of `match_throttle` in `called_today`.

    The throttle knows who has a match for the user, and these logs do not show it.
    """
    market = ContextualMarket(n_bidders=n_bidders, slots_per_day=n_requests, drift=0)
    log = complete_log(market, seed, n_days * n_requests)
    log = replace(
        log,
        auction_ids=np.arange(log.n_slots).astype(str),
        called_today=Draws(seed).uniform("today", len(log.bids)) < match_throttle(log),
        features={name: log.features[name] for name in features},
        feature_levels={name: log.feature_levels[name] for name in features},
        bidder_features={},
    )
    return [log.between(day * n_requests, (day + 1) * n_requests) for day in range(n_days)]


def ordinary_log(day: BidLog) -> BidLog:
    """What an exchange logs of one of `exchange_days`: today's calls, and their answers."""
    return replace(day.keeping(todays_calls(day)), called_today=None, says_who_was_called=True)


def served_log(shaper: Shaper, day: BidLog, only_today: bool = False) -> BidLog:
    """Serve one of `exchange_days`, with every bidder as a candidate or only today's calls."""
    names = np.array(day.bidder_names)
    bids = day.to_arrays()
    today = todays_calls(day).reshape(bids.shape)
    requests = day.to_frame()[:: day.n_bidders].to_dict("records")
    rows = []
    places = {name: place for place, name in enumerate(day.bidder_names)}
    for slot, request in enumerate(requests):
        passed = names[today[slot]].tolist()
        fields = {str(name): value for name, value in request.items()}
        decision = shaper.decide(fields, passed if only_today else day.bidder_names, today=passed)
        for row in decision.rows():
            if row["bidder"] in decision.called:
                row["bid"] = bids[slot, places[str(row["bidder"])]] or None
            rows.append(row)
    return read_log(pd.DataFrame(rows), features=shaper.features)
