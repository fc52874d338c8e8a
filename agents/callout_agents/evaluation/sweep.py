"""Splitting an evaluation into tasks, running them, and putting the results back in order."""

import math
import traceback
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from callout_agents.evaluation.episodes import EpisodeStatistics, episode_statistics
from callout_agents.evaluation.experiment import Experiment, Lane
from callout_agents.evaluation.outcomes import Cell
from callout_agents.evaluation.runs import PolicyError, PolicyRun
from callout_agents.parallel import Workers, on_threads
from callout_gym.core import Progress, no_progress, require_memory
from callout_gym.engine import bytes_per_lane, max_threads

_MAX_LANES = 128
_MIN_LANES = 20  # below this, Python's cost per step outweighs a better balance
_TASKS_PER_WORKER = 4
_BYTES_PER_TASK = 2**29
_MIN_BIDDERS_PER_THREAD = 2000  # below this, threads mostly wait for each other's Python


class Failure(NamedTuple):
    """The error that a user's policy raised, and the episode in which it did."""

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
    runs: Sequence[PolicyRun],
    on_progress: Progress = no_progress,
    workers: Workers | None = None,
) -> tuple[list[list[Cell]], list[Failure]]:
    """Play every run at every share and seed, by default in this process.

    Returns:
        For each run, a cell for each share, or none if it failed; and the first failure of each
        run that failed. Only a user's policy can fail in this way.
    """
    workers = workers or Workers(1)
    episodes = sum(run.n_lanes(experiment) for run in runs)
    per_bidder = 8 * (len(experiment.block_ends) + 4) * 3  # the statistics, and copies of them
    require_memory(
        episodes * (experiment.settings.n_bidders * per_bidder + 2000),
        f"The results of {episodes:,} runs",
        "Use fewer policies, shares or seeds.",
    )
    threads = max_threads() if workers.count == 1 else 1
    work = sum(run.spec.cost * run.n_lanes(experiment) for run in runs)
    work_per_task = work if workers.count == 1 else work // (workers.count * _TASKS_PER_WORKER)
    tasks = [  # the slow ones first, so that no worker is left with one at the end
        (run, lanes)
        for run in sorted(runs, key=lambda run: -run.spec.cost)
        for lanes in _split(experiment, run, work_per_task, threads)
    ]
    if workers.count == 1:
        results = _run_here(experiment, tasks, threads, on_progress)
    else:
        sizes = [run.spec.cost * len(lanes) * experiment.settings.horizon for run, lanes in tasks]
        results = workers.map(_attempt, experiment, tasks, lambda task: on_progress(sizes[task]))

    parts: dict[PolicyRun, list[EpisodeStatistics]] = {run: [] for run in runs}
    failures: dict[PolicyRun, Failure] = {}
    for (run, _), result in zip(tasks, results, strict=True):
        if isinstance(result, Failure):
            failures.setdefault(run, result)
        else:
            parts[run].append(result)
    cells = [[] if run in failures else _cells(experiment, run, parts[run]) for run in runs]
    return cells, [failures[run] for run in runs if run in failures]


def _split(experiment: Experiment, run: PolicyRun, work: int, threads: int) -> list[list[Lane]]:
    """Cut a run's lanes into batches that fit in memory and hold about `work` each."""
    settings = experiment.settings
    lanes = run.lanes(experiment)
    # A policy's memory may be a few times the engine's.
    fitting = _BYTES_PER_TASK // (2 * bytes_per_lane(settings.n_bidders, settings.n_segments))
    minimum = _MIN_LANES if experiment.wrapped is None else 1  # those are stepped one by one
    balanced = max(minimum, work) // run.spec.cost
    count = math.ceil(len(lanes) / max(1, min(_MAX_LANES, fitting, balanced)))
    worthwhile = len(lanes) * settings.n_bidders // _MIN_BIDDERS_PER_THREAD
    return _even_parts(lanes, max(count, min(threads, worthwhile, len(lanes))))


def _run_here(
    experiment: Experiment,
    tasks: list[tuple[PolicyRun, list[Lane]]],
    threads: int,
    on_progress: Progress,
) -> list[EpisodeStatistics | Failure]:
    """Run large batches of built-in policies on threads. Others may not be thread-safe."""
    large = {
        number: partial(_attempt, experiment, run, lanes)
        for number, (run, lanes) in enumerate(tasks)
        if run.spec.name is not None
        and experiment.wrapped is None
        and not run.spec.is_oracle
        and len(lanes) * experiment.settings.n_bidders >= _MIN_BIDDERS_PER_THREAD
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
    experiment: Experiment, run: PolicyRun, lanes: list[Lane], on_progress: Progress = no_progress
) -> EpisodeStatistics | Failure:
    try:
        with run.catching_errors():
            return episode_statistics(experiment, run.spec, lanes, on_progress)
    except PolicyError as error:
        trace = "".join(traceback.format_exception(error.__cause__))
        failure = Failure(run.label, *lanes[0], str(error), trace)
    # Runs repeat exactly, so halving finds the lane at fault even in a batched policy.
    for half in _even_parts(lanes, 2) if len(lanes) > 1 else []:
        if isinstance(result := _attempt(experiment, run, half), Failure):
            return result
    return failure


def _cells(experiment: Experiment, run: PolicyRun, parts: list[EpisodeStatistics]) -> list[Cell]:
    """Regroup a run's batches, whose lanes go seed by seed, into a cell for each share."""
    joined = EpisodeStatistics.joined(parts)
    shares = experiment.shares
    if run.spec.ignores_limits:  # its share is that of the calls that it made
        everyone = experiment.settings.n_bidders * experiment.settings.horizon
        shares = (round(float(joined.calls.sum(axis=1).mean()) / everyone, 6),)
    cells = []
    for index, share in enumerate(shares):
        stats = EpisodeStatistics._make(array[index :: len(shares)] for array in joined)
        cells.append(Cell(run, share, stats, experiment.is_log, experiment.settings.call_cost))
    return cells
