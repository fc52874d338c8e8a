"""`from_sb3`: any Stable-Baselines3 model in memory as a policy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.distributions import BernoulliDistribution

from callout_agents.learned.sb3.per_bidder_model import PerBidderModel, is_per_bidder
from callout_agents.learned.steering import steering_spaces
from callout_agents.policies import (
    BatchPolicy,
    Factory,
    Policy,
    Seed,
    SteeredPlanner,
    UsersInputs,
    settings_of,
)
from callout_gym import CalloutError, Settings
from callout_gym.core import Array, Floats32, Info, Ints, shown
from callout_gym.engine import ScoreRule, UnitFree


def from_sb3(
    model: BaseAlgorithm, *, deterministic: bool = False, inputs: UsersInputs | None = None
) -> Factory:
    """Turn a Stable-Baselines3 model into a factory for `evaluate` and `make_policy`.

    The policy repeats what the model was trained behind: `PerBidderVecEnv`, `UnitFreeObservation`,
    `ScoreAction`, `SteerPlanner` with its default epoch, and SB3's `VecNormalize`. A model that was
    trained behind an observation wrapper of your own takes that wrapper's observations, so give
    the wrapped environment to `evaluate` as `env`.

    Args:
        model: A model in memory, such as `PPO(...)`.
        deterministic: By default calls are drawn from the model's chances, with the policy's
            seed. This cuts a stock model's chances at one half instead, which may call nobody.
            Scores never get noise.
        inputs: The function that `PerBidderVecEnv` was given, if any.

    Returns:
        `factory(settings, seed)`, which makes a policy for any number of lanes.
    """
    if not isinstance(model, BaseAlgorithm):
        raise CalloutError(f"from_sb3 takes a model, such as PPO(...), not {shown(model)}.")
    normaliser = model.get_vec_normalize_env()
    if normaliser is not None and not normaliser.norm_obs:
        normaliser = None
    network = model.policy
    if is_per_bidder(network):
        return PerBidderModel(network, normaliser, inputs)
    return _Model(network, normaliser, deterministic)


@dataclass(frozen=True, eq=False)
class _Model:
    network: Any
    normaliser: Any
    deterministic: bool
    batched = True

    def __call__(self, settings: Settings, seed: Seed = 0) -> Policy:
        trained_in = (self.network.observation_space, self.network.action_space)
        if trained_in == steering_spaces(settings_of(settings).n_bidders):
            return _SteeringPolicy(settings, seed, self)
        policy = _ModelPolicy(settings, seed, self)
        return policy if policy.knows_observation else policy.behind_wrappers

    def normalised(self, seen: Floats32) -> Floats32:
        return seen if self.normaliser is None else np.asarray(self.normaliser.normalize_obs(seen))


class _SteeringPolicy(SteeredPlanner):
    def __init__(self, settings: Settings, seed: Seed, model: _Model) -> None:
        super().__init__(settings, seed)
        self._model = model
        self._memory: Any = None  # of a recurrent model

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        if (lanes := self.note(info)) is not None:
            seen = self._model.normalised(self.signals.values.reshape(len(obs), -1))
            starts = self.position(info)[0] == 0
            controls, self._memory = self._model.network.predict(seen, self._memory, starts, True)
            self.steer(lanes, controls.reshape(len(obs), -1, action.shape[1])[lanes])
        super().decide(obs, info, action)


class _ModelPolicy(BatchPolicy):
    def __init__(self, settings: Settings, seed: Seed, model: _Model) -> None:
        super().__init__(settings, seed)
        settings = self.settings
        n = self.settings.n_bidders
        self._model = model
        unit_free = UnitFree(settings)
        scores = ScoreRule(settings)
        seen = model.network.observation_space
        actions = model.network.action_space
        fitting = (spaces.MultiBinary(n), spaces.MultiDiscrete([2] * n), scores.space)
        self.knows_observation = seen.shape in ((settings.observation_size,), unit_free.space.shape)
        if actions not in fitting:
            raise CalloutError(
                f"This model sees shape {seen.shape} and acts in {actions}, which does not fit a "
                f"market of {n} bidders. Evaluate it with the bidders that it was trained for, and "
                "train it behind no wrappers of actions but those of callout-gym."
            )
        self._unit_free = unit_free if seen.shape == unit_free.space.shape else None
        self._scores = scores if actions == scores.space else None
        self._memory: Any = None  # of a recurrent model

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        slots, _ = self.position(info)
        has_quota = self.settings.unpack(obs).quota_left > 0
        output = self._output(obs if self._unit_free is None else self._unit_free(obs, info), slots)
        if self._scores is None:
            action[:] = output & has_quota
        else:
            action[:] = self._scores(output, has_quota, self.coins(slots))

    def behind_wrappers(self, obs: Floats32, info: Info) -> Array:
        """Act in the spaces of the user's own wrappers, which are not ours to repeat."""
        shape = self._model.network.observation_space.shape
        if np.shape(obs) not in (shape, (self.settings.num_envs, *shape)):
            raise CalloutError(
                f"This model sees shape {shape}, but the observation has shape {np.shape(obs)}. "
                "Give evaluate the environment that it was trained on, wrappers and all, as env."
            )
        output = self._output(np.reshape(obs, (-1, *shape)), self.position(info)[0])
        output = output.astype(self._model.network.action_space.dtype)
        return output[0] if np.shape(obs) == shape else output

    def _output(self, seen: Floats32, slots: Ints) -> Array:
        """The model's scores, or whom it calls."""
        model = self._model
        seen = self._model.normalised(seen)
        if self._scores is None:
            cuts = 0.5 if model.deterministic else self.coins(slots)
            return np.asarray(cuts < self._probabilities(seen, slots == 0))
        output, self._memory = model.network.predict(seen, self._memory, slots == 0, True)
        return np.asarray(output)

    @torch.no_grad()
    def _probabilities(self, seen: Floats32, starts: Array) -> Array:
        network = self._model.network
        network.set_training_mode(False)
        tensor = network.obs_to_tensor(seen)[0]
        if hasattr(network, "lstm_actor"):
            if self._memory is None:
                layers, _, width = network.lstm_hidden_state_shape
                self._memory = (torch.zeros(layers, len(seen), width, device=network.device),) * 2
            forget = torch.as_tensor(starts, dtype=torch.float32, device=network.device)
            chosen, self._memory = network.get_distribution(tensor, self._memory, forget)
        else:
            chosen = network.get_distribution(tensor)
        if isinstance(chosen, BernoulliDistribution):
            return np.asarray(chosen.distribution.probs.cpu())
        # A choice between "skip" and "call" for each bidder; MaskablePPO has another name for it.
        choices = getattr(chosen, "distributions", None) or chosen.distribution
        return np.asarray(torch.stack([choice.probs[:, 1] for choice in choices], 1).cpu())
