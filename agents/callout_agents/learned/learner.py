"""What the training loop asks of an algorithm."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

from callout_agents.policies import SteeringWeights, Weights


class Update(NamedTuple):
    steps: int  # slots played in this run so far
    actor: Weights | SteeringWeights
    diagnostics: dict[str, float]


class Learner(Protocol):
    hyperparameters: dict[str, Any]

    def updates(self) -> Iterator[Update]:
        """Play at least the slots asked for, and report after each change to the weights."""
