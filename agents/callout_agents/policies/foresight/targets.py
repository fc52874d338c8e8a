"""A belief about the hidden budget or goal that each bidder paces towards.

This is multiple-model adaptive estimation. Each of 40 targets has a filter of `levels`, whose level
moves as a bidder with that target would move its log multiplier, given the wins or payments that
the exchange saw. The bids then show which filter is right. One more stands for a bidder who does
not pace. It uses the rule's kind and dials, which every policy is told, and nothing hidden.
"""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.policies.foresight.levels import BidLevels, EpochBids
from callout_gym import Budgets, Goals, Settings
from callout_gym.core import Floats, Ints

# A target is the wins, or the spend, of an even part of the slots, times the exponential of this.
_LOG_SIZES = np.linspace(-3.0, 2.75, 40)[:, np.newaxis]
FILTERS = len(_LOG_SIZES) + 1
_PRIOR_SD = 1.2
_LEVEL_SPREAD = 0.1
_MEMORY = 0.97  # of the log-likelihoods, each epoch
_IMPOSSIBLE = 10.0  # the log-likelihood lost by a target that the bidder has gone well past


def reacts(settings: Settings) -> bool:
    """Whether any bids can change: a rule may have no followers, or never move them."""
    dials = (getattr(settings.bidding, name, 1) for name in ("fraction", "step"))
    return settings.bidding is not None and all(dials)


def following(settings: Settings) -> float:
    """The part of the bidders to be steered. One without a budget is as one with a large budget."""
    if not reacts(settings) or isinstance(settings.bidding, Budgets):
        return 1.0
    return getattr(settings.bidding, "fraction", 1.0)


class Belief(NamedTuple):
    """Posterior means, [lanes, n]. A bidder who does not pace counts as 0 in each."""

    log_multiplier: Floats
    log_target: Floats
    excess: Floats  # the last epoch's delivery over what was due, less 1, and at most 1
    lead: Floats  # all delivery less what was due, in epochs, on an asinh scale
    paces: Floats  # the chance that it paces at all


class Targets:
    """The filters of all lanes and bidders, under budgets or goals."""

    def __init__(self, settings: Settings, rule: Budgets | Goals, epoch: int) -> None:
        lanes = settings.num_envs
        n = settings.n_bidders
        self._has_goals = isinstance(rule, Goals)
        self._epochs = settings.horizon / epoch
        self._step = min(rule.step * epoch / rule.epoch, 1)
        self._even_part = epoch / n
        if isinstance(rule, Goals):
            self._range = (-math.log(rule.max_multiplier), math.log(rule.max_multiplier))
        else:
            self._range = (math.log(rule.min_multiplier), 0.0)
        sizes = np.exp(-0.5 * ((_LOG_SIZES + 0.5 * self._has_goals) / _PRIOR_SD) ** 2)
        paces = min(max(following(settings), 0.02), 0.98)
        self._log_prior = np.log(np.vstack([paces * sizes / sizes.sum(), [[1 - paces]]]))
        self._filters = BidLevels((lanes, FILTERS, settings.n_segments, n), _LEVEL_SPREAD)
        self._log_likelihoods = np.zeros((lanes, FILTERS, n))
        self._delivered = np.zeros((lanes, 1, n))
        self._units = np.zeros(lanes)

    def forget(self, lanes: Ints) -> None:
        """Start these lanes afresh."""
        self._filters.forget(lanes)
        self._log_likelihoods[lanes] = 0
        self._delivered[lanes] = 0
        self._units[lanes] = 0

    def update(
        self, lanes: Ints, bids: EpochBids, wins: Floats, spend: Floats, epochs: Floats
    ) -> Belief:
        """Take in an epoch's bids, `wins` and `spend`, [lanes, n], after `epochs` in all."""
        amounts = wins if self._has_goals else spend
        epochs = epochs.reshape(-1, 1, 1)
        # The first sales fix the unit, so that the currency drops out.
        per_sale = amounts.sum(axis=1) / np.maximum(wins.sum(axis=1), 1)
        self._units[lanes] = units = np.where(self._units[lanes] > 0, self._units[lanes], per_sale)
        now = amounts[:, np.newaxis] / np.where(units > 0, units, 1).reshape(-1, 1, 1)
        self._delivered[lanes] = delivered = self._delivered[lanes] + now

        targets = self._even_part * np.exp(_LOG_SIZES)  # for each epoch
        if self._has_goals:
            maximum = targets * (epochs + 1)  # beyond this it pauses, which counts as delivery
            excess = now / targets - 1 + 0.5 * (delivered + 1 - maximum).clip(0, 1)
        else:
            maximum = targets * self._epochs
            left = np.maximum(maximum - delivered + now, 1e-9)
            excess = now * (self._epochs - epochs + 1) / left - 1
        excess = np.minimum(excess, 1) * (epochs > 0)

        fits = _MEMORY * self._log_likelihoods[lanes] + self._filters.correct(lanes, bids)
        fits[:, :-1] -= _IMPOSSIBLE * (delivered > 1.5 * maximum + 1)
        self._log_likelihoods[lanes] = fits
        levels = (self._filters.levels[lanes, :-1] - self._step * excess).clip(*self._range)
        self._filters.levels[lanes, :-1] = levels
        self._filters.levels[lanes, -1] = 0

        fits = fits + self._log_prior
        probabilities = np.exp(fits - fits.max(axis=1, keepdims=True))
        probabilities = probabilities[:, :-1] / probabilities.sum(axis=1, keepdims=True)
        lead = np.arcsinh(delivered / targets - epochs)
        means = ((probabilities * of).sum(axis=1) for of in (levels, _LOG_SIZES, excess, lead, 1))
        return Belief._make(means)
