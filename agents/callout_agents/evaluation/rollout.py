"""Running one policy on a batch of lanes, and tallying what happens."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from callout_agents.evaluation.experiment import Experiment, Lane
from callout_agents.evaluation.runs import Entrant
from callout_gym.core.arrays import Array, Floats, Ints
from callout_gym.toolkit import Exchange

_SLOTS_BETWEEN_REPORTS = 2048
_NEGLIGIBLE_WEIGHT = 1e-17


class Tally(NamedTuple):
    """Sums over an episode. Each array starts with a lane axis, or with shares × seeds."""

    revenue: Floats
    welfare: Floats
    denied: Ints
    discounted_revenue: Floats
    filled_revenue: Floats  # of the slots where a filled bid won or set the price
    calls: Ints  # [..., bidders], as are the next three
    wins: Ints
    spend: Floats
    utility: Floats
    block_revenue: Floats  # [..., blocks]
    block_calls: Ints  # [..., blocks]
    block_utility: Floats  # [..., blocks, bidders]
    period_revenue: Floats  # [..., periods]
    participation: Floats  # [..., periods]: the bidders' mean chance as each period ends

    def map(self, change: Callable[[Array], Array]) -> "Tally":
        return Tally(*map(change, self))


def roll_out(
    experiment: Experiment,
    entrant: Entrant,
    lanes: Sequence[Lane],
    on_progress: Callable[[int], None] | None = None,
) -> Tally:
    """One episode on each lane. It reads the engine's own books, never the reward."""
    settings = experiment.settings_for(lanes)
    exchange = Exchange(experiment.market, settings, keep_history=entrant.reads_history)
    seeds = [lane.seed for lane in lanes]
    frame = exchange.blank_frame()
    exchange.reset(dict(enumerate(seeds)), frame)
    policy = entrant.build(exchange, seeds)
    books = _Books(experiment, exchange)
    shape, slot = (len(lanes), experiment.settings.n_bidders), 0
    while slot < experiment.settings.horizon:
        stop = min(books.next_entry(), slot + _SLOTS_BETWEEN_REPORTS)
        for _ in range(slot, stop):
            frame, _ = exchange.step(policy(*exchange.batch(frame)), shape)
        books.enter(stop)
        if on_progress is not None:
            on_progress((stop - slot) * len(lanes) * entrant.cost)
        slot = stop
    return books.tally()


class _Books:
    """Notes the running totals at the end of each block, period and discounted window."""

    def __init__(self, experiment: Experiment, exchange: Exchange) -> None:
        self._exchange = exchange
        self._block_ends, self._period_ends = set(experiment.block_ends), experiment.period_ends
        self._ends = sorted(self._block_ends.union(self._period_ends), reverse=True)
        self._blocks: list[tuple[Floats, Ints, Floats]] = []
        self._periods: list[tuple[Floats, Floats]] = []
        self._windows = _weighted_windows(experiment)
        self._window_end, self._weight = next(self._windows)
        self._discounted, self._before_window = np.zeros((2, exchange.settings.num_envs))

    def next_entry(self) -> int:
        return min(self._ends[-1], self._window_end)

    def enter(self, slot: int) -> None:
        state = self._exchange.state
        revenue = state.lanes["revenue"].copy()
        if slot == self._ends[-1]:
            self._ends.pop()
            if slot in self._block_ends:
                calls = state.bidders["calls"].sum(axis=1)
                self._blocks.append((revenue, calls, state.bidder_totals["utility"].copy()))
            if slot in self._period_ends:
                self._periods.append((revenue, self._exchange.participation.mean(axis=1)))
        if slot == self._window_end:
            self._discounted += self._weight * (revenue - self._before_window)
            self._before_window = revenue
            self._window_end, self._weight = next(self._windows)

    def tally(self) -> Tally:
        state = self._exchange.state
        block_revenue, block_calls, block_utility = (
            np.stack(own, 1) for own in zip(*self._blocks, strict=True)
        )
        period_revenue, participation = (
            np.stack(own, 1) for own in zip(*self._periods, strict=True)
        )
        return Tally(
            revenue=state.lanes["revenue"],
            welfare=state.lanes["welfare"],
            denied=state.lanes["denied"],
            discounted_revenue=self._discounted,
            filled_revenue=state.lanes["filled_revenue"],
            calls=state.bidders["calls"],
            wins=state.bidder_totals["wins"],
            spend=state.bidder_totals["spend"],
            utility=state.bidder_totals["utility"],
            block_revenue=np.diff(block_revenue, axis=1, prepend=0),
            block_calls=np.diff(block_calls, axis=1, prepend=0),
            block_utility=np.diff(block_utility, axis=1, prepend=0),
            period_revenue=np.diff(period_revenue, axis=1, prepend=0),
            participation=participation,
        ).map(np.ascontiguousarray)


def _weighted_windows(experiment: Experiment) -> Iterator[tuple[int, float]]:
    """Each window's end and weight. Those whose weights no longer differ come as one."""
    horizon, discount, weight = experiment.settings.horizon, experiment.discount, 1.0
    for window in range(experiment.windows.count):
        if discount == 1 or weight < _NEGLIGIBLE_WEIGHT:
            yield horizon, weight
            break
        yield experiment.windows.end_of(window), weight
        weight *= discount
    yield from itertools.repeat((horizon + 1, 0.0))
