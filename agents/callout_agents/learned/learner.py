"""What the training loop asks of an algorithm."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from callout_agents.policies import MLP, Checkpoint, SteeringWeights, Weights
from callout_gym.core import PathLike


class Update(NamedTuple):
    steps: int  # slots played in this run so far
    actor: Weights | SteeringWeights | MLP
    diagnostics: dict[str, float]
    is_last: bool = False  # even if fewer slots were played than were asked for


class SB3Options(NamedTuple):
    """What only the algorithms of Stable-Baselines3 take."""

    hyperparams: Mapping[str, Any] | None
    callback: Any
    device: str | None
    tensorboard: PathLike | None
    saved_model: bytes | None  # the `model.zip` to go on from
    outside_option: float | None  # the welfare that a slot must leave


class Learner(Protocol):
    hyperparameters: dict[str, Any]
    start: Checkpoint

    def learn(self, report: Callable[[Update], None]) -> None:
        """Play at least the slots asked for, and report after each change to the weights."""

    def saved_model(self) -> bytes | None:
        """The `model.zip` of the latest weights, if the algorithm is SB3's."""
