"""Validating a training run as it goes, keeping its best weights, and logging its progress."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from callout_agents.evaluation import Experiment
from callout_agents.learned.curve import best_point, learning_curve
from callout_agents.learned.learner import Learner, Update
from callout_agents.learned.measuring import PerSlot, per_slot
from callout_agents.learned.rl_extra import require_extra
from callout_agents.policies import (
    BUILT_IN,
    DESCRIPTION,
    SIGNATURES,
    Checkpoint,
    PolicySpec,
    UsersInputs,
    spec_for,
)
from callout_agents.report import PNG_SIGNATURE, amount, as_png, change
from callout_agents.schemas import CurvePoint, Run
from callout_gym.core import PathLike, check_outputs, write_files

CURVE = "curve.png"
OUTPUTS = {DESCRIPTION: SIGNATURES[DESCRIPTION], CURVE: PNG_SIGNATURE}


class ValidationCallback:
    """Measures each update that it is shown on the validation episodes, and keeps the best.

    Args:
        validations: An experiment for each market. Revenue is the mean over them.
        floors: The welfare that a slot must leave on each, if there is an outside option.
        learner: The algorithm, whose first weights are measured at once.
        run: How this run is set up.
        inputs: The user's function that gives extra inputs.
        board: SB3's logger for TensorBoard, or None.
        show_every: How many results to a line on standard error, or 0 for none.
    """

    def __init__(
        self,
        validations: Sequence[Experiment],
        floors: Sequence[float],
        learner: Learner,
        run: Run,
        inputs: UsersInputs | None,
        board: Any,
        show_every: int,
    ) -> None:
        start = learner.start
        self._learner = learner
        self._model: bytes | None = None
        self._validations = validations
        self._inputs = inputs
        self._board = board
        self._show_every = show_every
        names = ("rqt", "sha", "planner") if run["algo"] == "foresight" else ("rqt", "sha")
        earned = {name: self._measure(BUILT_IN[name]) for name in names}
        self._baselines = {name: _mean_revenue(each) for name, each in earned.items()}
        self._floors = floors
        self._points: list[CurvePoint] = []
        self._earlier_steps = steps_of(start)
        run = run | {"baselines": self._baselines, "curve": self._points}
        self._best = replace(start, runs=(*start.runs, run))
        self.validate(Update(0, start.actor, {}))

    def validate(self, update: Update) -> None:
        """Measure an update's weights, add them to the curve, and keep them if they are best."""
        # Only a checkpoint that was resumed may act with noise; new weights never do.
        deterministic = self._best.deterministic or update.steps > 0
        candidate = replace(self._best, actor=update.actor, deterministic=deterministic)
        earned = self._measure(spec_for(candidate, self._inputs))
        steps = self._earlier_steps + update.steps
        revenue = _mean_revenue(earned)
        point: CurvePoint = {"steps": steps, "revenue": revenue}
        if self._floors:
            pairs = zip(self._floors, earned, strict=True)
            shortfall = sum(max(floor - got.welfare, 0) for floor, got in pairs)
            point["welfare_shortfall"] = float(f"{shortfall:.6g}")
        self._points.append(point)
        is_best = best_point(self._best.runs[-1]) is point
        if is_best:
            self._best = candidate
            self._model = self._learner.saved_model()
        revenues = {"revenue_per_slot": revenue, **self._baselines}
        self.log(update, {f"validation/{name}": value for name, value in revenues.items()})
        if self._show_every and (len(self._points) - 1) % self._show_every == 0:
            against = "".join(
                f"  {change(revenue / base):>6} on {name}"
                for name, base in list(self._baselines.items())[-2:]
                if base > 0
            )
            notes = "  short of welfare" if point.get("welfare_shortfall") else ""
            if is_best:
                notes += "  best"
            print(
                f"{steps:>12,} steps  {amount(revenue, 4)} a slot{against}{notes}", file=sys.stderr
            )

    def log(self, update: Update, scalars: Mapping[str, float]) -> None:
        """Send `scalars` to TensorBoard, if it is in use."""
        if self._board is not None and scalars:
            for name, value in scalars.items():
                self._board.record(name, value)
            self._board.dump(self._earlier_steps + update.steps)

    def save(self, folder: Path) -> None:
        """Write the best weights so far, and the learning curve."""
        self._best.save(folder, self._model)
        write_files(folder, {CURVE: as_png(learning_curve(self._best.runs))}, OUTPUTS)

    def _measure(self, spec: PolicySpec) -> list[PerSlot]:
        return [per_slot(experiment, spec) for experiment in self._validations]


def _mean_revenue(earned: Sequence[PerSlot]) -> float:
    return float(f"{sum(each.revenue for each in earned) / len(earned):.6g}")


def steps_of(checkpoint: Checkpoint | None) -> int:
    """The slots that all its runs have played."""
    return int(checkpoint.runs[-1]["curve"][-1]["steps"]) if checkpoint and checkpoint.runs else 0


@contextmanager
def tensorboard_writer(folder: PathLike | None) -> Iterator[Any]:
    """Yield SB3's logger for `folder`, or None without a folder."""
    if folder is None:
        yield None
        return
    require_extra("Logging to TensorBoard", "torch", "stable_baselines3", "tensorboard")
    check_outputs(folder, {})
    from stable_baselines3.common.logger import configure

    logger = configure(str(Path(folder).absolute()), ["tensorboard"])
    try:
        yield logger
    finally:
        logger.close()
