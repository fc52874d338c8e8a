"""What commands say on standard error. Users' text in it cannot steer the terminal."""

import sys
from collections.abc import Iterable


def tell(message: str) -> None:
    """Print a line on standard error, with its control characters escaped."""
    from callout_gym.toolkit import printable

    print(printable(message), file=sys.stderr)


def print_warnings(warnings: Iterable[str]) -> None:
    """Print each warning, after all that has gone to standard output."""
    sys.stdout.flush()
    for warning in warnings:
        tell(f"Warning: {warning}")
