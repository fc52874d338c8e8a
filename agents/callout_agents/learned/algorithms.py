"""The algorithms that `train` offers, and the weights that each starts from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from callout_agents.evaluation import Experiment
from callout_agents.learned.gradient import PolicyGradient
from callout_agents.learned.learner import Learner
from callout_agents.learned.rl_extra import require_extra
from callout_agents.learned.steering_search import SteeringSearch
from callout_agents.policies import Checkpoint, SteeringWeights, UsersInputs, Weights
from callout_gym import CalloutError
from callout_gym.core import keyword


class Algorithm(NamedTuple):
    """An algorithm's defaults."""

    steps: int  # for each market
    validation_part: float  # the most slots that validation may play for each one of training
    validation_seeds: int = 100  # at most


# A slot of PPO or A2C costs several of validation, and one of the others about as much as one.
ALGORITHMS = {
    "ppo": Algorithm(500_000, 2.0),
    "a2c": Algorithm(500_000, 2.0),
    "es": Algorithm(10_000_000, 0.25),
    "foresight": Algorithm(8_000_000, 0.06, 32),
}


def first_weights(algo: str, seed: int, resumed: Checkpoint | None) -> Checkpoint:
    """Return the checkpoint to start from, and refuse one that `algo` cannot train."""
    kind = SteeringWeights if algo == "foresight" else Weights
    if resumed is None:
        return Checkpoint(kind.untrained(np.random.default_rng(seed)))
    if not isinstance(resumed.actor, kind):
        raise CalloutError(
            f"{algo} cannot go on from this checkpoint: foresight steers the planner, and the "
            f"other algorithms train another network. Leave out {keyword('algo')}."
        )
    return resumed


def learner_for(
    algo: str,
    experiments: Sequence[Experiment],
    start: Checkpoint,
    seed: int,
    steps: int,
    inputs: UsersInputs | None,
    keep_welfare: bool,
) -> Learner:
    """Set an algorithm up. Only `foresight` takes more than one experiment."""
    if algo == "foresight":
        if inputs is not None:
            raise CalloutError("foresight reads its own signals. inputs is for ppo, a2c and es.")
        return SteeringSearch(experiments, start, seed, steps, keep_welfare)
    if keep_welfare:
        raise CalloutError(
            f"Only foresight can train with {keyword('keep_welfare')}. "
            f"Leave that out, or use {keyword('algo', 'foresight')}."
        )
    if algo == "es":
        require_extra("Training with es", "cma")
        from callout_agents.learned.evolution import Evolution

        return Evolution(experiments[0], start, seed, steps, inputs)
    return PolicyGradient(experiments[0], start, seed, steps, algo, inputs)
