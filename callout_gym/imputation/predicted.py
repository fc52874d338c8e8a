"""Imputation from a log's features and call probabilities: weighted predictive mean matching.

A throttle calls the likely bidders, so a skipped bidder must not repeat just any of its answers.
It repeats a *donor*: one of its own calls whose predicted chance of a bid was about the same. The
donor says whether there is a bid, and its bid is moved by the gap between the two predicted prices.

Where the log gives the chance `π` of each call, donors come from the same range of `π`, and are
drawn with the odds `(1 − π) / π`. That makes them a sample of the calls that were skipped, even
where the throttle knew more than the features say. A log that only marks who was skipped gets an
estimate of `π` from the features.
"""

from typing import NamedTuple

import numpy as np

from callout_gym.core import MAX_PRICE, Array, Bools, Draws, Floats, Ints
from callout_gym.imputation.factors import Coded, FactorCells, FactorModel, rate_prior
from callout_gym.imputation.levels import shrinkage
from callout_gym.imputation.propensities import (
    overall_probabilities,
    probabilities_outside_holdout,
    propensity_groups,
)
from callout_gym.logs import MIN_PROBABILITY, BidLog, Status, first_and_last_calls

_PERIODS = 8  # of time, as a feature, for bidders who drift
_DONORS_PER_CLASS = 20
_MAX_CLASSES = 256
_MAX_ESTIMATED_PROBABILITY = 0.98
_MIN_ODDS = 1e-6  # so that a bidder whose calls were all certain still has donors
_WINSOR_LIMIT = 4.0  # a log-bid counts as no further than this from the median
_TIE_BREAK = 1e-6  # among equal predictions, the nearest in time count


class ImputedCells(NamedTuple):
    """The imputed cells of a block."""

    slots: Ints  # from the block's first
    bidders: Ints
    bids: Floats
    donors: Ints  # rows of the log


class PredictedDonors:
    """A log's calls, sorted by bidder and predicted chance of a bid, in classes of equal weight."""

    def __init__(self, log: BidLog) -> None:
        self._log = log
        every_row = FactorCells(log.row_slots(), log.bidders, np.arange(len(log.bids)))
        is_call = log.statuses != Status.NOT_CALLED
        calls = every_row.take(is_call)
        self._is_valid = (log.bids > 0) & (log.bids >= log.reserves[every_row.slots])
        # Rows for a bidder that was never called only name it, and say nothing of the others.
        n_calls = np.bincount(calls.bidders, minlength=log.n_bidders)
        self.lists_candidates = bool(n_calls[log.bidders[~is_call]].any())
        self._first_call, self._last_call = first_and_last_calls(log)
        probabilities = overall_probabilities(log)
        features = _features(log, self.lists_candidates)
        if probabilities is None and self.lists_candidates:
            throttle = FactorModel(features, every_row, 1.0 * is_call, log.n_bidders, is_rate=True)
            probabilities = np.minimum(throttle.predict(every_row), _MAX_ESTIMATED_PROBABILITY)
        odds = np.ones(len(calls.rows))
        if probabilities is not None:
            odds = 1 / np.maximum(probabilities[is_call], MIN_PROBABILITY) - 1 + _MIN_ODDS
        self._row_groups = None
        if probabilities is not None and self.lists_candidates:
            self._row_groups = propensity_groups(log, probabilities, is_call)
        has_bid = log.bids[calls.rows] > 0
        self._fit_prices(features, calls.take(has_bid), odds[has_bid])
        self._sort(calls, self._fit_probabilities(features, calls), odds)

    def fill(self, draws: Draws, start: int, stop: int) -> ImputedCells:
        """Impute slots `start` to `stop`. A cell is the same in any block that holds it."""
        log = self._log
        cells = self._missing(start, stop)
        draws = Draws(draws.seed, start)
        places = cells.slots - start
        probabilities = self._probabilities.predict(cells) * self._auction_factors[cells.slots]
        classes = (
            np.searchsorted(self._class_keys, self._keys(cells, probabilities), side="right") - 1
        )
        coins = draws.uniform("donor", stop - start, log.n_bidders)[places, cells.bidders]
        points = self._class_starts[classes] + coins * self._class_weights[classes]
        found = np.searchsorted(self._cumulative, points, side="right")
        donors = self._donors[np.clip(found, *self._spans[:, self._groups(cells)])]

        bids = np.zeros(len(donors))
        has_bid = log.bids[donors] > 0
        bidding = cells.take(has_bid)
        rows = donors[has_bid]
        # A draw of the level, and not its mean, so that an auction's imputed bids move together.
        normals = draws.normal("level", stop - start)[places[has_bid]]
        levels = self._level_means[bidding.slots] + self._level_sds[bidding.slots] * normals
        moved = np.exp(self._prices.predict(bidding) + levels + self._residuals[rows])
        # A bid stays on its side of the floor, so that the chance of a valid bid is the donors'.
        reserves = log.reserves[bidding.slots]
        valid = np.clip(moved, reserves, MAX_PRICE)
        below = np.minimum(moved, reserves * (1 - 1e-6))
        bids[has_bid] = np.where(self._is_valid[rows], valid, below)
        return ImputedCells(places, cells.bidders, bids, donors)

    def _missing(self, start: int, stop: int) -> FactorCells:
        """The skipped candidates. Without `not_called` rows, every absent bidder is one."""
        part = self._log.between(start, stop)
        if self.lists_candidates:
            rows = np.flatnonzero(part.statuses == Status.NOT_CALLED)
            slots = part.row_slots()[rows]
            bidders = part.bidders[rows]
            cells = FactorCells(slots + start, bidders, rows + self._log.offsets[start])
            return cells.take(self._last_call[bidders] >= 0)
        absent, places = np.nonzero(~part.called(0, stop - start).T)
        cells = FactorCells(places + start, absent, places)
        is_active: Bools = self._first_call[absent] < cells.slots
        return cells.take(is_active & (cells.slots < self._last_call[absent]))

    def _fit_probabilities(self, features: list[Coded], calls: FactorCells) -> Floats:
        """Return each call's predicted chance, given how many of the auction's other calls bid."""
        log = self._log
        did_bid = self._is_valid[calls.rows].astype(float)
        self._probabilities = FactorModel(features, calls, did_bid, log.n_bidders, is_rate=True)
        probabilities = self._probabilities.predict(calls)
        made, expected = (
            np.bincount(calls.slots, of, log.n_slots) for of in (did_bid, probabilities)
        )
        prior = rate_prior(made, expected)
        self._auction_factors = (made + prior) / (expected + prior)
        others = (made[calls.slots] - did_bid + prior) / (
            expected[calls.slots] - probabilities + prior
        )
        return np.asarray(probabilities * others)

    def _fit_prices(self, features: list[Coded], bids: FactorCells, odds: Floats) -> None:
        """Fit the log-bids, and the posterior of each auction's level: the term that they share."""
        log = self._log
        log_bids = np.log(log.bids[bids.rows])
        if len(log_bids):
            log_bids = np.clip(log_bids, *(np.median(log_bids) + _WINSOR_LIMIT * np.array([-1, 1])))
        self._prices = FactorModel(features, bids, log_bids, log.n_bidders, is_rate=False)
        residuals = log_bids - self._prices.predict(bids)
        sums, counts = (
            np.bincount(bids.slots, of, log.n_slots).astype(float) for of in (residuals, None)
        )
        prior = shrinkage(residuals, sums, counts)
        noise = float(residuals @ residuals) / max(len(residuals), 1) * prior / (1 + prior)
        self._level_means = sums / (counts + prior)
        self._level_sds = np.sqrt(noise / (counts + prior))

        # What is left of a donor's bid after the level that its rivals show, as a missing bid has
        # only those. It shrinks by the part of its variance that the draw of the level puts back.
        rivals = counts[bids.slots] - 1 + prior
        level = (sums[bids.slots] - residuals) / rivals
        groups = self._groups(bids)
        left = residuals - level
        means = np.bincount(groups, odds * left)[groups] / np.bincount(groups, odds)[groups]
        shrunken = means + (left - means) * np.sqrt(rivals / (rivals + 1))
        self._residuals = np.zeros(len(log.bids))
        self._residuals[bids.rows] = shrunken + np.log(log.bids[bids.rows]) - log_bids

    def _groups(self, cells: FactorCells) -> Ints:
        """A cell's donors are of its own group: its bidder, and if known its range of chances."""
        return cells.bidders if self._row_groups is None else self._row_groups[cells.rows]

    def _keys(self, cells: FactorCells, probabilities: Floats) -> Floats:
        """Numbers that sort by group, then by the predicted chance of a bid, then by time."""
        clock = _TIE_BREAK / self._log.n_slots * cells.slots
        return np.asarray(self._groups(cells) + (probabilities / (1 + probabilities) + clock) / 2)

    def _sort(self, calls: FactorCells, probabilities: Floats, odds: Floats) -> None:
        """Order the donors, and cut each group's into classes of equal weight."""
        groups = self._groups(calls)
        keys = self._keys(calls, probabilities)
        order = np.argsort(keys)
        sizes, totals, squares = (np.bincount(groups, of) for of in (None, odds, odds**2))
        self._donors = calls.rows[order]
        # Each group's weights add up to 1, so that none is lost in the rounding of the sum.
        self._cumulative = np.cumsum((odds / totals[groups])[order])
        self._spans = np.array([np.cumsum(sizes) - sizes, np.cumsum(sizes) - 1])
        effective = totals**2 / np.maximum(squares, 1e-300)  # Kish's sample size
        counts = np.clip(effective // _DONORS_PER_CLASS, 1, _MAX_CLASSES).astype(int) * (sizes > 0)
        owners = np.repeat(np.arange(len(counts)), counts)
        ranks = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        self._class_weights = 1 / counts[owners]
        self._class_starts = (np.cumsum(sizes > 0) - 1)[owners] + ranks * self._class_weights
        firsts = np.minimum(np.searchsorted(self._cumulative, self._class_starts), len(keys) - 1)
        self._class_keys = np.where(ranks > 0, keys[order[firsts]], owners)


def _features(log: BidLog, lists_candidates: bool) -> list[Coded]:
    """All that is known of a skipped bidder. Its own features and chance need a row."""
    n = log.n_bidders
    slots = np.arange(log.n_slots)
    of_request: list[tuple[Array, bool]] = [
        (0 * slots, True),
        (slots * _PERIODS // log.n_slots, True),
    ]
    if log.n_segments > 1:
        of_request.append((log.segments, True))
    of_request += [(values, name in log.feature_levels) for name, values in log.features.items()]
    of_bidder = [
        (values, name in log.feature_levels) for name, values in log.bidder_features.items()
    ]
    if log.call_probabilities is not None:
        of_bidder.append((probabilities_outside_holdout(log), False))
    return [
        *(Coded.from_values(*pair, n) for pair in (*of_request, (log.reserves, False))),
        *(Coded.from_values(*pair, n, by_row=True) for pair in of_bidder if lists_candidates),
    ]
