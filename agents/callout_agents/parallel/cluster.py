"""`Cluster`: workers on a Dask cluster. Only this module needs Dask."""

import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import distributed
from distributed.comm import CommClosedError

from callout_agents.parallel.workers import Result, Workers, run_task
from callout_gym import CalloutError

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 15
_SECONDS_BETWEEN_CHECKS = 0.1


class Cluster(Workers):
    """The workers of a connected `distributed.Client`."""

    losses = (distributed.KilledWorker, CancelledError, CommClosedError)

    def __init__(self, client: Any) -> None:
        self._client = client
        self._wait_for_a_worker()
        super().__init__(max(2, sum(client.nthreads().values())))  # 1 would mean this process

    @classmethod
    @contextmanager
    def at(cls, address: str) -> Iterator["Cluster"]:
        """Connect to the scheduler at `address`. Leaving the block cancels unfinished tasks."""
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise CalloutError(
                f"Cannot reach a Dask scheduler at {address}. Start one with `dask scheduler`, "
                "and give the address that it prints, such as tcp://127.0.0.1:8786."
            ) from error
        with client:
            yield cls(client)

    def _as_completed(
        self, function: Callable[..., Result], shared: object, tasks: Mapping[int, bytes]
    ) -> Iterator[tuple[int, Result]]:
        self._wait_for_a_worker()
        (sent,) = self._client.scatter([shared], broadcast=True, hash=False)
        futures = [
            self._client.submit(run_task, function, sent, number, task, pure=False)
            for number, task in tasks.items()
        ]
        completed = distributed.as_completed(futures, loop=self._client.loop)
        while not completed.is_empty():
            if completed.has_ready():
                yield next(completed).result()
            else:  # blocking would wait for ever on a cluster that has lost all its workers
                time.sleep(_SECONDS_BETWEEN_CHECKS)
                self._wait_for_a_worker()

    def _wait_for_a_worker(self) -> None:
        try:
            if self._client.status == "running":
                self._client.wait_for_workers(1, timeout=_WORKER_SECONDS)
                return
        except (OSError, RuntimeError, CancelledError) as error:
            if isinstance(error, TimeoutError) and self._client.status == "running":
                raise CalloutError(
                    "The Dask scheduler has no workers. Start one with `dask worker ADDRESS`."
                ) from error
        raise CalloutError("The Dask scheduler has gone. Start it again, and repeat the run.")
