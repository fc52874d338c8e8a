"""Where windows begin and end, by a count of slots or by the clock."""

import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from callout_gym.core import (
    KEEP,
    REFILL,
    REFILL_PARTLY,
    UNLIMITED,
    CalloutError,
    Ints,
    Records,
    as_array,
    checked_array,
    shown,
)

_SECOND = 10**9
_UNITS = {"ms": 10**6, "s": _SECOND, "min": 60 * _SECOND, "h": 3600 * _SECOND, "d": 86400 * _SECOND}
_DURATION = re.compile(rf"\s*(\d{{1,9}}(?:\.\d{{1,9}})?)\s*({'|'.join(_UNITS)}|m)\s*")


class WindowKind(NamedTuple):
    """A length of window, and how many windows of an episode have it."""

    slots: int
    how_many: int
    is_partial: bool


class SlotWindows:
    """Windows of `size` slots; the last may be partial."""

    def __init__(self, size: int, horizon: int) -> None:
        self.size = size
        self.horizon = horizon
        self.count = -(-horizon // size)
        self.mean_slots: float = size
        self.max_slots = size

    def end_of(self, window: int) -> int:
        """The first slot after a window."""
        return min((window + 1) * self.size, self.horizon)

    def kinds(self) -> list[WindowKind]:
        """The whole windows, and the partial one at the end."""
        whole, rest = divmod(self.horizon, self.size)
        return [WindowKind(self.size, whole, False), WindowKind(rest, int(rest > 0), True)]

    def partial(self, quotas: Ints) -> Ints:
        """The quotas of a last, partial window: pro rata, rounded up."""
        exact = -(-quotas.astype(object) * (self.horizon % self.size) // self.size)
        return np.where(quotas == UNLIMITED, UNLIMITED, exact).astype(np.int64)

    def describe(self, start: int, slots: Records) -> None:
        """Fill in the window fields of the slots from `start` on."""
        numbers = np.arange(start, start + len(slots))
        position = numbers % self.size
        left = np.minimum(self.size - position, self.horizon - numbers)
        slots["slots_left"] = left
        slots["window_left"] = left / self.size
        refill = np.where(left < self.size, REFILL_PARTLY, REFILL)
        slots["refill"] = np.where(position > 0, KEEP, refill)


class ClockWindows:
    """Windows that begin on whole multiples of a duration, with the methods of `SlotWindows`.

    A window in which no slot arrives does not count.
    """

    def __init__(self, duration: str, timestamps: Ints) -> None:
        length = nanoseconds(duration)
        _, sizes = np.unique(timestamps // length, return_counts=True)
        self._ends = np.cumsum(sizes)
        self._time_left = 1 - (timestamps % length + _spread(timestamps, length)) / length
        self.count = len(sizes)
        self.mean_slots = len(timestamps) / len(sizes)
        self.max_slots = int(sizes.max())

    def end_of(self, window: int) -> int:
        return int(self._ends[window])

    def kinds(self) -> list[WindowKind]:
        sizes, counts = np.unique(np.diff(self._ends, prepend=0), return_counts=True)
        return [WindowKind(int(size), int(counts[at]), False) for at, size in enumerate(sizes)]

    def partial(self, quotas: Ints) -> Ints:
        """A log does not say when it stopped, so no window counts as partial."""
        return quotas

    def describe(self, start: int, slots: Records) -> None:
        numbers = np.arange(start, start + len(slots))
        window = np.searchsorted(self._ends, numbers, side="right")
        first = np.where(window > 0, self._ends[window - 1], 0)
        slots["slots_left"] = self._ends[window] - numbers
        slots["window_left"] = self._time_left[start : start + len(slots)]
        slots["refill"] = np.where(numbers == first, REFILL, KEEP)


Windows = SlotWindows | ClockWindows


def windows_of(window: int | str, horizon: int, timestamps: Ints | None) -> Windows:
    """An episode's windows, for a `window` that is a number of slots or a duration."""
    if not isinstance(window, str):
        return SlotWindows(window, horizon)
    nanoseconds(window)
    if timestamps is None:
        raise CalloutError(
            f"window={window!r} is a duration, which needs a log with timestamps. "
            "Give the window as a number of slots."
        )
    name = "The market's timestamps"
    given = np.atleast_1d(as_array(timestamps))[:horizon]
    timestamps = checked_array(name, given, (horizon,), np.int64, -(2**63), 2**63 - 1)
    if (timestamps[1:] < timestamps[:-1]).any():
        raise CalloutError(f"{name} must be in ascending order. Sort its slots by time.")
    return ClockWindows(window, timestamps)


def nanoseconds(duration: str) -> int:
    """The length of a duration such as "500ms"."""
    match = _DURATION.fullmatch(duration.lower())
    length = int(Fraction(match[1]) * _UNITS.get(match[2], _UNITS["min"])) if match else 0
    if not 0 < length < UNLIMITED:
        raise CalloutError(
            f"window must be a number of slots or a duration such as '500ms', '1s', '5min' or "
            f"'1h', not {shown(duration)}."
        )
    return length


def _spread(timestamps: Ints, length: int) -> np.ndarray:
    """Offsets that space equal timestamps evenly over the clock's resolution.

    Without them, time would stand still through a one-second window of a log in whole seconds.
    """
    resolution = np.gcd(np.gcd.reduce(timestamps), length)
    _, first, group, sizes = np.unique(
        timestamps, return_index=True, return_inverse=True, return_counts=True
    )
    offsets: np.ndarray = (np.arange(len(timestamps)) - first[group]) / sizes[group] * resolution
    return offsets
