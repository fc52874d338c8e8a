"""The paper's three sweeps, and the sweep of fixed thresholds that one claim needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from callout_agents.evaluation import Results
from callout_agents.evaluation.evaluate import evaluate
from callout_agents.policies import PAPER_POLICIES
from callout_gym import LogNormalMarket
from callout_gym.core import Floats, Progress

SWEEPS: dict[str, tuple[float, ...]] = {
    "reserve": (0.1, 1, 5),
    "sigma": (0.3, 1, 3),
    "horizon": (10, 100, 1000),
}
SYMBOLS = {"reserve": "r", "sigma": "σ", "horizon": "T"}
SHARES = tuple(step / 20 for step in range(1, 21))
THRESHOLD_POLICIES = ("win", "spd", "rvc")
_DEFAULTS = {"reserve": 1, "sigma": 1, "horizon": 100}
_THRESHOLDS = (1e-9, 0.01, 0.03, 0.1, 0.3)
# Each setting's work is its horizon. The default one serves all three sweeps.
TOTAL_WORK = 5 * 100 + 10 + 1000


@dataclass(frozen=True, eq=False)
class ThresholdRun:
    """Algorithm 1 at the threshold that calls the most without calling everyone."""

    share: float
    revenue: Floats
    rqt_revenue: Floats  # of rqt, at the rate that makes as many calls


@dataclass(frozen=True, eq=False)
class Experiments:
    """Each sweep's results by the value swept, and each policy's run with a fixed threshold."""

    sweeps: dict[str, dict[float, Results]]
    thresholds: dict[str, ThresholdRun]

    @property
    def default(self) -> Results:
        return self.sweeps["reserve"][_DEFAULTS["reserve"]]

    @property
    def settings(self) -> list[Results]:
        """The results of the seven different settings; the default one is in every sweep."""
        return list(dict.fromkeys(run for sweep in self.sweeps.values() for run in sweep.values()))


def run_experiments(seeds: range, jobs: int, on_progress: Progress) -> Experiments:
    """Run every sweep. The calls of `on_progress` add up to `TOTAL_WORK`."""

    def run(changes: dict[str, Any]) -> Results:
        setting = _DEFAULTS | changes
        horizon = setting.pop("horizon")
        results = evaluate(
            PAPER_POLICIES,
            shares=SHARES,
            limit="slot",
            seeds=seeds,
            jobs=jobs,
            market=LogNormalMarket(**setting),
            horizon=horizon,
            feedback="full",
        )
        on_progress(horizon)
        return results

    default = run({})
    sweeps = {
        name: {
            value: default if value == _DEFAULTS[name] else run({name: value}) for value in values
        }
        for name, values in SWEEPS.items()
    }
    return Experiments(sweeps, {name: _sweep_threshold(name, seeds) for name in THRESHOLD_POLICIES})


def by_seed(
    results: Results, policy: str, measure: str = "revenue", low: float = 0, high: float = 1
) -> Floats:
    """For each seed, the mean over the shares from `low` to `high`; by default, the score."""
    runs = results.runs
    chosen = runs[(runs["policy"] == policy) & runs["share"].between(low, high)]
    return np.asarray(chosen.groupby("seed")[measure].mean(), np.float64)


def _sweep_threshold(metric: str, seeds: range) -> ThresholdRun:
    unlimited: dict[str, Any] = {"shares": [1.0], "seeds": seeds, "market": "paper"}
    swept = evaluate([f"{metric},threshold={value}" for value in _THRESHOLDS], **unlimited)
    calls = swept.verdicts.set_index("policy")["limit_spent"]
    policy = str(calls.idxmax())
    share = float(calls.max())
    matched = evaluate({"rqt": f"rqt,rate={share}"}, **unlimited)
    return ThresholdRun(share, by_seed(swept, policy), by_seed(matched, "rqt"))
