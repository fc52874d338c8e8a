"""Horvitz-Thompson estimators of what a policy would have earned on one block of a log.

`F(q)` is an auction's expected revenue when bid `j` takes part with chance `qⱼ` (see
`expected_revenue`). A policy calls bidder `j` with chance `aⱼ`, so it earns `F(a)`. The log made
that call with chance `πⱼ = h + (1 − h) · pⱼ`, where `h` is the chance of the holdout and `pⱼ` the
throttle's own. The estimate of `F(a)` is

    outside the holdout:  F(a · called / π)
    in the holdout:       F(a · p / π) + (F(a) − F(a · p / π)) / h

Given separate coins, the first line has the mean `F(a · p / π)`, and the holdout makes up the rest.
So the sum is unbiased in both auctions wherever `π > 0`. Without a holdout it is the inverse
propensity of each bid, and without probabilities (`p = 0`) it is the holdout alone.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from callout_agents.estimators.evidence import Evidence, Method
from callout_agents.estimators.expected_revenue import RankedBids, expected_payments
from callout_agents.estimators.survey import Moments, in_holdout
from callout_agents.models.boosting import BoostedBidModel, reaches_reserve
from callout_gym import BidLog, Draws
from callout_gym.core.arrays import Bools, Floats
from callout_gym.toolkit import LEAST_CHANCE, Status, layout


class Calls(NamedTuple):
    """What a policy would do on a block."""

    probabilities: Floats  # [rows], outside its own holdout
    holdout: Floats | float = 0.0  # [auctions], the chance that it calls everyone


class Outcome(NamedTuple):
    """Unbiased estimates of what those calls would bring."""

    calls: Floats  # [rows]
    payments: Floats  # [bids], in the order of `Weighting.ranked`
    known_payments: Floats  # likewise, if every imputed bid were a no-bid


class Weighting:
    """The weights of one block, which serve every policy."""

    def __init__(
        self,
        block: BidLog,
        evidence: Evidence,
        first_price: bool,
        model: BoostedBidModel | None = None,
        first: int = 0,
    ) -> None:
        """`block` has a row for each candidate. Its first auction, `first`, keys the draws."""
        self._block, self._first_price, self._evidence = block, first_price, evidence
        self.slots, self._called = block.row_slots(), block.statuses != Status.NOT_CALLED
        held, chance = in_holdout(block), evidence.holdout_chances(block)
        self._holdout_chances = chance
        self._scales = held / np.maximum(chance, 1e-300)  # 1 / h in the holdout, and 0 outside
        weights, unknown, seen = self._row_weights(held[self.slots])
        self.missed_weights = self._missed_weights(seen, unknown)
        if model is not None and unknown.any():
            block = replace(block, bids=_imputed(block, unknown, model, Draws(0, first)))
        self.ranked = RankedBids.of(block)
        self.bid_slots, rows = self.slots[self.ranked.rows], self.ranked.rows
        self._is_imputed = unknown[rows]
        self._weights = np.where(self._is_imputed, 1.0, weights[rows])
        self.everyone = self._outside_holdout(np.ones(len(weights)))

    def outcome(self, calls: Calls) -> Outcome:
        """Estimate what a policy's calls would have brought."""
        outcome = self._outside_holdout(calls.probabilities)
        if not np.any(calls.holdout):
            return outcome
        holdout = np.broadcast_to(calls.holdout, self._block.n_slots)
        shares = (holdout[self.slots], *[holdout[self.bid_slots]] * 2)
        parts = zip(outcome, self.everyone, shares, strict=True)
        return Outcome(*(some + share * (every - some) for some, every, share in parts))

    def logged(self) -> Outcome:
        """What the log's own calls brought. The holdout method pairs it, if it can."""
        chances = self._block.call_probabilities
        if self._evidence.method is Method.HOLDOUT and self._evidence.has_holdout_chances:
            assert chances is not None
            return self.outcome(Calls(np.nan_to_num(chances), self._holdout_chances))
        payments = self._payments(self._called[self.ranked.rows].astype(float))
        return Outcome(self._called.astype(float), payments, payments)

    def _row_weights(self, held: Bools) -> tuple[Floats, Bools, Floats]:
        """Each row's weight in the first term, whether the log is silent on it, and its `π`."""
        method, chances = self._evidence.method, self._block.call_probabilities
        if method is Method.HOLDOUT:
            return np.zeros(len(held)), np.zeros(len(held), bool), self._holdout_chances[self.slots]
        if method is not Method.PROPENSITY or chances is None:
            self._scales[:] = 0
            return np.ones(len(held)), ~self._called, np.ones(len(held))
        if self._evidence.has_holdout_chances:
            holdout = self._holdout_chances[self.slots]
            overall = holdout + (1 - holdout) * chances
        else:  # then each arm is unbiased by itself
            self._scales[:] = 0
            overall = chances = np.where(held, 1.0, chances)
        unlikely = overall < LEAST_CHANCE
        weights = np.where(held, chances, self._called) / np.maximum(overall, LEAST_CHANCE)
        # A rare call that was made counts once, beside the imputed ones that were not.
        return np.where(unlikely, 1.0, weights), unlikely & ~self._called, overall

    def _missed_weights(self, chances: Floats, unknown: Bools) -> Moments:
        """The weights `1 / π` that the calls which were not made would have had."""
        missed, counts = ~self._called & ~unknown, None
        if np.isnan(chances[missed]).any():
            # They have no rows, and so no `π`. Each call that was made stands for (1 − π) / π.
            missed = self._called & (chances >= LEAST_CHANCE)
            counts = 1 / chances[missed] - 1
        return Moments.of(1 / np.maximum(chances[missed], LEAST_CHANCE), counts)

    def _outside_holdout(self, probabilities: Floats) -> Outcome:
        chances, scales = probabilities[self.ranked.rows], self._scales[self.bid_slots]

        def estimate(chances: Floats) -> Floats:
            weighted = self._payments(chances * self._weights)
            if scales.any():
                weighted += scales * (self._payments(chances * (scales > 0)) - weighted)
            return weighted

        payments = estimate(chances)
        known = estimate(chances * ~self._is_imputed) if self._is_imputed.any() else payments
        if self._evidence.method is Method.HOLDOUT:
            probabilities = probabilities * self._scales[self.slots]
        return Outcome(probabilities, payments, known)

    def _payments(self, chances: Floats) -> Floats:
        return expected_payments(self.ranked, chances, self._first_price)


def _imputed(block: BidLog, unknown: Bools, model: BoostedBidModel, draws: Draws) -> Floats:
    """The block's bids, with a draw from the model for each `unknown` row.

    The term that an auction's bids share is drawn given the bids that were seen. Without it the
    imputed bids would be too independent, and their maximum too high.
    """
    chances, log_means, log_sds, common_sd = model.forecast(model.encoding.encode(block))
    slots, seen = block.row_slots(), np.flatnonzero(reaches_reserve(block))
    residuals = np.maximum(np.log(block.bids[seen]), model.least_log_bid) - log_means[seen]
    precisions = log_sds[seen] ** -2.0
    variances = 1 / (np.bincount(slots[seen], precisions, block.n_slots) + (common_sd + 1e-9) ** -2)
    means = variances * np.bincount(slots[seen], precisions * residuals, block.n_slots)
    generator = draws.generator("imputation")
    common = generator.normal(means, np.sqrt(variances))[slots]
    bids = np.minimum(np.exp(generator.normal(log_means + common, log_sds)), layout.MAX_PRICE)
    bids = np.maximum(bids, block.reserves[slots]) * (generator.random(len(slots)) < chances)
    return np.where(unknown, bids, block.bids)
