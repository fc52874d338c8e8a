"""The error that all bad input raises, and the checks that most arguments share."""

import ctypes
import difflib
import math
import numbers
import os
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

Error = TypeVar("Error", bound="CalloutError")


class CalloutError(ValueError):
    """Bad input. The message names the cause and the fix."""

    _keywords: Mapping[str, object] = {}


class NeedsKeywords(CalloutError):
    """A log that can be read with `keywords`, which are guesses for the user to check."""

    def __init__(
        self, message: str, keywords: Mapping[str, object] = {}, lacks_auction: bool = False
    ) -> None:
        super().__init__(message)
        self.keywords = keywords
        self.lacks_auction = lacks_auction  # it does not say which auction it ran


def fixed_by(error: Error, **keywords: object) -> Error:
    """Note on an error the keywords that would get past it, so that several can be told at once."""
    error._keywords = keywords
    return error


def fix_of(error: CalloutError) -> Mapping[str, object]:
    """The keywords that `fixed_by` noted."""
    return error._keywords


def _as_python(name: str, value: object) -> str:
    return name if value is None else f"{name}={value!r}"


_spellings: list[Callable[[str, object], str]] = [_as_python]


def keyword(name: str, value: object = None) -> str:
    """Name a keyword argument in a message, in the way that the user would type it.

    Call this when the message is made, and not on import: see `spelling_keywords`.

    Args:
        name: The keyword, such as `"columns"`.
        value: An example, such as `{"bid": "cpm"}`, or None for the name alone.

    Returns:
        `columns={'bid': 'cpm'}` in Python, and the matching flag under the command line.
    """
    return _spellings[-1](name, value)


def current_spelling() -> Callable[[str, object], str]:
    """How `keyword` spells them now, for a worker process to take over."""
    return _spellings[-1]


@contextmanager
def spelling_keywords(spell: Callable[[str, object], str]) -> Iterator[None]:
    """Within the block, let `spell(name, value)` give the text that `keyword` returns."""
    _spellings.append(spell)
    try:
        yield
    finally:
        _spellings.pop()


def whole_number(name: str, value: object, minimum: int = 0, maximum: int | None = None) -> int:
    """Return `value` as an int, or say why it is not a whole number in range."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        exact = isinstance(value, numbers.Integral) or float(value).is_integer()
        if exact:
            whole = int(value) if isinstance(value, numbers.Integral) else int(float(value))
            if whole >= minimum and (maximum is None or whole <= maximum):
                return whole
    allowed = f"of {minimum} or more" if maximum is None else f"from {minimum} to {maximum:,}"
    raise CalloutError(f"{name} must be a whole number {allowed}, not {shown(value)}.")


def real_number(
    name: str, value: object, minimum: float = 0, maximum: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` as a finite float in range; `above` excludes the lower end."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if (
            math.isfinite(number)
            and minimum <= number <= maximum
            and not (above and number == minimum)
        ):
            return number
    if math.isfinite(maximum):
        allowed = f"a number in {'(' if above else '['}{minimum:g}, {maximum:g}]"
    elif math.isfinite(minimum):
        allowed = f"a finite number {'above' if above else 'of at least'} {minimum:g}"
    else:
        allowed = "a finite number"
    raise CalloutError(f"{name} must be {allowed}, not {shown(value)}.")


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, else list them and suggest the nearest."""
    if isinstance(value, str) and value in choices:
        return value
    near = difflib.get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    allowed = f"Choose from: {listed(choices, 40)}." if choices else "There are none."
    raise CalloutError(f"Unknown {name} {shown(value)}.{hint} {allowed}")


def shown(value: object) -> str:
    """A value as the user wrote it: short, and without NumPy's type prefix."""
    text = repr(value.tolist() if hasattr(value, "tolist") else value)
    return text if len(text) <= 80 else text[:77] + "..."


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(
        letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text
    )


def listed(names: Iterable[object], maximum: int = 8) -> str:
    """Names joined by commas, cut to `maximum`."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - maximum:,} more" if len(texts) > maximum else ""
    return ", ".join(texts[:maximum]) + rest


def require_memory(n_bytes: float, what: str, fix: str) -> None:
    """Refuse a job that would take more than half of the memory that the process may use."""
    available = _usable_memory() / 2
    if n_bytes > available:
        raise CalloutError(
            f"{what} would need {n_bytes / 2**30:,.1f} GiB of memory, and the limit on this "
            f"machine is {available / 2**30:,.1f} GiB. {fix}"
        )


def _usable_memory() -> int:
    """The least of the machine's memory, a container's limit and `ulimit`."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which starts with its length
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[1])
    import resource  # Windows has none

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):  # not in a container, or in one without a limit
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)  # -1 is no limit
