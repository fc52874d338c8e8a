"""Stable-Baselines3's PPO and A2C, set up for a market."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import ConstantSchedule

from callout_agents.evaluation.experiment import Experiment, Lane
from callout_agents.learned.credit import PerBidderBuffer, PerBidderEnv, PerBidderPolicy
from callout_agents.learned.learner import Update
from callout_agents.policies.network.checkpoint import Checkpoint
from callout_gym import CalloutVectorEnv

_DECISIONS_PER_STEP = 1280  # lanes × bidders
_STEPS_PER_LANE = 2000
_FEWEST_LANES, _MOST_LANES = 8, 128
_LAST_RATE = 0.05  # of the first learning rate
_QUOTAS = ("bidder_quota", "slot_quota", "total_quota")
_RULES = (
    *("horizon", "window", "always_call", "auction", "feedback", "half_life", "retention"),
    *("bidding", "call_cost"),
)


class PolicyGradient:
    """A `Learner` that runs PPO or A2C on a vector environment, with credit for each bidder."""

    def __init__(
        self, experiment: Experiment, start: Checkpoint, seed: int, steps: int, algo: str
    ) -> None:
        settings = experiment.settings
        # More lanes are faster, but each update moves the policy only so far.
        lanes = min(_DECISIONS_PER_STEP // settings.n_bidders, steps // _STEPS_PER_LANE)
        self._lanes = max(min(lanes, _MOST_LANES), _FEWEST_LANES, len(experiment.shares))
        self._experiment, self._start, self._seed = experiment, start, seed
        self._steps, self._algo = steps, algo
        self.hyperparameters: dict[str, Any] = {
            # A call saved is worth something until its window ends, and knowledge for longer.
            "gamma": float(np.clip(1 - 0.5 / settings.slots_per_window, 0.99, 0.998)),
            "gae_lambda": 0.9,
            "learning_rate": 0.01,
            "n_steps": 100 if algo == "ppo" else 8,
        }
        if algo == "ppo":
            self.hyperparameters |= {"batch_size": 5 * self._lanes, "n_epochs": 2}

    def updates(self) -> Iterator[Update]:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # the network is too small to gain from more
        try:
            model = self._model()
            while model.num_timesteps < self._steps:
                rate = max(_LAST_RATE, 1 - model.num_timesteps / self._steps)
                model.lr_schedule = ConstantSchedule(rate * self.hyperparameters["learning_rate"])
                model.learn(1, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
                policy = model.policy
                assert isinstance(policy, PerBidderPolicy)
                logged = {name: float(value) for name, value in model.logger.name_to_value.items()}
                actor, critic = policy.actor.weights(), policy.critic.weights()
                yield Update(model.num_timesteps, actor, critic, logged, sampled=True)
        finally:
            torch.set_num_threads(threads)

    def _model(self) -> OnPolicyAlgorithm:
        experiment, shares = self._experiment, self._experiment.shares
        lanes = [Lane(shares[lane % len(shares)], 0) for lane in range(self._lanes)]
        settings = experiment.settings_for(lanes)
        keywords = {name: getattr(settings, name) for name in (*_RULES, *_QUOTAS)}
        env = PerBidderEnv(
            CalloutVectorEnv(self._lanes, market=experiment.market, **keywords),
            self.hyperparameters["gamma"],
        )
        model = (PPO if self._algo == "ppo" else A2C)(
            PerBidderPolicy,
            env,
            rollout_buffer_class=PerBidderBuffer,
            seed=self._seed % 2**32,
            device="cpu",
            **self.hyperparameters,
        )
        env.seed(self._seed)  # SB3's own, of 32 bits, could be one that a report uses
        model.set_logger(Logger(None, []))
        assert isinstance(model.policy, PerBidderPolicy)
        model.policy.actor.assign(self._start.actor)
        if self._start.critic is not None:
            model.policy.critic.assign(self._start.critic)
        return model
