"""Plain text in columns, with nothing but the standard library."""

import textwrap
from collections.abc import Iterator, Sequence

WIDTH = 100


def wrapped(text: str, indent: str = "") -> list[str]:
    """Break text into lines of at most `WIDTH` columns, with `indent` before all but the first."""
    return textwrap.wrap(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def paragraphs(*texts: str | None) -> Iterator[str]:
    """The wrapped lines of each text that is not empty."""
    for text in filter(None, texts):
        yield from wrapped(text)


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """A line for each row: its name to the left, and its figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *figures in rows:
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])])
