"""What an evaluation runs: the policies asked for, and the few that may see the market."""

import importlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from callout_agents.evaluation.experiment import Experiment, Lane
from callout_agents.policies.base import Policy
from callout_agents.policies.registry import Recipe
from callout_gym import CalloutError
from callout_gym.core.arrays import Array, Floats32, Info
from callout_gym.toolkit import Lanes, block_size, one_of

BASELINES = ("rqt", "gra", "all", "logged")
# Each module has `check(market, settings)`, which refuses what it cannot do, and `build(lanes)`.
YARDSTICKS = ("informed_plan", "exact_optimum")
_COSTS = {"gra": 7, "planner": 5, "learned": 3, None: 5}


@dataclass(frozen=True)
class Entrant:
    label: str
    recipe: Recipe | None = None
    insider: Callable[[Lanes], Policy] | None = None  # builds a policy that sees the market
    name: str | None = None  # of the built-in policy, if it is one
    ignores_limits: bool = False
    argument: str | None = None  # the text that it was given as

    @property
    def reads_history(self) -> bool:
        return self.name not in ("rqt", "all", "logged")

    @property
    def cost(self) -> int:
        """Roughly, its time for a slot over a heuristic's. No result depends on it."""
        return _COSTS.get(self.name, 1)

    def lanes(self, experiment: Experiment) -> list[Lane]:
        """Seed by seed, so that neighbouring lanes can share their draws."""
        shares = [None] if self.ignores_limits else experiment.shares
        return [Lane(share, seed) for seed in experiment.seeds for share in shares]

    def n_lanes(self, experiment: Experiment) -> int:
        return len(experiment.seeds) * (1 if self.ignores_limits else len(experiment.shares))

    def work(self, experiment: Experiment) -> int:
        """Its slots times their cost: the unit of progress."""
        return self.cost * self.n_lanes(experiment) * experiment.settings.horizon

    def build(self, lanes: Lanes, seeds: list[int]) -> Policy:
        if self.recipe is not None:
            return self.recipe.build(lanes.settings, seeds if len(seeds) > 1 else seeds[0])
        assert self.insider is not None
        return self.insider(lanes)


class LoggedCalls:
    """`logged`: the calls that the log says were made."""

    def __init__(self, lanes: Lanes) -> None:
        self._market, self._settings = lanes.market, lanes.settings
        self._start, self._calls = 0, np.zeros((0, 0), np.bool_)

    def __call__(self, obs: Floats32, info: Info) -> Array:
        slot = int(info["slot"][0])
        if slot >= self._start + len(self._calls):
            stop = min(slot + block_size(self._settings.n_bidders), self._settings.horizon)
            self._start, self._calls = slot, np.asarray(self._market.logged_calls(slot, stop))
        return np.repeat(self._calls[slot - self._start][np.newaxis], len(obs), axis=0)


def policy_entrants(policies: Any, experiment: Experiment) -> list[Entrant]:
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    pairs = (
        [(str(label), given) for label, given in policies.items()]
        if isinstance(policies, Mapping)
        else [(_label(given), given) for given in policies]
    )
    labels = [label for label, _ in pairs]
    if not labels:
        raise CalloutError("There is no policy to evaluate. Name one, such as 'sha'.")
    for label in labels:
        if labels.count(label) > 1:
            raise CalloutError(f"The policy {label!r} is given twice. Give each one once.")
    return [_entrant(label, given, experiment) for label, given in pairs]


def reference_entrant(experiment: Experiment) -> Entrant:
    """Today's calls, which savings are measured from: those logged, else everyone."""
    if experiment.knows_calls:
        return _entrant("logged", "logged", experiment)
    return Entrant("all", Recipe.of("all"), name="all", ignores_limits=True)


def yardstick_entrants(names: Iterable[str], experiment: Experiment) -> list[Entrant]:
    entrants = []
    for name in dict.fromkeys([names] if isinstance(names, str) else names):
        one_of("yardstick", name, YARDSTICKS)
        module = importlib.import_module(f"callout_agents.policies.oracles.{name}")
        for share in experiment.shares:
            module.check(experiment.market, experiment.settings_for([Lane(share, 0)]))
        entrants.append(Entrant(name, insider=module.build))
    return entrants


def _label(given: Any) -> str:
    return getattr(given, "__name__", type(given).__name__) if callable(given) else str(given)


def _entrant(label: str, given: Any, experiment: Experiment) -> Entrant:
    if given in YARDSTICKS:
        raise CalloutError(f"{given} sees the market, so it is no policy. Give it as a yardstick.")
    if given == "logged" and experiment.knows_calls:
        return Entrant(
            label, insider=LoggedCalls, name="logged", ignores_limits=True, argument=given
        )
    recipe = Recipe.of(given)
    if not recipe.is_users:  # so that a bad option or file stops the evaluation before it starts
        recipe.build(experiment.settings_for([Lane(experiment.shares[0], 0)]), 0)
    return Entrant(
        label, recipe, name=recipe.built_in, argument=None if callable(given) else str(given)
    )
