"""The best call probabilities, by segment and bidder, for a market whose distributions are known.

They are found by mirror ascent on fresh draws of the same bidders, never on the bids of the run
itself. Revenue is not concave in them, so the plan is the best found, not a proven bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from callout_agents.policies.base import Policy
from callout_agents.policies.oracles.marginals import Sample, marginal_revenues
from callout_agents.policies.scripted.score_policy import ScorePolicy
from callout_gym import CalloutError, Market, Settings
from callout_gym.core import Array, Bools, Floats, Floats32, Info
from callout_gym.engine import Lanes
from callout_gym.markets import Episode

_STEPS = 100
_STEP_SIZES = np.geomspace(1, 30, _STEPS)  # in log-odds, for a typical call's marginal revenue
_BATCHES = 20
_CERTAIN = 1e9  # log-odds


class Plan(NamedTuple):
    """Whom to call. Both arrays are [segments, n]."""

    log_odds: Floats
    pays: Bools  # whether a call is worth its cost, even with quota to spare


class _Limit(NamedTuple):
    usage: Callable[[Floats], Floats]  # from a plan's chances to its calls per slot
    rate: Floats  # the calls per slot that are allowed
    price: Floats  # in log-odds; of the same shape as the usage


def check(market: Market, settings: Settings) -> None:
    """Raise a `CalloutError` unless the market's distributions are known and stay the same."""
    if market.n_slots is not None:
        raise CalloutError(
            "The informed plan needs a market's true distributions, which a log does not give. "
            "Use a simulated market, or the exact optimum."
        )
    if getattr(market, "drift_every", None):
        raise CalloutError("The informed plan needs distributions that stay. Remove drift_every.")
    if settings.bidding is not None:
        raise CalloutError(
            "The informed plan needs distributions that stay. Remove bidding, or use the oracle "
            "informed_myopic."
        )


def build(lanes: Lanes) -> Policy:
    """Find a plan for each lane, and return a policy that follows the plans."""
    samples: dict[Episode, Sample] = {}
    plans = []
    for lane, episode in sorted(lanes.episodes.items()):
        if episode not in samples:  # the lanes of a seed are neighbours, so one sample is enough
            samples = {episode: Sample.from_episode(episode)}
        plans.append(find_plan(samples[episode], lanes.settings.of_lanes([lane])))
    log_odds = np.array([plan.log_odds for plan in plans])
    pays = np.array([plan.pays for plan in plans])
    scores = np.zeros((len(plans), lanes.settings.n_bidders))
    seeds = [episode.seed for episode in lanes.episodes.values()]
    # The heuristics' pacing follows the plans, so that chance wastes no quota.
    paced = ScorePolicy(lanes.settings, lambda features: scores, seeds, explore=0)

    def follow_plans(obs: Floats32, info: Info) -> Array:
        cells = np.arange(len(obs)), info["segment"]
        scores[:] = np.where(pays[cells], log_odds[cells], -_CERTAIN)
        action: Array = paced(obs, info) * pays[cells]
        return action

    return follow_plans


def find_plan(sample: Sample, settings: Settings) -> Plan:
    """Find the plan for one lane.

    Each step adds every call's marginal revenue, less its cost, to its merit. The log-odds are the
    merit less the prices of the limits, which are set by bisection so that the limits hold.
    """
    quotas = settings.limits()
    first_price = settings.auction == "first_price"
    segments = settings.n_segments
    n = settings.n_bidders
    window = settings.slots_per_window  # a shorter episode gets its quotas pro rata
    traffic = np.bincount(sample.segments, minlength=segments) / len(sample.segments)
    merit = np.zeros((segments, n))
    merit[:, settings.always_call] = _CERTAIN
    limits = (
        _Limit(lambda plan: traffic @ plan, quotas.bidder[0] / window, np.zeros(n)),
        _Limit(lambda plan: plan.sum(1, keepdims=True), quotas.slot / 1, np.zeros((segments, 1))),
        _Limit(lambda plan: (traffic @ plan).sum(), quotas.total / window, np.zeros(1)),
    )
    batches = np.array_split(np.arange(len(sample.segments)), _BATCHES)
    for step, size in enumerate(_STEP_SIZES):
        probabilities = expit(_fit_limits(merit, limits))
        gains = marginal_revenues(sample, batches[step % _BATCHES], probabilities, first_price)
        typical = (
            traffic
            @ (probabilities * gains).sum(axis=1)
            / (traffic @ probabilities.sum(axis=1) + 1e-12)
        )
        if typical > 0 or settings.call_cost:
            merit += size * (gains - settings.call_cost) / max(typical, settings.call_cost)
    log_odds = _fit_limits(merit, limits)
    pays = np.ones(merit.shape, bool)
    if settings.call_cost:
        pays = (merit > 0) & _pays_as_a_whole(sample, expit(log_odds), settings)[:, np.newaxis]
    return Plan(log_odds, pays)


def _pays_as_a_whole(sample: Sample, probabilities: Floats, settings: Settings) -> Bools:
    """[segments]. In second price each of two calls may pay beside the other, and the pair not.

    Revenue is the integral of the marginal revenues along the line from no calls to the plan.
    """
    slots = np.arange(len(sample.segments))
    first_price = settings.auction == "first_price"
    nodes, weights = np.polynomial.legendre.leggauss(8)
    gains = sum(
        weight / 2 * marginal_revenues(sample, slots, (node + 1) / 2 * probabilities, first_price)
        for node, weight in zip(nodes, weights, strict=True)
    )
    pays: Bools = np.sum(probabilities * (gains - settings.call_cost), axis=1) > 0
    return pays


def _fit_limits(merit: Floats, limits: tuple[_Limit, ...]) -> Floats:
    """Move the price of each limit until it holds, and return the merit less the prices."""
    odds: Floats = merit - sum(limit.price for limit in limits)
    for usage, rate, price in limits:
        if np.all(usage(np.ones_like(merit)) <= rate):
            continue
        odds += price
        low = np.zeros_like(price)
        high = np.full_like(price, odds[odds < _CERTAIN / 2].max() + 40)
        for _ in range(24):
            middle = (low + high) / 2
            too_cheap = usage(expit(odds - middle)) > rate
            low = np.where(too_cheap, middle, low)
            high = np.where(too_cheap, high, middle)
        price[:] = low
        odds -= price
    return odds
