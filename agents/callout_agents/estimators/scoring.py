"""Scoring policies on a log, block by block."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from callout_agents.estimators.balance import Balance
from callout_agents.estimators.candidates import completed
from callout_agents.estimators.diagnostics import LogDiagnostics, diagnose
from callout_agents.estimators.evidence import EstimatorChoice, Method, choose_estimator
from callout_agents.estimators.rollout import shaped_part
from callout_agents.estimators.scores import Scores, Totals
from callout_agents.estimators.silences import Clock
from callout_agents.estimators.splits import numbered_blocks
from callout_agents.estimators.weighting import Weighting
from callout_agents.serving import Calls
from callout_gym import BidLog
from callout_gym.core import Floats, Ints, Progress, no_progress
from callout_gym.logs import Log, todays_calls

_GROUPS = 1000  # runs of consecutive auctions, which serve as independent samples
_BIDDER_GROUPS = 50  # longer runs, for each bidder's spend

# The calls of one or more policies on a block. They may share their work.
CallsOnBlock = Callable[[BidLog], Iterable[Calls]]


def as_filters(policies: CallsOnBlock) -> CallsOnBlock:
    """The same policies behind today's throttle, so that its calls are their only candidates."""

    def calls(block: BidLog) -> Iterator[Calls]:
        today = todays_calls(block)

        def spread(of_today: Floats) -> Floats:
            of_rows = np.zeros(len(today))
            of_rows[today] = of_today
            return of_rows

        for chosen in policies(block.keeping(today)):
            in_holdout = None if chosen.in_holdout is None else spread(chosen.in_holdout)
            yield Calls(spread(chosen.probabilities), chosen.holdout, True, in_holdout)

    return calls


@dataclass(frozen=True, eq=False)
class Scorer:
    """A log, and the best way to score a policy on it."""

    log: Log
    first_price: bool
    diagnostics: LogDiagnostics
    evidence: EstimatorChoice
    take_rates: Floats | None = None  # [bidders]

    @classmethod
    def from_log(
        cls,
        log: Log,
        first_price: bool,
        reads_bidder_features: bool,
        clock: Clock | None = None,
        take_rates: Floats | None = None,
    ) -> "Scorer":
        """Check the auctions, and choose the estimator, as `choose_estimator` says."""
        diagnostics = diagnose(log, clock)
        evidence = choose_estimator(log, diagnostics, reads_bidder_features)
        return cls(log, first_price, diagnostics, evidence, take_rates)

    def replaying(self) -> "Scorer":
        """A scorer of filters alone, which needs neither probabilities nor a holdout."""
        return replace(self, evidence=self.evidence.replaying())

    def score(
        self, names: Sequence[str], policies: CallsOnBlock, on_progress: Progress = no_progress
    ) -> Scores:
        """Score the policies that `policies` gives the calls of, in the order of `names`.

        `policies` gets the auctions once each, in order.
        """
        balances: list[Balance] = []

        def totals() -> Iterator[Totals]:
            for first, block in numbered_blocks(self.log):
                for offset, part in completed(block, self.evidence.absence):
                    yield self.totals(part, first + offset, self.log.n_slots, policies)
                if balance := self.balance(block, first, self.log.n_slots):
                    balances.append(balance)
                on_progress(block.n_slots)

        total = functools.reduce(operator.add, totals())
        balance = functools.reduce(operator.add, balances) if balances else None
        return self.scores(names, total, balance)

    def scores(self, names: Sequence[str], totals: Totals, balance: Balance | None) -> Scores:
        """Put the sums of all the blocks together with what they rest on."""
        return Scores(
            policies=tuple(names),
            totals=totals,
            bidder_names=self.log.bidder_names,
            n_auctions=self.log.n_slots,
            diagnostics=self.diagnostics,
            evidence=self.evidence,
            has_net=self.take_rates is not None,
            holdout_fault=balance.fault() if balance else None,
        )

    def balance(self, block: BidLog, first: int, n_auctions: int) -> Balance | None:
        """Count a block for the check of the holdout, if the estimates rest on a holdout."""
        evidence = self.evidence
        diagnostics = self.diagnostics
        if not diagnostics.rows_in_holdout.count or evidence.method is Method.REPLAY:
            return None
        block = shaped_part(block)
        if not block.n_slots:
            return None
        return Balance.from_block(block, first, n_auctions, evidence, diagnostics.not_called > 0)

    def totals(self, block: BidLog, first: int, n_auctions: int, policies: CallsOnBlock) -> Totals:
        """The sums of one completed block, which begins at auction `first` of `n_auctions`."""
        weighting = Weighting(block, self.evidence, self.first_price)
        n_groups = min(_GROUPS, n_auctions)
        n_wide = min(_BIDDER_GROUPS, n_auctions)
        groups = (first + np.arange(block.n_slots)) * n_groups // n_auctions
        row_groups = groups[weighting.slots]
        bid_groups = groups[weighting.bid_slots]
        unknown_groups = groups[weighting.unknown_slots]
        bidders = block.bidders.astype(np.intp)
        n_bidders = block.n_bidders
        cells = bidders[weighting.ranked.rows] * n_wide + bid_groups * n_wide // n_groups

        bases = [weighting.logged(), weighting.everyone, weighting.paired_base()]
        if self.evidence.is_rollout:
            bases += [weighting.today, weighting.shaped()]
        outcomes = itertools.chain(
            ((outcome, False) for outcome in bases),
            ((weighting.outcome(calls), calls.is_filter) for calls in policies(block)),
        )
        take_rates = np.ones(n_bidders) if self.take_rates is None else self.take_rates
        kept_by_exchange = take_rates[bidders[weighting.ranked.rows]]
        sums = []
        for outcome, is_filter in outcomes:
            calls = weighting.call_index.expected(outcome.calls)
            unknown_calls = outcome.unknown_calls * weighting.unknown_shares
            sums.append(
                (
                    np.bincount(row_groups, calls, n_groups),
                    np.bincount(unknown_groups, unknown_calls, n_groups),
                    np.bincount(bid_groups, outcome.payments, n_groups),
                    np.bincount(bid_groups, outcome.payments * kept_by_exchange, n_groups),
                    np.bincount(bidders, calls, n_bidders),
                    np.bincount(cells, outcome.payments, n_bidders * n_wide).reshape(-1, n_wide),
                    is_filter,
                )
            )
        columns = (np.array(column, float) for column in zip(*sums, strict=True))
        return Totals(weighting.missed_weights, *columns)


def group_starts(count: int) -> Ints:
    """The first auction of each group that `Scorer.totals` sums, and then `count`."""
    n_groups = min(_GROUPS, count)
    return -(-np.arange(n_groups + 1) * count // n_groups)
