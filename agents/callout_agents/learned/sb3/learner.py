"""Training with Stable-Baselines3's own algorithms, on `PerBidderVecEnv`."""

import io
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3 import A2C, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ConvertCallback
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecMonitor
from torch import nn

from callout_agents.evaluation import Experiment, Lane
from callout_agents.learned.learner import SB3Options, Update
from callout_agents.learned.sb3.hyperparameters import (
    DEFAULTS,
    as_json,
    check_names,
    checked_values,
    named_callback,
)
from callout_agents.learned.sb3.per_bidder import PerBidderVecEnv
from callout_agents.policies import ACTIVATIONS, LARGEST_SCORE, MLP, Checkpoint, Layer, UsersInputs
from callout_gym import CalloutError, CalloutVectorEnv
from callout_gym.core import keyword, listed, whole_number
from callout_gym.wrappers import WelfareCost

_CLASSES: dict[str, Any] = {"ppo": PPO, "a2c": A2C, "sac": SAC}
_MIN_LANES = 4


class SB3Learner:
    """A `Learner`. Its `start` has the model's first weights, which are resumed or new."""

    def __init__(
        self,
        algo: str,
        experiment: Experiment,
        resumed: Checkpoint | None,
        seed: int,
        steps: int,
        inputs: UsersInputs | None,
        options: SB3Options,
    ) -> None:
        last = resumed.runs[-1] if resumed and resumed.runs else None
        # On a long log, a lane should reach its end.
        lanes = min(DEFAULTS[algo]["n_envs"], max(steps // experiment.settings.horizon, _MIN_LANES))
        given = DEFAULTS[algo] | {"n_envs": lanes} | (last["hyperparameters"] if last else {})
        given |= options.hyperparams or {}
        check_names(_CLASSES[algo], given)
        self.hyperparameters: dict[str, Any] = as_json(given)
        lanes = whole_number("n_envs", given.pop("n_envs"), 1)
        arguments = checked_values(_CLASSES[algo], given)
        batch: Any = _vector_env(experiment, lanes)
        if options.outside_option is not None:
            batch = WelfareCost(batch, options.outside_option)
        env = PerBidderVecEnv(batch, inputs)
        if resumed and resumed.extras != env.extras:
            raise CalloutError(
                "This checkpoint reads other inputs than this market gives: they differ in their "
                "features, in whether bidders react, or in inputs of your own. Train afresh."
            )
        self._n_bidders = env.settings.n_bidders
        self._steps = steps
        self._callbacks = _callbacks(options.callback)
        board = options.tensorboard and os.fspath(options.tensorboard)
        with _blaming(f"Cannot set up {algo}"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You have specified a mini-batch")  # it is harmless
            self._model: BaseAlgorithm = _CLASSES[algo](
                "MlpPolicy",
                VecMonitor(env),
                seed=seed % 2**32,
                device=options.device or "cpu",
                tensorboard_log=board,
                **arguments,
            )
        if options.saved_model is not None:
            with _blaming("Cannot go on from this checkpoint's network"):
                _restore(self._model, options.saved_model)
        runs = resumed.runs if resumed else ()
        self.start = Checkpoint(_as_mlp(self._model.policy), runs, extras=env.extras)

    def learn(self, report: Callable[[Update], None]) -> None:
        def update(steps: int) -> None:
            report(Update(steps, _as_mlp(self._model.policy), {}))

        reporter = _Reporter(update, self._n_bidders, self._steps)
        with _one_thread():
            self._model.learn(
                self._steps * self._n_bidders, CallbackList([reporter, *self._callbacks])
            )
        # A user's callback may have stopped it early.
        played = self._model.num_timesteps // self._n_bidders
        report(Update(played, _as_mlp(self._model.policy), {}, is_last=True))

    def saved_model(self) -> bytes:
        file = io.BytesIO()
        self._model.save(file)
        return file.getvalue()


class _Reporter(BaseCallback):
    """Reports before each rollout, when the latest weights have just been trained."""

    def __init__(self, report: Callable[[int], None], n_bidders: int, steps: int) -> None:
        super().__init__()
        self._report = report
        self._n_bidders = n_bidders
        self._steps = steps

    def _on_rollout_start(self) -> None:
        if 0 < (played := self.model.num_timesteps // self._n_bidders) < self._steps:
            self._report(played)

    def _on_step(self) -> bool:
        return True


def _callbacks(given: Any) -> list[BaseCallback]:
    several = given if isinstance(given, list | tuple) else [given]
    made = [named_callback(one) if isinstance(one, str) else one for one in several if one]
    if not all(isinstance(one, BaseCallback) or callable(one) for one in made):
        raise CalloutError("callback must be a callback of Stable-Baselines3, or a list of them.")
    return [one if isinstance(one, BaseCallback) else ConvertCallback(one) for one in made]


def _vector_env(experiment: Experiment, lanes: int) -> CalloutVectorEnv:
    """Lanes take the experiment's shares in turn."""
    shares = experiment.shares
    lanes = max(lanes, len(shares))
    settings = experiment.settings_for([Lane(shares[k % len(shares)], 0) for k in range(lanes)])
    rules = (
        *("horizon", "window", "bidder_quota", "slot_quota", "total_quota", "always_call"),
        *("auction", "feedback", "half_life", "retention", "call_cost", "bidding"),
    )
    keywords = {name: getattr(settings, name) for name in rules}
    return CalloutVectorEnv(lanes, market=experiment.market, **keywords)


def _restore(model: BaseAlgorithm, saved: bytes) -> None:
    """Load the weights and the optimisers. Unlike `load`, this runs no code from the file."""
    with zipfile.ZipFile(io.BytesIO(saved)) as archive:
        tensors = {
            name.removesuffix(".pth"): torch.load(
                io.BytesIO(archive.read(name)), map_location=model.device, weights_only=True
            )
            for name in archive.namelist()
            if name.endswith(".pth")
        }
    for name, value in tensors.pop("pytorch_variables").items():
        if value is not None and name == "log_ent_coef" and getattr(model, name) is not None:
            getattr(model, name).data = value.data
    for name, state in model.get_parameters().items():
        groups = (each.get("param_groups", [{}])[0].keys() for each in (state, tensors[name]))
        if set.difference(*map(set, groups)):
            raise ValueError("it was trained with another kind of optimiser")
    model.set_parameters(tensors)


def _as_mlp(policy: Any) -> MLP:
    """The part of an SB3 policy that gives the mean action."""
    if hasattr(policy, "actor"):
        extractor = policy.actor.features_extractor
        modules = [policy.actor.latent_pi, policy.actor.mu]
    else:
        extractor = policy.pi_features_extractor
        modules = [policy.mlp_extractor.policy_net, policy.action_net]
    layers: list[Layer] = []
    for module in (*nn.Sequential(*modules).modules(), extractor):
        name = type(module).__name__
        if isinstance(module, nn.Linear):
            weight, bias = (part.detach().cpu().numpy() for part in (module.weight, module.bias))
            layers.append(Layer(weight.T.copy(), bias.copy(), "Identity"))
        elif name in ACTIVATIONS:
            layers[-1] = layers[-1]._replace(activation=name)
        elif not isinstance(module, nn.Sequential | FlattenExtractor):
            raise CalloutError(
                f"A checkpoint acts without torch, and cannot apply {name}. Use linear layers with "
                f"{listed(ACTIVATIONS)}, or train on PerBidderVecEnv yourself."
            )
    if policy.squash_output:
        layers[-1] = layers[-1]._replace(activation="Tanh")
        scale = np.full((1, 1), LARGEST_SCORE, np.float32)
        layers.append(Layer(scale, np.zeros(1, np.float32), "Identity"))
    return MLP(tuple(layers))


@contextmanager
def _blaming(what: str) -> Iterator[None]:
    """SB3 checks its arguments with assertions, and torch with errors of many kinds."""
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split())[:300].rstrip(".")
        raise CalloutError(
            f"{what}: {cause}. Check {keyword('hyperparams')} and {keyword('device')}."
        ) from error


@contextmanager
def _one_thread() -> Iterator[None]:
    """More threads only slow so small a network. `OMP_NUM_THREADS` overrides this."""
    before = torch.get_num_threads()
    torch.set_num_threads(before if "OMP_NUM_THREADS" in os.environ else 1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
