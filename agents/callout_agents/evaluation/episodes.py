"""Playing one policy on a batch of lanes, and the statistics of those episodes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np

from callout_agents.evaluation.environments import exchange_of
from callout_agents.evaluation.experiment import Experiment, Lane
from callout_agents.evaluation.wrapped_episodes import play_wrapped
from callout_agents.policies import PolicySpec, build_policy
from callout_gym.core import Array, Floats, Info, Ints, Progress, no_progress
from callout_gym.engine import Exchange, Observer, roll_out

REACTIONS = ("bid_multiplier", "budgets_spent", "goals_met")
_MOST_SLOTS_BETWEEN_REPORTS = 2048
_WORK_BETWEEN_REPORTS = 10**7  # slots × lanes × bidders × cost: a fraction of a second
_NEGLIGIBLE_WEIGHT = 1e-17
_LANE_TOTALS = ("revenue", "welfare", "denied", "imputed_revenue")


class EpisodeStatistics(NamedTuple):
    """Sums over an episode. Each array starts with an axis of lanes, or of seeds."""

    revenue: Floats
    welfare: Floats
    denied: Ints
    changed_steps: Ints  # on which a user's wrappers changed a built-in policy's calls
    discounted_revenue: Floats  # net of the cost of calls
    imputed_revenue: Floats  # of the slots where an imputed bid won or set the price
    calls: Ints  # [..., bidders], as are the next three
    wins: Ints
    spend: Floats
    utility: Floats
    block_revenue: Floats  # [..., blocks]
    block_calls: Ints  # [..., blocks]
    block_utility: Floats  # [..., blocks, bidders]
    period_revenue: Floats  # [..., periods]
    participation: Floats  # [..., periods]: the bidders' mean chance as each period ends
    period_welfare: Floats  # [..., periods]
    # The rest are NaN without a bidding rule that has them.
    multipliers: Floats  # [..., bidders]: the mean over the periods
    bid_multiplier: Floats  # [..., periods]: the bidders' mean as each ends, as are the next two
    budgets_spent: Floats
    goals_met: Floats

    def net_revenue(self, call_cost: float) -> Floats:
        """Return each episode's revenue less the cost of its calls."""
        return np.asarray(self.revenue - call_cost * self.calls.sum(axis=1))

    @classmethod
    def joined(cls, parts: Sequence["EpisodeStatistics"]) -> "EpisodeStatistics":
        """Return the statistics of several batches as those of one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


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
    per_slot = len(seeds) * exchange.settings.n_bidders * spec.cost
    stretch = min(_WORK_BETWEEN_REPORTS // per_slot + 1, _MOST_SLOTS_BETWEEN_REPORTS)

    def report(stop: int, info: Info) -> None:
        on_progress(min(stop, stretch) * len(seeds) * spec.cost)

    reports = range(horizon, 0, -stretch)[::-1]  # the first stretch is the short one
    roll_out(exchange, frame, policy, [*observers, Observer(reports, report)])


def episode_statistics(
    experiment: Experiment,
    spec: PolicySpec,
    lanes: Sequence[Lane],
    on_progress: Progress = no_progress,
) -> EpisodeStatistics:
    """Play one episode on each lane. The figures are the engine's totals, never the reward."""
    if experiment.wrapped is None or spec.sees_market or spec.ignores_limits:
        settings = experiment.settings_for(lanes)
        exchange = Exchange(experiment.market, settings, keep_history=spec.reads_history)
        accounts = _Accounts(experiment, exchange)
        play(spec, exchange, [lane.seed for lane in lanes], accounts.observers, on_progress)
        return accounts.statistics()

    parts = []
    slots = experiment.settings.horizon
    for lane in lanes:  # a new environment each, so that no wrapper carries anything over
        with closing(experiment.wrapped.make(experiment.settings_for([lane]))) as env:
            accounts = _Accounts(experiment, exchange_of(env))
            changed = play_wrapped(spec, env, lane.seed, slots, accounts.observers)
            parts.append(accounts.statistics(changed))
        on_progress(slots * spec.cost)
    return EpisodeStatistics.joined(parts)


class _Accounts:
    """The observers of an engine's episodes, and the statistics that they add up to."""

    def __init__(self, experiment: Experiment, exchange: Exchange) -> None:
        self._state = state = exchange.state
        blocks = experiment.block_ends
        periods = experiment.period_ends
        self._call_cost = experiment.settings.call_cost
        self._weights = dict(_discounted_windows(experiment))
        self._discounted, self._before = np.zeros((2, exchange.settings.num_envs))
        self._participation = _Recorder(periods, lambda: exchange.participation.mean(axis=1))
        self._reactions = _Reactions(exchange, periods)
        self._running_totals = {
            "block_revenue": _Recorder(blocks, lambda: state.lanes["revenue"]),
            "block_calls": _Recorder(blocks, lambda: state.bidders["calls"].sum(axis=1)),
            "block_utility": _Recorder(blocks, lambda: state.bidder_totals["utility"]),
            "period_revenue": _Recorder(periods, lambda: state.lanes["revenue"]),
            "period_welfare": _Recorder(periods, lambda: state.lanes["welfare"]),
        }
        recorders: list[_Recorder | _Reactions] = [self._participation, self._reactions]
        recorders += self._running_totals.values()
        self.observers = [Observer(self._weights, self._discount), *(r.observer for r in recorders)]

    def statistics(self, changed_steps: int = 0) -> EpisodeStatistics:
        state = self._state
        return EpisodeStatistics(
            discounted_revenue=self._discounted,
            changed_steps=np.full(len(self._discounted), changed_steps),
            calls=state.bidders["calls"].copy(),
            **{key: state.lanes[key].copy() for key in _LANE_TOTALS},
            **{key: state.bidder_totals[key].copy() for key in ("wins", "spend", "utility")},
            participation=np.stack(self._participation.values, axis=1),
            multipliers=self._reactions.multipliers,
            **self._reactions.means,
            **{key: recorder.increments() for key, recorder in self._running_totals.items()},
        )

    def _discount(self, stop: int, info: Info) -> None:
        net = self._state.lanes["revenue"].copy()
        if self._call_cost:
            net -= self._call_cost * self._state.bidders["calls"].sum(axis=1)
        self._discounted += self._weights[stop] * (net - self._before)
        self._before = net


class _Reactions:
    """Reads the bidders' hidden state at each of `stops`, if they follow a rule."""

    def __init__(self, exchange: Exchange, stops: Sequence[int]) -> None:
        lanes = exchange.settings.num_envs
        n = exchange.settings.n_bidders
        reacts = exchange.settings.bidding is not None
        self._exchange = exchange
        self._stops = stops
        self.multipliers = np.full((lanes, n), 0.0 if reacts else np.nan)
        self.means = {name: np.full((lanes, len(stops)), np.nan) for name in REACTIONS}
        self.observer = Observer(stops if reacts else (), self._read)

    def _read(self, stop: int, info: Info) -> None:
        states = self._exchange.bidder_states
        place = self._stops.index(stop)
        assert states is not None
        self.multipliers += states.multiplier / len(self._stops)
        following = np.where(states.rule == "value", np.nan, states.multiplier)
        for name, values in zip(
            REACTIONS, (following, states.budget_spent, states.goal_met), strict=True
        ):
            self.means[name][:, place] = np.ma.masked_invalid(values).mean(axis=1).filled(np.nan)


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
