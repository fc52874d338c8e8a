"""The top-level values of a JSON or JSON Lines file, one at a time, with their line numbers."""

import json
import re
from collections.abc import Iterator
from typing import Any

from callout_gym.core.errors import CalloutError
from callout_gym.io.table import Table
from callout_gym.io.text import MAX_LINE, TextFile

MAX_NESTING = 100

# Numbers stay text, so that a 19-digit id keeps every digit. NaN is how Python writes "missing".
_DECODER = json.JSONDecoder(
    parse_int=str, parse_float=str, parse_constant=lambda word: None if word == "NaN" else word
)
# Not JSON, but left in by people: comments, and the fences of a Markdown block.
_REMARK = re.compile(r"(?://|#|```)[^\n]*")
_BETWEEN_VALUES = re.compile(rf"(?:[\s,\[\]]+|{_REMARK.pattern}\n|```\Z)*+")
_OPENING = re.compile(rf"(?:\s+|{_REMARK.pattern})*+")
_BLOCK = 2**20


def is_json(file: TextFile) -> bool:
    """Whether the text starts as JSON does, and not as a title such as `[Draft]`."""
    return re.match(r'(\{\s*["}]|\[\s*([\[\]{"\d]|$))', _after_remarks(file)) is not None


def is_json_lines(file: TextFile) -> bool:
    """Whether each line is a value of its own, so that a bad one spoils no other."""
    first, *rest = _after_remarks(file).rstrip().split("\n")
    if not (first.startswith("{") and rest):
        return False
    return first.rstrip().endswith("}") or (rest[0].startswith("{") and "[" not in first[-2:])


def _after_remarks(file: TextFile) -> str:
    return _OPENING.sub("", file.start.replace("\r\n", "\n").replace("\r", "\n"), count=1)


def too_deep(table: Table, line: int) -> CalloutError:
    return CalloutError(
        f"{table.name}, line {line}: JSON nested deeper than the limit of {MAX_NESTING} levels. "
        "Save one flat object for each row."
    )


def values_by_line(file: TextFile, table: Table) -> Iterator[tuple[int, Any]]:
    """The values of a JSON Lines file."""
    with file.open() as stream:
        for number, line in enumerate(file.lines(stream), 1):
            if line.isspace() or _REMARK.match(line):
                continue
            try:
                yield number, _DECODER.decode(line.rstrip().removesuffix(","))
            except json.JSONDecodeError as error:
                problem = f"not valid JSON at column {error.colno} ({error.msg})"
                table.unreadable(number, "not valid JSON", problem, "Correct it")
            except RecursionError:
                raise too_deep(table, number) from None


def values_in_turn(file: TextFile, table: Table) -> Iterator[tuple[int, Any]]:
    """The items of an array, or objects that follow one another, without holding them all."""
    text, at, line, depth, ended = "", 0, 1, 0, False
    with file.open() as stream:
        while True:
            gap = _BETWEEN_VALUES.match(text, at)
            assert gap is not None  # it can match nothing
            line += gap[0].count("\n")
            brackets = _REMARK.sub("", gap[0])
            depth += brackets.count("[") - brackets.count("]")
            at = gap.end()
            if depth > MAX_NESTING:
                raise too_deep(table, line)
            if ended and at == len(text) and depth == 0:
                return
            try:
                value, end = _DECODER.raw_decode(text, at)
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
                more = stream.read(max(_BLOCK, len(text) - at))
                text, at, ended = text[at:] + more, 0, not more
                continue
            yield line, value
            line += text.count("\n", at, end)
            at = end
