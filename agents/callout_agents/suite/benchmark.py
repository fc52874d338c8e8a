"""`benchmark`: score policies on the fixed tasks."""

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

from callout_agents.evaluation import labelled
from callout_agents.parallel import Fault, run_isolated
from callout_agents.policies import PolicySpec, build_policy, spec_of
from callout_agents.schemas import Episodes, Record
from callout_agents.suite.results import BenchmarkResults
from callout_agents.suite.storage import FORMAT_VERSION
from callout_agents.suite.tasks import TEST_SEEDS, Task, chosen_tasks, record_of
from callout_gym import CalloutError, Market, Settings
from callout_gym.core import Progress, listed, no_progress, progress_bar, real_number, whole_number
from callout_gym.engine import Exchange, Observer, roll_out, use_one_thread
from callout_gym.engine.configure import configure
from callout_gym.registration import ENVIRONMENTS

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
    tasks: Iterable[str] | str | None = None,
    *,
    jobs: int = -1,
    timeout: float = 60,
    progress: bool = False,
) -> BenchmarkResults:
    """Score policies on the benchmark's tasks, with its fixed test seeds.

    A score is 0 for random throttling, and 1 for a reference that knows the current distribution
    of the bids but does not look ahead. Policies run in child processes. One that raises, hangs or
    returns nonsense fails that task alone.

    Args:
        policies: Names or factories as `make_policy` takes them, or a dict of them by label. A
            value of that dict may be a list, with an item for each training seed. Where a policy
            differs by task, give a dict by task name, or a path that contains "{task}".
        tasks: Names from `TASKS`, or of a track: "main", which is the default, or "transfer".
        jobs: How many processes to use; -1 is one for each core, up to 8.
        timeout: The seconds that a policy may take to be made, or to act on all episodes once.
        progress: Whether to show progress on standard error.

    Returns:
        The results. Printing them shows the scores, and `save` writes the report.
    """
    chosen = chosen_tasks(tasks)
    timeout = real_number("timeout", timeout, 0, 10**6, above=True)
    processes = min(joblib.cpu_count(), _MAX_DEFAULT_JOBS)
    processes = processes if jobs == -1 else whole_number("jobs", jobs, 1, 1024)
    planned = [
        job for label, given in labelled(policies).items() for job in _jobs(label, given, chosen)
    ]
    slow_first = sorted(range(len(planned)), key=lambda place: -planned[place].work)
    calls = [functools.partial(_play, planned[place]) for place in slow_first]
    with progress_bar("Benchmarking", sum(job.work for job in planned), progress) as advance:
        outcomes = dict(
            zip(slow_first, run_isolated(calls, processes, timeout, advance), strict=True)
        )

    results = blank_record(chosen)
    records = results["policies"]
    for place, job in enumerate(planned):
        record = records.setdefault(job.label, {"runs": {}, "failures": {}})
        if isinstance(outcome := outcomes[place], Fault):
            record["failures"].setdefault(
                job.task.name, {"error": outcome.error, "traceback": outcome.traceback}
            )
        else:
            record["runs"].setdefault(job.task.name, []).append(outcome)
    for record in records.values():  # the runs that happened to finish would flatter a policy
        record["runs"] = {
            task: runs for task, runs in record["runs"].items() if task not in record["failures"]
        }
    return BenchmarkResults(results)


def blank_record(tasks: Sequence[Task]) -> Record:
    """Return the results of no policy on these tasks."""
    return {
        "format_version": FORMAT_VERSION,
        "callout_gym_version": version("callout-gym"),
        "test_seeds": list(TEST_SEEDS),
        "tasks": {task.name: record_of(task) for task in tasks},
        "policies": {},
    }


def environment_of(task: Task) -> tuple[Market, Settings]:
    """Return the market and the settings that a task is tested on."""
    return configure(ENVIRONMENTS[task.env_id] | dict(task.keywords))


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
    roll_out(exchange, frame, policy, [each_slot])
    states = exchange.bidder_states
    has_goals = states is not None and not np.isnan(states.goal_met).all()
    return {
        "revenue": exchange.state.lanes["revenue"].tolist(),
        "welfare": exchange.state.lanes["welfare"].tolist(),
        "goals_met": np.nanmean(states.goal_met, axis=1).tolist() if states and has_goals else [],
    }


def _play(job: _Job, on_progress: Progress) -> Episodes:
    use_one_thread()
    with event.install_listener("numba:compile", _Compiling(on_progress)):
        return play_task(job.task, job.spec, on_progress=on_progress)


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
            try:
                cloudpickle.dumps(spec)
            except Exception as error:
                raise CalloutError(
                    f"The policy {label!r} cannot be sent to a child process ({error}). Let its "
                    "factory open files and load models itself."
                ) from error
            yield _Job(label, task, spec)


def _for_task(label: str, run: Any, task: str) -> Any:
    if isinstance(run, Mapping):
        if task not in run:
            raise CalloutError(
                f"The policy {label!r} has nothing for the task {task!r}, only for {listed(run)}. "
                "Add it, or name the tasks to run."
            )
        return run[task]
    return str(run).replace("{task}", task) if isinstance(run, str | Path) else run
