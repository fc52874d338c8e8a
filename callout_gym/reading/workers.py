"""Reading several parts of a log at once: in threads, or in processes if Python does the work."""

import multiprocessing
import os
import pickle
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

from callout_gym.core import Columns, current_spelling, spelling_keywords
from callout_gym.io import Table, holds_json
from callout_gym.logs import ReadReport
from callout_gym.reading.formats.unpacker import LogUnpacker
from callout_gym.reading.options import Options
from callout_gym.reading.parsing import PartReader, read_part
from callout_gym.reading.sources import Part

Item = TypeVar("Item")
Result = TypeVar("Result")

WORKERS = min(3, os.cpu_count() or 1)  # each takes about 300 MB
MIN_BYTES_APART = 2**26  # of JSON, which repay the start of the processes


def in_threads(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    threads: int,
    stopped: threading.Event | None = None,
) -> Generator[Result, None, None]:
    """`map`, with at most `threads` results held. An error or Ctrl-C sets `stopped`."""
    if min(threads, len(items)) == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        try:
            yield from _ahead(pool, function, items, threads)
        finally:
            if stopped:
                stopped.set()
            pool.shutdown(cancel_futures=True)


def suit_processes(parts: Sequence[Part]) -> bool:
    """Whether the parts are several JSON files that are long enough."""
    paths = [part.source for part in parts if isinstance(part.source, Path)]
    if len(paths) < max(2, len(parts)) or multiprocessing.current_process().daemon:
        return False
    return sum(map(size_of, parts)) >= MIN_BYTES_APART and holds_json(paths[0])


def size_of(part: Part) -> int:
    """The bytes of a part's file, or 0."""
    try:
        return part.source.stat().st_size if isinstance(part.source, Path) else 0
    except (OSError, ValueError):  # the reader says what is wrong with it
        return 0


def in_processes(readers: Sequence[PartReader]) -> Generator[ReadReport, None, None]:
    """Unpack each file in a worker, and parse its rows here.

    Raises:
        SpansFiles: If an auction may go on in another file.
    """
    from joblib.externals.loky import ProcessPoolExecutor  # it never imports the user's script

    with tempfile.TemporaryDirectory(prefix="callout-") as folder:
        paths = [Path(folder, str(number)) for number in range(len(readers))]
        jobs = [
            (r.part, r.columns, r.options, path) for r, path in zip(readers, paths, strict=True)
        ]
        pool = ProcessPoolExecutor(WORKERS)
        try:
            tables = _ahead(pool, partial(_unpack, current_spelling()), jobs, WORKERS)
            for reader, path, table in zip(readers, paths, tables, strict=True):
                with path.open("rb") as file:
                    while file.peek(1):
                        table.take_back(pickle.load(file))  # what `_unpack` wrote just now
                        reader.consume(table)
                path.unlink()
                yield reader.finish(table)
        finally:
            pool.shutdown(kill_workers=True)


def _unpack(spell: Callable[[str, object], str], job: tuple[Part, Columns, Options, Path]) -> Table:
    """Write a file's rows to the job's path, and return its table without them."""
    part, columns, options, path = job
    unpacker = LogUnpacker(options.columns, is_alone=True)
    with spelling_keywords(spell), path.open("wb") as file:
        table = read_part(
            part, columns, options, unpacker, lambda t: pickle.dump(t.release(), file)
        )
    table.consume = None
    return table


def _ahead(
    pool: Executor, function: Callable[[Item], Result], items: Iterable[Item], depth: int
) -> Iterator[Result]:
    pending: deque[Future[Result]] = deque()
    for item in items:
        pending.append(pool.submit(function, item))
        if len(pending) > depth:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
