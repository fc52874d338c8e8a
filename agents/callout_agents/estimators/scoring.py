"""Scoring policies on a log, block by block: calls saved and revenue kept, with intervals."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from callout_agents.estimators.balance import Balance, fault_warning
from callout_agents.estimators.candidates import blocks_between, completed, sample
from callout_agents.estimators.evidence import WHAT_TO_LOG, Absence, Evidence, Method, weigh
from callout_agents.estimators.survey import Moments, Sums, Survey
from callout_agents.estimators.weighting import Calls, Weighting
from callout_agents.models.boosting import BoostedBidModel
from callout_agents.stats.intervals import Estimate, up_to_whole
from callout_agents.stats.skewed import skewed_ratio
from callout_gym import BidLog
from callout_gym.core.arrays import Floats, Ints
from callout_gym.toolkit import Log, Progress, no_progress

LOGGED, ALL = "logged", "all"
ASSUMPTION = (
    "This figure rests on an assumption that the log cannot test: that a bidder who was not called "
    "would have bid as it does on similar requests where it was. A throttle that knows more than "
    "the features breaks it, and the figure is then too high. So it has no interval. " + WHAT_TO_LOG
)
_NOT_RANDOM = (
    "This figure assumes a random holdout, and this one does not look random. So it may be far "
    "off, and has no interval."
)
MOST_SAMPLED_ROWS = 4_000_000

_GROUPS = 1000  # runs of consecutive auctions, which serve as independent samples
_BIDDER_GROUPS = 50  # longer runs, for each bidder's spend
_FEWEST_WINS = 10  # of those runs must have a win, for a bidder to get a figure
_SHIFT = 100  # added to a difference, and taken off again
_NEGLIGIBLE = 0.001  # of revenue: so little from imputed bids leaves the interval standing
# A good shaper loses an auction so seldom that a log may show no loss, and so no variance. Every
# interval therefore has a least standard error: the mean revenue of this many auctions, or of this
# factor times the mean weight 1/π of a call that the log did not make, if that is more.
_UNSEEN_AUCTIONS, _UNSEEN_WEIGHT = 1.5, 0.35

# The calls of one or more policies on a block. They may share their work.
Policies = Callable[[BidLog], Iterable[Calls]]


class EstimateRow(TypedDict):
    """One policy against today's calls (`logged`) or against calling everyone (`all`)."""

    policy: str
    against: str
    method: str
    calls_saved: float | None
    revenue_kept: float | None
    revenue_kept_low: float | None  # the 95% interval, which imputation does not have
    revenue_kept_high: float | None
    revenue_kept_at_least: float | None  # its low end if every imputed bid is really a no-bid


class BidderRow(TypedDict):
    """One bidder's calls and spend under a policy, as parts of those under its base."""

    bidder: str
    base_calls: float
    base_spend: float
    calls_kept: float | None
    spend_kept: float | None
    spend_kept_low: float | None
    spend_kept_high: float | None


@dataclass(frozen=True)
class Totals(Sums):
    """Estimated sums. The first axis is `logged`, `all`, and then the policies."""

    calls: Floats  # [policies, groups]
    revenue: Floats  # [policies, groups]
    known_revenue: Floats  # [policies, groups], without the imputed bids
    bidder_calls: Floats  # [policies, bidders]
    bidder_spend: Floats  # [policies, bidders, fewer groups]
    missed_weights: Moments  # of the calls that were not made


@dataclass(frozen=True, eq=False)
class Scorer:
    """Auctions `start` to `stop` of a log, and the best way to score a policy on them."""

    log: Log
    start: int
    stop: int
    first_price: bool
    survey: Survey
    evidence: Evidence
    model: BoostedBidModel | None  # for imputation, where that is needed

    @classmethod
    def of(
        cls, log: Log, start: int, stop: int, first_price: bool, reads_bidder_features: bool
    ) -> "Scorer":
        """Check the auctions, and choose the estimator. See `weigh` for the last argument."""
        survey = survey_of(log, start, stop)
        evidence, model = weigh(log, survey, reads_bidder_features), None
        if evidence.needs_model:
            share = MOST_SAMPLED_ROWS / ((stop - start) * len(log.bidder_names))
            auctions = sample(log, start, stop, evidence.absence, share)
            if evidence.absence is Absence.NOT_CALLED:  # the rows to impute have none
                auctions = replace(auctions, bidder_features={})
            model = BoostedBidModel.train(auctions)
        return cls(log, start, stop, first_price, survey, evidence, model)

    def score(
        self,
        names: Sequence[str],
        policies: Policies,
        on_progress: Progress = no_progress,
    ) -> "Scores":
        """Score the policies that `policies` gives the calls of, in the order of `names`.

        `policies` gets the auctions once each, in order.
        """
        balances: list[Balance] = []

        def totals() -> Iterator[Totals]:
            for first, block in blocks_between(self.log, self.start, self.stop):
                for offset, part in completed(block, self.evidence.absence):
                    yield self.totals(part, first + offset, policies)
                if balance := self.balance(block, first):
                    balances.append(balance)
                on_progress(block.n_slots)

        total = functools.reduce(operator.add, totals())
        fault = functools.reduce(operator.add, balances).fault() if balances else None
        return Scores((LOGGED, ALL, *names), total, self, fault)

    def balance(self, block: BidLog, first: int) -> Balance | None:
        """Count a block for the check of the holdout, if the estimates rest on a holdout."""
        evidence, survey = self.evidence, self.survey
        if survey.rows_in_holdout.count and evidence.method in (Method.PROPENSITY, Method.HOLDOUT):
            return Balance.of(block, first, self.stop - self.start, evidence, survey.not_called > 0)
        return None

    def totals(self, block: BidLog, first: int, policies: Policies) -> Totals:
        """The sums of one completed block, which begins at auction `first` of those scored."""
        weighting = Weighting(block, self.evidence, self.first_price, self.model, first)
        count = self.stop - self.start
        n_groups = min(_GROUPS, count)
        groups = (first + np.arange(block.n_slots)) * n_groups // count
        row_groups, bid_groups = groups[weighting.slots], groups[weighting.bid_slots]
        bidders, n, wide = (
            block.bidders.astype(np.intp),
            block.n_bidders,
            min(_BIDDER_GROUPS, count),
        )
        cells = bidders[weighting.ranked.rows] * wide + bid_groups * wide // n_groups
        bases = (weighting.logged(), weighting.everyone)
        sums = [
            (
                np.bincount(row_groups, calls, n_groups),
                np.bincount(bid_groups, payments, n_groups),
                np.bincount(bid_groups, known_payments, n_groups),
                np.bincount(bidders, calls, n),
                np.bincount(cells, payments, n * wide).reshape(n, wide),
            )
            for calls, payments, known_payments in itertools.chain(
                bases, map(weighting.outcome, policies(block))
            )
        ]
        calls, revenue, known, bidder_calls, spend = (
            np.array(column, float) for column in zip(*sums, strict=True)
        )
        return Totals(calls, revenue, known, bidder_calls, spend, weighting.missed_weights)


def group_starts(count: int) -> Ints:
    """The first auction of each group that `Scorer.totals` sums, and then `count`."""
    n_groups = min(_GROUPS, count)
    return -(-np.arange(n_groups + 1) * count // n_groups)


def survey_of(log: Log, start: int, stop: int) -> Survey:
    """The counts of auctions `start` to `stop`."""
    blocks = blocks_between(log, start, stop)
    surveys = (Survey.of(block, first, stop - start) for first, block in blocks)
    return functools.reduce(operator.add, surveys)


@dataclass(frozen=True, eq=False)
class Scores:
    """What some policies would have done on the auctions of a `Scorer`."""

    names: tuple[str, ...]  # `logged`, `all`, and then the policies
    totals: Totals
    scorer: Scorer
    # Why the holdout does not look random. Every estimate rests on it, so none has an interval.
    holdout_fault: str | None = None

    @property
    def warnings(self) -> list[str]:
        """What must be said before anything else."""
        return [fault_warning(self.holdout_fault)] if self.holdout_fault else []

    def assumption(self, policy: str) -> str | None:
        """What a policy's figures rest on, where the log does not bear that out."""
        if self.holdout_fault:
            return _NOT_RANDOM
        return ASSUMPTION if self.is_imputed(policy) else None

    def is_imputed(self, policy: str) -> bool:
        """Whether more than a trace of a policy's revenue comes from imputed bids."""
        place = self.names.index(policy)
        revenue, known = self.totals.revenue[place].sum(), self.totals.known_revenue[place].sum()
        if self.scorer.evidence.method is Method.IMPUTATION:  # even a trace may be wrong
            return bool(revenue != known)
        return bool(revenue - known > _NEGLIGIBLE * revenue)

    def row(self, policy: str, against: str, groups: slice = slice(None)) -> EstimateRow:
        """Compare one of `names` with another, on all the auctions or on a run of their groups."""
        totals, method = self.totals, str(self.scorer.evidence.method)
        first, second = ((self.names.index(name), groups) for name in (policy, against))
        least_error = self._least_error(policy, against, groups)
        kept = skewed_ratio(totals.revenue[first], totals.revenue[second], least_error)
        at_least = kept.low
        if against == ALL or (against == LOGGED and method == Method.REPLAY):
            kept = up_to_whole(kept)  # nobody earns more than calling everyone
        if self.is_imputed(policy) or self.is_imputed(against):
            kept, at_least = Estimate(kept.value), None
            if not self.is_imputed(against):
                known = totals.known_revenue[first]
                at_least = skewed_ratio(known, totals.revenue[second], least_error).low
            if method != Method.IMPUTATION:
                method += ", and imputation where a call had no chance"
        elif method == Method.PROPENSITY and self.scorer.evidence.has_holdout_chances:
            method += ", with the holdout"
        if self.holdout_fault:
            kept, at_least = Estimate(kept.value), None
        calls, base = float(totals.calls[first].sum()), float(totals.calls[second].sum())
        return {
            "policy": policy,
            "against": against,
            "method": method,
            "calls_saved": 1 - calls / base if base else None,
            "revenue_kept": kept.value,
            "revenue_kept_low": kept.low,
            "revenue_kept_high": kept.high,
            "revenue_kept_at_least": at_least,
        }

    def difference(self, policy: str, against: str) -> Estimate:
        """One policy's revenue less another's, as a part of today's, paired auction by auction."""
        first, second, today = (
            self.totals.revenue[self.names.index(name)] for name in (policy, against, LOGGED)
        )
        # The shift keeps the ratio clear of 0, where its interval would be cut.
        shifted = skewed_ratio(
            first - second + _SHIFT * today, today, self._least_error(policy, against)
        )
        if not self._has_intervals(policy, against):
            shifted = Estimate(shifted.value)
        return Estimate(*(None if end is None else round(end - _SHIFT, 12) for end in shifted))

    def _has_intervals(self, policy: str, against: str) -> bool:
        return not (self.holdout_fault or self.is_imputed(policy) or self.is_imputed(against))

    def _least_error(self, policy: str, against: str, groups: slice = slice(None)) -> float:
        """A standard error for losses too rare to show in the log; 0 if the calls are the same."""
        first, second = (self.totals.calls[self.names.index(name)] for name in (policy, against))
        if np.allclose(first[groups], second[groups], rtol=1e-9):
            return 0.0
        auctions = self.scorer.survey.n_auctions * len(first[groups]) / len(first)
        unseen = max(_UNSEEN_AUCTIONS, _UNSEEN_WEIGHT * self.totals.missed_weights.mean)
        return unseen / max(auctions, 1)

    def bidder_rows(self, policy: str, against: str) -> list[BidderRow]:
        """Compare two of `names` bidder by bidder, the largest spender first."""
        places = [self.names.index(policy), self.names.index(against)]
        calls, spend = self.totals.bidder_calls[places], self.totals.bidder_spend[places]
        has_intervals = self._has_intervals(policy, against)
        rows: list[BidderRow] = []
        unseen = self._least_error(policy, against) * spend[1].sum()
        for bidder, name in enumerate(self.scorer.log.bidder_names):
            own, base_spend = spend[:, bidder]
            kept = skewed_ratio(own, base_spend, unseen / (base_spend.sum() or 1))
            # An interval needs many wins, and so does an estimate with weights of either sign.
            if np.count_nonzero(spend[1, bidder]) < min(_FEWEST_WINS, spend.shape[2]):
                kept = Estimate(None)
            made, base = calls[:, bidder].tolist()
            rows.append(
                {
                    "bidder": name,
                    "base_calls": base,
                    "base_spend": max(float(spend[1, bidder].sum()), 0.0),
                    "calls_kept": made / base if base else None,
                    "spend_kept": kept.value and max(kept.value, 0.0),
                    "spend_kept_low": kept.low if has_intervals else None,
                    "spend_kept_high": kept.high if has_intervals else None,
                }
            )
        return sorted(rows, key=lambda row: -row["base_spend"])

    def rows(self, policy: str) -> list[EstimateRow]:
        """A policy against today's calls, and against calling everyone where the log can tell.

        It cannot where calling everyone has to be imputed and the policy itself does not.
        """
        can_tell = self.is_imputed(policy) or not self.is_imputed(ALL)
        bases = [LOGGED] * (policy != LOGGED) + [ALL] * (can_tell or policy == LOGGED)
        return [self.row(policy, against) for against in bases]
