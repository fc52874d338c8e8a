"""The requests that a fit learns from, as far as they fit in memory."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from callout_agents.estimators import DAY, Absence, Scorer, Silences, alternate, in_holdout, sample
from callout_agents.models import CALLED_TODAY, MUST_CALL
from callout_agents.shaping.fitting.rises import calls_by_bidder, new_bidders
from callout_agents.shaping.sources import MAX_SAMPLED_ROWS
from callout_gym import BidLog, Draws
from callout_gym.core import Bools, Ints
from callout_gym.logs import (
    Status,
    request_numbers,
    request_offsets,
    take_requests,
    take_slots,
    todays_calls,
)

_PRICED_ROWS = 300_000
_MIN_SPAN = DAY // 4  # a shorter log shows no daily cycle


class TrainingSample(NamedTuple):
    """A sample of a log. For a filter, its only rows are today's calls."""

    auctions: BidLog  # in the order in which to learn them; a call in an outage counts as not made
    is_validation: Bools  # [auctions], those on which `keep` chooses its price
    recent: BidLog  # their later half, as it was logged
    priced: BidLog  # fewer of those, on which prices are tried
    today: float  # today's calls, as a part of the candidates
    everyone: float  # likewise the calls of calling everyone, which for a filter is above 1
    new_bidders: set[str]

    @classmethod
    def from_scorer(cls, scorer: Scorer, silences: Silences, is_filter: bool) -> "TrainingSample":
        """Sample the requests of `scorer`."""
        in_order, slots = _sample(scorer, is_filter)
        order = _hours_mixed(in_order)
        logged = take_slots(in_order, order)
        slots = slots[order]
        is_validation = np.searchsorted(alternate(scorer.log).test.edges, slots, side="right") % 2
        requests = request_offsets(logged)
        recent = logged.between(requests[(len(requests) - 1) // 2], logged.n_slots)
        is_unlearned = silences.unlearned(
            logged, silences.clock.bins(logged, slots, scorer.log.n_slots)
        )
        statuses = np.where(is_unlearned, Status.NOT_CALLED, logged.statuses).astype(np.uint8)
        auctions = replace(logged, statuses=statuses, bids=logged.bids * ~is_unlearned)

        if scorer.evidence.only_holdout_shows_candidates and not is_filter:
            priced = thinned_to(take_slots(logged, np.flatnonzero(in_holdout(logged))))
        else:
            priced = thinned_to(recent)
        counts = scorer.diagnostics.rollout
        if is_filter:
            today = 1.0
            everyone = counts.candidate_calls
            if scorer.evidence.absence is not Absence.NO_CANDIDATE or scorer.evidence.is_sampled:
                everyone = counts.n_requests * logged.n_bidders
            everyone /= max(counts.calls_today, 1)
        else:
            candidates = calls_by_bidder(priced, np.ones(len(priced.bids), bool)).sum()
            today = calls_by_bidder(recent, todays_calls(recent)).sum() / max(candidates, 1e-9)
            everyone = 1.0
        return cls(
            auctions, is_validation == 1, recent, priced, today, everyone, new_bidders(in_order)
        )


def _sample(whole: Scorer, is_filter: bool) -> tuple[BidLog, Ints]:
    """As many auctions as fit in memory, and the number of each in the log."""
    n_rows = whole.diagnostics.rollout.todays_calls if is_filter else _n_candidates(whole)
    share = MAX_SAMPLED_ROWS / max(n_rows, 1)
    auctions, slots = sample(whole.log, whole.evidence.absence, share, only_today=is_filter)
    # A model reads these by itself, whether or not they were named as features.
    features, bidder_features = (
        {name: values for name, values in named.items() if name not in (CALLED_TODAY, MUST_CALL)}
        for named in (auctions.features, auctions.bidder_features)
    )
    called_today = auctions.called_today if whole.evidence.is_rollout else None
    auctions = replace(
        auctions, features=features, bidder_features=bidder_features, called_today=called_today
    )
    return auctions, slots


def thinned_to(auctions: BidLog, n_rows: int = _PRICED_ROWS) -> BidLog:
    """Evenly spaced requests, with about so many rows."""
    n_requests = len(request_offsets(auctions)) - 1
    count = min(n_requests, math.ceil(n_rows * n_requests / max(len(auctions.bids), 1)))
    return take_requests(auctions, np.linspace(0, n_requests - 1, count).astype(int))


def _hours_mixed(auctions: BidLog) -> Ints:
    """An order of the auctions that goes day by day, and has each day's requests at random.

    A model weighs its latest auctions most. In order of time it would take a budget that runs out
    each evening for a bidder who has left.
    """
    times = auctions.timestamps
    if times is None or not len(times) or times[-1] - times[0] < _MIN_SPAN:
        return np.arange(auctions.n_slots)
    days_back = (times[-1] - times) // DAY
    return np.lexsort(
        (Draws(0).uniform("hours", len(times))[request_numbers(auctions)], -days_back)
    )


def _n_candidates(scorer: Scorer) -> int:
    if scorer.evidence.absence is Absence.NO_CANDIDATE:
        return scorer.diagnostics.rollout.rows
    return scorer.log.n_slots * len(scorer.log.bidder_names)
