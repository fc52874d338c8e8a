"""Stepping parts of a large batch on several threads. Lanes are independent, so results are too.

These are plain threads around kernels that release the GIL. Numba's own pool would abort a
process that forks afterwards, as Gymnasium's asynchronous environments do.

Waking a thread takes a third as long as a step, so each waits awake for a moment before it sleeps.
That only saves time: tasks and results pass through queues.
"""

import functools
import itertools
import operator
import os
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, NamedTuple

import numba
import numpy as np

from callout_gym.core import Ints, hot_kernel
from callout_gym.engine.intrinsics import watched

# The calling thread steps about this many bidders while the others start.
_HEAD_START = 600
_MIN_BIDDERS_PER_THREAD = 6_000
_MAX_LOOKS = 200_000  # about as long as it takes to sleep and wake
_UNWATCHED = np.zeros(1, np.int64)


class _Task(NamedTuple):
    function: Callable[..., int]
    arguments: tuple[Any, ...]
    results: SimpleQueue[int | BaseException]
    begun: Ints  # [1], counts the calling thread's steps
    step: int  # that count during this one


class _Worker(NamedTuple):
    tasks: SimpleQueue[_Task]
    finished: Ints  # [1], counts its tasks


_workers: list[_Worker] = []
_this_thread = threading.local()


def use_one_thread() -> None:
    """Keep the calling thread, which is one of several workers, from starting threads itself."""
    _this_thread.is_worker = True


def max_threads() -> int:
    """How many threads the calling thread may step on."""
    return 1 if hasattr(_this_thread, "is_worker") else int(numba.config.NUMBA_NUM_THREADS)


def split_lanes(lanes: int, n_bidders: int) -> list[tuple[int, int]]:
    """The first and the past-the-last lane of each thread. NUMBA_NUM_THREADS caps their number."""
    worthwhile = lanes * n_bidders // _MIN_BIDDERS_PER_THREAD
    parts = max(1, min(max_threads(), worthwhile, lanes))
    extra = min(_HEAD_START // n_bidders, lanes - parts)
    ends = [extra + (lanes - extra) * (part + 1) // parts for part in range(parts)]
    return list(itertools.pairwise([0, *ends]))


def run_together(
    function: Callable[..., int], calls: Sequence[tuple[Any, ...]], begun: Ints
) -> int:
    """Make all the calls at once, and return the union of their flags.

    The first call must add 1 to `begun[0]` as soon as it has released the GIL.
    """
    while len(_workers) < len(calls) - 1:
        _linger(_UNWATCHED, _UNWATCHED, -1)  # compiled here, since a worker cannot report an error
        _workers.append(_Worker(SimpleQueue(), np.zeros(1, np.int64)))
        threading.Thread(target=_work, args=_workers[-1], daemon=True).start()
    results: SimpleQueue[int | BaseException] = SimpleQueue()
    finished = [(worker.finished, worker.finished.item()) for worker in _workers[: len(calls) - 1]]
    for worker, arguments in zip(_workers, calls[1:], strict=False):
        worker.tasks.put(_Task(function, arguments, results, begun, begun.item() + 1))
    outcomes: list[int | BaseException] = [function(*calls[0])]
    for counter, count in finished:
        _linger(_UNWATCHED, counter, count)
        outcomes.append(results.get())
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
    flags: int = functools.reduce(operator.or_, outcomes)  # type: ignore[assignment]
    return flags


def _work(tasks: SimpleQueue[_Task], finished: Ints) -> None:
    while True:
        function, arguments, results, begun, step = tasks.get()
        try:
            results.put(function(*arguments))
        except BaseException as error:
            results.put(error)
        del arguments  # an idle thread must not keep a closed environment's memory
        _linger(finished, begun, step)


@hot_kernel
def _linger(own: Ints, other: Ints, count: int) -> None:
    """Add 1 to `own[0]`, and stay awake for a moment, until `other[0]` is no longer `count`.

    Counting in a kernel tells the other thread that the GIL is free, so it need not sleep for that.
    """
    own[0] += 1
    for _ in range(_MAX_LOOKS):
        if watched(other) != count:
            return


if hasattr(os, "register_at_fork"):  # a forked child has none of its parent's threads
    os.register_at_fork(after_in_child=_workers.clear)
