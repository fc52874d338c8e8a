"""Progress on standard error: a bar in a terminal, and an occasional line anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 10


@contextmanager
def progress_bar(title: str, total: int, show: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that adds to the work done."""
    from rich.console import Console  # slow to import, and a lone policy shows no progress
    from rich.progress import Progress

    console = Console(stderr=True)
    if not show:
        yield lambda amount: None
    elif console.is_terminal or console.is_jupyter:
        with Progress(console=console, transient=True, refresh_per_second=4) as bar:
            task = bar.add_task(title, total=total)
            yield lambda amount: bar.advance(task, amount)
    else:
        done, last_line = 0, time.monotonic()

        def advance(amount: int) -> None:
            nonlocal done, last_line
            done += amount
            if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
                last_line = time.monotonic()
                print(f"{title}: {done / total:.0%}", file=sys.stderr)

        print(f"{title}...", file=sys.stderr)
        yield advance
