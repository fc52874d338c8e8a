"""`SharedBidderPolicy`: the network of `network.py` as a Stable-Baselines3 policy."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import BernoulliDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, linear

from callout_agents.policies import HIDDEN, N_INPUTS, Weights, network_inputs
from callout_gym import CalloutError, Draws
from callout_gym.core import Ints, layout
from callout_gym.engine import N_BLOCKS, unit_free_space


class SharedBidderNetwork(nn.Module):
    """One number for each bidder, from rows × bidders × inputs."""

    def __init__(self, extras: int) -> None:
        super().__init__()
        self.first = nn.Linear(N_INPUTS + extras, HIDDEN)
        self.second = nn.Linear(2 * HIDDEN, HIDDEN)
        self.output = nn.Linear(N_INPUTS + extras + HIDDEN, 1)
        generator = np.random.default_rng(int(torch.randint(2**62, ())))
        self.assign(Weights.untrained(generator).widened(extras))

    def forward(self, inputs: Tensor) -> Tensor:
        single, pooled = self.second.weight.split(HIDDEN, 1)  # type: ignore[no-untyped-call]
        direct = self.output.weight[0, :-HIDDEN]
        deep = self.output.weight[0, -HIDDEN:]
        first = self.first(inputs).relu()
        context = linear(first.mean(1, keepdim=True), pooled, self.second.bias)
        second = (linear(first, single) + context).relu()
        return inputs @ direct + second @ deep + self.output.bias

    def weights(self) -> Weights:
        joined = (torch.column_stack([layer.weight, layer.bias]) for layer in self._layers())
        return Weights(*(layer.detach().cpu().numpy() for layer in joined))

    @torch.no_grad()
    def assign(self, weights: Weights) -> None:
        for layer, values in zip(self._layers(), weights, strict=True):
            layer.weight.copy_(torch.tensor(values[:, :-1]))
            layer.bias.copy_(torch.tensor(values[:, -1]))

    def _layers(self) -> tuple[nn.Linear, ...]:
        return self.first, self.second, self.output


class SharedBidderPolicy(ActorCriticPolicy):
    """An actor and a critic whose weights all bidders share, for PPO and A2C.

    It needs `UnitFreeObservation`, and `MultiBinary` actions. Its weights fit any number of
    bidders. With `deterministic=True` it calls as many bidders as its chances add up to, the
    likeliest first. It also reads whatever follows the usual `12n + 5` values: the bidders'
    activity, the market's features, and anything that a wrapper of your own appends.

    Args:
        *arguments: Those of SB3's `ActorCriticPolicy`. Its layers are fixed.
        bidder_blocks: Where each further block of a value for each bidder starts. Every other
            further value is the slot's. It is needed only if your wrapper's observation has both.
        **keywords: Those of `ActorCriticPolicy`.
    """

    def __init__(
        self, *arguments: Any, bidder_blocks: Sequence[int] | None = None, **keywords: Any
    ) -> None:
        self._bidder_blocks = None if bidder_blocks is None else list(bidder_blocks)
        super().__init__(*arguments, **keywords)

    functools.update_wrapper(__init__, ActorCriticPolicy.__init__, ())  # to show SB3's arguments

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"bidder_blocks": self._bidder_blocks}

    def _build(self, lr_schedule: Schedule) -> None:
        actions = self.action_space
        self.n_bidders = int(np.prod(actions.shape or 0))
        needed = unit_free_space(self.n_bidders).high  # activity and features may follow these
        fits = np.array_equal(getattr(self.observation_space, "high", ())[: len(needed)], needed)
        if not (isinstance(actions, spaces.MultiBinary) and fits):
            raise CalloutError(
                "SharedBidderPolicy needs unit-free observations and MultiBinary actions. Wrap "
                "the environment in callout_gym.wrappers.UnitFreeObservation, and in no wrapper "
                "that changes its actions."
            )
        self.extras = _extra_places(self.observation_space, self.n_bidders, self._bidder_blocks)
        self.actor = SharedBidderNetwork(len(self.extras))
        self.critic = SharedBidderNetwork(len(self.extras))
        options: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Choose whom to call.

        Args:
            obs: Unit-free observations, [rows, values].
            deterministic: Whether to call the likeliest bidders instead of sampling.

        Returns:
            The actions [rows, bidders], the values [rows, 1] and the log-probabilities [rows].
        """
        inputs, priors = self._inputs(obs)
        logits = priors + self.actor(inputs)
        actions = _likeliest(logits, obs) if deterministic else torch.bernoulli(logits.sigmoid())
        return actions, self._values(inputs), self._log_probabilities(logits, actions)

    def evaluate_actions(self, obs: PyTorchObs, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Score actions that were taken earlier.

        Args:
            obs: Unit-free observations, [rows, values].
            actions: The calls, [rows, bidders].

        Returns:
            The values [rows, 1], the log-probabilities [rows] and the entropies [rows].
        """
        inputs, priors = self._inputs(obs)
        logits = priors + self.actor(inputs)
        entropy = -self._log_probabilities(logits, logits.sigmoid())
        return self._values(inputs), self._log_probabilities(logits, actions), entropy

    def get_distribution(self, obs: PyTorchObs) -> BernoulliDistribution:
        """Compute each bidder's chance of a call.

        Args:
            obs: Unit-free observations, [rows, values].

        Returns:
            Independent Bernoulli distributions, [rows, bidders].
        """
        inputs, priors = self._inputs(obs)
        return BernoulliDistribution(self.n_bidders).proba_distribution(priors + self.actor(inputs))

    def predict_values(self, obs: PyTorchObs) -> Tensor:
        """Estimate the return with the critic.

        Args:
            obs: Unit-free observations, [rows, values].

        Returns:
            The values, [rows, 1].
        """
        return self._values(self._inputs(obs)[0])

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> Tensor:
        assert isinstance(observation, Tensor)
        return self.forward(observation, deterministic)[0]

    def _inputs(self, obs: PyTorchObs) -> tuple[Tensor, Tensor]:
        assert isinstance(obs, Tensor)
        values = obs.detach().cpu().numpy()
        inputs, priors = network_inputs(values, np.arcsinh(values[:, self.extras]))
        on_device = torch.as_tensor(inputs, device=self.device).transpose(1, 2).contiguous()
        return on_device, torch.as_tensor(priors, device=self.device)

    def _values(self, inputs: Tensor) -> Tensor:
        values: Tensor = self.critic(inputs).sum(1, keepdim=True)
        return values

    def _log_probabilities(self, logits: Tensor, actions: Tensor) -> Tensor:
        return -binary_cross_entropy_with_logits(logits, actions, reduction="none").sum(1)


def _extra_places(space: spaces.Space[Any], n: int, starts: list[int] | None) -> Ints:
    """Where each further input lies in the observation, [inputs, bidders]."""
    first = unit_free_space(n).shape[0]
    size = int(np.prod(space.shape or 0))
    if starts is None:
        stop = size - getattr(space, "_request_values", 0)
        starts = list(range(first, stop, n)) if (stop - first) % n == 0 else None
        starts = [] if stop - first < n else starts
    if starts is None or not all(first <= start <= size - n for start in starts):
        raise CalloutError(
            f"SharedBidderPolicy cannot tell which of the observation's values {first} to "
            f"{size - 1} are the bidders'. Say where each block of {n} starts, as in "
            f'policy_kwargs={{"bidder_blocks": [{first}]}}.'
        )
    blocks = np.array(starts, np.int64)[:, np.newaxis] + np.arange(n)
    of_slot = np.setdiff1d(np.arange(first, size), blocks)
    return np.concatenate([blocks, np.repeat(of_slot[:, np.newaxis], n, axis=1)])


def _likeliest(logits: Tensor, obs: Tensor) -> Tensor:
    """The slot's place in the episode seeds the rounding of the count and the order of ties."""
    values = logits.detach().cpu()
    actions = torch.zeros_like(logits)
    for row, place in enumerate(obs[:, N_BLOCKS * logits.shape[1] + layout.EPISODE_LEFT].tolist()):
        rounding, *ties = Draws(round(place * 2**40)).uniform("mode", logits.shape[1] + 1)
        count = int(values[row].sigmoid().sum().item() + rounding)
        actions[row, np.lexsort((ties, -values[row].numpy()))[:count]] = 1
    return actions
