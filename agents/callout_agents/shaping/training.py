"""The auctions that a fit learns from, as far as they fit in memory."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from callout_agents.estimators.candidates import sample
from callout_agents.estimators.evidence import Absence
from callout_agents.estimators.scoring import Scorer
from callout_agents.estimators.splits import DAY
from callout_agents.estimators.survey import in_holdout
from callout_agents.models.encoding import CALLED_TODAY
from callout_agents.shaping.rises import new_bidders
from callout_agents.shaping.sources import MAX_SAMPLED_ROWS
from callout_gym import BidLog, Draws
from callout_gym.toolkit import Log, take_slots, todays_calls

_PRICED_ROWS = 300_000
_MIN_SPAN = DAY // 4  # a shorter log shows no daily cycle


class Training(NamedTuple):
    """A sample of a log. For a filter, its only rows are today's calls."""

    auctions: BidLog  # in the order in which to learn them
    recent: BidLog  # their later half
    priced: BidLog  # fewer of those, on which prices are tried
    today: float  # today's calls, as a part of the candidates
    everyone: float  # likewise the calls of calling everyone, which for a filter is above 1
    new_bidders: set[str]

    @classmethod
    def of(cls, scorer: Scorer, is_filter: bool) -> "Training":
        """Sample the auctions of `scorer`."""
        auctions = sample_of(scorer.log, scorer, is_filter)
        new, auctions = new_bidders(auctions), with_hours_mixed(auctions)
        recent = auctions.between(auctions.n_slots // 2, auctions.n_slots)

        candidates, slots = recent, np.arange(recent.n_slots)
        if scorer.evidence.only_holdout_shows_candidates and not is_filter:
            candidates, slots = auctions, np.flatnonzero(in_holdout(auctions))
        per_auction = max(1.0, len(auctions.bids) / auctions.n_slots)
        count = min(len(slots), math.ceil(_PRICED_ROWS / per_auction))
        priced = take_slots(candidates, slots[np.linspace(0, len(slots) - 1, count).astype(int)])

        if is_filter:
            everyone = _n_candidates(scorer) / max(scorer.survey.rollout.todays_calls, 1)
            return cls(auctions, recent, priced, 1.0, everyone, new)
        today = int(todays_calls(recent).sum()) / recent.n_slots
        return cls(auctions, recent, priced, today * count / max(len(priced.bids), 1), 1.0, new)


def sample_of(log: Log, whole: Scorer, is_filter: bool) -> BidLog:
    """Sample a part of the auctions of `whole`, at the rate at which all of them fit in memory."""
    n_rows = whole.survey.rollout.todays_calls if is_filter else _n_candidates(whole)
    auctions = sample(log, whole.evidence.absence, MAX_SAMPLED_ROWS / max(n_rows, 1), is_filter)
    # A model reads today's calls by itself, whether or not they were named as a feature.
    features, bidder_features = (
        {name: values for name, values in named.items() if name != CALLED_TODAY}
        for named in (auctions.features, auctions.bidder_features)
    )
    called_today = auctions.called_today if whole.evidence.is_rollout else None
    return replace(
        auctions, features=features, bidder_features=bidder_features, called_today=called_today
    )


def with_hours_mixed(auctions: BidLog) -> BidLog:
    """The auctions day by day, in a random order within each.

    A model weighs its latest auctions most. In order of time it would take a budget that runs out
    each evening for a bidder who has left.
    """
    times = auctions.timestamps
    if times is None or not len(times) or times[-1] - times[0] < _MIN_SPAN:
        return auctions
    days_back = (times[-1] - times) // DAY
    order = np.lexsort((Draws(0).uniform("hours", len(times)), -days_back))
    return take_slots(auctions, order)


def _n_candidates(scorer: Scorer) -> int:
    if scorer.evidence.absence is Absence.NO_CANDIDATE:
        return scorer.survey.rollout.rows
    return scorer.log.n_slots * len(scorer.log.bidder_names)
