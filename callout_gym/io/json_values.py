"""Telling the forms of JSON apart, and the top-level values of a file that is not by line."""

import json
import re
from collections.abc import Iterator
from enum import Enum

from callout_gym.core import CalloutError
from callout_gym.io.records import DECODER, MAX_NESTING
from callout_gym.io.table import Table
from callout_gym.io.text import MAX_LINE, TextFile

_BETWEEN_VALUES = re.compile(r"[\s,\[\]]*")
# What a logger writes before its message, such as `2025/03/01 11:00:01 DEBUG `. It starts with a
# time or a level, and has nothing that would make the line a row of a CSV file.
_LOG_PREFIX = re.compile(
    r"\[?(?:\d\d[\d/.:-]{6}|TRACE|DEBUG|INFO)(?:[^{\"\t\n,;|]|(?<=:\d\d),){0,300} (?=\{\s*\")"
)
_BLOCK = 2**20


class JsonForm(Enum):
    """How the values lie in a file. In the forms with lines, a bad one spoils no other."""

    DOCUMENT = "JSON"
    LINES = "JSON Lines"
    LOG = "log lines with JSON"


def json_form(file: TextFile) -> JsonForm | None:
    """The form of a file that holds JSON, and None for any other, even with a title `[Draft]`."""
    start = file.start.replace("\r\n", "\n").replace("\r", "\n").lstrip()
    first, *rest = start.rstrip().split("\n")
    if re.match(r'\{\s*["}]', start):
        is_closed = first.rstrip().endswith("}")
        by_line = rest and (is_closed or (rest[0].startswith("{") and "[" not in first[-2:]))
        return JsonForm.LINES if by_line or _has_long_lines(file, rest) else JsonForm.DOCUMENT
    if re.match(r'\[\s*([\[\]{"]|\d+\s*[,.\]]|$)', start):
        return JsonForm.DOCUMENT
    return JsonForm.LOG if any(map(_LOG_PREFIX.match, (first, *rest))) else None


def too_deep(table: Table, line: int) -> CalloutError:
    """The error for a value that is nested past `MAX_NESTING`."""
    return CalloutError(
        f"{table.name}, line {line}: JSON nested deeper than the limit of {MAX_NESTING} levels. "
        "Save one flat object for each row."
    )


def _has_long_lines(file: TextFile, later_lines: list[str]) -> bool:
    """Whether the file is JSON Lines whose first line is longer than `file.start`."""
    if later_lines:
        return False
    with file.open() as stream:
        first = stream.readline(_BLOCK * 8)
        second = stream.read(1)
    return first.startswith("{") and first.endswith("}\n") and second == "{"


def document_values(file: TextFile, table: Table) -> Iterator[tuple[int, object]]:
    """The items of an array, or objects that follow one another, without holding them all."""
    text = ""
    at = 0
    line = 1
    depth = 0
    ended = False
    with file.open() as stream:
        while True:
            gap = _BETWEEN_VALUES.match(text, at)
            assert gap is not None  # it can match nothing
            line += gap[0].count("\n")
            depth += gap[0].count("[") - gap[0].count("]")
            at = gap.end()
            if depth > MAX_NESTING:
                raise too_deep(table, line)
            if ended and at == len(text) and depth == 0:
                return
            try:
                value, end = DECODER.raw_decode(text, at)
            except RecursionError:
                raise too_deep(table, line) from None
            except json.JSONDecodeError as error:
                cut_short = error.pos > len(text) - 16 or error.msg.startswith("Unterminated")
                if ended or not cut_short:
                    line += text.count("\n", at, error.pos)
                    why = "the file ends too soon" if error.pos >= len(text) else error.msg
                    raise CalloutError(
                        f"{table.name}, line {line}: not valid JSON ({why}). "
                        "Correct it, or export the file again."
                    ) from None
                if len(text) - at > MAX_LINE:
                    raise file.too_long(line) from None
                held = len(text) - at  # each attempt parses it again, so they are kept few
                more = stream.read(max(_BLOCK, min(7 * held, MAX_LINE + 1 - held)))
                text = text[at:] + more
                at = 0
                ended = not more
                continue
            yield line, value
            line += text.count("\n", at, end)
            at = end
