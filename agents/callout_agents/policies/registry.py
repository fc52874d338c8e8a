"""From a policy's name to the policy."""

import functools
import importlib
import importlib.util
import json
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from callout_agents.policies.base import (
    BatchPolicy,
    Factory,
    LaneByLane,
    Policy,
    Seed,
    seeds_of_lanes,
    settings_of,
)
from callout_gym import CalloutError
from callout_gym.toolkit import check_keywords, layout, listed, one_of, shown

_BUILT_IN = {
    "all": "scripted.baselines:Everyone",
    "rqt": "scripted.baselines:RandomThrottle",
    "gra": "scripted.greedy:Greedy",
    **{metric: f"scripted.heuristics:{metric}" for metric in layout.METRICS},
    "top_bidders": "scripted.top_bidders:TopBidders",
    "bid_rate": "scripted.bid_rate:BidRate",
    "blend": "scripted.blend:blend",
    "planner": "planner.policy:Planner",
    "learned": "network.policy:shipped_policy",
}
_CHECKPOINT = "network.policy:checkpoint_policy"
_CALL_TABLE = "tables.policy:TablePolicy"
_OPTION_BREAK = re.compile(r",(?=\s*\w+\s*=)")


def make_policy(name: Any, env: Any, seed: Seed = 0, **options: Any) -> Policy:
    """Build a policy for an environment, a vector environment or their `Settings`.

    `name` is a built-in name, a checkpoint folder, a call table, `module:factory` or a factory,
    where `factory(settings, seed)` returns a policy. Text may carry options: "sha,explore=3".
    """
    return Recipe.of(name, options).build(env, seed)


@dataclass(frozen=True)
class Recipe:
    """A policy before it meets an environment."""

    factory: Factory
    options: Mapping[str, Any] = field(default_factory=dict)
    built_in: str | None = None  # its name, if it is one of ours
    is_users: bool = False

    @classmethod
    def of(cls, given: Any, options: Mapping[str, Any] | None = None) -> "Recipe":
        options = dict(options or {})
        if isinstance(given, BatchPolicy | LaneByLane):
            raise CalloutError(
                "This policy is already made for one environment. Give its name, or a function "
                "factory(settings, seed) that makes it."
            )
        if callable(given):
            return cls(given, options, is_users=True)
        if not isinstance(given, str | Path):
            raise CalloutError(f"A policy must be a name or a factory, not {shown(given)}.")
        name, *written = _OPTION_BREAK.split(str(given))
        options = dict(map(_option, written)) | options
        if name in _BUILT_IN:
            factory = _ours(_BUILT_IN[name])
        elif Path(name).exists() and name:
            factory = _ours(_CHECKPOINT if Path(name).is_dir() else _CALL_TABLE)
            options["path"] = Path(name).resolve()
        elif re.fullmatch(r".+:[\w.]+", name):
            return cls(_users_factory(name), options, is_users=True)
        else:
            raise _unknown(name)
        check_keywords(name, options, factory)
        return cls(factory, options, name if name in _BUILT_IN else None)

    def build(self, env: Any, seed: Seed) -> Policy:
        settings = settings_of(env)
        seeds = seeds_of_lanes(seed, settings)
        if not self.is_users or getattr(self.factory, "batched", False):
            return self._checked(self.factory(settings, seed, **self.options))
        return LaneByLane(
            [
                self._checked(self.factory(settings.of_lanes([lane]), own, **self.options))
                for lane, own in enumerate(seeds)
            ]
        )

    def _checked(self, policy: Policy) -> Policy:
        if not callable(policy):
            raise CalloutError(
                f"A factory must return a policy, a callable (obs, info) -> action, "
                f"but it returned {shown(policy)}."
            )
        return policy


def _option(text: str) -> tuple[str, Any]:
    key, value = (part.strip() for part in text.split("=", 1))
    try:
        return key, json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except ValueError:
        try:
            return key, float(value)  # forms that JSON lacks, such as .5
        except ValueError:
            return key, value


def _ours(place: str) -> Factory:
    module, name = place.split(":")
    factory: Factory = getattr(importlib.import_module(f"callout_agents.policies.{module}"), name)
    return factory


def _users_factory(text: str) -> Factory:
    module_name, attribute = text.rsplit(":", 1)
    module = _users_module(module_name)
    try:
        factory: Any = functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        factory = None
    if not callable(factory):
        public = [name for name in vars(module) if not name.startswith("_")]
        raise CalloutError(f"{module_name} has no factory {attribute!r}. It has: {listed(public)}.")
    found: Factory = factory
    return found


def _users_module(name: str) -> ModuleType:
    """Import a module by its name or its file, looking in the current folder too."""
    file = Path(name)
    folder, module = (file.parent, file.stem) if file.suffix == ".py" else (Path(), name)
    if str(folder.resolve()) not in sys.path:
        sys.path.append(str(folder.resolve()))
    try:
        found = importlib.import_module(module)
    except Exception as error:
        raise CalloutError(
            f"Cannot import {name!r}: {type(error).__name__}: {error}. The module must be "
            "installed or lie in the current folder, and import without an error."
        ) from error
    if Path(getattr(found, "__file__", None) or "/").parent.resolve() == folder.resolve():
        cloudpickle.register_pickle_by_value(found)  # workers elsewhere lack the file
    return found


def _unknown(name: str) -> CalloutError:
    if name == "logged":
        return CalloutError("Only an evaluation on a log that says who was called has 'logged'.")
    try:
        one_of("policy", name, _BUILT_IN)
    except CalloutError as error:
        name = str(error)
    return CalloutError(f"{name} Or give a checkpoint folder, a call table or module:factory.")
