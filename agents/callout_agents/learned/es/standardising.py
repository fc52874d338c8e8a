"""Finding the extra inputs that a market offers, and the mean and spread of each."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from callout_agents.evaluation import Experiment, Lane, play
from callout_agents.learned.splits import training_seed
from callout_agents.policies import (
    Checkpoint,
    ExtraInputs,
    Policy,
    PolicySpec,
    Seed,
    UsersInputs,
    Weights,
    make_policy,
)
from callout_agents.schemas import MIN_INPUT_SCALE, ExtraInput
from callout_gym import Settings
from callout_gym.core import Array, Floats32, Info
from callout_gym.engine import Exchange

_LANES = 4
_SAMPLED_SLOTS = 500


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
    new = tuple(each for each in found if each.name not in known and each.scale >= MIN_INPUT_SCALE)
    return replace(start, actor=start.actor.widened(len(new)), extras=start.extras + new)


def _described(name: str, values: Array) -> ExtraInput:
    centre = values.mean(dtype=np.float64)
    scale = values.std(dtype=np.float64)
    return ExtraInput(name, float(f"{centre:.7g}"), float(f"{scale:.7g}"))
