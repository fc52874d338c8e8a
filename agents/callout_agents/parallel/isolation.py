"""Running users' code in child processes, so that one that hangs or crashes can be replaced.

A child takes pickled calls on its standard input, and answers on a private copy of its standard
output. What a policy prints goes to standard error.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any, NamedTuple

import cloudpickle

from callout_gym.core import Progress

Call = Callable[[Progress], Any]

_SECONDS_BETWEEN_REPORTS = 0.1
_ENDED = None
# The path comes first, since this package and a user's modules may be found only through it.
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Fault(NamedTuple):
    """Why a call gave no result."""

    error: str
    traceback: str = ""


class _Done(NamedTuple):
    result: Any


def run_isolated(
    calls: Sequence[Call], processes: int, timeout: float, on_progress: Progress
) -> list[Any]:
    """Run each call in a child process.

    Args:
        calls: Functions that report their progress, and that cloudpickle can send.
        processes: How many run at once.
        timeout: The seconds that a call may go without a report, once it has made its first.
        on_progress: Gets every report, on another thread.

    Returns:
        Each call's result, or its `Fault` if it raised, hung or ended its process.
    """
    children = [_Child() for _ in range(min(processes, len(calls)))]
    idle: queue.SimpleQueue[_Child] = queue.SimpleQueue()
    for child in children:
        idle.put(child)

    def run(call: Call) -> Any:
        child = idle.get()
        try:
            return child.run(cloudpickle.dumps(call), timeout, on_progress)
        finally:
            idle.put(child)

    with ThreadPoolExecutor(len(children)) as pool:
        try:
            return list(pool.map(run, calls))
        finally:
            for child in children:
                child.close()


class _Child:
    """One process, which starts at its first call and again after a fault has ended it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._is_closed = False

    def run(self, call: bytes, timeout: float, on_progress: Progress) -> Any:
        if self._is_closed:
            return Fault("the run was interrupted")
        process = self._process or self._start()
        assert process.stdin is not None
        with contextlib.suppress(OSError, ValueError):  # its end shows among the answers
            pickle.dump(call, process.stdin)
            process.stdin.flush()
        wait = None  # importing may be slow, and is not the call's doing
        while True:
            try:
                answer = self._answers.get(timeout=wait)
            except queue.Empty:
                self._stop()
                return Fault(f"it made no progress for {timeout:g} s, and was stopped")
            if answer is _ENDED:
                self._stop()
                return Fault(f"it ended its process, with status {process.returncode}")
            if not isinstance(answer, int):
                return answer.result if isinstance(answer, _Done) else answer
            on_progress(answer)
            wait = timeout + _SECONDS_BETWEEN_REPORTS

    def close(self) -> None:
        self._is_closed = True
        self._stop()

    def _start(self) -> "subprocess.Popen[bytes]":
        self._process = process = subprocess.Popen(
            [sys.executable, "-c", _START, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"OMP_NUM_THREADS": "1"} | dict(os.environ),
        )
        self._answers = queue.SimpleQueue()
        threading.Thread(target=_forward, args=(process.stdout, self._answers), daemon=True).start()
        return process

    def _stop(self) -> None:
        process = self._process
        self._process = None
        if process is not None and process.stdin is not None:
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin.close()


def _messages(pipe: IO[bytes]) -> Iterator[Any]:
    with pipe, contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            yield pickle.load(pipe)


def _forward(pipe: IO[bytes], messages: "queue.SimpleQueue[Any]") -> None:
    for message in _messages(pipe):
        messages.put(message)
    messages.put(_ENDED)


def serve() -> None:
    """Be a child: answer calls until the parent closes the pipe, or is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    unreported = 0
    last_report = -_SECONDS_BETWEEN_REPORTS

    def listen() -> None:
        _forward(requests, calls)
        os._exit(0)

    def send(message: object) -> None:
        pickle.dump(message, answers)
        answers.flush()

    def report(work: int) -> None:
        nonlocal unreported, last_report
        unreported += work
        if not work or time.monotonic() - last_report >= _SECONDS_BETWEEN_REPORTS:
            send(unreported)
            unreported = 0
            last_report = time.monotonic()

    threading.Thread(target=listen, daemon=True).start()
    for call in iter(calls.get, _ENDED):
        try:
            answer: object = _Done(pickle.loads(call)(report))
        except BaseException as error:
            answer = Fault(f"{type(error).__name__}: {error}", traceback.format_exc())
        sys.stdout.flush()
        report(0)
        send(answer)
