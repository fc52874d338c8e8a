"""Splitting an evaluation into tasks, running them, and putting the results back in order."""

import math
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from callout_agents.evaluation.experiment import Experiment, Lane
from callout_agents.evaluation.rollout import Tally, roll_out
from callout_agents.evaluation.runs import Entrant
from callout_agents.evaluation.workers import Workers, on_threads
from callout_gym import CalloutError
from callout_gym.toolkit import bytes_per_lane, most_threads, require_memory

_MOST_LANES = 128
_FEWEST_LANES = 20  # below this, Python's cost per step outweighs a better balance
_TASKS_PER_WORKER = 4
_BYTES_PER_TASK = 2**29
_LEAST_BIDDERS_PER_THREAD = 2000  # below this, threads mostly wait for each other's Python

Task = tuple[Entrant, list[Lane]]


@dataclass(frozen=True)
class Failure:
    """A user's policy raised an error."""

    policy: str
    share: float | None
    seed: int
    error: str
    traceback: str

    def __str__(self) -> str:
        return (
            f"Policy {self.policy!r} failed at share {self.share:g}, seed {self.seed}: {self.error}"
        )


def sweep(
    experiment: Experiment,
    entrants: Sequence[Entrant],
    workers: Workers,
    on_progress: Callable[[int], None],
) -> list[Tally | Failure]:
    """For each entrant, its tally as shares × seeds, or its first failure."""
    runs = sum(entrant.n_lanes(experiment) for entrant in entrants)
    per_bidder = 8 * (len(experiment.block_ends) + 4) * 3  # the tally, and copies made of it
    require_memory(
        runs * (experiment.settings.n_bidders * per_bidder + 2000),
        f"The results of {runs:,} runs",
        "Use fewer policies, shares or seeds.",
    )
    threads = most_threads() if workers.is_this_process else 1
    work = sum(entrant.cost * entrant.n_lanes(experiment) for entrant in entrants)
    work_per_task = work if workers.count == 1 else work // (workers.count * _TASKS_PER_WORKER)
    tasks = [  # the slow ones first, so that no worker is left with one at the end
        (entrant, part)
        for entrant in sorted(entrants, key=lambda entrant: -entrant.cost)
        for part in _split(experiment, entrant, work_per_task, threads)
    ]
    if workers.is_this_process:
        outcomes = _run_here(experiment, tasks, threads, on_progress)
    else:
        sizes = [entrant.cost * len(part) * experiment.settings.horizon for entrant, part in tasks]
        outcomes = workers.map(_attempt, experiment, tasks, lambda task: on_progress(sizes[task]))
    pairs = list(zip(tasks, outcomes, strict=True))
    return [
        _joined(experiment, [outcome for (of, _), outcome in pairs if of is entrant])
        for entrant in entrants
    ]


def _split(experiment: Experiment, entrant: Entrant, work: int, threads: int) -> list[list[Lane]]:
    settings, lanes = experiment.settings, entrant.lanes(experiment)
    # A policy's memory may be a few times the engine's.
    fitting = _BYTES_PER_TASK // (2 * bytes_per_lane(settings.n_bidders, settings.n_segments))
    balanced = max(_FEWEST_LANES, work) // entrant.cost
    count = math.ceil(len(lanes) / max(1, min(_MOST_LANES, fitting, balanced)))
    worthwhile = len(lanes) * settings.n_bidders // _LEAST_BIDDERS_PER_THREAD
    return _even_parts(lanes, max(count, min(threads, worthwhile, len(lanes))))


def _run_here(
    experiment: Experiment, tasks: list[Task], threads: int, on_progress: Callable[[int], None]
) -> list[Tally | Failure]:
    """Large batches of built-in policies share out the cores. A user's may not be thread-safe."""
    large = {
        number: partial(_attempt, experiment, entrant, lanes)
        for number, (entrant, lanes) in enumerate(tasks)
        if entrant.name is not None
        and len(lanes) * experiment.settings.n_bidders >= _LEAST_BIDDERS_PER_THREAD
    }
    done = dict(zip(large, on_threads(large.values(), threads, on_progress), strict=True))
    return [
        done[number] if number in done else _attempt(experiment, *task, on_progress)
        for number, task in enumerate(tasks)
    ]


def _even_parts(lanes: list[Lane], count: int) -> list[list[Lane]]:
    return [
        lanes[len(lanes) * part // count : len(lanes) * (part + 1) // count]
        for part in range(count)
    ]


def _attempt(
    experiment: Experiment,
    entrant: Entrant,
    lanes: list[Lane],
    on_progress: Callable[[int], None] | None = None,
) -> Tally | Failure:
    try:
        return roll_out(experiment, entrant, lanes, on_progress)
    except Exception as error:
        if entrant.recipe is None or not entrant.recipe.is_users:
            raise
        cause = (
            str(error) if isinstance(error, CalloutError) else f"{type(error).__name__}: {error}"
        )
        failure = Failure(entrant.label, *lanes[0], cause, traceback.format_exc())
    # Runs repeat exactly, so halving finds the lane at fault even in a batched policy.
    for half in _even_parts(lanes, 2) if len(lanes) > 1 else []:
        outcome = _attempt(experiment, entrant, half)
        if isinstance(outcome, Failure):
            return outcome
    return failure


def _joined(experiment: Experiment, parts: list[Tally | Failure]) -> Tally | Failure:
    tallies = []
    for part in parts:
        if isinstance(part, Failure):
            return part
        tallies.append(part)
    flat = Tally(*(np.concatenate(arrays) for arrays in zip(*tallies, strict=True)))
    seeds = len(experiment.seeds)
    return flat.map(lambda array: array.reshape(seeds, -1, *array.shape[1:]).swapaxes(0, 1))
