"""A policy's luck on a log, which the blocks of a single run cannot show.

A policy that settles early on a few bidders carries that choice through every block. So it is
replayed with other seeds, and the lasting spread between those trials widens its intervals. More
seeds do not average that luck out, since they all meet the same first auctions.

The trials are kept cheap in two ways that both err on the wide side. They stop early on a long
log, where luck fades. With many bidders they skip shares, which take the luck of a smaller one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from callout_agents.evaluation.episodes import EpisodeStatistics
from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.outcomes import Cell, Outcomes, SeedEffects
from callout_agents.evaluation.runs import PolicyRun
from callout_agents.evaluation.sweep import sweep
from callout_agents.parallel import Workers
from callout_gym.core import Floats, Progress

_REPLICATES = 10
# The trials meet the same first auctions, so they miss the luck of those. Take it to be as large.
_DATA_FACTOR = 2**0.5
_DECISIONS = 1_000_000  # slots × bidders × shares in one trial of a policy
_MIN_SLOTS = 2000
_MAX_SLOTS = 20_000


def replicate_work(experiment: Experiment, runs: Sequence[PolicyRun]) -> int:
    """What `with_seed_effects` will report as its progress."""
    shares = [share for share in experiment.shares if experiment.binds(share)]
    if not (shares and experiment.is_log and len(experiment.seeds) == 1):
        return 0
    trials = _replicates(experiment, shares)
    return sum(run.work(trials) for run in runs if run.spec.seed_sensitive)


def with_seed_effects(outcomes: Outcomes, workers: Workers, on_progress: Progress) -> Outcomes:
    """Measure the luck of the policies that settle early, if they ran on a log."""
    experiment = outcomes.experiment
    runs = [cell.run for cell, *_ in outcomes.by_policy.values() if cell.run.spec.seed_sensitive]
    shares = [share for share in experiment.shares if experiment.binds(share)]
    if not (runs and shares and experiment.is_log):
        return outcomes
    if len(experiment.seeds) > 1:
        cells = [
            replace(cell, seed_effects=_seed_effects_of(cell.stats)) if cell.run in runs else cell
            for cell in outcomes.cells
        ]
        return Outcomes(experiment, cells, outcomes.oracles, outcomes.reference)
    replicates = dict(
        zip(
            runs, sweep(_replicates(experiment, shares), runs, on_progress, workers)[0], strict=True
        )
    )

    def widened(cell: Cell) -> Cell:
        if cell.run not in replicates or cell.share not in shares:
            return replace(
                cell, seed_effects=SeedEffects(*np.zeros((2, _REPLICATES)))
            )  # all samples have one shape
        stats = [
            replicate.stats for replicate in replicates[cell.run] if replicate.share <= cell.share
        ][-1]
        return replace(
            cell,
            seed_effects=SeedEffects(*(_DATA_FACTOR * part for part in _seed_effects_of(stats))),
        )

    cells, oracles = ([*map(widened, part)] for part in (outcomes.cells, outcomes.oracles))
    return Outcomes(experiment, cells, oracles, widened(outcomes.reference))


def replicate_seeds(experiment: Experiment) -> tuple[int, ...]:
    """Return enough seeds to even out a policy's luck."""
    return tuple(experiment.seeds[0] + replicate for replicate in range(_REPLICATES))


def _replicates(experiment: Experiment, shares: list[float]) -> Experiment:
    settings = experiment.settings
    affordable = _DECISIONS // settings.n_bidders
    count = int(np.clip(affordable // min(settings.horizon, _MIN_SLOTS), 1, len(shares)))
    slots = min(settings.horizon, int(np.clip(affordable // count, _MIN_SLOTS, _MAX_SLOTS)))
    chosen = [shares[place * len(shares) // count] for place in range(count)]
    return replace(
        experiment,
        settings=replace(settings, horizon=slots),
        quotas={share: experiment.quotas[share] for share in chosen},
        seeds=replicate_seeds(experiment),
    )


def _seed_effects_of(stats: EpisodeStatistics) -> SeedEffects:
    return SeedEffects(
        _random_effects(stats.block_revenue), _random_effects(stats.block_utility.sum(axis=2))
    )


def _random_effects(blocks: Floats) -> Floats:
    """Return each trial's distance from the mean, less the noise that blocks already show.

    This is the analysis of variance with a random effect for each trial, on [trials, blocks].
    """
    replicates, count = blocks.shape
    excess = blocks - blocks.mean(axis=0)
    effects = excess.mean(axis=1)
    between = count * effects.var(ddof=1)
    if between == 0 or blocks.mean() == 0:
        return np.zeros(replicates)
    within = np.square(excess - effects[:, np.newaxis]).sum() / (
        (replicates - 1) * max(1, count - 1)
    )
    return np.asarray(effects / blocks.mean() * np.sqrt(max(0.0, 1 - within / between)))
