"""What a policy earns in an experiment, for validation and for the comparison with `sha`."""

from collections.abc import Sequence

import numpy as np

from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.outcomes import score_samples
from callout_agents.evaluation.runs import PolicyRun
from callout_agents.evaluation.sweep import sweep
from callout_agents.policies.specs import BUILT_IN, PolicySpec
from callout_agents.stats.intervals import Estimate


def revenue_per_slot(experiment: Experiment, spec: PolicySpec) -> float:
    """Return the mean over seeds and shares, net of the cost of calls and to six digits."""
    (cells,), _ = sweep(experiment, [PolicyRun(spec)])
    total = float(np.mean([cell.stats.net_revenue(cell.call_cost) for cell in cells]))
    return float(f"{total / experiment.settings.horizon:.6g}")


def against_sha(experiment: Experiment, specs: Sequence[PolicySpec]) -> list[Estimate]:
    """Return each policy's revenue as a multiple of `sha`'s, over all shares."""
    cells, _ = sweep(experiment, [PolicyRun(spec) for spec in (BUILT_IN["sha"], *specs)])
    sha, *others = map(score_samples, cells)
    return [experiment.sampling.ratio(samples, sha) for samples in others]
