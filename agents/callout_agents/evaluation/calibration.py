"""Setting a bidding rule so that today's calls give back a log's own revenue.

A log holds bids that were made under today's calls, so a rule should start at rest there. Each
bidder gets its own starting point from the log, and one common factor then closes the last gap.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from callout_agents.evaluation.episodes import EpisodeStatistics, episode_statistics
from callout_agents.evaluation.experiment import Experiment, Lane
from callout_agents.evaluation.runs import reference_run
from callout_gym import Budgets, Goals, Shading
from callout_gym.bidding import as_bidding
from callout_gym.core import Bidding, Floats

Rule = Shading | Budgets | Goals

_TOLERANCE = 0.003
_MAX_TRIES = 24
_FIRST_STEP = 0.08
_FURTHEST = 3.0  # of the common factor's logarithm
_SHADING_ROUNDS = 4
_MIN_SHADE = 0.01
_MAX_SHADE = 1.0
_BUDGETS_MULTIPLIER = 0.5  # so that a bidder with money left can double its bids


class Calibrated(NamedTuple):
    """A rule with each bidder's numbers set, and what today's calls earn under it."""

    bidding: Bidding | None
    revenue: float


def under(experiment: Experiment, bidding: Bidding | None) -> Experiment:
    """Return the same experiment with bidders who follow `bidding`."""
    return replace(experiment, settings=replace(experiment.settings, bidding=bidding))


def play_today(experiment: Experiment, bidding: Bidding | None) -> EpisodeStatistics:
    """Play today's calls once."""
    spec = reference_run(experiment).spec
    lane = Lane(None, experiment.seeds[0])
    return episode_statistics(under(experiment, bidding), spec, [lane])


def calibrate(experiment: Experiment, rule: Rule, fixed: EpisodeStatistics) -> Calibrated:
    """Fit a rule to a log.

    Args:
        experiment: The log and its auction.
        rule: Its dials are kept, except those that say where each bidder starts.
        fixed: `play_today` without a rule.

    Returns:
        The closest of the rules that were tried, which the caller must check.
    """
    rule = replace(rule, from_bids=True)
    if isinstance(rule, Shading):
        scaled = _shading(experiment, rule)
    elif isinstance(rule, Budgets):
        is_default = rule.multipliers == Budgets().multipliers
        rule = replace(rule, multipliers=_BUDGETS_MULTIPLIER) if is_default else rule
        scaled = _paced(rule, "budgets", fixed.spend[0])
    else:
        scaled = _paced(rule, "goals", fixed.wins[0].astype(float))

    def attempt(log_factor: float) -> Calibrated:
        bidding = scaled(math.exp(log_factor))
        return Calibrated(bidding, float(play_today(experiment, bidding).revenue[0]))

    return _closest(attempt, float(fixed.revenue[0]))


def _shading(experiment: Experiment, rule: Shading) -> Callable[[float], Bidding | None]:
    """Find multipliers from which the bidders do not move, by starting where they last went."""
    start = np.full(experiment.settings.n_bidders, rule.multipliers, float)
    for _ in range(_SHADING_ROUNDS):
        start = play_today(experiment, replace(rule, multipliers=tuple(start))).multipliers[0]

    def scaled(factor: float) -> Shading:
        # The more of its value a bidder is taken to have held back, the higher it will bid.
        return replace(rule, multipliers=tuple(np.clip(start / factor, _MIN_SHADE, _MAX_SHADE)))

    return scaled


def _paced(rule: Rule, dial: str, today: Floats) -> Callable[[float], Bidding | None]:
    """Give each bidder today's spend or wins as its target. One who won nothing keeps its bids."""

    def scaled(factor: float) -> Bidding | None:
        paced = replace(rule, **{dial: tuple(factor * today)})  # type: ignore[arg-type]
        return as_bidding([paced if target > 0 else None for target in today])

    return scaled


def _closest(attempt: Callable[[float], Calibrated], target: float) -> Calibrated:
    """Search for the factor that earns `target`.

    Revenue rises with the factor, but in jumps, as one auction changes all that follow. So this
    bisects, and where that ends on a jump, it tries the points around it.
    """
    tried: list[Calibrated] = []
    low = -math.inf
    high = math.inf
    at = 0.0
    step = _FIRST_STEP
    for _ in range(_MAX_TRIES):
        tried.append(attempt(at))
        error = tried[-1].revenue / target - 1
        if abs(error) <= _TOLERANCE or abs(at) > _FURTHEST:
            break
        low, high = (at, high) if error < 0 else (low, at)
        if high - low < _TOLERANCE:
            low = low - len(tried) * _TOLERANCE
            high = high + 0.7 * len(tried) * _TOLERANCE
        step *= 1.6
        at = (low + high) / 2 if math.isfinite(high - low) else at - math.copysign(step, error)
    return min(tried, key=lambda found: abs(found.revenue - target))
