"""`from_sb3`: any Stable-Baselines3 model in memory as a policy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.distributions import BernoulliDistribution

from callout_agents.learned.sb3_network import SharedBidderPolicy
from callout_agents.policies.base import BatchPolicy, Factory, Seed
from callout_agents.policies.network.policy import NetworkFactory
from callout_gym import CalloutError, Settings
from callout_gym.core.arrays import Array, Floats32, Info
from callout_gym.toolkit import ScoreRule, UnitFree, shown


def from_sb3(model: BaseAlgorithm, *, deterministic: bool = False) -> Factory:
    """Turn a Stable-Baselines3 model into a factory for `evaluate` and `make_policy`.

    The policy repeats what the model was trained behind: `UnitFreeObservation`, `ScoreAction` and
    SB3's `VecNormalize`. A model with a `SharedBidderPolicy` acts as a checkpoint does, with any
    number of bidders.

    Args:
        model: A model in memory, such as `PPO(...)`.
        deterministic: By default calls are drawn from the model's chances, with the policy's
            seed. This cuts a stock model's chances at one half instead, which may call nobody.
            Scores never get noise.

    Returns:
        `factory(settings, seed)`, which makes a policy for any number of lanes.
    """
    if not isinstance(model, BaseAlgorithm):
        raise CalloutError(f"from_sb3 takes a model, such as PPO(...), not {shown(model)}.")
    normaliser = model.get_vec_normalize_env()
    if normaliser is not None and not normaliser.norm_obs:
        normaliser = None
    if isinstance(model.policy, SharedBidderPolicy) and normaliser is None:
        return NetworkFactory(model.policy.actor.weights(), deterministic)
    return _Model(model.policy, normaliser, deterministic)


@dataclass(frozen=True, eq=False)
class _Model:
    network: Any
    normaliser: Any
    deterministic: bool
    batched = True

    def __call__(self, settings: Settings, seed: Seed = 0) -> "_ModelPolicy":
        return _ModelPolicy(settings, seed, self)


class _ModelPolicy(BatchPolicy):
    def __init__(self, settings: Settings, seed: Seed, model: _Model) -> None:
        super().__init__(settings, seed)
        settings, n = self.settings, self.settings.n_bidders
        self._model = model
        unit_free, scores = UnitFree(settings), ScoreRule(settings)
        seen, actions = model.network.observation_space, model.network.action_space
        fitting = (spaces.MultiBinary(n), spaces.MultiDiscrete([2] * n), scores.space)
        shapes = ((settings.observation_size,), unit_free.space.shape)
        if seen.shape not in shapes or actions not in fitting:
            raise CalloutError(
                f"This model sees shape {seen.shape} and acts in {actions}, which does not fit a "
                f"market of {n} bidders. Evaluate it with the bidders that it was trained for, and "
                "train it behind no wrappers of spaces but those of callout_gym.wrappers."
            )
        self._unit_free = unit_free if seen.shape == unit_free.space.shape else None
        self._scores = scores if actions == scores.space else None
        self._memory: Any = None  # of a recurrent model

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        slots, _ = self.position(info)
        coins = self.coins(slots)
        has_quota = self.settings.unpack(obs).quota_left > 0
        seen = obs if self._unit_free is None else self._unit_free(obs, info)
        if self._model.normaliser is not None:
            seen = self._model.normaliser.normalize_obs(seen)
        if self._scores is None:
            cuts = 0.5 if self._model.deterministic else coins
            action[:] = (cuts < self._chances(seen, slots == 0)) & has_quota
        else:
            scores, self._memory = self._model.network.predict(seen, self._memory, slots == 0, True)
            action[:] = self._scores(scores, has_quota, coins)

    @torch.no_grad()
    def _chances(self, seen: Floats32, starts: Array) -> Array:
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
