"""Counts over a log that show what its throttle did, and whether that is what it logged."""

import functools
import operator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from callout_agents.estimators.rollout import RolloutCounts, shaped_part
from callout_agents.estimators.silences import Activity, Clock
from callout_agents.estimators.splits import numbered_blocks
from callout_agents.estimators.sums import Moments, Sums
from callout_gym import BidLog, CalloutError
from callout_gym.core import Array, Bools, Floats, Ints
from callout_gym.logs import MIN_PROBABILITY, Log, Status, count_bids_over_floors

PERIODS = 10
_PROBABILITY_EDGES = (0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.97)


@dataclass(frozen=True)
class LogDiagnostics(Sums):
    """The counts of some auctions, where "outside" means outside the holdout.

    In a rollout, all but the first three are of the shaped auctions alone.
    """

    rollout: RolloutCounts
    activity: Activity
    bids_over_floors: Ints  # as `check_floors` takes them
    rows_outside: Moments  # for each auction
    rows_in_holdout: Moments
    calls_outside: Moments
    weights_outside: Moments  # Σ 1 / probability over an auction's calls: about its candidates
    coin_products: Moments  # Σ over pairs of rows of (called − probability): 0 for separate coins
    coin_variance: float  # Σ probability · (1 − probability) over the rows outside
    not_called: int  # rows
    stated: int  # rows outside that have a probability
    uncertain: int  # those of them where it is under 1
    unlikely: int  # and under LEAST_CHANCE
    unknown: int  # and that were not called, and had too little chance of the holdout too
    unlikely_holdouts: int  # auctions whose stated chance of the holdout is under it
    unexplained: int  # auctions outside, with no probability and no stated chance of the holdout
    held_without_probability: int  # auctions in the holdout that do not state its chance
    uncertain_in_holdout: int
    unstated_in_holdout: int
    stated_holdout_probabilities: int  # auctions
    request_sizes: int  # Σ over the auctions of `auctions_in_request`
    by_chance: Floats  # [3, bins]: calls made, calls expected and their variance, outside
    by_bidder: Floats  # [3, bidders]: likewise
    by_period: Floats  # [2, PERIODS]: auctions, and those of them in the holdout

    @classmethod
    def from_block(
        cls, block: BidLog, first: int, n_auctions: int, clock: Clock
    ) -> "LogDiagnostics":
        """Count one block, which begins at auction `first` of `n_auctions`."""
        rollout = RolloutCounts.from_block(block)
        bins = clock.bins(block, first + np.arange(block.n_slots), n_auctions)
        activity = Activity.from_block(block, bins, clock)
        bids_over_floors = count_bids_over_floors(block)
        block = shaped_part(block)
        slots = block.row_slots()
        called = block.statuses != Status.NOT_CALLED
        holdout = in_holdout(block)
        outside = ~holdout[slots]
        sizes = np.diff(block.offsets)
        probabilities = block.call_probabilities
        probabilities = np.full(len(called), np.nan) if probabilities is None else probabilities
        _check(block, called, probabilities, outside)
        held = probabilities[~outside]
        stated = np.flatnonzero(outside & ~np.isnan(probabilities))
        made = called[stated].astype(float)
        probabilities = probabilities[stated]
        surprises = made - probabilities
        variances = probabilities * (1 - probabilities)

        def per_auction(values: Floats) -> Array:
            return np.bincount(slots[stated], values, block.n_slots)[~holdout]

        def by(groups: Array, count: int) -> Floats:
            return np.array(
                [np.bincount(groups, of, count) for of in (made, probabilities, variances)]
            )

        periods = (first + np.arange(block.n_slots)) * PERIODS // n_auctions
        logged = block.holdout_probabilities
        logged = np.full(block.n_slots, np.nan) if logged is None else logged
        is_holdout_unlikely = ~(logged >= MIN_PROBABILITY)
        by_holdout = logged[slots[stated]] * holdout_call_probabilities(block)[stated]
        is_unknown = ~(probabilities + np.nan_to_num(by_holdout) >= MIN_PROBABILITY) & (made == 0)
        if block.called_today is not None:  # a readout needs only today's calls
            is_unknown &= block.called_today[stated]
        has_probability = np.bincount(slots[stated], minlength=block.n_slots) > 0
        return cls(
            rollout=rollout,
            activity=activity,
            bids_over_floors=bids_over_floors,
            rows_outside=Moments.from_values(sizes[~holdout]),
            rows_in_holdout=Moments.from_values(sizes[holdout]),
            calls_outside=Moments.from_values(np.bincount(slots, called, block.n_slots)[~holdout]),
            weights_outside=Moments.from_values(
                per_auction(made / np.maximum(probabilities, 1e-300))
            ),
            coin_products=Moments.from_values(
                per_auction(surprises) ** 2 - per_auction(surprises**2)
            ),
            coin_variance=float(variances.sum()),
            not_called=len(called) - block.n_calls,
            stated=len(stated),
            uncertain=int(np.sum(probabilities < 1)),
            unlikely=int(np.sum(probabilities < MIN_PROBABILITY)),
            unknown=int(is_unknown.sum()),
            unlikely_holdouts=int(np.sum(logged < MIN_PROBABILITY)),
            unexplained=int(
                np.sum(~holdout & ~has_probability & is_holdout_unlikely & (sizes > 0))
            ),
            held_without_probability=int(np.sum(holdout & np.isnan(logged))),
            uncertain_in_holdout=int(np.sum(held < 1)),
            unstated_in_holdout=int(np.isnan(held).sum()),
            stated_holdout_probabilities=int(np.sum(~np.isnan(logged))),
            request_sizes=int(auctions_in_request(block).sum()),
            by_chance=by(
                np.searchsorted(_PROBABILITY_EDGES, probabilities), len(_PROBABILITY_EDGES) + 1
            ),
            by_bidder=by(block.bidders[stated], block.n_bidders),
            by_period=np.array([np.bincount(periods, of, PERIODS) for of in (None, holdout)]),
        )

    @property
    def n_auctions(self) -> int:
        return self.rows_outside.count + self.rows_in_holdout.count

    @property
    def n_rows(self) -> int:
        return round(self.rows_outside.total + self.rows_in_holdout.total)

    @property
    def design_effect(self) -> float:
        """Kish's factor on the variance of a count, where a request's auctions share its draws."""
        return max(self.request_sizes / max(self.n_auctions, 1), 1.0)


def diagnose(log: Log, clock: Clock | None = None) -> LogDiagnostics:
    """Count a whole log. The parts of one log share its `clock`."""
    clock = clock or Clock.from_log(log)
    block_diagnostics = (
        LogDiagnostics.from_block(block, first, log.n_slots, clock)
        for first, block in numbered_blocks(log)
    )
    return functools.reduce(operator.add, block_diagnostics)


def auctions_in_request(block: BidLog) -> Ints:
    """For each auction, how many ad units its request has. They share the holdout and the coins."""
    if block.ad_units is None or block.auction_ids is None:
        return np.ones(block.n_slots, np.int64)
    requests = pd.factorize(block.auction_ids.astype(object))[0]
    return np.bincount(requests, minlength=1)[requests]


def in_holdout(block: BidLog) -> Bools:
    """For each auction, whether it was drawn to call everyone."""
    return np.zeros(block.n_slots, bool) if block.holdout is None else block.holdout


def holdout_call_probabilities(block: BidLog) -> Floats:
    """For each row, the chance of its call in the holdout."""
    stated = block.holdout_call_probabilities
    return np.ones(len(block.bidders)) if stated is None else stated


def _check(block: BidLog, called: Bools, probabilities: Floats, outside: Bools) -> None:
    """`read_log` refuses these with their lines, but a log may have been built by hand."""
    faults = {
        "a call_probability outside [0, 1]": (probabilities < 0) | (probabilities > 1),
        "a call outside the holdout whose call_probability is 0": called
        & outside
        & (probabilities == 0),
        "a bidder that the holdout did not call, though it must call everyone": ~called
        & ~outside
        & (holdout_call_probabilities(block) == 1),
    }
    for fault, rows in faults.items():
        if rows.any():
            bidder = block.bidder_names[block.bidders[rows.argmax()]]
            raise CalloutError(f"The log has {fault}, first for {bidder!r}. Correct the log.")
