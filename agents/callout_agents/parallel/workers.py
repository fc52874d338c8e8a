"""Where tasks run: on this process's threads, in local processes, or on a cluster."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import cloudpickle
import joblib

from callout_gym import CalloutError
from callout_gym.core import Progress
from callout_gym.engine import use_one_thread

Result = TypeVar("Result")

_ROUNDS_WITHOUT_PROGRESS = 3
_SECONDS_BETWEEN_CHECKS = 0.5


class Workers:
    """Local processes with one thread each. With one job, tasks run in this process."""

    losses: tuple[type[BaseException], ...] = (BrokenExecutor,)  # how a lost worker shows

    def __init__(self, count: int) -> None:
        self.count = count

    def map(
        self,
        function: Callable[..., Result],
        shared: object,
        tasks: Sequence[tuple[Any, ...]],
        on_done: Callable[[int], None] = lambda number: None,
    ) -> list[Result]:
        """Call `function(shared, *task)` for each task. Those of a lost worker are run again.

        Args:
            function: A function that the workers can import.
            shared: What all tasks need, such as a log. It is sent once to each worker.
            tasks: Each task's other arguments.
            on_done: Called in this process with the index of each task that finishes.

        Returns:
            The results, in the order of `tasks`.
        """
        done: dict[int, Result] = {}
        stalled = 0
        while len(done) < len(tasks):
            before = len(done)
            # We pickle tasks ourselves, since Dask would send a user's module by its name alone.
            left = {at: cloudpickle.dumps(task) for at, task in enumerate(tasks) if at not in done}
            try:
                for number, result in self._as_completed(function, shared, left):
                    done[number] = result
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

    def _as_completed(
        self, function: Callable[..., Result], shared: object, tasks: Mapping[int, bytes]
    ) -> Iterator[tuple[int, Result]]:
        """Run the pickled tasks, and yield each one's number and result as it finishes."""
        if self.count == 1:
            yield from ((at, function(shared, *cloudpickle.loads(tasks[at]))) for at in tasks)
            return
        start = {"initializer": _end_with_parent, "initargs": (os.getpid(),)}
        # joblib writes each large array to disk once, and every worker maps it.
        with joblib.parallel_config("loky", inner_max_num_threads=1, mmap_mode="c", **start):
            run = joblib.Parallel(self.count, batch_size=1, return_as="generator_unordered")
            yield from run(
                joblib.delayed(run_task)(function, shared, *task) for task in tasks.items()
            )


def on_threads(
    tasks: Iterable[Callable[[Progress], Result]], threads: int, on_progress: Progress
) -> list[Result]:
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


def run_task(
    function: Callable[..., Result], shared: object, number: int, task: bytes
) -> tuple[int, Result]:
    """Run a pickled task on a worker, and return its number with its result."""
    use_one_thread()
    return number, function(shared, *cloudpickle.loads(task))


def _end_with_parent(parent: int) -> None:
    """End this worker once its parent has gone. A killed parent cannot tell it to."""

    def wait() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_CHECKS)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
