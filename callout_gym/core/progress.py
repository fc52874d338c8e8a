"""Progress on standard error: a bar in a terminal, and an occasional line anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[int], None]  # takes the work done since its last call

_SECONDS_TO_FIRST_LINE = 1
_SECONDS_BETWEEN_LINES = 10


def no_progress(work: int) -> None:
    """Ignore a report of progress."""


@contextmanager
def progress_bar(title: str, total: int | None, show: bool = True) -> Iterator[Progress]:
    """Show how far a job has come.

    Args:
        title: What is being done.
        total: The amount of work, or None to show a count of what is done.
        show: False shows nothing.

    Yields:
        A function that adds to the work done.
    """
    if not show:
        yield no_progress
        return
    from rich.console import Console  # slow to import
    from rich.progress import Progress as Bar

    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        counter = () if total else ("{task.description}: {task.completed:,.0f}",)
        with Bar(*counter, console=console, transient=True, refresh_per_second=4) as bar:
            task = bar.add_task(title, total=total)
            yield lambda amount: bar.advance(task, amount)
    else:
        done = 0
        next_line = time.monotonic() + _SECONDS_TO_FIRST_LINE

        def advance(amount: int) -> None:
            nonlocal done, next_line
            done += amount
            if time.monotonic() >= next_line:
                next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
                part = f"{done / total:.0%}" if total else f"{done:,}"
                print(f"{title}: {part}", file=sys.stderr)

        print(f"{title}...", file=sys.stderr)
        yield advance
