"""The auctions that a fit learns from, as far as they fit in memory."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from callout_agents.estimators import DAY, Absence, Scorer, alternate, in_holdout, sample
from callout_agents.models import CALLED_TODAY
from callout_agents.shaping.fitting.rises import new_bidders
from callout_agents.shaping.sources import MAX_SAMPLED_ROWS
from callout_gym import BidLog, Draws
from callout_gym.core import Bools, Ints
from callout_gym.logs import take_slots, todays_calls

_PRICED_ROWS = 300_000
_MIN_SPAN = DAY // 4  # a shorter log shows no daily cycle


class TrainingSample(NamedTuple):
    """A sample of a log. For a filter, its only rows are today's calls."""

    auctions: BidLog  # in the order in which to learn them
    is_validation: Bools  # [auctions], those on which `keep` chooses its price
    recent: BidLog  # their later half
    priced: BidLog  # fewer of those, on which prices are tried
    today: float  # today's calls, as a part of the candidates
    everyone: float  # likewise the calls of calling everyone, which for a filter is above 1
    new_bidders: set[str]

    @classmethod
    def from_scorer(cls, scorer: Scorer, is_filter: bool) -> "TrainingSample":
        """Sample the auctions of `scorer`."""
        in_order, is_validation = _sample(scorer, is_filter)
        new = new_bidders(in_order)
        order = _hours_mixed(in_order)
        auctions = take_slots(in_order, order)
        is_validation = is_validation[order]
        recent = auctions.between(auctions.n_slots // 2, auctions.n_slots)

        candidates = recent
        slots = np.arange(recent.n_slots)
        if scorer.evidence.only_holdout_shows_candidates and not is_filter:
            candidates = auctions
            slots = np.flatnonzero(in_holdout(auctions))
        per_auction = max(1.0, len(auctions.bids) / auctions.n_slots)
        count = min(len(slots), math.ceil(_PRICED_ROWS / per_auction))
        priced = take_slots(candidates, slots[np.linspace(0, len(slots) - 1, count).astype(int)])

        if is_filter:
            everyone = _n_candidates(scorer) / max(scorer.diagnostics.rollout.todays_calls, 1)
            return cls(auctions, is_validation, recent, priced, 1.0, everyone, new)
        today = int(todays_calls(recent).sum()) / recent.n_slots
        share = today * count / max(len(priced.bids), 1)
        return cls(auctions, is_validation, recent, priced, share, 1.0, new)


def _sample(whole: Scorer, is_filter: bool) -> tuple[BidLog, Bools]:
    """As many auctions as fit in memory, and which of them are in the validation part."""
    n_rows = whole.diagnostics.rollout.todays_calls if is_filter else _n_candidates(whole)
    share = MAX_SAMPLED_ROWS / max(n_rows, 1)
    auctions, slots = sample(whole.log, whole.evidence.absence, share, only_today=is_filter)
    is_validation = np.searchsorted(alternate(whole.log).test.edges, slots, side="right") % 2 == 1
    # A model reads today's calls by itself, whether or not they were named as a feature.
    features, bidder_features = (
        {name: values for name, values in named.items() if name != CALLED_TODAY}
        for named in (auctions.features, auctions.bidder_features)
    )
    called_today = auctions.called_today if whole.evidence.is_rollout else None
    auctions = replace(
        auctions, features=features, bidder_features=bidder_features, called_today=called_today
    )
    return auctions, is_validation


def _hours_mixed(auctions: BidLog) -> Ints:
    """An order of the auctions that goes day by day, and is random within each.

    A model weighs its latest auctions most. In order of time it would take a budget that runs out
    each evening for a bidder who has left.
    """
    times = auctions.timestamps
    if times is None or not len(times) or times[-1] - times[0] < _MIN_SPAN:
        return np.arange(auctions.n_slots)
    days_back = (times[-1] - times) // DAY
    return np.lexsort((Draws(0).uniform("hours", len(times)), -days_back))


def _n_candidates(scorer: Scorer) -> int:
    if scorer.evidence.absence is Absence.NO_CANDIDATE:
        return scorer.diagnostics.rollout.rows
    return scorer.log.n_slots * len(scorer.log.bidder_names)
