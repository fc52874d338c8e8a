"""Spells in which a bidder is called and never bids, though its own rate makes that implausible.

| Kind | How it shows | A fit |
| --- | --- | --- |
| budget | it comes back at the same hours on other days | learns from it |
| left | it lasts for days, to the end of the log | learns from it |
| outage | any other, in a log of two days or more | does not |
| unclear | any, in a shorter log | does not |
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from callout_agents.estimators.splits import DAY
from callout_agents.estimators.sums import Sums
from callout_agents.schemas import SilenceKind, SilenceRow
from callout_gym import BidLog
from callout_gym.core import Bools, Floats, Ints, listed
from callout_gym.logs import Log, Status

_MAX_BINS = 400
_MAX_CELLS = 400_000  # bins × bidders
_MIN_AUCTIONS = 25  # of a bin
_GAP = 20  # times the usual length of a bin
_MIN_EXPECTED = 30  # bids; far more than chance needs, since a bidder's rate varies by itself
_STRAY = 0.02  # of its usual rate: a bidder who is down may still get a few bids through
_NEXT_TO_NONE = 0.002  # likewise over a whole log, where more may be a change of taste
_TWO_DAYS = 1.9 * DAY  # two days of traffic end a little before the second is over


class Clock(NamedTuple):
    """Cuts a log into bins with equally many auctions."""

    n_bins: int
    edges: Ints | None  # [bins + 1], in Unix nanoseconds; None without times

    @classmethod
    def from_log(cls, log: Log) -> "Clock":
        most = min(_MAX_BINS, _MAX_CELLS // len(log.bidder_names))
        n_bins = max(1, min(most, log.n_slots // _MIN_AUCTIONS))
        if log.time_of(0) is None:
            return cls(n_bins, None)
        slots = np.arange(n_bins + 1) * (log.n_slots - 1) // n_bins
        return cls(n_bins, np.array([log.time_of(slot) for slot in slots.tolist()]))

    def without_gaps(self) -> Ints | None:
        """The edges, as if the log did not skip whole days. Each keeps its time of day."""
        if self.edges is None:
            return None
        lengths = np.diff(self.edges)
        is_gap = lengths > _GAP * np.median(lengths)
        skipped: Ints = np.append(0, np.cumsum(is_gap * (lengths // DAY)))
        return self.edges - skipped * DAY

    def bins(self, block: BidLog, slots: Ints, n_auctions: int) -> Ints:
        """The bin of each of a block's auctions, which are those with these numbers."""
        if self.edges is None or block.timestamps is None:
            return slots * self.n_bins // n_auctions
        return np.searchsorted(self.edges[1:-1], block.timestamps, side="right")


@dataclass(frozen=True)
class Activity(Sums):
    """Each bidder's calls and bids over time, [bidders, bins]."""

    calls: Floats
    bids: Floats

    @classmethod
    def from_block(cls, block: BidLog, bins: Ints, clock: Clock) -> "Activity":
        cells = block.bidders * np.int64(clock.n_bins) + np.repeat(bins, np.diff(block.offsets))
        called = (block.statuses != Status.NOT_CALLED) * 1.0
        shape = (block.n_bidders, clock.n_bins)
        weights = called if block.weights is None else called * block.weights
        calls = np.bincount(cells, weights, shape[0] * shape[1])
        bids = np.bincount(cells[block.bids > 0], minlength=len(calls))
        return cls(calls.reshape(shape).astype(float), bids.reshape(shape).astype(float))


class Silence(NamedTuple):
    bidder: int
    start: int  # its first bin
    stop: int
    kind: SilenceKind


class Silences(NamedTuple):
    """Those of one log."""

    spells: list[Silence]
    clock: Clock
    names: Sequence[str]

    @classmethod
    def find(cls, activity: Activity, clock: Clock, names: Sequence[str]) -> "Silences":
        spells = []
        for bidder in np.flatnonzero(activity.bids.sum(axis=1) >= _MIN_EXPECTED / 3).tolist():
            runs = list(_silent_runs(activity.calls[bidder], activity.bids[bidder]))
            spells += [Silence(bidder, *run, _kind(run, runs, clock)) for run in runs]
        return cls(spells, clock, names)

    def unheard(self, activity: Activity, rates: Floats) -> list[Silence]:
        """The bidders who are silent throughout, as only their `rates` of bids elsewhere show."""
        expected = rates * activity.calls.sum(axis=1)
        bids = activity.bids.sum(axis=1)
        is_unheard = (expected >= _MIN_EXPECTED) & (bids <= _NEXT_TO_NONE * expected)
        is_unheard[[spell.bidder for spell in self.spells]] = False
        whole = (0, self.clock.n_bins)
        kind = _kind(whole, [whole], self.clock)
        return [Silence(bidder, *whole, kind) for bidder in np.flatnonzero(is_unheard).tolist()]

    def bidders(self, *kinds: SilenceKind) -> Bools:
        """[bidders], those with a silence of one of these kinds."""
        found = [spell.bidder for spell in self.spells if spell.kind in kinds]
        return np.isin(np.arange(len(self.names)), found)

    def unlearned(self, block: BidLog, bins: Ints) -> Bools:
        """[rows], the answers that a fit must not learn from."""
        table = np.zeros((len(self.names), self.clock.n_bins), bool)
        for bidder, start, stop, kind in self.spells:
            table[bidder, start:stop] |= kind in ("outage", "unclear")
        return np.asarray(table[block.bidders, np.repeat(bins, np.diff(block.offsets))])

    def rows(self) -> list[SilenceRow]:
        """The longest first."""
        edges = self.clock.edges
        return [
            {
                "bidder": self.names[bidder],
                "kind": kind,
                "first": None if edges is None else _written(edges[start]),
                "last": None if edges is None else _written(edges[stop]),
                "share": (stop - start) / self.clock.n_bins,
            }
            for bidder, start, stop, kind in sorted(self.spells, key=lambda s: s.start - s.stop)
        ]

    def warnings(self, is_fit: bool) -> Iterator[str]:
        """A daily budget is no news."""
        unlearned = " The fit does not learn from that." if is_fit else ""
        endings = {
            "outage": f"That looks like an outage.{unlearned} It is scored as logged.",
            "unclear": "In a log of under two days, that may be an outage or a daily budget."
            f"{unlearned} It is scored as logged.",
            "left": "After so long, it is taken to have left.",
        }
        for kind, ending in endings.items():
            texts: dict[str, str] = {}
            for row in self.rows():
                if row["kind"] == kind:
                    when = f"from {row['first']} to {row['last']}"
                    when = when if row["first"] else f"on {row['share']:.0%} of the auctions"
                    texts.setdefault(row["bidder"], f"{row['bidder']!r} {when}")
            if texts:
                yield f"Calls brought no bids from {listed(texts.values(), 2)}. {ending}"


def _silent_runs(calls: Floats, bids: Floats) -> Iterator[tuple[int, int]]:
    """The runs of bins without bids, joined across stray ones, that should have had many."""
    edges = np.flatnonzero(np.diff(bids == 0, prepend=False, append=False)).reshape(-1, 2)
    sizes = np.diff(np.concatenate([[0], np.cumsum(calls)])[edges]).ravel()
    # The usual rate leaves out the runs that are too long even for the mean rate.
    is_long = sizes * bids.sum() / calls.sum() >= _MIN_EXPECTED / 3
    rate = bids.sum() / (calls.sum() - sizes[is_long].sum())
    runs: list[list[int]] = []
    for start, stop in edges[sizes * rate >= _MIN_EXPECTED / 3].tolist():
        if (
            runs
            and bids[runs[-1][0] : stop].sum() <= _STRAY * rate * calls[runs[-1][0] : stop].sum()
        ):
            runs[-1][1] = stop
        else:
            runs.append([start, stop])
    yield from (
        (start, stop) for start, stop in runs if rate * calls[start:stop].sum() >= _MIN_EXPECTED
    )


def _kind(run: tuple[int, int], runs: list[tuple[int, int]], clock: Clock) -> SilenceKind:
    edges = clock.without_gaps()
    if edges is None or edges[-1] - edges[0] < _TWO_DAYS:
        return "unclear"
    start, stop = edges[list(run)].tolist()
    if stop - start >= DAY:
        is_gone = stop - start >= _TWO_DAYS and run[1] == clock.n_bins
        return "left" if is_gone else "outage"
    others = edges[np.array(runs)]
    days = np.arange(
        -min((start - edges[0]) // DAY + 1, 14), min((edges[-1] - stop) // DAY + 2, 15)
    )
    shifts = days[days != 0, np.newaxis] * DAY
    seen = np.minimum(stop + shifts, edges[-1]) - np.maximum(start + shifts, edges[0])
    shared = np.minimum(stop + shifts, others[:, 1]) - np.maximum(start + shifts, others[:, 0])
    is_seen = seen[:, 0] > (stop - start) / 2
    comes_back = np.maximum(shared, 0).sum(axis=1)[is_seen] > seen[is_seen, 0] / 2
    return "budget" if is_seen.any() and comes_back.mean() >= 0.5 else "outage"


def _written(nanoseconds: int) -> str:
    return f"{np.datetime64(int(nanoseconds), 'ns').astype('datetime64[m]')}Z"
