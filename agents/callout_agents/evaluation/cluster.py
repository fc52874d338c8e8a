"""`Cluster`: workers on a Dask cluster. Only this module needs Dask."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import Any

import joblib
from distributed import Client, KilledWorker
from distributed.comm.core import CommClosedError
from joblib._dask import DaskDistributedBackend

from callout_agents.evaluation.workers import Workers
from callout_gym import CalloutError

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 15
_SECONDS_BETWEEN_CHECKS = 0.5


class Cluster(Workers):
    losses = (KilledWorker, CancelledError, CommClosedError)

    def __init__(self, client: Any) -> None:
        self._client = client
        self._wait_for_a_worker()
        super().__init__(max(2, sum(client.nthreads().values())))

    @classmethod
    @contextmanager
    def at(cls, address: str) -> Iterator["Cluster"]:
        connect: Any = Client
        try:
            client = connect(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise CalloutError(
                f"Cannot reach a Dask scheduler at {address}. Start one with `dask scheduler`, "
                "and give the address that it prints, such as tcp://127.0.0.1:8786."
            ) from error
        with client:
            yield cls(client)

    @contextmanager
    def backend(self, shared: object) -> Iterator[None]:
        self._wait_for_a_worker()
        backend = _WatchedBackend(client=self._client, scatter=[shared])
        with backend.watching(), joblib.parallel_config(backend, n_jobs=-1):
            yield

    def _wait_for_a_worker(self) -> None:
        if self._client.status != "running":
            raise CalloutError("The Dask scheduler has gone. Start it again, and repeat the run.")
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except (TimeoutError, OSError) as error:
            raise CalloutError(
                "The Dask scheduler has no workers. Start one with `dask worker ADDRESS`."
            ) from error


class _WatchedBackend(DaskDistributedBackend):  # type: ignore[misc]
    """joblib's own waits for ever on a task that Dask gives up on, or a scheduler that dies."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._tasks: list[tuple[Future[Any], Callable[[object], None]]] = []

    def effective_n_jobs(self, n_jobs: int) -> int:
        return max(2, int(super().effective_n_jobs(n_jobs)))  # with 1, joblib would stay local

    def submit(self, func: Any, callback: Callable[[object], None]) -> Future[Any]:
        future: Future[Any] = super().submit(func, callback)
        self._tasks.append((future, callback))
        return future

    def retrieve_result_callback(self, out: object) -> object:
        if isinstance(out, BaseException):
            raise out
        return super().retrieve_result_callback(out)

    @contextmanager
    def watching(self) -> Iterator[None]:
        finished = threading.Event()
        threading.Thread(target=self._watch, args=(finished,), daemon=True).start()
        try:
            yield
        finally:
            finished.set()

    def _watch(self, finished: threading.Event) -> None:
        while not finished.wait(_SECONDS_BETWEEN_CHECKS):
            lost = None if self.client.status == "running" else CommClosedError()
            for future, callback in list(self._tasks):
                if error := (future.exception() if future.done() else lost):
                    callback(error)
                    return
