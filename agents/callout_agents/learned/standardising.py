"""Finding the extra inputs that a market offers, and the mean and spread of each."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from callout_agents.evaluation.episodes import play
from callout_agents.evaluation.experiment import Experiment, Lane
from callout_agents.learned.splits import training_seed
from callout_agents.policies.base import Policy, Seed
from callout_agents.policies.network.checkpoint import Checkpoint
from callout_agents.policies.network.extra_inputs import (
    LEAST_SCALE,
    ExtraInput,
    ExtraInputs,
    UsersInputs,
)
from callout_agents.policies.network.network import Weights
from callout_agents.policies.registry import make_policy
from callout_agents.policies.specs import PolicySpec
from callout_gym import Settings
from callout_gym.core.arrays import Array, Floats32, Info
from callout_gym.toolkit import Exchange

_LANES, _SAMPLED_SLOTS = 4, 500


def with_extra_inputs(
    start: Checkpoint, experiment: Experiment, inputs: UsersInputs | None
) -> Checkpoint:
    """Widen a network by the inputs that it lacks, and that vary while `sha` plays the market."""
    shares = experiment.shares
    settings = experiment.settings_for([Lane(shares[k % len(shares)], 0) for k in range(_LANES)])
    reader = ExtraInputs(settings, start.extras, inputs)
    if not isinstance(start.actor, Weights) or not reader.offers_any:
        return start
    samples: dict[str, list[Array]] = defaultdict(list)
    every = max(1, settings.horizon // _SAMPLED_SLOTS) | 1  # odd, to fall all over the windows

    def watched(settings: Settings, seed: Seed) -> Policy:
        policy = make_policy("sha", settings, seed)

        def act(obs: Floats32, info: Info) -> Array:
            if info["slot"][0] % every == 0:
                for name, values in reader.available(obs, info).items():
                    samples[name].append(values.ravel())
            return policy(obs, info)

        return act

    seeds = [training_seed("inputs", lane) for lane in range(_LANES)]
    play(PolicySpec(watched), Exchange(experiment.market, settings), seeds, [])
    known = {each.name for each in start.extras}
    found = (_described(name, np.concatenate(parts)) for name, parts in samples.items())
    new = tuple(each for each in found if each.name not in known and each.scale >= LEAST_SCALE)
    return replace(start, actor=start.actor.widened(len(new)), extras=start.extras + new)


def _described(name: str, values: Array) -> ExtraInput:
    centre, scale = values.mean(dtype=np.float64), values.std(dtype=np.float64)
    return ExtraInput(name, float(f"{centre:.7g}"), float(f"{scale:.7g}"))
