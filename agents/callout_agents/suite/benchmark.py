"""`benchmark`: score policies on fixed tasks."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import joblib
import numpy as np
from numba.core import event

from callout_agents.evaluation import RIVAL, labelled
from callout_agents.parallel import Fault, run_isolated
from callout_agents.policies import BUILT_IN, ORACLES, PolicySpec, build_policy, spec_of
from callout_agents.schemas import Episodes, PolicyRecord
from callout_agents.suite.results import BenchmarkResults
from callout_agents.suite.scores import can_score
from callout_agents.suite.storage import FORMAT_VERSION
from callout_agents.suite.tasks import (
    OWN,
    TEST_SEEDS,
    Task,
    chosen_seeds,
    chosen_tasks,
    environment_of,
    frozen_references,
    record_of,
)
from callout_gym import CalloutError
from callout_gym.core import (
    Floats32,
    Info,
    Progress,
    listed,
    no_progress,
    progress_bar,
    real_number,
    whole_number,
)
from callout_gym.engine import Exchange, Frame, Observer, roll_out, use_one_thread

DEFAULT_POLICIES = ("sha", "planner")
_MAX_DEFAULT_JOBS = 8


class _Job(NamedTuple):
    label: str
    task: Task
    spec: PolicySpec

    @property
    def work(self) -> int:
        return self.spec.cost * environment_of(self.task)[1].horizon


def benchmark(
    policies: Any = DEFAULT_POLICIES,
    tasks: Iterable[str | Task] | str | Task | None = None,
    *,
    test_seed: int | None = None,
    jobs: int = -1,
    timeout: float = 60,
    progress: bool = False,
) -> BenchmarkResults:
    """Score policies on the benchmark's tasks, or on your own.

    A score is 0 for random throttling, and 1 for the task's reference. It is at most 0 if the
    bidders get less than their outside option: 90% of their welfare under `sha`. Policies run in
    child processes. One that raises, hangs or returns nonsense fails that task alone.

    Args:
        policies: Names or factories as `make_policy` takes them, or a dict of them by label. A
            value of that dict may be a list, with an item for each training seed. Where a policy
            differs by task, give a dict by task name, or a path that contains "{task}".
        tasks: Names from `TASKS`, `Task`s of your own, or a track: "main", which is the default,
            or "transfer".
        test_seed: The first of 32 seeds to use in place of the public ones. The references are
            then computed afresh.
        jobs: How many processes to use; -1 is one for each core, up to 8.
        timeout: The seconds that a policy may take to be made, or to act on all episodes once.
        progress: Whether to show progress on standard error.

    Returns:
        The results. Printing them shows the scores, and `save` writes the report.
    """
    chosen = chosen_tasks(tasks)
    seeds = chosen_seeds(test_seed)
    timeout = real_number("timeout", timeout, 0, 10**6, above=True)
    processes = min(joblib.cpu_count(), _MAX_DEFAULT_JOBS)
    processes = processes if jobs == -1 else whole_number("jobs", jobs, 1, 1024)
    entries = [
        job for label, given in labelled(policies).items() for job in _jobs(label, given, chosen)
    ]
    afresh = [task for task in chosen if task.track == OWN or seeds != TEST_SEEDS]
    yardsticks = [_Job(role, task, spec) for task in afresh for role, spec in roles(task).items()]
    planned = [*entries, *yardsticks]
    slow_first = sorted(range(len(planned)), key=lambda place: -planned[place].work)
    calls = [functools.partial(_play, planned[place], seeds) for place in slow_first]
    with progress_bar("Benchmarking", sum(job.work for job in planned), progress) as advance:
        by_place = dict(
            zip(slow_first, run_isolated(calls, processes, timeout, advance), strict=True)
        )
    outcomes = [(job, by_place[place]) for place, job in enumerate(planned)]

    references = {task.name: {} if task in afresh else frozen_references(task) for task in chosen}
    for job, outcome in outcomes[len(entries) :]:
        if isinstance(outcome, Fault):
            raise CalloutError(f"The {job.label} of {job.task.name!r} failed: {outcome.error}")
        references[job.task.name][job.label] = outcome
    records = {task.name: record_of(task, references[task.name]) for task in chosen}
    for name, record in records.items():
        if not can_score(record):
            raise CalloutError(
                f"On {name!r} the reference earns no more than random throttling, so there is no "
                "scale to score on. Give a better reference, or tighter quotas."
            )
    return BenchmarkResults(
        {
            "format_version": FORMAT_VERSION,
            "callout_gym_version": version("callout-gym"),
            "test_seeds": list(seeds),
            "tasks": records,
            "policies": _by_policy(outcomes[: len(entries)]),
        }
    )


def roles(task: Task) -> dict[str, PolicySpec]:
    """The policies that a task's scores are measured against."""
    if isinstance(task.reference, str) and task.reference in ORACLES:
        reference = BUILT_IN[task.reference]
        reference.load("check")(*environment_of(task))
    else:
        reference = spec_of(task.reference)
    _check_portable(f"The task {task.name!r}", task, reference)
    return {name: BUILT_IN[name] for name in ("rqt", "gra", RIVAL)} | {"reference": reference}


def _by_policy(outcomes: Sequence[tuple[_Job, Episodes | Fault]]) -> dict[str, PolicyRecord]:
    records: dict[str, PolicyRecord] = {}
    for job, outcome in outcomes:
        record = records.setdefault(job.label, {"runs": {}, "failures": {}})
        if isinstance(outcome, Fault):
            record["failures"].setdefault(
                job.task.name, {"error": outcome.error, "traceback": outcome.traceback}
            )
        else:
            record["runs"].setdefault(job.task.name, []).append(outcome)
    for record in records.values():  # the runs that happened to finish would flatter a policy
        record["runs"] = {
            task: runs for task, runs in record["runs"].items() if task not in record["failures"]
        }
    return records


def play_task(
    task: Task,
    spec: PolicySpec,
    seeds: Sequence[int] = TEST_SEEDS,
    on_progress: Progress = no_progress,
) -> Episodes:
    """Play an episode for each seed. The policy's own seeds count from 0, which hides these."""
    market, settings = environment_of(task)
    settings = replace(settings, num_envs=len(seeds))
    exchange = Exchange(market, settings, keep_history=spec.reads_history)
    frame = exchange.blank_frame()
    exchange.reset(dict(enumerate(seeds)), frame)
    on_progress(0)
    policy = spec.load()(exchange) if spec.sees_market else build_policy(spec, exchange, 0)
    each_slot = Observer(range(1, settings.horizon + 1), lambda *_: on_progress(spec.cost))
    roll_out(exchange, frame, policy, [each_slot], functools.partial(_as_seen, exchange))
    states = exchange.bidder_states
    has_goals = states is not None and not np.isnan(states.goal_met).all()
    return {
        "revenue": exchange.state.lanes["revenue"].tolist(),
        "welfare": exchange.state.lanes["welfare"].tolist(),
        "goals_met": np.nanmean(states.goal_met, axis=1).tolist() if states and has_goals else [],
    }


def _as_seen(exchange: Exchange, frame: Frame) -> tuple[Floats32, Info]:
    """What an exchange sees, so no welfare. The other prices are views of the same array."""
    obs, info = exchange.batch(frame)
    info.pop("welfare")[:] = np.nan
    return obs, info


def _play(job: _Job, seeds: Sequence[int], on_progress: Progress) -> Episodes:
    use_one_thread()
    with event.install_listener("numba:compile", _Compiling(on_progress)):
        return play_task(job.task, job.spec, seeds, on_progress)


class _Compiling(event.Listener):  # type: ignore[misc]
    """Reports each kernel that Numba compiles, so that a first run does not pass for a hang."""

    def __init__(self, on_progress: Progress) -> None:
        self._on_progress = on_progress

    def on_start(self, started: object) -> None:
        self._on_progress(0)

    on_end = on_start


def _jobs(label: str, given: Any, tasks: Sequence[Task]) -> Iterator[_Job]:
    runs = given if isinstance(given, list | tuple) else [given]
    if not runs:
        raise CalloutError(f"The policy {label!r} has no runs. Give one for each training seed.")
    for run in runs:
        for task in tasks:
            spec = spec_of(_for_task(label, run, task.name))
            _check_portable(f"The policy {label!r}", spec)
            yield _Job(label, task, spec)


def _check_portable(subject: str, *parts: object) -> None:
    try:
        cloudpickle.dumps(parts)
    except Exception as error:
        raise CalloutError(
            f"{subject} cannot be sent to a child process ({error}). Let it open files and load "
            "models itself."
        ) from error


def _for_task(label: str, run: Any, task: str) -> Any:
    if isinstance(run, Mapping):
        if task not in run:
            raise CalloutError(
                f"The policy {label!r} has nothing for the task {task!r}, only for {listed(run)}. "
                "Add it, or name the tasks to run."
            )
        return run[task]
    return str(run).replace("{task}", task) if isinstance(run, str | Path) else run
