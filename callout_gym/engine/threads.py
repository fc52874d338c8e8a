"""Stepping parts of a large batch on several threads. Lanes are independent, so results are too.

These are plain threads around kernels that release the GIL. Numba's own pool would abort a
process that forks afterwards, as Gymnasium's asynchronous environments do.
"""

import functools
import itertools
import operator
import os
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any

import numba

# The calling thread steps about this many bidders while the others wake.
_HEAD_START = 2_500
_MIN_BIDDERS_PER_THREAD = 6_000

_Task = tuple[Callable[..., int], tuple[Any, ...], SimpleQueue[int | BaseException]]
_tasks: SimpleQueue[_Task] = SimpleQueue()
_workers: list[threading.Thread] = []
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


def run_together(function: Callable[..., int], calls: Sequence[tuple[Any, ...]]) -> int:
    """Make all the calls at once, and return the union of their flags."""
    while len(_workers) < len(calls) - 1:
        _workers.append(threading.Thread(target=_work, args=(_tasks,), daemon=True))
        _workers[-1].start()
    results: SimpleQueue[int | BaseException] = SimpleQueue()
    for arguments in calls[1:]:
        _tasks.put((function, arguments, results))
    outcomes = [function(*calls[0]), *(results.get() for _ in calls[1:])]
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
    flags: int = functools.reduce(operator.or_, outcomes)  # type: ignore[assignment]
    return flags


def _work(tasks: SimpleQueue[_Task]) -> None:
    while True:
        function, arguments, results = tasks.get()
        try:
            results.put(function(*arguments))
        except BaseException as error:
            results.put(error)
        del arguments  # an idle thread must not keep a closed environment's memory


def _forget_workers() -> None:
    global _tasks
    _tasks = SimpleQueue()
    _workers.clear()


if hasattr(os, "register_at_fork"):  # a forked child has none of its parent's threads
    os.register_at_fork(after_in_child=_forget_workers)
