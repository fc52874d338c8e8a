"""How commands print. Users' text cannot steer the terminal, and an answer fits on one screen."""

import argparse
import re
import sys
from collections.abc import Iterable, Sequence

from callout_agents.report import wrapped

MAX_LINES = 30
_MIN_WARNING_LINES = 4  # however long the answer is


def add_details(parser: argparse.ArgumentParser) -> None:
    """Add `--details`. Like every common flag it belongs to no group, so `--help` has it first."""
    parser.add_argument("--details", action="store_true", help="print every table and warning")


def tell(message: str) -> None:
    """Print a line on standard error, with its control characters escaped."""
    from callout_gym.core import printable

    print(printable(message), file=sys.stderr)


def print_warnings(warnings: Iterable[str]) -> None:
    """Print each warning, after all that has gone to standard output."""
    sys.stdout.flush()
    for warning in warnings:
        tell(f"Warning: {warning}")


def print_answer(text: str, warnings: Sequence[str], details: bool, used: int = 2) -> None:
    """Print a command's answer, and under it the warnings, within `MAX_LINES` lines in all.

    Args:
        text: For standard output, already escaped and at most 100 columns wide.
        warnings: For standard error, the gravest first. Where there is no room for all of them,
            the later ones are cut to their first sentence, and then left out and counted.
        details: Whether to print every warning in full.
        used: The lines that the command prints besides, such as "Evaluating..." and "Wrote ...".
    """
    print(text.rstrip("\n"))
    sys.stdout.flush()
    room = max(_MIN_WARNING_LINES, MAX_LINES - used - len(text.splitlines()))
    for line in _warning_lines(warnings, sys.maxsize if details else room):
        tell(line)


def _warning_lines(warnings: Sequence[str], room: int) -> list[str]:
    from callout_gym.core import printable

    texts = [printable(f"Warning: {warning}") for warning in warnings]
    blocks = [wrapped(text, indent="  ") for text in texts]
    if sum(map(len, blocks)) <= room:
        return [line for block in blocks for line in block]
    for index in reversed(range(len(blocks))):
        if sum(map(len, blocks)) >= room:
            blocks[index] = wrapped(re.split(r"(?<=\.) (?=[A-Z])", texts[index])[0], indent="  ")
    while len(blocks) > 1 and sum(map(len, blocks)) >= room:
        blocks.pop()
    lines = [line for block in blocks for line in block][: room - 1]
    return [*lines, f"Add --details for the warnings in full ({len(warnings)} in all)."]
