"""Keeping each bidder within its quota in every window, wherever that window begins.

Calls are counted in cells of time. A window is cut into 20 steps, and each step into two cells:
its first instant, and the rest. So any window lies within 41 cells that begin with an odd one, and
times in whole seconds lose nothing to the rounding. A bidder's chance is multiplied by

    min(1, quota / demand) · min(1, room / √quota)

`demand` is the calls that were wanted over the last window, so the first factor spreads a quota
evenly. `room` is what is left in the fullest window around the request, so the second factor makes
the quota certain, while it seldom leaves a call with no chance.
"""

import math
import threading

import numpy as np

from callout_agents.policies.shaper.storage import Quotas
from callout_gym.core.arrays import Floats, Ints
from callout_gym.toolkit import kernel, nanoseconds

_STEPS = 20
_CELLS = 2 * _STEPS  # of a page, which is one window long
_PAGES = 512
_STALE = _PAGES // 2
_CLOCK_SET_BACK = 1000  # late requests in a row


class Pacer:
    """The recent calls of the bidders that have quotas. Hold `lock` from `factors` to `record`."""

    def __init__(self, quotas: Quotas, servers: int = 1) -> None:
        self.lock, self.by_clock = threading.Lock(), isinstance(quotas.window, str)
        window = quotas.window
        self._length = nanoseconds(window) if isinstance(window, str) else window
        # A window of auctions is a rate already, which each server keeps by itself.
        divisor = servers if self.by_clock else 1
        self._quotas = {fold(name): most // divisor for name, most in quotas.calls.items()}
        self._places = quota_places(quotas)
        self._most = np.array(list(self._quotas.values()), float)
        # [page, bidder, calls or demand, cell]. The last page stays empty, for those not held.
        self._counts = np.zeros((_PAGES + 1, len(self._most), 2, _CELLS))
        self._pages: dict[int, int] = {}  # where each window's page is
        self._touched = [0] * _PAGES  # the value of `_opened` at each page's last use
        self._opened = self._auctions = self._late = 0
        self._forgotten = -math.inf  # the latest window that was dropped for its age
        self._page, self._cell, self._sums = _PAGES, 0, np.zeros(3 * _CELLS + 1)

    def continuing(self, earlier: "Pacer") -> "Pacer":
        """A pacer with these quotas that knows the calls of an earlier one."""
        if (self._length, self.by_clock) != (earlier._length, earlier.by_clock):
            return self
        if list(self._quotas.items()) == list(earlier._quotas.items()):
            return earlier  # shared, so that decisions under way are counted too
        with earlier.lock:
            for name in self._places.keys() & earlier._places.keys():
                self._counts[:, self._places[name]] = earlier._counts[:, earlier._places[name]]
            self._pages, self._touched = dict(earlier._pages), list(earlier._touched)
            self._opened, self._auctions = earlier._opened, earlier._auctions
            self._forgotten = earlier._forgotten
        return self

    def factors(self, time: int, places: Ints, wanted: Floats) -> Floats | None:
        """Note a request's demand, and say what part of it may be met.

        Args:
            time: of the request, in Unix nanoseconds.
            places: [candidates], from `quota_places`, or -1 for no quota.
            wanted: [candidates], each one's chance of a call, the holdout's included.

        Returns:
            [candidates], from 0 to 1. None means that the request's window is forgotten.
        """
        position, self._auctions = time if self.by_clock else self._auctions, self._auctions + 1
        step, rest = divmod(position * _STEPS, self._length)
        window, self._cell = divmod(2 * step + (rest > 0), _CELLS)
        if window - 1 <= self._forgotten:
            self._late += 1
            if self._late < _CLOCK_SET_BACK:
                return None
            self._forgotten = -math.inf
            self._pages.clear()
        self._late, self._page = 0, self._open(window)
        if window - 1 <= self._forgotten:  # its page has just taken a neighbour's place
            return None
        before, after = (self._pages.get(window + side, _PAGES) for side in (-1, 1))
        factors = np.ones(len(places))
        pages = (before, self._page, after)
        _pace(self._counts, pages, self._cell, self._most, places, wanted, self._sums, factors)
        return factors

    def record(self, places: Ints) -> None:
        """Count calls to these bidders, each at most once, at the time given to `factors`."""
        self._counts[self._page, places, 0, self._cell] += 1

    def _open(self, window: int) -> int:
        if (page := self._pages.get(window)) is None:
            self._opened += 1
            page = len(self._pages) if len(self._pages) < _PAGES else self._free(window)
            self._pages[window], self._counts[page] = page, 0
        self._touched[page] = self._opened
        return page

    def _free(self, now: int) -> int:
        """Drop the earliest window, unless a wrong clock has left idle ones far in the future."""
        idle = self._opened - _STALE
        if max(self._pages) > now + _STALE:
            for window, page in self._pages.items():
                if window > now + _STALE and self._touched[page] < idle:
                    return self._pages.pop(window)
        earliest = min(self._pages)
        self._forgotten = max(self._forgotten, earliest)
        return self._pages.pop(earliest)


def quota_places(quotas: Quotas | None) -> dict[str, int]:
    """Each bidder's place among the quotas, by its folded name."""
    names = dict.fromkeys(map(fold, quotas.calls if quotas else ()))
    return {name: place for place, name in enumerate(names)}


def fold(name: str) -> str:
    """A bidder's name without letter case and outer spaces, which do not make a new bidder."""
    return name.strip().casefold()


@kernel
def _pace(
    counts: Floats,
    pages: tuple[int, int, int],
    cell: int,
    most: Floats,
    places: Ints,
    wanted: Floats,
    sums: Floats,
    factors: Floats,
) -> None:
    """`sums` is scratch space, for the calls before each cell of the three pages."""
    for row, place in enumerate(places):
        if place < 0:
            continue
        counts[pages[1], place, 1, cell] += wanted[row]
        demand = calls = fullest = 0.0
        for at in range(_CELLS):
            demand += counts[pages[1] if at <= cell else pages[0], place, 1, at]
        for side in range(3):
            page = counts[pages[side], place, 0]
            for at in range(_CELLS):
                calls += page[at]
                sums[side * _CELLS + at + 1] = calls
        for first in range(cell | 1, _CELLS + cell + 1, 2):
            fullest = max(fullest, sums[first + _CELLS + 1] - sums[first])
        quota = most[place]
        if fullest >= quota:
            factors[row] = 0.0
        else:
            factors[row] = quota / max(demand, quota) * min(1.0, (quota - fullest) / quota**0.5)
