"""Playing one policy on a batch of lanes, and the statistics of those episodes."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from callout_agents.evaluation.experiment import Experiment, Lane
from callout_agents.policies.registry import build_policy
from callout_agents.policies.specs import PolicySpec
from callout_gym.core.arrays import Array, Floats, Info, Ints
from callout_gym.toolkit import Exchange, Observer, roll_out

Progress = Callable[[int], None]  # takes the work done since its last call

_SLOTS_BETWEEN_REPORTS = 2048
_NEGLIGIBLE_WEIGHT = 1e-17
_LANE_TOTALS = ("revenue", "welfare", "denied", "filled_revenue")


class EpisodeStatistics(NamedTuple):
    """Sums over an episode. Each array starts with an axis of lanes, or of seeds."""

    revenue: Floats
    welfare: Floats
    denied: Ints
    discounted_revenue: Floats
    filled_revenue: Floats  # of the slots where an imputed bid won or set the price
    calls: Ints  # [..., bidders], as are the next three
    wins: Ints
    spend: Floats
    utility: Floats
    block_revenue: Floats  # [..., blocks]
    block_calls: Ints  # [..., blocks]
    block_utility: Floats  # [..., blocks, bidders]
    period_revenue: Floats  # [..., periods]
    participation: Floats  # [..., periods]: the bidders' mean chance as each period ends


def no_progress(work: int) -> None:
    """Ignore a report of progress."""


def play(
    spec: PolicySpec,
    exchange: Exchange,
    seeds: Sequence[int],
    observers: Sequence[Observer],
    on_progress: Progress = no_progress,
) -> None:
    """Reset each lane of `exchange` with its seed, make the policy, and play to the horizon."""
    frame = exchange.blank_frame()
    exchange.reset(dict(enumerate(seeds)), frame)
    seed = list(seeds) if len(seeds) > 1 else seeds[0]
    policy = spec.load()(exchange) if spec.sees_market else build_policy(spec, exchange, seed)
    horizon = exchange.settings.horizon

    def report(stop: int, info: Info) -> None:
        on_progress(min(stop, _SLOTS_BETWEEN_REPORTS) * len(seeds) * spec.cost)

    reports = range(horizon, 0, -_SLOTS_BETWEEN_REPORTS)[::-1]  # the first stretch is the short one
    roll_out(exchange, frame, policy, [*observers, Observer(reports, report)])


def episode_statistics(
    experiment: Experiment,
    spec: PolicySpec,
    lanes: Sequence[Lane],
    on_progress: Progress = no_progress,
) -> EpisodeStatistics:
    """Play one episode on each lane. The figures are the engine's totals, never the reward."""
    settings = experiment.settings_for(lanes)
    exchange = Exchange(experiment.market, settings, keep_history=spec.reads_history)
    state, blocks, periods = exchange.state, experiment.block_ends, experiment.period_ends
    discounted, before = np.zeros((2, len(lanes)))
    weights = dict(_discounted_windows(experiment))

    def discount(stop: int, info: Info) -> None:
        discounted[:] += weights[stop] * (state.lanes["revenue"] - before)
        before[:] = state.lanes["revenue"]

    participation = _Recorder(periods, lambda: exchange.participation.mean(axis=1))
    running_totals = {
        "block_revenue": _Recorder(blocks, lambda: state.lanes["revenue"]),
        "block_calls": _Recorder(blocks, lambda: state.bidders["calls"].sum(axis=1)),
        "block_utility": _Recorder(blocks, lambda: state.bidder_totals["utility"]),
        "period_revenue": _Recorder(periods, lambda: state.lanes["revenue"]),
    }
    recorders = [recorder.observer for recorder in (participation, *running_totals.values())]
    seeds = [lane.seed for lane in lanes]
    play(spec, exchange, seeds, [Observer(weights, discount), *recorders], on_progress)
    return EpisodeStatistics(
        discounted_revenue=discounted,
        calls=state.bidders["calls"].copy(),
        participation=np.stack(participation.values, axis=1),
        **{key: state.lanes[key].copy() for key in _LANE_TOTALS},
        **{key: state.bidder_totals[key].copy() for key in ("wins", "spend", "utility")},
        **{key: recorder.increments() for key, recorder in running_totals.items()},
    )


class _Recorder:
    """Copies an array of the engine, which `read` returns, at each of `stops`."""

    def __init__(self, stops: Sequence[int], read: Callable[[], Array]) -> None:
        self.values: list[Array] = []
        self.observer = Observer(stops, lambda stop, info: self.values.append(read().copy()))

    def increments(self) -> Array:
        """Return what a running total gained up to each stop, as [lanes, stops, ...]."""
        return np.diff(np.stack(self.values, axis=1), axis=1, prepend=0)


def _discounted_windows(experiment: Experiment) -> Iterator[tuple[int, float]]:
    """Yield each window's end and weight. Once the weights stop differing, the rest are one."""
    weight = 1.0
    for window in range(experiment.windows.count):
        if experiment.discount == 1 or weight < _NEGLIGIBLE_WEIGHT:
            yield experiment.settings.horizon, weight
            return
        yield experiment.windows.end_of(window), weight
        weight *= experiment.discount
