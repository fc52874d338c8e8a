"""What each bidder will bid on a request, learned from the calls of a log.

There are two models: the chance of a bid that reaches the reserve, and the mean logarithm of such
a bid. Each is a sum of shrunken effects, corrected by boosted trees where those help. Around that
mean, a log-bid has a normal term that the auction's bids share, and one of its own.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from callout_agents.models.effects import Effects, Filter, learn, n_inputs, new_filter, write_inputs
from callout_agents.models.encoding import Candidates, Encoding
from callout_agents.models.trees import Forest, add_trees, first_trees, read_trees, train_trees
from callout_gym import BidLog, CalloutError, Draws
from callout_gym.core import Array, Bools, Floats, Floats32, allocating_kernel
from callout_gym.logs import Status

_CALLS_REMEMBERED = 20_000.0
_BIDS_REMEMBERED = 3000.0
_WARM_UP = 0.15  # trees skip this first part of the rows, when the effects knew little
_MAX_TREE_ROWS = 400_000
_NO_BIDS_PER_BID = 2
_TOKEN = 3.0  # a log-bid counts as no further than this under the median of the auctions' highest
_PRIOR_BIDS = 30  # the pooled spread counts as this many of a bidder's own bids
_CHUNK = 64


class Forecasts(NamedTuple):
    """The distribution of each row's bid."""

    probabilities: Floats  # [rows], of a bid that reaches the reserve
    log_means: Floats  # [rows], of such a bid
    log_sds: Floats  # [rows], around the term that an auction's bids share
    common_sd: float  # of that term


@dataclass(frozen=True, eq=False)
class Regression:
    """Shrunken effects, and the trees that correct their score."""

    effects: Effects
    trees: str  # LightGBM's text, or "" for none
    n_inputs: int
    state: Filter | None = None  # what further learning needs; it is not stored

    @cached_property
    def forest(self) -> Forest:
        """The trees as the kernel walks them."""
        return read_trees(self.trees, self.n_inputs)

    def scores(self, rows: Candidates) -> Floats:
        """The log-odds or the mean log-bid of each row."""
        return regression_scores(self.effects, self.forest, rows, self.n_inputs)

    def with_first_trees(self, count: int) -> "Regression":
        """The same effects, corrected by only so many of the trees."""
        return replace(self, trees=first_trees(self.trees, count))

    def updated(self, rows: Candidates, targets: Floats) -> "Regression":
        """The same trees, over effects that have learned from these later rows too."""
        assert self.state is not None, "a stored model cannot learn"
        state = self.state.copy()
        learn(state, rows, targets, np.zeros(len(targets), bool))
        return replace(self, effects=state.effects, state=state)


@dataclass(frozen=True, eq=False)
class BoostedBidModel:
    """The distribution of every bidder's bid, given the features."""

    encoding: Encoding
    chance: Regression
    size: Regression
    log_sds: Floats  # [bidders + 1]; the last is for an unseen bidder
    common_sd: float
    min_log_bid: float

    @classmethod
    def train(cls, log: BidLog, encoding: Encoding | None = None) -> "BoostedBidModel":
        """Learn from a log's calls. Every no-bid must have a row.

        Args:
            log: auctions in order of time. Rows that say "not called" are ignored.
            encoding: the bidders and levels to know; by default those of the log's calls.

        Returns:
            The model as it stands after the last auction.
        """
        weight = _usual_weight(log)
        calls, bids, did_bid = _calls_and_bids(log, weight)
        if not did_bid.any():
            raise CalloutError(
                f"No bid reaches its floor in the {log.n_slots:,} auctions that there are to learn "
                "from. Check that bids and floors are in the same unit, or give a longer log."
            )
        encoding = encoding or Encoding.from_log(calls)
        highest = np.maximum.reduceat(bids.bids, np.unique(bids.offsets)[:-1])
        minimum = math.log(np.median(highest)) - _TOKEN
        answers = did_bid.astype(float)
        chance, _, _ = _train(encoding, encoding.encode(calls), answers, math.log(weight), True)
        rows = encoding.encode(bids)
        log_bids = np.maximum(np.log(bids.bids), minimum)
        size, checked, residuals = _train(encoding, rows, log_bids, 0.0, False)
        n = len(encoding.bidder_names)
        spreads = _spreads(residuals, rows.bidders[checked], bids.row_slots()[checked], n)
        return cls(encoding, chance, size, *spreads, minimum)

    def updated(self, log: BidLog) -> "BoostedBidModel":
        """A model whose effects have also learned from a later log. That is cheap."""
        assert self.chance.state is not None, "a stored model cannot learn"
        calls, bids, did_bid = _calls_and_bids(log, math.exp(self.chance.state.offset))
        log_bids = np.maximum(np.log(bids.bids), self.min_log_bid)
        return replace(
            self,
            chance=self.chance.updated(self.encoding.encode(calls), did_bid.astype(float)),
            size=self.size.updated(self.encoding.encode(bids), log_bids),
        )

    def forecast(self, rows: Candidates) -> Forecasts:
        """Give the distribution of each row's bid. `rows` come from this model's encoding."""
        probabilities = 0.5 + 0.5 * np.tanh(0.5 * self.chance.scores(rows))
        return Forecasts(
            probabilities, self.size.scores(rows), self.log_sds[rows.bidders], self.common_sd
        )


def reaches_reserve(log: BidLog) -> Bools:
    """For each row, whether it has a bid that could win."""
    return (log.bids > 0) & (log.bids >= np.repeat(log.reserves, np.diff(log.offsets)))


def _usual_weight(log: BidLog) -> float:
    """The weight of the sampled no-bids that stand for most calls."""
    if log.weights is None or not len(weights := np.sort(log.weights[log.weights > 1])):
        return 1.0
    return float(weights[np.searchsorted(np.cumsum(weights), 0.95 * weights.sum())])


def _calls_and_bids(log: BidLog, weight: float) -> tuple[BidLog, BidLog, Bools]:
    """No-bids are thinned until each stands for `weight`, so that one offset corrects them all."""
    is_kept = log.statuses != Status.NOT_CALLED
    if log.weights is not None:
        coins = Draws(0).uniform("no-bids", len(is_kept))
        is_kept &= reaches_reserve(log) | (coins * weight < log.weights)
    calls = log if is_kept.all() else log.keeping(is_kept)
    did_bid = reaches_reserve(calls)
    return calls, calls.keeping(did_bid), did_bid


def _train(
    encoding: Encoding, rows: Candidates, targets: Floats, offset: float, binary: bool
) -> tuple[Regression, Bools, Floats]:
    """Return a regression, which rows its trees saw, and their residuals if they are log-bids."""
    memory = _CALLS_REMEMBERED if binary else _BIDS_REMEMBERED
    state = new_filter(encoding, rows, targets, memory, offset, binary=binary)
    count = len(targets)
    bid_rate = float(targets.mean()) if binary else 1.0
    no_bids_kept = min(1.0, _NO_BIDS_PER_BID * bid_rate / max(1 - bid_rate, 1e-9))
    probabilities = np.where(targets > 0, 1.0, no_bids_kept) if binary else np.ones(count)
    probabilities[: int(_WARM_UP * count)] = 0
    wanted = Draws(0).uniform("tree rows", count) < probabilities * min(
        1, _MAX_TREE_ROWS / probabilities.sum()
    )
    inputs = learn(state, rows, targets, wanted)
    trees = train_trees(inputs, targets[wanted], offset - math.log(no_bids_kept), binary=binary)
    regression = Regression(state.effects, trees, n_inputs(encoding), state)
    if binary:
        return regression, wanted, np.zeros(0)
    return regression, wanted, np.subtract(targets[wanted], _corrected(regression.forest, inputs))


def _spreads(residuals: Floats, bidders: Array, slots: Array, n: int) -> tuple[Floats, float]:
    """Each bidder's own standard deviation of log-bids, and that of the term which bids share."""
    if len(residuals) < 2:
        return np.full(n + 1, 0.5), 0.0
    residuals = np.clip(residuals - residuals.mean(), *(4 * residuals.std() * np.array([-1, 1])))
    # Duan's smearing: the variance that gives a log-normal the residuals' own mean of exp(r).
    counts = np.bincount(bidders, minlength=n + 1) + _PRIOR_BIDS
    growth = np.bincount(bidders, np.exp(residuals), n + 1) + _PRIOR_BIDS * np.exp(residuals).mean()
    variances = 2 * (np.log(growth / counts) - np.bincount(bidders, residuals, n + 1) / counts)
    sizes = np.bincount(slots)
    totals = np.bincount(slots, residuals)
    # Each bid counts once, against the mean of its rivals, so that large auctions do not dominate.
    rivals = sizes[slots] - 1
    products = residuals * (totals[slots] - residuals) / np.maximum(rivals, 1)
    common = max(float(products.sum()) / (np.count_nonzero(rivals) + _PRIOR_BIDS), 0.0)
    return np.sqrt(np.maximum(variances - common, 0.1 * variances + 1e-4)), math.sqrt(common)


@allocating_kernel
def regression_scores(effects: Effects, forest: Forest, rows: Candidates, width: int) -> Floats:
    """The sum of each row's effects and trees. `width` is the number of the trees' inputs."""
    scores = np.empty(len(rows.bidders))
    nodes = np.empty(_CHUNK, np.uint32)
    space = np.empty((_CHUNK, width), np.float32)
    cells = np.empty(2 * (len(effects.starts) - 1), np.int64)
    for first in range(0, len(scores), _CHUNK):
        inputs = space[: min(_CHUNK, len(scores) - first)]
        write_inputs(effects, rows, first, cells, inputs)
        for row in range(len(inputs)):
            scores[first + row] = inputs[row, 0]
        add_trees(forest, inputs, nodes, scores[first:])
    return scores


@allocating_kernel
def _corrected(forest: Forest, inputs: Floats32) -> Floats:
    scores = np.empty(len(inputs))
    nodes = np.empty(_CHUNK, np.uint32)
    for row in range(len(inputs)):
        scores[row] = inputs[row, 0]
    for first in range(0, len(scores), _CHUNK):
        add_trees(forest, inputs[first : first + _CHUNK], nodes, scores[first:])
    return scores
