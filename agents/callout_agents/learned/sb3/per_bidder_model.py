"""A model that was trained on `PerBidderVecEnv`, as a policy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from callout_agents.learned.sb3.views import (
    INPUT_NAMES,
    N_SIGNALS,
    SCORE,
    STEERING,
    input_space,
    signals_by_bidder,
)
from callout_agents.policies import (
    BatchPolicy,
    ExtraInputs,
    Policy,
    ScoredCalls,
    Seed,
    SteeredPlanner,
    UsersInputs,
    market_inputs,
    n_call_inputs,
    settings_of,
    unscaled_inputs,
)
from callout_gym import CalloutError, Settings
from callout_gym.core import Array, Floats32, Info, listed


def is_per_bidder(network: Any) -> bool:
    """Whether an SB3 policy has the spaces of `PerBidderVecEnv`, on some market."""
    size = (network.observation_space.shape or (0,))[-1]
    if network.observation_space != input_space(size):
        return False
    return bool(
        network.action_space == SCORE or (network.action_space, size) == (STEERING, N_SIGNALS)
    )


@dataclass(frozen=True, eq=False)
class PerBidderModel:
    """The factory of its policy, which acts without noise and with any number of bidders."""

    network: Any
    normaliser: Any = None
    inputs: UsersInputs | None = None
    batched = True

    def __call__(self, settings: Settings, seed: Seed = 0) -> Policy:
        settings = settings_of(settings)
        if self.network.action_space == STEERING:
            return _Steering(settings, seed, _Predictor(self))
        if self.inputs is None:
            return self.scored_calls(settings, seed, market_inputs(settings))
        return _WithUsersInputs(settings, seed, self)

    def scored_calls(self, settings: Settings, seed: Seed, names: list[str]) -> ScoredCalls:
        (trained,) = self.network.observation_space.shape
        if trained != n_call_inputs(len(names)):
            raise CalloutError(
                f"This model reads {trained} values for a bidder, but this market gives "
                f"{n_call_inputs(len(names))}. They differ in their features, in whether bidders "
                "react, or in inputs of your own. Use a market like the one that it was trained on."
            )
        known = getattr(self.network.observation_space, INPUT_NAMES, names)
        if lacking := sorted(set(known) - set(names)):
            raise CalloutError(
                f"This model reads {listed(lacking)}, which this market lacks. Use a market like "
                "the one that it was trained on."
            )
        return ScoredCalls(settings, seed, unscaled_inputs(known), self.inputs, _Predictor(self))


class _Predictor:
    def __init__(self, model: PerBidderModel) -> None:
        self._model = model
        self._memory: Any = None  # of a recurrent model

    def __call__(self, inputs: Floats32, starts: Array) -> Array:
        lanes, n, size = inputs.shape
        rows = inputs.reshape(-1, size)
        if self._model.normaliser is not None:
            rows = self._model.normaliser.normalize_obs(rows)
        outputs, self._memory = self._model.network.predict(
            rows, self._memory, np.repeat(starts, n), deterministic=True
        )
        return np.asarray(outputs).reshape(lanes, n, -1)


class _WithUsersInputs(BatchPolicy):
    """The names of a user's inputs are known only once there is an observation."""

    def __init__(self, settings: Settings, seed: Seed, model: PerBidderModel) -> None:
        super().__init__(settings, seed)
        self._seed = seed
        self._model = model
        self._policy: ScoredCalls | None = None

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        if self._policy is None:
            names = list(ExtraInputs(self.settings, (), self._model.inputs).available(obs, info))
            self._policy = self._model.scored_calls(self.settings, self._seed, names)
        self._policy.decide(obs, info, action)


class _Steering(SteeredPlanner):
    def __init__(self, settings: Settings, seed: Seed, predictor: _Predictor) -> None:
        super().__init__(settings, seed)
        self._predictor = predictor

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        if (lanes := self.note(info)) is not None:
            seen = signals_by_bidder(self.signals.values.reshape(len(obs), -1))
            controls = self._predictor(seen, self.position(info)[0] == 0)
            self.steer(lanes, controls.swapaxes(1, 2)[lanes])
        super().decide(obs, info, action)
