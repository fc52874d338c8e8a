"""Validating a training run as it goes, keeping its best weights, and logging its progress."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from callout_agents.evaluation.experiment import Experiment
from callout_agents.learned.curve import learning_curve
from callout_agents.learned.learner import Update
from callout_agents.learned.measuring import revenue_per_slot
from callout_agents.policies.network.checkpoint import SIGNATURES, Checkpoint, CurvePoint, Run
from callout_agents.policies.network.extra import require_extra
from callout_agents.policies.network.policy import NetworkFactory
from callout_agents.policies.specs import BUILT_IN, PolicySpec
from callout_agents.report.style import PNG_SIGNATURE, as_png
from callout_agents.report.wording import amount, change
from callout_gym.toolkit import PathLike, check_outputs, write_files

CURVE = "curve.png"
OUTPUTS = {**SIGNATURES, CURVE: PNG_SIGNATURE}
_SHOWN_EVERY = 5  # validations; the curve has them all


class ValidationCallback:
    """Measures each update that it is shown on the validation episodes, and keeps the best."""

    def __init__(
        self, validation: Experiment, start: Checkpoint, run: Run, board: Any, show: bool
    ) -> None:
        """`run` says how this run is set up. `board` is a TensorBoard writer, or None."""
        self._validation, self._board, self._show = validation, board, show
        self._baselines = {
            name: revenue_per_slot(validation, BUILT_IN[name]) for name in ("rqt", "sha")
        }
        self._points: list[CurvePoint] = []
        self._earlier_steps = steps_of(start)
        run = run | {"baselines": self._baselines, "curve": self._points}
        self._best = replace(start, runs=(*start.runs, run))
        self.validate(Update(0, start.actor, start.critic, {}, sampled=not start.deterministic))

    def validate(self, update: Update) -> None:
        """A network that learned by sampling is tried both with and without that noise."""
        modes = (True, False) if update.sampled else (True,)
        specs = {mode: PolicySpec(NetworkFactory(update.actor, mode)) for mode in modes}
        revenue, deterministic = max(
            (revenue_per_slot(self._validation, spec), mode) for mode, spec in specs.items()
        )
        is_best = all(revenue > point["revenue"] for point in self._points)
        if is_best:
            self._best = Checkpoint(update.actor, update.critic, self._best.runs, deterministic)
        steps = self._earlier_steps + update.steps
        self._points.append({"steps": steps, "revenue": revenue})
        revenues = {"revenue_per_slot": revenue, **self._baselines}
        self.log(update, {f"validation/{name}": value for name, value in revenues.items()})
        if self._show and len(self._points) % _SHOWN_EVERY == 1:
            against = "".join(
                f"  {change(revenue / base):>6} on {name}"
                for name, base in self._baselines.items()
                if base > 0
            )
            line = f"{steps:>12,} steps  {amount(revenue, 4)} a slot{against}{'  best' * is_best}"
            print(line, file=sys.stderr)

    def log(self, update: Update, scalars: Mapping[str, float]) -> None:
        """Send `scalars` to TensorBoard, if it is in use."""
        if self._board is not None:
            for name, value in scalars.items():
                self._board.add_scalar(name, value, self._earlier_steps + update.steps)

    def save(self, folder: Path) -> None:
        """Write the best weights so far, and the learning curve."""
        self._best.save(folder)
        write_files(folder, {CURVE: as_png(learning_curve(self._best.runs))}, OUTPUTS)


def steps_of(checkpoint: Checkpoint) -> int:
    """The slots that all its runs have played."""
    return int(checkpoint.runs[-1]["curve"][-1]["steps"]) if checkpoint.runs else 0


@contextmanager
def tensorboard_writer(folder: PathLike | None) -> Iterator[Any]:
    """Yield a TensorBoard writer for `folder`, or None without a folder."""
    if folder is None:
        yield None
        return
    require_extra("Logging to TensorBoard", "torch", "tensorboard")
    check_outputs(folder, {})
    from torch.utils.tensorboard import SummaryWriter

    writer: Any = SummaryWriter
    with writer(str(Path(folder).absolute()), flush_secs=10) as board:
        yield board
