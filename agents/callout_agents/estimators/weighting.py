"""Horvitz-Thompson estimators of what a policy would have earned on one block of a log.

`F(q)` is an auction's expected revenue when bid `j` takes part with chance `qⱼ` (see
`expected_revenue`). A policy calls bidder `j` with chance `aⱼ`, so it earns `F(a)`. The log made
that call with chance `πⱼ = h + (1 − h) · pⱼ`, where `h` is the chance of the holdout and `pⱼ` the
throttle's own. The estimate of `F(a)` is

    outside the holdout:  F(a · called / π)
    in the holdout:       F(a · p / π) + (F(a) − F(a · p / π)) / h

Given separate coins, the first line has the mean `F(a · p / π)`, and the holdout makes up the rest.
So the sum is unbiased in both auctions wherever `π > 0`. Without a holdout it is the inverse
propensity of each bid, and without probabilities (`p = 0`) it is the holdout alone. A call that had
no chance is *unknown*: it is counted, and taken to bring no bid. A filter makes only calls that
the log made, so it needs no weights. Where the holdout calls a capped bidder only with chance `qⱼ`,
`πⱼ` begins with `h · qⱼ`, and in the holdout's line each `aⱼ` is multiplied by `calledⱼ / qⱼ`.

In a rollout an auction is shaped with chance `s`, and today's calls are `t`. Then

    F(a) = F(a · t) + (F(a) − F(a · t))

An unshaped auction gives the first term exactly, and a shaped one estimates it as above. Only the
shaped ones give the second, each with the weight `1 / s`.
"""

from typing import NamedTuple

import numpy as np

from callout_agents.estimators.diagnostics import holdout_call_probabilities, in_holdout
from callout_agents.estimators.evidence import EstimatorChoice, Method
from callout_agents.estimators.expected_revenue import RankedBids, expected_payments
from callout_agents.estimators.rollout import shaped_auctions
from callout_agents.estimators.sums import Moments
from callout_agents.serving import Calls
from callout_gym import BidLog
from callout_gym.core import Bools, Floats
from callout_gym.logs import MIN_PROBABILITY, CallIndex, Status, todays_calls

# A shaped auction's weight in the first term, against an unshaped one's. Any gives the same mean.
# This is about the ratio of their variances, at the default holdout and floor.
_SHAPED_WEIGHT = 0.1


class BlockOutcome(NamedTuple):
    """Unbiased estimates of what those calls would bring, unless some are unknown."""

    calls: Floats  # [rows]
    payments: Floats  # [bids], in the order of `Weighting.ranked`
    unknown_calls: Floats  # in the order of `Weighting.unknown_slots`


class Weighting:
    """The weights of one block, which has a row for each candidate. They serve every policy."""

    def __init__(self, block: BidLog, evidence: EstimatorChoice, first_price: bool) -> None:
        self._block = block
        self._first_price = first_price
        self._evidence = evidence
        self.slots = block.row_slots()
        self._called = block.statuses != Status.NOT_CALLED
        self.ranked = RankedBids.from_log(block)
        self.bid_slots = self.slots[self.ranked.rows]
        self._today = todays_calls(block)
        self._shaped, self._shaped_probabilities = shaped_auctions(block)
        self._holdout_probabilities = evidence.holdout_probabilities(block) * self._shaped

        self._in_holdout = holdout_call_probabilities(block)

        self._is_scored = np.ones(block.n_slots, bool)
        if evidence.skips_lost_groups:
            self._is_scored &= self._holdout_probabilities >= MIN_PROBABILITY
        if evidence.skips_rollbacks:
            self._is_scored &= self._shaped_probabilities > 0

        weights, overall, self._holdout_weights = self._design()
        is_unlikely = overall < MIN_PROBABILITY
        # A rare call that was made counts once.
        self._weights = np.where(is_unlikely, self._called, weights)[self.ranked.rows]
        self._of_held_bids = 1 / np.maximum(self._in_holdout[self.ranked.rows], MIN_PROBABILITY)
        self._unknown_rows = np.flatnonzero(is_unlikely & ~self._called)
        self.unknown_slots = self.slots[self._unknown_rows]
        self.call_index = CallIndex.from_log(block)
        self.unknown_shares = self.call_index.shares[self._unknown_rows]
        self.missed_weights = self._missed_weights(overall)

        self.everyone = self._outside_holdout(np.ones(len(weights)), is_filter=False)
        self.today = self._outside_holdout(self._today.astype(float), is_filter=True)

    def outcome(self, calls: Calls) -> BlockOutcome:
        """Estimate what a policy's calls would have brought."""
        outcome = self._outside_holdout(calls.probabilities, calls.is_filter)
        if not np.any(calls.holdout):
            return outcome
        holdout = np.broadcast_to(calls.holdout, self._block.n_slots)
        shares = (holdout[self.slots], holdout[self.bid_slots], holdout[self.unknown_slots])
        held = self.today if calls.is_filter else self.everyone
        if calls.in_holdout is not None:
            held = self._outside_holdout(calls.in_holdout, calls.is_filter)
        parts = zip(outcome, held, shares, strict=True)
        return BlockOutcome(*(some + share * (every - some) for some, every, share in parts))

    def logged(self) -> BlockOutcome:
        """What the log's own calls brought."""
        return self._times(self._replayed(self._called.astype(float)), self._is_scored)

    def shaped(self) -> BlockOutcome:
        """What the shaper of a rollout would have brought on all the auctions of its steps."""
        return self._times(self._replayed(self._called.astype(float)), self._compared_arms()[0])

    def paired_base(self) -> BlockOutcome:
        """Today's calls, estimated so that they share their luck with what they are compared to.

        In a rollout that is `shaped`. Otherwise it is any policy that the holdout alone scores.
        """
        evidence = self._evidence
        probabilities = self._block.call_probabilities
        if evidence.is_rollout:
            today = self._weighted(self._today.astype(float))
            return self._times(today, self._compared_arms()[1])
        if evidence.method is Method.HOLDOUT and evidence.has_holdout_probabilities:
            assert probabilities is not None
            outside = np.nan_to_num(probabilities)
            return self.outcome(
                Calls(outside, self._holdout_probabilities, False, self._in_holdout)
            )
        return self.logged()

    def _compared_arms(self) -> tuple[Floats, Floats]:
        """Each auction's weight as a sample of the shaper, and as a sample of today's throttle.

        Where the shaper explored, its own auctions show today's calls too, and that comparison is
        the more precise. Otherwise the two arms are compared, on the steps that have both.
        """
        probabilities = self._shaped_probabilities
        shaped = self._shaped / np.maximum(probabilities, 1e-300)
        if not self._evidence.has_unknown_calls or np.all(probabilities == 1):
            return shaped, shaped
        has_both = (probabilities > 0) & (probabilities < 1)
        return has_both * shaped, (has_both & ~self._shaped) / np.maximum(1 - probabilities, 1e-300)

    def _design(self) -> tuple[Floats, Floats, Floats]:
        """Each row's weight in the first line and its `π`, and each auction's in the holdout."""
        method = self._evidence.method
        propensities = self._block.call_probabilities
        held = in_holdout(self._block)
        holdout = self._holdout_probabilities
        no_holdout = np.zeros(len(held))
        called = self._called.astype(float)
        holdout_weights = held / np.maximum(holdout, MIN_PROBABILITY) * (holdout >= MIN_PROBABILITY)
        if method is Method.HOLDOUT:
            return np.zeros(len(called)), holdout[self.slots] * self._in_holdout, holdout_weights
        if method is Method.REPLAY or propensities is None:
            return called, called, no_holdout
        propensities = np.where(self._shaped[self.slots], propensities, called)
        if self._evidence.has_holdout_probabilities:
            of_rows = holdout[self.slots]
            overall = of_rows * self._in_holdout + (1 - of_rows) * propensities
            holdout_weights = held / np.maximum(holdout, 1e-300)
        else:  # then each arm is unbiased by itself
            overall = propensities = np.where(held[self.slots], self._in_holdout, propensities)
            holdout_weights = no_holdout
        if_held = called * propensities / np.maximum(self._in_holdout, MIN_PROBABILITY)
        weights = np.where(held[self.slots], if_held, called)
        return weights / np.maximum(overall, MIN_PROBABILITY), overall, holdout_weights

    def _missed_weights(self, propensities: Floats) -> Moments:
        """The weights `1 / π` that the calls which were not made would have had."""
        missed = ~self._called & ~(propensities < MIN_PROBABILITY)
        counts = None
        if np.isnan(propensities[missed]).any():
            # They have no rows, and so no `π`. Each call that was made stands for (1 − π) / π.
            missed = self._called & (propensities >= MIN_PROBABILITY)
            counts = 1 / propensities[missed] - 1
        return Moments.from_values(1 / propensities[missed], counts)

    def _outside_holdout(self, probabilities: Floats, is_filter: bool) -> BlockOutcome:
        if self._evidence.is_rollout:
            outcome = self._in_rollout(probabilities, is_filter)
        elif is_filter:
            outcome = self._replayed(probabilities)
        else:
            outcome = self._weighted(probabilities)
            if self._evidence.method is Method.HOLDOUT:  # it may be all that shows the candidates
                has_holdout = self._holdout_probabilities >= MIN_PROBABILITY
                weights = np.where(has_holdout, self._holdout_weights, 1.0)
                outcome = outcome._replace(calls=probabilities * weights[self.slots])
        return self._times(outcome, self._is_scored)

    def _in_rollout(self, probabilities: Floats, is_filter: bool) -> BlockOutcome:
        share = self._shaped_probabilities
        weight = 0.0 if self._evidence.has_unknown_calls else _SHAPED_WEIGHT
        relative = np.where(self._shaped, np.where(share == 1, 1.0, weight), 1.0)
        mean = np.where(share == 1, 1.0, 1 - share + weight * share)
        within = self._weighted(probabilities * self._today)
        _, payments, unknown_calls = self._times(within, relative / mean)
        if not (is_filter or self._today.all()):
            whole = self._weighted(probabilities)
            beyond = BlockOutcome(
                *(every - some for every, some in zip(whole, within, strict=True))
            )
            weights = self._shaped / np.maximum(share, 1e-300)
            payments = payments + beyond.payments * weights[self.bid_slots]
            weights = np.where(share == 0, 1.0, weights)
            unknown_calls = unknown_calls + beyond.unknown_calls * weights[self.unknown_slots]
        return BlockOutcome(probabilities, payments, unknown_calls)

    def _weighted(self, probabilities: Floats) -> BlockOutcome:
        of_bids = probabilities[self.ranked.rows]
        weights = self._holdout_weights[self.bid_slots]
        payments = self._payments(of_bids * self._weights)
        if weights.any():
            held = self._payments(of_bids * (weights > 0) * self._of_held_bids)
            payments += weights * (held - payments)
        return BlockOutcome(probabilities, payments, probabilities[self._unknown_rows])

    def _replayed(self, probabilities: Floats) -> BlockOutcome:
        payments = self._payments(probabilities[self.ranked.rows])
        return BlockOutcome(probabilities, payments, probabilities[self._unknown_rows])

    def _times(self, outcome: BlockOutcome, weights: Floats | Bools) -> BlockOutcome:
        """Weigh an outcome auction by auction."""
        if np.all(weights == 1):
            return outcome
        places = (self.slots, self.bid_slots, self.unknown_slots)
        return BlockOutcome(*(part * weights[at] for part, at in zip(outcome, places, strict=True)))

    def _payments(self, probabilities: Floats) -> Floats:
        return expected_payments(self.ranked, probabilities, self._first_price)
