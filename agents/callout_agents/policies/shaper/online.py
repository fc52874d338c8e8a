"""`online_shaper`: the shaper's model and choice, learned from the episode as it goes."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from callout_agents.models import (
    BoostedBidModel,
    Candidates,
    Column,
    Encoding,
    Feature,
    Forecasts,
    Regression,
    learn,
)
from callout_agents.policies.base import Seed
from callout_agents.policies.shaper.slot_features import (
    SlotEncoder,
    column_names,
    levels_of,
    slot_columns,
)
from callout_agents.policies.shaper.value_pacing import ValuePacedPolicy
from callout_gym import BidLog, Settings
from callout_gym.core import Array, Bools, Floats, Floats32, Info, Ints, real_number, require_memory
from callout_gym.logs import Status

_FIRST_BIDS = 30  # before this many, it calls at random
_GROWTH = 2  # the model is trained afresh each time that the bids seen have grown by this factor
_MAX_ROWS = 300_000  # the latest answers, which it is trained on
_MAX_CELLS = 500_000  # levels × bidders of one feature
_OPTIMISM = 0.5
_NOISE = 0.1  # in standard deviations of a score


class _Answers(NamedTuple):
    """What one slot showed."""

    columns: Floats  # [answers, columns]
    bidders: Ints  # [answers]
    bids: Floats  # [answers]


class OnlineShaper(ValuePacedPolicy):
    """Forecasts each bid from the features, and makes the calls that add most to the revenue.

    The model is that of `fit`. Its effects learn from every slot, and its priors and trees are
    trained again whenever the bids seen have doubled. It explores by optimism: a score is raised
    in proportion to the standard deviation of the effects that make it up.

    Args:
        settings: The environment's settings.
        seed: Of the first lane, or one for each lane.
        explore: Scales its optimism about what it has seldom seen; 0 turns that off.
    """

    def __init__(self, settings: Settings, seed: Seed = 0, *, explore: float = 1.0) -> None:
        super().__init__(settings, seed)
        settings = self.settings
        explore = real_number("explore", explore, 0, 10)
        self._explore = explore if settings.feedback == "called" else 0.0
        rows = min(settings.horizon * settings.n_bidders, _MAX_ROWS)
        per_lane = 8 * rows * (len(column_names(settings)) + 10)
        require_memory(settings.num_envs * per_lane, "online_shaper", "Use fewer lanes.")
        self._learners = [_Learner(settings) for _ in range(settings.num_envs)]

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        (slots, _) = self.position(info)
        (seen, bids) = self.answers(info)
        table = slot_columns(info, self.settings)
        coins = self.coins(slots)
        optimism = self._explore * (_OPTIMISM + _NOISE * ndtri(coins + 2**-54))
        forecasts = np.ones((3, *action.shape))
        reserves = np.zeros(len(obs))
        for lane, learner in enumerate(self._learners):
            if slots[lane] == 0 or slots[lane] < learner.slot:
                learner = self._learners[lane] = _Learner(self.settings)
            elif slots[lane] == learner.slot + 1:
                learner.observe(seen[lane], bids[lane])
            learner.offer(int(slots[lane]), table[lane])
            if learner.model is not None:
                forecasts[:, lane], reserves[lane] = learner.forecast(optimism[lane])
        probabilities, log_means, log_sds = forecasts.reshape(3, -1)
        rows = Forecasts(
            probabilities, log_means, log_sds, 0.0
        )  # the means allow for the common term
        values = self.marginal_values(obs, slots, reserves, rows)
        for lane, learner in enumerate(self._learners):
            if learner.model is None:
                values[lane] = coins[lane]
            else:  # the coins break ties, which a model that has seen little is full of
                values[lane] *= 1 + 1e-4 * coins[lane]
                values[lane] -= self.settings.call_cost / learner.unit
        self.pace(obs, slots, values, action)


class _Learner:
    """One lane's answers and model. Prices are in units of its first bid, whatever the currency."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.slot = -2
        self.unit = 0.0
        self.model: BoostedBidModel | None = None
        self._history: deque[_Answers] = deque()
        self._n_rows = self._n_bids = 0
        self._next_training = _FIRST_BIDS

    def offer(self, slot: int, columns: Floats) -> None:
        """Take the features of the slot on offer, [bidders, columns]."""
        self.slot = slot
        self._columns = columns
        if self.model is not None:
            scaled = columns[np.newaxis].copy()
            scaled[..., 0] /= self.unit
            self._rows = self._encoder.encode(scaled)

    def forecast(self, optimism: Floats) -> tuple[tuple[Floats, Floats, Floats], float]:
        """Return the chances, log-means and log-sds of that slot's bids, and its reserve."""
        model = self.model
        rows = self._rows
        assert model is not None
        log_odds, log_means = (
            part.scores(rows) + optimism * np.sqrt(variances.scores(rows))
            for part, variances in zip((model.chance, model.size), self._variances, strict=True)
        )
        log_means += model.common_sd**2 / 2
        return (expit(log_odds), log_means, model.log_sds[:-1]), rows.reserves[0]

    def observe(self, seen: Bools, bids: Floats) -> None:
        """Learn from the answers to the slot that was on offer. Both are [bidders]."""
        bidders = seen.nonzero()[0]
        if not len(bidders):
            return
        bids = bids[bidders]
        did_bid = (bids > 0) & (bids >= self._columns[0, 0])
        self._history.append(_Answers(self._columns[bidders], bidders, bids))
        self._n_rows += len(bidders)
        while self._n_rows > _MAX_ROWS and len(self._history) > 1:
            self._n_rows -= len(self._history.popleft().bids)
        self._n_bids += (new_bids := int(np.count_nonzero(did_bid)))
        self.unit = self.unit or float(np.max(bids * did_bid))
        if new_bids and self._n_bids >= self._next_training:
            self._train()
            self._next_training = min(_GROWTH * self._n_bids, self._n_bids + _MAX_ROWS)
        elif self.model is not None:
            _learn(self.model.chance, self._rows, bidders, did_bid.astype(float))
            if new_bids:
                log_bids = np.maximum(np.log(bids[did_bid] / self.unit), self.model.min_log_bid)
                _learn(self.model.size, self._rows, bidders[did_bid], log_bids)

    def _train(self) -> None:
        settings = self._settings
        names = column_names(self._settings)
        columns, bidders, bids = map(np.concatenate, zip(*self._history, strict=True))
        columns[:, 0] /= self.unit
        offsets = np.cumsum([0, *(len(answers.bids) for answers in self._history)])
        # As in `fit`, the segments stand in for features where there are none.
        used = [0, *range(2, len(names))]
        if len(used) == 1 and settings.n_segments > 1:
            used.append(1)
        features = [self._feature(column, columns[:, column]) for column in used]
        encoding = Encoding(tuple(map(str, range(settings.n_bidders))), tuple(features))
        log = BidLog(
            offsets=offsets,
            bidders=bidders.astype(np.int32),
            bids=bids / self.unit,
            statuses=np.where(bids > 0, Status.BID, Status.NO_BID).astype(np.uint8),
            reserves=columns[offsets[:-1], 0],
            segments=np.zeros(len(offsets) - 1, np.int32),
            bidder_names=encoding.bidder_names,
            segment_names=("all",),
            bidder_features={str(column): columns[:, column] for column in used},
            feature_levels={
                str(column): tuple(levels)
                for column in used
                if (levels := levels_of(settings, column)) is not None
            },
        )
        self.model = model = BoostedBidModel.train(log, encoding)
        everyone = np.arange(settings.n_bidders, dtype=np.int32)
        self._encoder = SlotEncoder(encoding, settings, used, everyone)
        self._variances = [_variance_of(part) for part in (model.chance, model.size)]

    def _feature(self, column: int, values: Floats) -> Feature:
        """A category gets all its levels at once, so that a new one is learned from the start."""
        levels = levels_of(self._settings, column)
        maximum = math.ceil(_MAX_CELLS / (self._settings.n_bidders + 1))
        if levels is not None and len(levels) <= maximum:
            return Feature(str(column), "category", tuple(levels))
        return Feature.from_column(str(column), Column(values, levels), maximum)


def _variance_of(part: Regression) -> Regression:
    """A regression whose score is the variance of `part`'s, and stays so as `part` learns."""
    assert part.state is not None
    return replace(part, effects=part.effects._replace(means=part.state.variances), trees="")


def _learn(part: Regression, rows: Candidates, bidders: Ints, targets: Floats) -> None:
    """Update the effects in place, from some bidders' rows of one auction."""
    assert part.state is not None
    chosen = (rows.bidders[bidders], rows.levels[bidders], rows.numbers[bidders])
    auction = Candidates.of_single_auctions(np.array([0, len(bidders)]), rows.reserves, *chosen)
    learn(part.state, auction, targets, np.zeros(len(bidders), np.bool_))
