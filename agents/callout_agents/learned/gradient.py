"""PPO (Schulman et al., 2017) and A2C, with each bidder's decision as a sample.

A call's reward from `credit` already holds its later effects, so there is no discounting. The
critic `Q` is a linear estimate of that reward. With `p` the chance of the call, the advantage is
`reward − (1 − p) · Q`, which is the baseline of least variance for a choice of two.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from callout_agents.evaluation import Experiment, Lane
from callout_agents.learned.adam import Adam
from callout_agents.learned.backpropagation import backward, forward
from callout_agents.learned.credit import CallRewards
from callout_agents.learned.learner import Update
from callout_agents.learned.splits import training_seed
from callout_agents.policies import (
    MAX_RATE_AT_A_COST,
    Checkpoint,
    ExtraInputs,
    UsersInputs,
    Weights,
    network_inputs,
)
from callout_gym.core import Bools, Floats32
from callout_gym.engine import RATE, Exchange, UnitFree

_DECISIONS_PER_STEP = 1600
_DECISIONS_PER_BATCH = 12_800  # slots × bidders
_MIN_LANES = 8
_MAX_LANES = 128
_MIN_BATCHES = 1500  # in a run, where the steps allow it
_LEARNING_RATE = 0.02
_LAST_RATE = 0.05  # as a part of the first
_CLIP = 0.2
_CRITIC_MEMORY = 0.9
_CRITIC_RIDGE = 10.0
_SURE = 20.0  # a larger logit would only make numbers subnormal


class _Samples(NamedTuple):
    inputs: Floats32  # [slots, inputs, bidders]
    priors: Floats32  # [slots, bidders], as are the rest
    probabilities: Floats32
    actions: Bools
    rewards: Floats32


class PolicyGradient:
    """A `Learner` that samples calls on many lanes, and follows the clipped policy gradient."""

    def __init__(
        self,
        experiment: Experiment,
        start: Checkpoint,
        seed: int,
        steps: int,
        algo: str,
        inputs: UsersInputs | None,
    ) -> None:
        assert isinstance(start.actor, Weights)
        n = experiment.settings.n_bidders
        shares = experiment.shares
        batch = min(_DECISIONS_PER_BATCH // n, steps // _MIN_BATCHES, 2 * _MAX_LANES)
        lanes = max(min(_DECISIONS_PER_STEP // n, batch, _MAX_LANES), _MIN_LANES, len(shares))
        self._batches = 4 if algo == "ppo" else 1  # A2C steps only from the weights that sampled
        self._length = self._batches * max(batch // lanes, 2)
        self._weights = start.actor
        self._steps = steps
        self._seed = seed
        self._generator = np.random.default_rng(seed)
        settings = experiment.settings_for([Lane(shares[k % len(shares)], 0) for k in range(lanes)])
        self._exchange = Exchange(experiment.market, settings)
        self._unit_free = UnitFree(settings)
        self._rewards = CallRewards(settings)
        self._extras = ExtraInputs(settings, start.extras, inputs)
        self._optimisers = [Adam() for _ in self._weights]
        self._moments = np.zeros((start.actor.first.shape[1] + 1,) * 2)  # of the critic's fit
        self.hyperparameters: dict[str, Any] = {
            "learning_rate": _LEARNING_RATE,
            "lanes": lanes,
            "n_steps": self._length,
            "batch_size": lanes * self._length // self._batches,
        }

    def updates(self) -> Iterator[Update]:
        slots = self._play()
        done = 0
        while done < self._steps:
            rollout = [next(slots) for _ in range(self._length)]
            samples = _Samples(*map(np.concatenate, zip(*rollout, strict=True)))
            rate = _LEARNING_RATE * max(_LAST_RATE, 1 - done / self._steps)
            done += len(samples.rewards)
            estimates = self._critic(samples)
            advantages = samples.rewards - (1 - samples.probabilities) * estimates
            order = self._generator.permutation(len(advantages))
            for rows in order.reshape(self._batches, -1):
                self._improve(
                    _Samples._make(each[rows] for each in samples), advantages[rows], rate
                )
            errors = samples.actions * (samples.rewards - estimates)
            diagnostics = {
                "train/value_loss": float((errors**2).sum() / max(samples.actions.sum(), 1)),
                "train/call_rate": float(samples.probabilities.mean()),
                "train/quota_price": self._rewards.dual,
            }
            yield Update(done, self._weights, diagnostics)

    def _play(self) -> Iterator[_Samples]:
        """Yield one slot of every lane after another, with calls drawn from the latest weights."""
        exchange = self._exchange
        settings = self._exchange.settings
        lanes = np.arange(settings.num_envs)
        frame = exchange.blank_frame()
        exchange.reset({lane: training_seed(self._seed, lane) for lane in lanes.tolist()}, frame)
        # First episodes are cut short, so that each batch holds every stage of an episode.
        ends = (lanes + 1) * settings.horizon // len(lanes)
        obs, info = exchange.batch(frame)
        while True:
            unit_free = self._unit_free(obs, info)
            if settings.call_cost:
                rates = unit_free[:, RATE * settings.n_bidders : (RATE + 1) * settings.n_bidders]
                np.minimum(rates, MAX_RATE_AT_A_COST, out=rates)
            inputs, priors = network_inputs(unit_free, self._extras(obs, info))
            probabilities = _probabilities(priors + forward(self._weights, inputs).output)
            actions = self._generator.random(probabilities.shape, np.float32) < probabilities
            seen = settings.unpack(obs)
            reserves = info["reserve"]
            frame, _ = exchange.step(actions, actions.shape)
            obs, info = exchange.batch(frame)
            yield _Samples(
                inputs, priors, probabilities, actions, self._rewards(seen, reserves, info)
            )
            if len(ended := np.flatnonzero(info["slot"] >= ends)):
                exchange.reset(dict.fromkeys(ended.tolist()), frame)
                self._rewards.forget(ended)
                ends[ended] = settings.horizon
                obs, info = exchange.batch(frame)

    def _critic(self, samples: _Samples) -> Floats32:
        """Estimate each call's reward, by ridge regression on the recent calls."""
        slots, bidders = np.nonzero(samples.actions)
        columns = [samples.inputs[slots, :, bidders], np.ones(len(slots), np.float32)]
        rows = np.column_stack([*columns, samples.rewards[slots, bidders]]).astype(np.float64)
        self._moments = _CRITIC_MEMORY * self._moments + rows.T @ rows
        ridge = _CRITIC_RIDGE * np.eye(len(self._moments) - 1)
        fit = np.linalg.solve(self._moments[:-1, :-1] + ridge, self._moments[:-1, -1]).astype("f4")
        return np.asarray(fit[:-1] @ samples.inputs + fit[-1])

    def _improve(self, batch: _Samples, advantages: Floats32, rate: float) -> None:
        """Take one step up the clipped surrogate objective."""
        layers = forward(self._weights, batch.inputs)
        probabilities = _probabilities(batch.priors + layers.output)
        ratios = np.abs(~batch.actions - probabilities) / np.abs(
            ~batch.actions - batch.probabilities
        )
        unclipped = np.where(advantages > 0, ratios < 1 + _CLIP, ratios > 1 - _CLIP)
        by_output = (
            unclipped * advantages * ratios * (batch.actions - probabilities) / probabilities.size
        )
        gradient = backward(self._weights, layers, np.asarray(by_output, np.float32))
        parts = (self._weights, self._optimisers, gradient)
        moved = (old + rate * adam.step(slope) for old, adam, slope in zip(*parts, strict=True))
        self._weights = Weights(*(layer.astype(np.float32) for layer in moved))


def _probabilities(logits: Floats32) -> Floats32:
    return np.asarray(expit(logits.clip(-_SURE, _SURE)))
