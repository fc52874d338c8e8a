"""Counts over a log that show what its throttle did, and whether that is what it logged."""

import functools
import operator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from callout_agents.estimators.rollout import RolloutCounts, shaped_part
from callout_agents.estimators.splits import numbered_blocks
from callout_agents.estimators.sums import Moments, Sums
from callout_gym import BidLog, CalloutError
from callout_gym.core.arrays import Array, Bools, Floats, Ints
from callout_gym.toolkit import LEAST_CHANCE, Log, Status, count_bids_over_floors

PERIODS = 10
_CHANCE_EDGES = (0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.97)


@dataclass(frozen=True)
class Survey(Sums):
    """The counts of some auctions, where "outside" means outside the holdout.

    In a rollout, all but the first two are of the shaped auctions alone.
    """

    rollout: RolloutCounts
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
    held_without_chance: int  # auctions in the holdout that do not state its chance
    uncertain_in_holdout: int
    unstated_in_holdout: int
    stated_holdout_chances: int  # auctions
    request_sizes: int  # Σ over the auctions of `auctions_in_request`
    by_chance: Floats  # [3, bins]: calls made, calls expected and their variance, outside
    by_bidder: Floats  # [3, bidders]: likewise
    by_period: Floats  # [2, PERIODS]: auctions, and those of them in the holdout

    @classmethod
    def of(cls, block: BidLog, first: int, n_auctions: int) -> "Survey":
        """Count one block, which begins at auction `first` of `n_auctions`."""
        rollout, bids_over_floors = RolloutCounts.of(block), count_bids_over_floors(block)
        block = shaped_part(block)
        slots, called = block.row_slots(), block.statuses != Status.NOT_CALLED
        holdout = in_holdout(block)
        outside, sizes = ~holdout[slots], np.diff(block.offsets)
        chances = block.call_probabilities
        chances = np.full(len(called), np.nan) if chances is None else chances
        _check(block, called, chances, outside)
        held = chances[~outside]
        stated = np.flatnonzero(outside & ~np.isnan(chances))
        made, chances = called[stated].astype(float), chances[stated]
        surprises, variances = made - chances, chances * (1 - chances)

        def per_auction(values: Floats) -> Array:
            return np.bincount(slots[stated], values, block.n_slots)[~holdout]

        def by(groups: Array, count: int) -> Floats:
            return np.array([np.bincount(groups, of, count) for of in (made, chances, variances)])

        periods = (first + np.arange(block.n_slots)) * PERIODS // n_auctions
        logged = block.holdout_probabilities
        logged = np.full(block.n_slots, np.nan) if logged is None else logged
        is_holdout_unlikely = ~(logged >= LEAST_CHANCE)
        is_unknown = (chances < LEAST_CHANCE) & (made == 0) & is_holdout_unlikely[slots[stated]]
        has_probability = np.bincount(slots[stated], minlength=block.n_slots) > 0
        return cls(
            rollout=rollout,
            bids_over_floors=bids_over_floors,
            rows_outside=Moments.of(sizes[~holdout]),
            rows_in_holdout=Moments.of(sizes[holdout]),
            calls_outside=Moments.of(np.bincount(slots, called, block.n_slots)[~holdout]),
            weights_outside=Moments.of(per_auction(made / np.maximum(chances, 1e-300))),
            coin_products=Moments.of(per_auction(surprises) ** 2 - per_auction(surprises**2)),
            coin_variance=float(variances.sum()),
            not_called=len(called) - block.n_calls,
            stated=len(stated),
            uncertain=int(np.sum(chances < 1)),
            unlikely=int(np.sum(chances < LEAST_CHANCE)),
            unknown=int(is_unknown.sum()),
            unlikely_holdouts=int(np.sum(logged < LEAST_CHANCE)),
            unexplained=int(
                np.sum(~holdout & ~has_probability & is_holdout_unlikely & (sizes > 0))
            ),
            held_without_chance=int(np.sum(holdout & np.isnan(logged))),
            uncertain_in_holdout=int(np.sum(held < 1)),
            unstated_in_holdout=int(np.isnan(held).sum()),
            stated_holdout_chances=int(np.sum(~np.isnan(logged))),
            request_sizes=int(auctions_in_request(block).sum()),
            by_chance=by(np.searchsorted(_CHANCE_EDGES, chances), len(_CHANCE_EDGES) + 1),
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


def survey_of(log: Log) -> Survey:
    """Count a whole log."""
    surveys = (Survey.of(block, first, log.n_slots) for first, block in numbered_blocks(log))
    return functools.reduce(operator.add, surveys)


def auctions_in_request(block: BidLog) -> Ints:
    """For each auction, how many ad units its request has. They share the holdout and the coins."""
    if block.ad_units is None or block.auction_ids is None:
        return np.ones(block.n_slots, np.int64)
    requests = pd.factorize(block.auction_ids.astype(object))[0]
    return np.bincount(requests, minlength=1)[requests]


def in_holdout(block: BidLog) -> Bools:
    """For each auction, whether it was drawn to call everyone."""
    return np.zeros(block.n_slots, bool) if block.holdout is None else block.holdout


def _check(block: BidLog, called: Bools, chances: Floats, outside: Bools) -> None:
    """`read_log` refuses these with their lines, but a log may have been built by hand."""
    faults = {
        "a call_probability outside [0, 1]": (chances < 0) | (chances > 1),
        "a call outside the holdout whose call_probability is 0": called & outside & (chances == 0),
        "a bidder that the holdout did not call, though it must call everyone": ~called & ~outside,
    }
    for fault, rows in faults.items():
        if rows.any():
            bidder = block.bidder_names[block.bidders[rows.argmax()]]
            raise CalloutError(f"The log has {fault}, first for {bidder!r}. Correct the log.")
