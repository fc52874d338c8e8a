"""A reward for each call, so that PPO and A2C learn from every bidder's decision on its own.

With one reward for the slot, a hundred decisions share one noisy signal. And what a call does to
later slots, by using up quota and by revealing a bid, comes thousands of steps on, where a critic
hardly sees it. So each call is given all three at once, and a skipped bidder gets 0:

    reward = marginal revenue + bonus − price

- The marginal revenue is what the slot would have lost without the bidder: a difference reward.
- The bonus is count-based. With `u = 1 / √(1 + answers seen)` and `h` a quarter of the segment's
  slots to come, it is `worth · u · √(h·u² / (h·u² + 1))`, which fades as time runs out.
- The price is that of the Lagrangian relaxation of the limits. A quota's is
  `κ · worth · (window left / quota left)³`, and dual ascent on `κ` keeps spending on schedule. On
  a slot that overflows, a call costs the mean of the calls that it may push out.

`worth` is the recent marginal revenue per call: the bidder's for its own quota, else the lane's.
"""

import numpy as np

from callout_gym import Settings
from callout_gym.core import Features, Floats, Floats32, Info, Ints, layout
from callout_gym.engine import marginal_revenues

_MEMORY = 0.999  # of the running sums, per slot
_PRIOR_CALLS = 20  # a bidder's worth starts as its lane's, with the weight of so many calls
_PAYBACK = 4.0  # the slots to come, over h
_PACING_POWER = 3
_MAX_PACING_FACTOR = 4.0
_DUAL_STEP = 1e-3  # of log κ, per slot
_MIN_DUAL = 0.05
_MAX_DUAL = 5.0


class CallRewards:
    """Works out the rewards of all lanes, slot after slot, in units of a call's mean worth."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        limits = settings.limits()
        self._slot_quotas = limits.slot[:, np.newaxis]
        self._has_quota = limits.bidder < settings.slots_per_window
        self._has_total = (limits.total != layout.UNLIMITED)[:, np.newaxis]
        self._earned, self._calls = np.zeros((2, settings.num_envs, settings.n_bidders))
        self.dual = 0.8  # κ

    def forget(self, lanes: Ints) -> None:
        """Start these lanes afresh, as their next episodes have other bidders."""
        self._earned[lanes] = 0
        self._calls[lanes] = 0

    def __call__(self, seen: Features[Floats32], reserves: Floats, info: Info) -> Floats32:
        """Return the rewards, [lanes, bidders], from what was seen before a step and its `info`."""
        marginal = marginal_revenues(self._settings, info, reserves)
        called = info["called"]
        self._earned = _MEMORY * self._earned + marginal
        self._calls = _MEMORY * self._calls + called
        earned, calls = (sums.sum(axis=1, keepdims=True) for sums in (self._earned, self._calls))
        cost = self._settings.call_cost
        worth = earned / np.maximum(calls, 1)
        unit = earned.sum() / max(calls.sum(), 1) + cost
        if unit == 0:
            return np.zeros(marginal.shape, np.float32)

        bonus = worth * self._exploration_bonus(seen)
        price = cost + self._quota_prices(seen, worth)
        count = info["calls"][:, np.newaxis]
        overflows = (count == self._slot_quotas) & (info["denied"][:, np.newaxis] > 0)
        pushed_out = worth + (bonus * called).sum(axis=1, keepdims=True) / np.maximum(count, 1)
        price = np.maximum(price, overflows * pushed_out)
        return np.asarray(called * (marginal + bonus - price) / unit, np.float32)

    def _exploration_bonus(self, seen: Features[Floats32]) -> Floats32:
        if self._settings.feedback == "full":
            return np.zeros((1, 1), np.float32)
        slots = seen.episode_left * seen.segment_share * (self._settings.horizon / _PAYBACK)
        ahead = slots[:, np.newaxis] * seen.uncertainty**2
        return np.asarray(seen.uncertainty * np.sqrt(ahead / (ahead + 1)))

    def _quota_prices(self, seen: Features[Floats32], worth: Floats) -> Floats:
        """Price each call by its tighter quota, and take a step on `κ`."""
        by_bidder = self._has_quota * _pacing_factor(seen, seen.quota_left)
        by_total = self._has_total * _pacing_factor(seen, seen.calls_left[:, np.newaxis])
        if (factors := np.maximum(by_bidder, by_total)).any():
            excess = np.minimum(factors, 2).sum() / (self._has_quota | self._has_total).sum() - 1
            moved = self.dual * (1 + _DUAL_STEP * float(excess))
            self.dual = min(max(moved, _MIN_DUAL), _MAX_DUAL)
        bidder_worth = (self._earned + _PRIOR_CALLS * worth) / (self._calls + _PRIOR_CALLS)
        return np.asarray(self.dual * np.maximum(by_bidder * bidder_worth, by_total * worth))


def _pacing_factor(seen: Features[Floats32], quota_left: Floats32) -> Floats32:
    """`(window left / quota left)³`: 1 on schedule, and more where a quota is going too fast."""
    ratio = seen.window_left[:, np.newaxis] / np.maximum(quota_left, 1e-6)
    return np.asarray(np.minimum(ratio**_PACING_POWER, _MAX_PACING_FACTOR))
