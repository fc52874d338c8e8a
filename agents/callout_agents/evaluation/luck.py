"""A policy's luck on a log, which the blocks of a single run cannot show.

A policy that settles early on a few bidders carries that choice through every block. So it is
replayed with other seeds, and the lasting spread between those trials widens its intervals. More
seeds do not average that luck out, since they all meet the same first auctions.

The trials are kept cheap in two ways that both err on the wide side. They stop early on a long
log, where luck fades. With many bidders they skip shares, which take the luck of a smaller one.
"""

from dataclasses import replace

import numpy as np

from callout_agents.evaluation.episodes import EpisodeStatistics
from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.outcomes import Cell, Luck, Outcomes
from callout_agents.evaluation.sweep import sweep
from callout_agents.evaluation.workers import Workers
from callout_gym.core.arrays import Floats

_TRIALS = 10
_DECISIONS = 1_000_000  # slots × bidders × shares in one trial of a policy
_FEWEST_SLOTS, _MOST_SLOTS = 2000, 20_000


def with_luck(outcomes: Outcomes, workers: Workers) -> Outcomes:
    """Measure the luck of the policies that settle early, if they ran on a log."""
    experiment = outcomes.experiment
    runs = [cell.run for cell, *_ in outcomes.by_policy.values() if cell.run.spec.settles_early]
    shares = [share for share in experiment.shares if experiment.binds(share)]
    if not (runs and shares and experiment.is_log):
        return outcomes
    if len(experiment.seeds) > 1:
        cells = [
            replace(cell, luck=_luck_of(cell.stats)) if cell.run in runs else cell
            for cell in outcomes.cells
        ]
        return Outcomes(experiment, cells, outcomes.oracles, outcomes.reference)
    trials = dict(
        zip(runs, sweep(_trials(experiment, shares), runs, workers=workers)[0], strict=True)
    )

    def widened(cell: Cell) -> Cell:
        if cell.run not in trials or cell.share not in shares:
            return replace(cell, luck=Luck(*np.zeros((2, _TRIALS))))  # all samples have one shape
        stats = [trial.stats for trial in trials[cell.run] if trial.share <= cell.share][-1]
        return replace(cell, luck=_luck_of(stats))

    cells, oracles = ([*map(widened, part)] for part in (outcomes.cells, outcomes.oracles))
    return Outcomes(experiment, cells, oracles, widened(outcomes.reference))


def trial_seeds(experiment: Experiment) -> tuple[int, ...]:
    """Return enough seeds to even out a policy's luck."""
    return tuple(experiment.seeds[0] + trial for trial in range(_TRIALS))


def _trials(experiment: Experiment, shares: list[float]) -> Experiment:
    settings = experiment.settings
    affordable = _DECISIONS // settings.n_bidders
    count = int(np.clip(affordable // min(settings.horizon, _FEWEST_SLOTS), 1, len(shares)))
    slots = min(settings.horizon, int(np.clip(affordable // count, _FEWEST_SLOTS, _MOST_SLOTS)))
    chosen = [shares[place * len(shares) // count] for place in range(count)]
    return replace(
        experiment,
        settings=replace(settings, horizon=slots),
        quotas={share: experiment.quotas[share] for share in chosen},
        seeds=trial_seeds(experiment),
    )


def _luck_of(stats: EpisodeStatistics) -> Luck:
    return Luck(_lasting(stats.block_revenue), _lasting(stats.block_utility.sum(axis=2)))


def _lasting(blocks: Floats) -> Floats:
    """Return each trial's distance from the mean, less the noise that blocks already show.

    This is the analysis of variance with a random effect for each trial, on [trials, blocks].
    """
    trials, count = blocks.shape
    excess = blocks - blocks.mean(axis=0)
    effects = excess.mean(axis=1)
    between = count * effects.var(ddof=1)
    if between == 0 or blocks.mean() == 0:
        return np.zeros(trials)
    within = np.square(excess - effects[:, np.newaxis]).sum() / ((trials - 1) * max(1, count - 1))
    return np.asarray(effects / blocks.mean() * np.sqrt(max(0.0, 1 - within / between)))
