"""A readout over time: its periods, and the traffic that a given precision needs."""

import itertools
import math
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

import numpy as np

from callout_agents.estimators import Scores, group_starts
from callout_agents.schemas import EstimateRow, PeriodRow, TrafficRow
from callout_gym import BidLog
from callout_gym.core import keyword

_PERIODS = 4
_OVERLAP = 0.01  # of the auctions; less is the rounding of a shaper's period to seconds


class Timeline:
    """Cuts a log into periods with equally many auctions, and notes their times as blocks pass."""

    def __init__(self, n_auctions: int, learned: Mapping[str, tuple[int, int]]) -> None:
        """`learned` has the Unix seconds that each shaper's training auctions lie within."""
        starts = group_starts(n_auctions)
        self._groups = np.unique(np.arange(_PERIODS + 1) * (len(starts) - 1) // _PERIODS).tolist()
        self._starts: list[int] = starts[self._groups].tolist()
        self._n_auctions = n_auctions
        self._learned = learned
        self._times: dict[int, int] = {}
        self._overlaps = dict.fromkeys(learned, 0)

    def note(self, first: int, block: BidLog) -> None:
        """Take in a block that begins at auction `first`."""
        if block.timestamps is None:
            return
        for start in self._starts:
            for auction in (start - 1, start):
                if 0 <= auction - first < block.n_slots:
                    self._times[auction] = int(block.timestamps[auction - first])
        for name, seconds in self._learned.items():
            low, high = np.searchsorted(block.timestamps // 10**9, seconds)
            self._overlaps[name] += int(high - low)

    def periods(self, scores: Scores, policy: str, against: str) -> list[PeriodRow]:
        """One comparison, period by period."""
        spans = zip(itertools.pairwise(self._groups), itertools.pairwise(self._starts), strict=True)
        return [
            {
                "first": self._time_of(start),
                "last": self._time_of(stop - 1),
                "auctions": stop - start,
                **scores.row(policy, against, slice(*groups)),
            }
            for groups, (start, stop) in spans
        ]

    def traffic(self, row: EstimateRow, precision: float) -> TrafficRow | None:
        """What it takes to narrow an interval, whose width falls with the root of the traffic."""
        low = row["revenue_kept_low"]
        high = row["revenue_kept_high"]
        count = self._n_auctions
        if low is None or high is None:
            return None
        half_width = (high - low) / 2
        more = max(math.ceil(count * (half_width / precision) ** 2) - count, 0)
        span = self._times.get(count - 1, 0) - self._times.get(0, 0)
        return {
            "precision": precision,
            "half_width": half_width,
            "more_auctions": more,
            "more_days": more / count * span / 86_400e9 if span else None,
        }

    def warnings(self) -> Iterator[str]:
        """A shaper flatters itself on the auctions that it learned from."""
        for name, count in self._overlaps.items():
            if count > _OVERLAP * self._n_auctions:
                since = keyword("since", _written(self._learned[name][1]))
                yield (
                    f"{name!r} learned from the time of {count / self._n_auctions:.0%} of the "
                    f"scored auctions, so its revenue may be too high. Score it on later ones, as "
                    f"with {since}."
                )

    def _time_of(self, auction: int) -> str | None:
        return _written(self._times[auction] // 10**9) if self._times else None


def falling_revenue(scores: Scores, policy: str, against: str) -> Iterator[str]:
    """Warn if the last period's interval lies under that of the periods before it."""
    cut = scores.totals.revenue.shape[1] * (_PERIODS - 1) // _PERIODS
    before, last = (scores.row(policy, against, part) for part in (slice(cut), slice(cut, None)))
    high = last["revenue_kept_high"]
    low = before["revenue_kept_low"]
    if high is not None and low is not None and high < low:
        yield (
            f"The revenue that {policy!r} keeps has drifted down, from at least {low:.1%} to at "
            f"most {high:.1%} in the last quarter of the log. Fit again."
        )


def _written(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
