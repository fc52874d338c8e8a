"""How often a policy calls each bidder in each segment, once it has learned."""

from typing import NamedTuple

import numpy as np

from callout_agents.evaluation.episodes import play
from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.runs import PolicyError, PolicyRun
from callout_agents.policies.tables.call_table import DEFAULT, takes_the_default
from callout_gym import CalloutError
from callout_gym.core.arrays import Floats, Info
from callout_gym.toolkit import Exchange, Observer, Progress

# A slot counts by its place in the run, from 0 to 1, to this power. Early on a policy knows
# little, and the market that it met then is the one least like tomorrow's.
_RECENCY = 3
# A segment starts from the rates over all segments, as though from one slot of mean weight.
_PRIOR_WEIGHT = 1 / (_RECENCY + 1)


class CallRates(NamedTuple):
    """A row for each segment that the table will list. The first is the default."""

    segments: list[str]
    rates: Floats  # [segments, bidders]
    traffic: Floats  # [segments]: each one's part of the slots


def measure_call_rates(experiment: Experiment, run: PolicyRun, on_progress: Progress) -> CallRates:
    """Play the policy at the experiment's one share, and average its calls over the seeds."""
    try:
        with run.catching_errors():
            slots, weights, calls = _count(experiment, run, on_progress)
    except PolicyError as error:
        raise CalloutError(f"Policy {run.label!r} failed: {error}") from error.__cause__
    names = experiment.settings.segment_names
    named = np.flatnonzero(~takes_the_default(names) & (slots > 0))
    others = np.setdiff1d(np.arange(len(names)), named)
    overall = calls.sum(axis=0) / weights.sum()
    slots, weights, calls = (
        np.concatenate([sums[others].sum(axis=0, keepdims=True), sums[named]])
        for sums in (slots, weights, calls)
    )
    rates = (calls + _PRIOR_WEIGHT * overall) / (weights + _PRIOR_WEIGHT)[:, np.newaxis]
    return CallRates([DEFAULT, *(names[at] for at in named)], rates, slots / slots.sum())


def _count(
    experiment: Experiment, run: PolicyRun, on_progress: Progress
) -> tuple[Floats, Floats, Floats]:
    """Sum, for each segment: its slots, their weights, and the weighted calls to each bidder."""
    settings = experiment.settings_for(run.lanes(experiment))
    slots, weights = np.zeros((2, settings.n_segments))
    calls, segment = np.zeros((settings.n_segments, settings.n_bidders)), 0

    def count(played: int, info: Info) -> None:
        nonlocal segment
        if played:
            weight = (played / settings.horizon) ** _RECENCY
            slots[segment] += 1
            weights[segment] += weight
            calls[segment] += weight * info["called"].sum(axis=0)
        segment = int(info["segment"][0])  # of the coming slot, alike on every lane of a log

    observers = [Observer(range(settings.horizon + 1), count)]
    play(run.spec, Exchange(experiment.market, settings), experiment.seeds, observers, on_progress)
    return slots, weights, calls / settings.num_envs
