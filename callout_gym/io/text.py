"""Opening a text file. It is UTF-8, unless a byte-order mark or the user says otherwise."""

import codecs
import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TextIO

from callout_gym.core import CalloutError
from callout_gym.io.archives import Content

MAX_LINE = 64 * 2**20  # characters in a line or a JSON record
MAX_COLUMNS = 10_000

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class TextFile:
    """A file that can be read as text any number of times."""

    content: Content
    unmarked_encoding: str = "utf-8"

    @property
    def encoding(self) -> str:
        marked = (name for mark, name in _MARKS.items() if self.content.head.startswith(mark))
        return next(marked, self.unmarked_encoding)

    @property
    def start(self) -> str:
        """The first characters."""
        return self.content.head.decode(self.encoding, "replace")

    def described(self, form: str) -> str:
        """`form`, and the encoding unless it is UTF-8."""
        return form if self.encoding.startswith("utf-8") else f"{form}, {self.encoding.upper()}"

    def open(self) -> TextIO:
        """The text, with every kind of line end turned into a newline."""
        return io.TextIOWrapper(self.content.open(), self.encoding)

    def lines(self, stream: TextIO, first: int = 1) -> Iterator[str]:
        """The rest of `stream`, whose next line is number `first`, refusing an endless line."""
        for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE + 1), ""), first):
            if len(line) > MAX_LINE:
                raise self.too_long(number)
            yield line

    def blocks(self, stream: TextIO, size: int, first: int = 1) -> Iterator[tuple[int, str]]:
        """The rest of `stream` in whole lines, about `size` characters at a time.

        Each block comes with the number of its first line, and ends with a newline.
        """
        while block := stream.read(size):
            last = first + block.count("\n")
            block += next(self.lines(stream, last), "")
            yield first, block if block.endswith("\n") else block + "\n"
            first = last + 1

    def too_long(self, line: int) -> CalloutError:
        """The error for a line or a record that is past `MAX_LINE`."""
        return CalloutError(
            f"{self.content.name}, line {line}: longer than the limit of {MAX_LINE:,} characters "
            "for one row. Save the table with each row on a line of its own."
        )
