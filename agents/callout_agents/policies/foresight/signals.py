"""What an exchange can tell of each bidder's state, from its own calls, bids, wins and payments.

Changing a signal changes the checkpoint format.
"""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.policies.foresight.levels import BidLevels, EpochBids
from callout_agents.policies.foresight.targets import FILTERS, Belief, Targets, following
from callout_gym import Budgets, Goals, Settings
from callout_gym.core import Bools, Floats, Floats32, Ints, hot_kernel, require_memory

SIGNALS = (
    "bid_level",
    "bid_level_trend",
    "bid_rate_change",
    "calls_recent",
    "wins_recent",
    "spend_overall",
    "multiplier",
    "mean_multiplier",
    "target",
    "excess",
    "lead",
    "episode_left",
)
LARGEST = 4.0  # of any signal, either way
_LEVEL_SPREAD = 0.2
_USUAL_NOISE = 0.3  # the variance of a log bid
_USUAL_NOISE_BIDS = 4  # the weight of that guess
_FAST = 0.5
_SLOW = 0.2  # the steps of the moving averages, each epoch
_SEEN, _BIDS, _LOG_BIDS, _SQUARES = range(4)
_CALLS, _WINS, _SPEND = range(3)


class Outcome(NamedTuple):
    """Where each lane is, and what the exchange saw of the slot before."""

    slots: Ints  # [lanes], as are the next three
    segments: Ints
    winners: Ints
    prices: Floats
    called: Bools  # [lanes, n], as are the next two
    seen: Bools
    bids: Floats


class _Epoch(NamedTuple):
    """The sums of the epoch under way."""

    answers: Floats  # [lanes, 4, segments, n]: _SEEN, _BIDS, _LOG_BIDS and their _SQUARES
    activity: Floats  # [lanes, 3, n]: _CALLS, _WINS and _SPEND
    slots: Ints  # [lanes]: the slot last seen, and its segment
    segments: Ints
    due: Bools  # [lanes]: whether an epoch, or an episode, begins on this slot


class Signals:
    """Follows each lane slot by slot, and sums it up in `values` as each epoch ends."""

    def __init__(self, settings: Settings, epoch: int) -> None:
        lanes = settings.num_envs
        segments = settings.n_segments
        n = settings.n_bidders
        rule = settings.bidding
        self._targets = None
        arrays = 16 + 3 * FILTERS * isinstance(rule, Budgets | Goals)
        require_memory(
            8 * arrays * lanes * segments * n, "Steering", "Use fewer lanes or segments."
        )
        if isinstance(rule, Budgets | Goals):
            self._targets = Targets(settings, rule, epoch)
        self.values: Floats32 = np.zeros((lanes, len(SIGNALS), n), np.float32)
        # The chance that each bidder follows the rule, where only some do; otherwise 1.
        fraction = following(settings)
        self.followers = np.full((lanes, n), fraction)
        self._only_some = fraction < 1
        self._slots_per_epoch = epoch
        self._horizon = settings.horizon
        self._epoch = _Epoch(
            np.zeros((lanes, 4, segments, n)),
            np.zeros((lanes, 3, n)),
            np.full(lanes, np.iinfo(np.int64).max),  # so that any first slot is a fall
            np.zeros(lanes, np.int64),
            np.zeros(lanes, np.bool_),
        )
        self._earlier = np.zeros((lanes, 2, segments, n))  # _SEEN and _BIDS
        self._recent, self._overall = np.zeros((2, lanes, 3, n))
        self._level = BidLevels((lanes, 1, segments, n), _LEVEL_SPREAD)
        self._slow_level, self._scatter, self._freedom = np.zeros((3, lanes, n))

    def note(self, outcome: Outcome) -> Ints | None:
        """Take in one slot. Return the lanes on which an epoch begins, whose `values` are new."""
        before = self._epoch.slots.copy()
        if not _add_slot(self._epoch, outcome, self._slots_per_epoch, self._horizon):
            return None
        lanes = np.flatnonzero(self._epoch.due)
        self._forget(lanes[outcome.slots[lanes] <= before[lanes]])
        self._end_epoch(lanes)
        return lanes

    def _forget(self, lanes: Ints) -> None:
        sums = (self._epoch.answers, self._epoch.activity, self._earlier, self._recent)
        for array in (*sums, self._overall, self._slow_level, self._scatter, self._freedom):
            array[lanes] = 0
        self._level.forget(lanes)
        if self._targets is not None:
            self._targets.forget(lanes)

    def _end_epoch(self, lanes: Ints) -> None:
        now = self._epoch.answers[lanes]
        earlier = self._earlier[lanes]
        activity = self._epoch.activity[lanes]
        slots = self._epoch.slots[lanes]
        self._epoch.answers[lanes] = 0
        self._epoch.activity[lanes] = 0
        self._earlier[lanes] += now[:, :_LOG_BIDS]
        self._recent[lanes] = (1 - _FAST) * self._recent[lanes] + activity
        self._overall[lanes] += activity

        noise = self._noise(lanes, now)
        bids = EpochBids(now[:, _BIDS], now[:, _LOG_BIDS], earlier[:, _BIDS], noise)
        self._level.correct(lanes, bids)
        level = self._level.levels[lanes, 0]
        self._slow_level[lanes] += _SLOW * (level - self._slow_level[lanes])
        belief = Belief(*np.zeros((len(Belief._fields), *level.shape)))
        if self._targets is not None:
            delivery = (activity[:, _WINS], activity[:, _SPEND], slots / self._slots_per_epoch)
            belief = self._targets.update(lanes, bids, *delivery)
            if self._only_some:
                self.followers[lanes] = belief.paces

        signals = (  # each is scaled to a spread near 1
            2 * level,
            6 * (level - self._slow_level[lanes]),
            6 * _rate_change(now, earlier),
            _shares(self._recent[lanes, _CALLS]),
            _shares(self._recent[lanes, _WINS]),
            _shares(self._overall[lanes, _SPEND]),
            2.5 * belief.log_multiplier,
            2.5 * belief.log_multiplier.mean(axis=1, keepdims=True),
            belief.log_target,
            1.5 * belief.excess,
            0.7 * belief.lead,
            1.5 - 3 * slots[:, np.newaxis] / self._horizon,
        )
        self.values[lanes] = np.stack(np.broadcast_arrays(*signals), axis=1).clip(-LARGEST, LARGEST)

    def _noise(self, lanes: Ints, now: Floats) -> Floats:
        """The variance of each bidder's log bids within a segment and an epoch."""
        counts = np.maximum(now[:, _BIDS], 1)
        self._scatter[lanes] += (now[:, _SQUARES] - now[:, _LOG_BIDS] ** 2 / counts).sum(axis=1)
        self._freedom[lanes] += (counts - 1).sum(axis=1)
        scatter = self._scatter[lanes].clip(0) + _USUAL_NOISE_BIDS * _USUAL_NOISE
        return np.asarray(scatter / (self._freedom[lanes] + _USUAL_NOISE_BIDS))


def _rate_change(now: Floats, earlier: Floats) -> Floats:
    """The bids of this epoch over those that its calls usually bring, less 1, shrunk to 0."""
    seen = earlier[:, _SEEN]
    trust = seen / (seen + 3)
    usual = now[:, _SEEN] * earlier[:, _BIDS] / np.maximum(seen, 1)
    surprise = (trust * (now[:, _BIDS] - usual)).sum(axis=1)
    expected = (trust * usual).sum(axis=1)
    return np.asarray(surprise / (expected + 3))


def _shares(sums: Floats) -> Floats:
    """Each bidder's part against an even one, on a square-root scale on which that is 0."""
    mean = sums.mean(axis=-1, keepdims=True)
    return np.asarray(
        2 * np.sqrt(np.divide(sums, mean, out=np.ones_like(sums), where=mean > 0)) - 2
    )


@hot_kernel
def _add_slot(epoch: _Epoch, outcome: Outcome, slots_per_epoch: int, horizon: int) -> bool:
    """Add each lane's last slot to its sums, once. Return whether any lane is due."""
    any_due = False
    for lane, slot in enumerate(outcome.slots):
        advanced = slot > epoch.slots[lane]
        fresh = slot == 0 or slot < epoch.slots[lane]
        if advanced:
            answers = epoch.answers[lane]
            activity = epoch.activity[lane]
            segment = epoch.segments[lane]
            winner = outcome.winners[lane]
            for bidder, bid in enumerate(outcome.bids[lane]):
                if outcome.seen[lane, bidder] and 0 <= segment < answers.shape[1]:
                    activity[_CALLS, bidder] += outcome.called[lane, bidder]
                    answers[_SEEN, segment, bidder] += 1
                    if bid > 0:
                        answers[_BIDS, segment, bidder] += 1
                        answers[_LOG_BIDS, segment, bidder] += math.log(bid)
                        answers[_SQUARES, segment, bidder] += math.log(bid) ** 2
            if 0 <= winner < activity.shape[1]:
                activity[_WINS, winner] += 1
                activity[_SPEND, winner] += outcome.prices[lane]
        epoch.slots[lane] = slot
        epoch.segments[lane] = outcome.segments[lane]
        epoch.due[lane] = fresh or (advanced and (slot % slots_per_epoch == 0 or slot == horizon))
        any_due |= epoch.due[lane]
    return any_due
