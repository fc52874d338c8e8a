"""Keeping each bidder within its quota in every window, wherever that window begins.

Calls are counted in cells of time. A window is cut into 20 steps, and each step into two cells:
its first instant, and the rest. So any window lies within 41 cells that begin with an odd one, and
times in whole seconds lose nothing to the rounding. A bidder's chance is multiplied by

    min(1, quota / demand) · min(1, room / √quota)

`demand` is the calls that were wanted over the last window, so the first factor spreads a quota
evenly. `room` is what is left in the fullest window around the request, so the second factor makes
the quota certain, while it seldom leaves a call with no chance. It applies in the holdout too.

The counts lie in memory that forked workers share. A new process does not know what the one before
it sent, so it takes the window before its first request as evenly used.
"""

import mmap
import sys
from typing import NamedTuple

import numpy as np

from callout_agents.schemas import Quotas
from callout_agents.serving.keys import hashed
from callout_agents.serving.locks import ProcessLock
from callout_gym.core import Array, Floats, Ints, hot_kernel, inlined
from callout_gym.engine import nanoseconds

_STEPS = 20
_CELLS = 2 * _STEPS  # of a page, which is one window long
_PAGES = 512
_STALE = _PAGES // 2
_CLOCK_SET_BACK = 1000  # late requests in a row
_SPARE_BIDDERS = 64  # to whom a later shaper may give a quota
_NEVER = -(2**63)
_PACED, _OVER_QUOTA, _LATE = 1, 2, 4
_EVENTS = ((_PACED, "paced"), (_OVER_QUOTA, "over quota"), (_LATE, "late"))
# The places in `_Counts.totals`. `_FORGOTTEN` is the latest window that was dropped for its age.
_N_PAGES, _N_OPENED, _N_AUCTIONS, _N_LATE, _N_BIDDERS, _FORGOTTEN = range(6)


class _Counts(NamedTuple):
    """All that a pacer remembers."""

    totals: Ints
    windows: Ints  # [pages], the window that each holds
    touched: Ints  # [pages], the count of pages opened at each one's last use
    names: Ints  # [bidders], a hash of each
    is_new: Ints  # [bidders], 1 until its first request
    cells: Floats  # [bidder, page, calls or demand, cell]; the last page stays empty

    @classmethod
    def allocate(cls, n_bidders: int, is_shared: bool) -> "_Counts":
        def zeros(dtype: type, *shape: int) -> Array:
            size = 8 * int(np.prod(shape))
            if is_shared or sys.platform == "win32":
                return np.frombuffer(mmap.mmap(-1, size), dtype).reshape(shape)
            return np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), dtype).reshape(shape)

        whole = (zeros(np.int64, size) for size in (6, _PAGES, _PAGES, n_bidders, n_bidders))
        counts = cls._make([*whole, zeros(np.float64, n_bidders, _PAGES + 1, 2, _CELLS)])
        counts.totals[_FORGOTTEN] = _NEVER
        return counts


class _Limits(NamedTuple):
    rows: Ints  # [quotas], in `_Counts`
    quotas: Floats
    lowers_holdout: bool
    sums: Floats  # scratch, for the calls before each cell of the three pages around a request


class Pacer:
    """The recent calls of the bidders that have quotas.

    Args:
        quotas: The limits to keep.
        servers: How many pacers share the traffic. If there is one, forked workers share it.
        earlier: A pacer whose calls go on counting, if it has the same window.
        is_first: Whether nothing can have been sent before, as in a test.
        lowers_holdout: Whether the holdout calls everyone and so becomes rarer, as in format 1.
    """

    def __init__(
        self,
        quotas: Quotas,
        servers: int = 1,
        earlier: "Pacer | None" = None,
        is_first: bool = False,
        lowers_holdout: bool = False,
    ) -> None:
        window = quotas.window
        self._by_clock = isinstance(window, str)
        self._length = nanoseconds(window) if isinstance(window, str) else window
        self._kind = (self._length, self._by_clock, servers == 1)
        # A window of auctions is a rate already, which each server keeps by itself.
        divisor = servers if self._by_clock else 1
        limits = {fold(name): maximum // divisor for name, maximum in quotas.calls.items()}
        names = [hashed(name) for name in limits]

        self._counts: _Counts
        self.lock: ProcessLock
        if earlier and earlier._kind == self._kind and earlier._has_room_for(names):
            self._counts = earlier._counts
            self.lock = earlier.lock
        else:
            self._counts = _Counts.allocate(len(names) + _SPARE_BIDDERS, is_shared=servers == 1)
            self.lock = ProcessLock()
        with self.lock:
            rows = np.array([self._row_of(name, is_first) for name in names], np.int64)
        sizes = np.array(list(limits.values()), float)
        self._limits = _Limits(rows, sizes, bool(lowers_holdout), np.zeros(3 * _CELLS + 1))

    def pace(
        self,
        time: int,
        candidates: Ints,
        draws: Floats,
        is_shaped: bool,
        holdout: float,
        holdout_coin: float,
        notes: list[str],
    ) -> float:
        """Lower the request's chances to fit the quotas, and count the calls that its coins make.

        Args:
            time: Of the request, in Unix nanoseconds.
            candidates: Two rows, or more: each one's place from `quota_places` or -1, and whether
                it must be called.
            draws: Three rows: each one's chance outside the holdout, that in it, and its coin.
            is_shaped: If not, no chance is lowered.
            holdout: The chance of the holdout.
            holdout_coin: It is in the holdout if this is under that chance.
            notes: Takes "paced", "over quota" and "late".

        Returns:
            The chance of the holdout.
        """
        with self.lock:
            position = time if self._by_clock else int(self._counts.totals[_N_AUCTIONS])
            step, rest = divmod(position * _STEPS, self._length)
            window, cell = divmod(2 * step + (rest > 0), _CELLS)
            request = (candidates, draws, is_shaped, float(holdout), holdout_coin)
            holdout, events = _pace(self._counts, self._limits, window, cell, *request)
        if events:
            notes += [note for bit, note in _EVENTS if events & bit]
        return holdout

    def _has_room_for(self, names: list[int]) -> bool:
        known = self._counts.names[: self._counts.totals[_N_BIDDERS]].tolist()
        return len({*known, *names}) <= len(self._counts.names)

    def _row_of(self, name: int, is_first: bool) -> int:
        counts = self._counts
        row = int(counts.totals[_N_BIDDERS])
        if name in (known := counts.names[:row].tolist()):
            return int(known.index(name))
        counts.names[row] = name
        counts.is_new[row] = not is_first
        counts.totals[_N_BIDDERS] += 1
        return row


def quota_places(quotas: Quotas | None) -> dict[str, int]:
    """Each bidder's place among the quotas, by its folded name."""
    names = dict.fromkeys(map(fold, quotas.calls if quotas else ()))
    return {name: place for place, name in enumerate(names)}


def fold(name: str) -> str:
    """A bidder's name without letter case and outer spaces, which do not make a new bidder."""
    return name.strip().casefold()


@hot_kernel
def _pace(
    counts: _Counts,
    limits: _Limits,
    window: int,
    cell: int,
    candidates: Ints,
    draws: Floats,
    is_shaped: bool,
    holdout: float,
    holdout_coin: float,
) -> tuple[float, int]:
    """Return the chance of the holdout, and the bits of what happened."""
    page = _page_of(counts, limits, window, cell)
    events = _LATE if page == _PAGES else 0
    pages = (_find(counts, window - 1), page, _find(counts, window + 1))
    tightest = 1.0
    for candidate, place in enumerate(candidates[0]):
        if place < 0:
            continue
        factor = 0.0
        if page != _PAGES:
            cells = counts.cells[limits.rows[place]]
            wanted = holdout * draws[1, candidate] + (1 - holdout) * draws[0, candidate]
            cells[page, 1, cell] += wanted
            factor = _factor(cells, pages, cell, limits.quotas[place], limits.sums)
        if candidates[1, candidate] or not is_shaped:
            events |= _OVER_QUOTA if factor == 0 and draws[0, candidate] else 0
        elif factor < 1:
            events |= _PACED
            tightest = min(tightest, factor)
            draws[0, candidate] *= factor
            draws[1, candidate] *= 1.0 if limits.lowers_holdout else factor
    holdout *= tightest if limits.lowers_holdout else 1.0
    arm = int(holdout_coin < holdout)
    for candidate, place in enumerate(candidates[0]):
        if place >= 0 and page != _PAGES and draws[2, candidate] < draws[arm, candidate]:
            counts.cells[limits.rows[place], page, 0, cell] += 1
    return holdout, events


@inlined
def _page_of(counts: _Counts, limits: _Limits, window: int, cell: int) -> int:
    """The request's page, or `_PAGES` if its window is forgotten."""
    totals = counts.totals
    totals[_N_AUCTIONS] += 1
    if window - 1 <= totals[_FORGOTTEN]:
        totals[_N_LATE] += 1
        if totals[_N_LATE] < _CLOCK_SET_BACK:
            return _PAGES
        totals[_FORGOTTEN] = _NEVER
        totals[_N_PAGES] = 0
    totals[_N_LATE] = 0
    for place, row in enumerate(limits.rows):
        if counts.is_new[row]:
            _assume_even_use(counts, row, limits.quotas[place], window, cell)
    page = _open(counts, window)
    # Its page may have just taken a neighbour's place.
    return _PAGES if window - 1 <= totals[_FORGOTTEN] else page


@inlined
def _factor(
    cells: Floats, pages: tuple[int, int, int], cell: int, quota: float, sums: Floats
) -> float:
    demand = calls = fullest = 0.0
    for at in range(_CELLS):
        demand += cells[pages[1] if at <= cell else pages[0], 1, at]
    for side in range(3):
        for at in range(_CELLS):
            calls += cells[pages[side], 0, at]
            sums[side * _CELLS + at + 1] = calls
    for first in range(cell | 1, _CELLS + cell + 1, 2):
        fullest = max(fullest, sums[first + _CELLS + 1] - sums[first])
    if fullest >= quota:
        return 0.0
    return float(quota / max(demand, quota) * min(1.0, (quota - fullest) / quota**0.5))


@inlined
def _assume_even_use(counts: _Counts, row: int, quota: float, window: int, cell: int) -> None:
    """Fill the steps of the last window, up to the one that has just begun."""
    counts.is_new[row] = 0
    for back in range(1, _STEPS):
        at = (cell | 1) - 2 * back
        page = _open(counts, window - 1 if at < 0 else window)
        counts.cells[row, page, 0, at % _CELLS] += quota / _STEPS


@inlined
def _find(counts: _Counts, window: int) -> int:
    for page in range(counts.totals[_N_PAGES]):
        if counts.windows[page] == window:
            return page
    return _PAGES


@inlined
def _open(counts: _Counts, window: int) -> int:
    totals = counts.totals
    page = _find(counts, window)
    if page == _PAGES:
        totals[_N_OPENED] += 1
        if totals[_N_PAGES] < _PAGES:
            page = totals[_N_PAGES]
            totals[_N_PAGES] += 1
        else:
            page = _free(counts, window)
        counts.windows[page] = window
        for row in range(totals[_N_BIDDERS]):
            for at in range(_CELLS):
                counts.cells[row, page, 0, at] = counts.cells[row, page, 1, at] = 0.0
    counts.touched[page] = totals[_N_OPENED]
    return page


@inlined
def _free(counts: _Counts, now: int) -> int:
    """Drop the earliest window, unless a wrong clock has left idle ones far in the future."""
    earliest = 0
    for page in range(_PAGES):
        is_idle = counts.touched[page] < counts.totals[_N_OPENED] - _STALE
        if is_idle and counts.windows[page] > now + _STALE:
            return page
        if counts.windows[page] < counts.windows[earliest]:
            earliest = page
    counts.totals[_FORGOTTEN] = max(counts.totals[_FORGOTTEN], counts.windows[earliest])
    return earliest
