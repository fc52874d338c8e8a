"""What a policy earns in an experiment, for validation and for the comparison with `sha`."""

from collections.abc import Sequence

import numpy as np

from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.outcomes import Outcomes, cells_of
from callout_agents.evaluation.runs import Entrant
from callout_agents.evaluation.sweep import Failure, sweep
from callout_agents.evaluation.workers import Workers
from callout_agents.policies.registry import Recipe
from callout_agents.stats.intervals import Estimate
from callout_gym.core.arrays import Floats


def revenue_per_slot(experiment: Experiment, recipe: Recipe) -> float:
    """The mean over seeds and shares."""
    cells = _outcomes(experiment, recipe).cells
    total = float(np.mean([cell.tally.revenue for cell in cells]))
    return float(f"{total / experiment.settings.horizon:.6g}")


def against_sha(experiment: Experiment, recipes: Sequence[Recipe]) -> list[Estimate]:
    """Each one's revenue as a multiple of `sha`'s, over all shares, with its 95% interval."""
    base = _outcomes(experiment, Recipe.of("sha"))
    return [
        base.sampling.ratio(_samples(_outcomes(experiment, recipe)), _samples(base))
        for recipe in recipes
    ]


def _samples(outcomes: Outcomes) -> Floats:
    return np.asarray(np.mean([cell.revenue for cell in outcomes.cells], axis=0))


def _outcomes(experiment: Experiment, recipe: Recipe) -> Outcomes:
    entrant = Entrant("measured", recipe)
    (tally,) = sweep(experiment, [entrant], Workers(1), lambda slots: None)
    assert not isinstance(tally, Failure)  # only a user's policy fails in that way
    cells = cells_of(experiment, entrant, tally)
    return Outcomes(experiment, cells, yardsticks=[], reference=cells[0])
