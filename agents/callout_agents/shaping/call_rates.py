"""How often a policy calls each bidder in each segment, once it has learned."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.runs import Entrant
from callout_agents.policies.tables.call_table import DEFAULT, takes_the_default
from callout_gym import CalloutError
from callout_gym.core.arrays import Floats
from callout_gym.toolkit import Exchange

# A slot counts by its place in the run, from 0 to 1, to this power. Early on a policy knows
# little, and the market that it met then is the one least like tomorrow's.
_RECENCY = 3
# A segment starts from the rates over all segments, as though from one slot of mean weight.
_PRIOR_WEIGHT = 1 / (_RECENCY + 1)
_SLOTS_BETWEEN_REPORTS = 2048


class CallRates(NamedTuple):
    """A row for each segment that the table will list. The first is the default."""

    segments: list[str]
    rates: Floats  # [segments, bidders]
    traffic: Floats  # [segments]: each one's part of the slots


def watch(
    experiment: Experiment, entrant: Entrant, on_progress: Callable[[int], None]
) -> CallRates:
    """Run the policy at the experiment's one share, and average its calls over the seeds."""
    try:
        slots, weights, calls = _count(experiment, entrant, on_progress)
    except Exception as error:
        if entrant.recipe is None or not entrant.recipe.is_users:
            raise
        cause = f"{type(error).__name__}: {error}"
        raise CalloutError(f"Policy {entrant.label!r} failed: {cause}") from error
    names = experiment.settings.segment_names
    own = np.flatnonzero(~takes_the_default(names) & (slots > 0))
    others = np.setdiff1d(np.arange(len(names)), own)
    overall = calls.sum(axis=0) / weights.sum()
    slots, weights, calls = (
        np.concatenate([sums[others].sum(axis=0, keepdims=True), sums[own]])
        for sums in (slots, weights, calls)
    )
    rates = (calls + _PRIOR_WEIGHT * overall) / (weights + _PRIOR_WEIGHT)[:, np.newaxis]
    return CallRates([DEFAULT, *(names[at] for at in own)], rates, slots / slots.sum())


def _count(
    experiment: Experiment, entrant: Entrant, on_progress: Callable[[int], None]
) -> tuple[Floats, Floats, Floats]:
    """For each segment of the log: its slots, their weight, and the weighted calls to each."""
    lanes = entrant.lanes(experiment)
    settings = experiment.settings_for(lanes)
    exchange = Exchange(experiment.market, settings)
    frame = exchange.blank_frame()
    exchange.reset(dict(enumerate(experiment.seeds)), frame)
    policy = entrant.build(exchange, list(experiment.seeds))

    shape = (len(lanes), settings.n_bidders)
    slots, weights = np.zeros((2, settings.n_segments))
    calls = np.zeros((settings.n_segments, settings.n_bidders))
    for start in range(0, settings.horizon, _SLOTS_BETWEEN_REPORTS):
        stop = min(start + _SLOTS_BETWEEN_REPORTS, settings.horizon)
        for slot in range(start, stop):
            obs, info = exchange.batch(frame)
            frame, _ = exchange.step(policy(obs, info), shape)
            segment, weight = info["segment"][0], ((slot + 1) / settings.horizon) ** _RECENCY
            slots[segment] += 1
            weights[segment] += weight
            calls[segment] += weight * frame[1].reshape(shape).sum(axis=0)
        on_progress(stop - start)
    return slots, weights, calls / len(lanes)
