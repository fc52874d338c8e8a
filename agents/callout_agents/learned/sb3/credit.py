"""A reward for each bidder, so that a policy gradient learns from every call on its own.

With one reward for the slot, a hundred decisions share one noisy signal. And what a call does to
later slots, by using up quota and by revealing a bid, comes thousands of steps on, where a critic
hardly sees it. So each call is given all three at once, and a skipped bidder gets 0:

    reward = marginal revenue + bonus − price

- The marginal revenue is what the slot would have lost without the bidder: a difference reward.
- The bonus is how far the planner's optimism raises the bidder's expected bid.
- The price is the score that a call needs in order to be made. As in a second-price auction, the
  best score is then what the call is truly worth.

In second price, a winner's welfare is what it adds to revenue and welfare together. So where
welfare has the weight `λ`, the first term is `(1 − λ) · marginal revenue + λ · its own welfare`.
"""

import numpy as np

from callout_agents.learned.steering import welfare_by_bidder
from callout_agents.policies import ScoredCalls
from callout_gym import Settings
from callout_gym.core import Array, Bools, Floats, Info, layout
from callout_gym.engine import marginal_revenues

_MEMORY = 0.999  # of the mean expected bid of a call, for each slot
_CUTOFF_STEP = 0.05
_MAX_REVENUE = 30.0  # of one call, in units; the first calls of an episode hardly know the unit
_MAX_BONUS = 5.0


class CallRewards:
    """Works out the rewards of one episode on all lanes, in the unit of the scores."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        limits = settings.limits()
        self._has_quotas = bool((limits.bidder < settings.slots_per_window).any())
        self._has_total = bool((limits.total != layout.UNLIMITED).any())
        self._cutoffs = np.zeros((settings.num_envs, settings.n_bidders))
        self._expected = np.zeros((settings.num_envs, 1))
        self._calls = np.zeros((settings.num_envs, 1))

    def bonus(self, policy: ScoredCalls, called: Bools) -> Floats:
        """What each answer teaches. Call this before the policy sees the slot's outcome."""
        expected = policy.inputs.expected
        self._expected = _MEMORY * self._expected + (called * expected).sum(axis=1, keepdims=True)
        self._calls = _MEMORY * self._calls + called.sum(axis=1, keepdims=True)
        optimism = (policy.inputs.optimistic - expected) * self._calls
        return np.asarray(np.minimum(optimism / np.maximum(self._expected, 1e-30), _MAX_BONUS))

    def price(self, policy: ScoredCalls, scores: Array, called: Bools) -> Floats:
        """The score that each call had to beat."""
        is_choice = policy.budget.left > 0
        if self._has_quotas or self._has_total:
            # Follow the level above which there are as many scores as there are calls.
            excess = is_choice * ((scores > self._cutoffs).astype(float) - called)
            if not self._has_quotas:
                excess = excess.mean(axis=1, keepdims=True)
            self._cutoffs = np.maximum(self._cutoffs + _CUTOFF_STEP * excess, 0)
            cutoffs = self._cutoffs
        else:
            cutoffs = np.where(is_choice & ~called, scores, 0).max(axis=1, keepdims=True)
        return np.asarray(np.maximum(cutoffs, policy.cost))

    def revenue(self, policy: ScoredCalls, reserves: Floats, info: Info, weight: float) -> Floats:
        """Each call's marginal revenue. Call this once the policy has seen the slot's outcome."""
        marginal = marginal_revenues(self._settings, info, reserves)
        if weight:
            marginal = (1 - weight) * marginal + weight * welfare_by_bidder(info)
        return np.minimum(marginal / np.maximum(policy.unit, 1e-300), _MAX_REVENUE)
