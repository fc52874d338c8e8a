"""Opening a text file whatever its encoding and line ends."""

import codecs
import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TextIO

from callout_gym.core.errors import CalloutError
from callout_gym.io.archives import Content

MAX_LINE = 64 * 2**20  # characters in a line or a JSON record
MAX_COLUMNS = 10_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OR_WINDOWS = "callout-gym-windows-1252"


def _decode_as_windows(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are Windows-1252, however late in the file the first one comes."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_OR_WINDOWS, _decode_as_windows)


@dataclass(frozen=True)
class TextFile:
    """A file that can be read as text any number of times."""

    content: Content

    @property
    def encoding(self) -> str:
        for mark, encoding in _MARKS:
            if self.content.head.startswith(mark):
                return encoding
        # UTF-16 without a mark: every other byte of a Latin text is zero.
        for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
            if self.content.head[start:200:2].count(0) > len(self.content.head[:200]) / 4:
                return encoding
        return "utf-8-sig"

    @property
    def start(self) -> str:
        """The first characters."""
        return self.content.head.decode(self.encoding, "replace")

    def described(self, form: str) -> str:
        """`form`, and the encoding unless it is UTF-8."""
        encoding = self.encoding[:6].upper()
        if self.encoding == "utf-8-sig":
            encoding = "Windows-1252" if "\ufffd" in self.start[:-1] else ""
        return ", ".join(filter(None, (form, encoding)))

    def open(self) -> TextIO:
        """The text, with every kind of line end turned into a newline."""
        errors = _OR_WINDOWS if self.encoding == "utf-8-sig" else "strict"
        return io.TextIOWrapper(self.content.open(), self.encoding, errors)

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
            block += next(self.lines(stream, first + block.count("\n")), "")
            yield first, block if block.endswith("\n") else block + "\n"
            first += block.count("\n")

    def too_long(self, line: int) -> CalloutError:
        """The error for a line or a record that is past `MAX_LINE`."""
        return CalloutError(
            f"{self.content.name}, line {line}: longer than the limit of {MAX_LINE:,} characters "
            "for one row. Save the table with each row on a line of its own."
        )
