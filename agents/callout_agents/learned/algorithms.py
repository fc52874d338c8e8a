"""The algorithms that `train` offers, and how each is set up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from callout_agents.evaluation import Experiment
from callout_agents.learned.es.standardising import with_extra_inputs
from callout_agents.learned.es.steering_search import SteeringSearch
from callout_agents.learned.learner import Learner, SB3Options
from callout_agents.policies import (
    MLP,
    Checkpoint,
    PolicySpec,
    SteeringWeights,
    UsersInputs,
    Weights,
)
from callout_gym import CalloutError
from callout_gym.core import keyword, one_of


class Algorithm(NamedTuple):
    """What an algorithm trains, and its defaults."""

    network: type
    steps: int  # for each market
    validation_part: float  # the most slots that validation may play for each one of training
    validation_seeds: int = 100  # at most


# A slot of SB3 costs several of validation, and one of the others about as much as one.
ALGORITHMS = {
    "ppo": Algorithm(MLP, 200_000, 1.0),
    "a2c": Algorithm(MLP, 200_000, 1.0),
    "sac": Algorithm(MLP, 60_000, 4.0),
    "es": Algorithm(Weights, 10_000_000, 0.25),
    "foresight": Algorithm(SteeringWeights, 8_000_000, 0.25, 100),
}


def choose_algorithm(given: str | None, resumed: Checkpoint | None) -> str:
    """Refuse an algorithm that cannot train the checkpoint that is resumed."""
    algo = given and one_of("algo", given, ALGORITHMS)
    if resumed is None:
        return algo or "ppo"
    own = next(name for name, one in ALGORITHMS.items() if isinstance(resumed.actor, one.network))
    if isinstance(resumed.actor, MLP) and resumed.runs:
        own = one_of("algo", resumed.runs[-1]["algo"], ALGORITHMS)
    if algo and algo != own:
        raise CalloutError(
            f"{algo} cannot go on from this checkpoint, which only {own} trains. "
            f"Leave out {keyword('algo')}."
        )
    return own


def learner_for(
    algo: str,
    experiments: Sequence[Experiment],
    resumed: Checkpoint | None,
    *,
    weights_seed: int,
    seed: int,
    steps: int,
    inputs: UsersInputs | None,
    rival: PolicySpec | None,
    options: SB3Options,
) -> Learner:
    """Set an algorithm up. Only `foresight` takes more than one experiment.

    `rival` is the policy that sets the bidders' outside option, if they have one.
    """
    if ALGORITHMS[algo].network is MLP:
        from callout_agents.learned.sb3.learner import SB3Learner

        return SB3Learner(algo, experiments[0], resumed, seed, steps, inputs, options)
    if options.hyperparams or options.callback or options.device:
        raise CalloutError(
            f"{algo} takes no hyperparameters, callback or device. They are for ppo, a2c and sac."
        )
    generator = np.random.default_rng(weights_seed)
    if algo == "foresight":
        if inputs is not None:
            raise CalloutError("foresight reads its own signals. inputs is for the others.")
        start = resumed or Checkpoint(SteeringWeights.untrained(generator))
        return SteeringSearch(experiments, start, seed, steps, rival)
    from callout_agents.learned.es.cma_search import Evolution

    start = resumed or Checkpoint(Weights.untrained(generator))
    start = with_extra_inputs(start, experiments[0], inputs)
    return Evolution(experiments[0], start, seed, steps, inputs, rival)
