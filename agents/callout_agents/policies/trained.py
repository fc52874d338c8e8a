"""From a checkpoint to a policy: `learned`, `foresight`, and any folder that training wrote."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.checkpoint import Checkpoint
from callout_agents.policies.foresight.network import SteeringWeights
from callout_agents.policies.foresight.policy import Foresight
from callout_agents.policies.network.extra_inputs import UsersInputs
from callout_agents.policies.network.policy import NetworkPolicy
from callout_agents.policies.per_bidder.mlp import MLP
from callout_agents.policies.per_bidder.policy import ScoredCalls
from callout_agents.policies.specs import BUILT_IN, PolicySpec
from callout_gym import Settings
from callout_gym.core import PathLike

SHIPPED: dict[PathLike, Path] = {
    "learned": Path(__file__).parent / "network" / "shipped",
    "foresight": Path(__file__).parent / "foresight" / "shipped",
}
_MLP_COST = 10


def learned(settings: Settings, seed: Seed = 0) -> BatchPolicy:
    """The network that comes with the package."""
    return checkpoint_policy(settings, seed, path=SHIPPED["learned"])


def foresight(settings: Settings, seed: Seed = 0) -> BatchPolicy:
    """The steering of the planner that comes with the package."""
    return checkpoint_policy(settings, seed, path=SHIPPED["foresight"])


def checkpoint_policy(
    settings: Settings, seed: Seed = 0, *, path: PathLike, inputs: UsersInputs | None = None
) -> BatchPolicy:
    """The policy of the checkpoint folder at `path`. `inputs` is as it was given to `train`."""
    spec = spec_for(Checkpoint.load(path), inputs)
    policy: BatchPolicy = spec.load()(settings, seed, **spec.options)
    return policy


def spec_for(
    saved: Checkpoint, inputs: UsersInputs | None = None, actors: Sequence[Any] = ()
) -> PolicySpec:
    """The policy of a checkpoint in memory. Lanes take `actors` in turn, in place of its own."""
    if isinstance(saved.actor, MLP):
        parts = {"extras": saved.extras, "inputs": inputs, "network": saved.actor}
        return PolicySpec(ScoredCalls, options=parts, cost=_MLP_COST)
    options: dict[str, Any] = {"weights": actors or [saved.actor]}
    if isinstance(saved.actor, SteeringWeights):
        cost = BUILT_IN["planner"].cost
        return PolicySpec(Foresight, options=options, cost=cost, reads_history=False)
    options |= {"deterministic": saved.deterministic, "extras": saved.extras, "inputs": inputs}
    return PolicySpec(NetworkPolicy, options=options, cost=BUILT_IN["learned"].cost)
