"""Where tasks run: on this process's threads, or through joblib in others or on a cluster."""

import importlib.util
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import cloudpickle
import joblib

from callout_gym import CalloutError
from callout_gym.toolkit import use_one_thread, whole_number

Outcome = TypeVar("Outcome")
Report = Callable[[int], None]

_ROUNDS_WITHOUT_PROGRESS = 3


class Workers:
    """Local processes with one thread each. With one job, tasks run in this process."""

    losses: tuple[type[BaseException], ...] = (BrokenExecutor,)  # how a lost worker shows

    def __init__(self, count: int) -> None:
        self.count = count

    def map(
        self,
        function: Callable[..., Outcome],
        shared: object,
        tasks: Sequence[tuple[Any, ...]],
        on_done: Callable[[int], None],
    ) -> list[Outcome]:
        """`function(shared, *task)` for each task. The tasks of a lost worker are run again."""
        done: dict[int, Outcome] = {}
        stalled = 0
        while len(done) < len(tasks):
            before = len(done)
            calls = [
                joblib.delayed(_numbered)(number, function, shared, cloudpickle.dumps(task))
                for number, task in enumerate(tasks)
                if number not in done
            ]
            try:
                with self.backend(shared):
                    run = joblib.Parallel(batch_size=1, return_as="generator_unordered")
                    for number, outcome in run(calls):
                        done[number] = outcome
                        on_done(number)
            except self.losses as error:
                stalled = 0 if len(done) > before else stalled + 1
                if stalled == _ROUNDS_WITHOUT_PROGRESS:
                    raise CalloutError(
                        f"Workers keep dying ({type(error).__name__}). They may be out of memory, "
                        "or a policy may be crashing them. Run with one job to see the cause."
                    ) from error
                print("A worker was lost. Its tasks will run again.", file=sys.stderr)
        return [done[number] for number in range(len(tasks))]

    def backend(self, shared: object) -> AbstractContextManager[object]:
        # joblib writes each large array to disk once, and every worker maps it.
        backend: AbstractContextManager[object] = joblib.parallel_config(
            "loky", n_jobs=self.count, inner_max_num_threads=1, mmap_mode="c"
        )
        return backend


def workers_for(jobs: int, scheduler: str | None) -> AbstractContextManager[Workers]:
    if scheduler is None:
        count = joblib.cpu_count() if jobs == -1 else whole_number("jobs", jobs, 1, 1024)
        return nullcontext(Workers(count))
    if importlib.util.find_spec("distributed") is None:
        raise CalloutError(
            'A scheduler needs Dask. In a clone of callout-gym, run: pip install ".[cluster]"'
        )
    from callout_agents.evaluation.cluster import Cluster

    return Cluster.at(scheduler)


def on_threads(
    tasks: Iterable[Callable[[Report], Outcome]], threads: int, on_progress: Report
) -> list[Outcome]:
    """Run tasks that report progress. An error or Ctrl-C stops the rest at their next report."""
    stopped = threading.Event()

    def report(amount: int) -> None:
        if stopped.is_set():
            raise CancelledError
        on_progress(amount)

    with ThreadPoolExecutor(threads, initializer=use_one_thread) as pool:
        try:
            return list(pool.map(lambda task: task(report), tasks))
        finally:
            stopped.set()


def _numbered(
    number: int, function: Callable[..., Outcome], shared: object, task: bytes
) -> tuple[int, Outcome]:
    """We pickle the task ourselves, since Dask would send a user's module by its name alone."""
    use_one_thread()
    return number, function(shared, *cloudpickle.loads(task))
