"""What a policy earns in an experiment, for validation and for the comparison with a baseline."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from callout_agents.evaluation import Experiment, PolicyRun, score_samples
from callout_agents.evaluation.sweep import sweep
from callout_agents.policies import BUILT_IN, PolicySpec
from callout_agents.stats import Estimate


class PerSlot(NamedTuple):
    """Means over slots, seeds and shares."""

    revenue: float  # net of the cost of calls
    welfare: float


def per_slot(experiment: Experiment, spec: PolicySpec) -> PerSlot:
    """Play every seed and share of an experiment."""
    (cells,), _ = sweep(experiment, [PolicyRun(spec)])
    totals = [(cell.stats.net_revenue(cell.call_cost), cell.stats.welfare) for cell in cells]
    return PerSlot(*(np.mean(totals, axis=(0, 2)) / experiment.settings.horizon).tolist())


def against(baseline: str, experiment: Experiment, specs: Sequence[PolicySpec]) -> list[Estimate]:
    """Return each policy's revenue as a multiple of a built-in policy's, over all shares."""
    cells, _ = sweep(experiment, [PolicyRun(spec) for spec in (BUILT_IN[baseline], *specs)])
    base, *others = map(score_samples, cells)
    return [experiment.sampling.ratio(samples, base) for samples in others]
