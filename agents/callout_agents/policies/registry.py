"""From a policy's name to its spec, and from that to the policy. The table is in `specs`."""

import functools
import importlib
import json
import os
import re
import sys
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from callout_agents.policies.base import (
    BatchPolicy,
    LaneByLane,
    Policy,
    Seed,
    seeds_of_lanes,
    settings_of,
)
from callout_agents.policies.specs import (
    BUILT_IN,
    CALL_TABLE,
    CHECKPOINT,
    ORACLES,
    SB3_MODEL,
    SHAPER,
    PolicySpec,
)
from callout_gym import CalloutError
from callout_gym.core import check_keywords, listed, one_of, shown
from callout_gym.engine import require_plain_observation

_USERS_COST = 5  # Python, and mostly lane by lane
_OPTION_BREAK = re.compile(r",(?=\s*\w+\s*=)")


def make_policy(name: Any, env: Any, seed: Seed = 0, **options: Any) -> Policy:
    """Build a policy for an environment, a vector environment or their `Settings`.

    Args:
        name: A built-in name, the folder of a shaper or a checkpoint, a call table, the `.zip` of
            a model trained on `PerBidderVecEnv`, `module:factory` or a factory, where
            `factory(settings, seed)` returns a policy. Text may
            carry options after commas, as in "sha,explore=3".
        env: The environment that it will act in, wrapped or not, or its `Settings`.
        seed: For its random choices. Lane `i` gets `seed + i`, or item `i` of a list.
        **options: Keywords for the factory, which override those in `name`.

    Returns:
        A callable `(obs, info) -> action`. The action is [bidders], or [lanes, bidders].
    """
    return build_policy(spec_of(name, options), env, seed)


def spec_of(given: Any, options: Mapping[str, Any] | None = None) -> PolicySpec:
    """Look up a policy as `make_policy` takes it, and check the names of its options."""
    options = dict(options or {})
    if isinstance(given, BatchPolicy | LaneByLane):
        raise CalloutError(
            "This policy is already made for one environment. Give its name, or a function "
            "factory(settings, seed) that makes it."
        )
    if callable(given):
        return PolicySpec(given, options=options, cost=_USERS_COST, is_users=True)
    if not isinstance(given, str | Path):
        raise CalloutError(f"A policy must be a name or a factory, not {shown(given)}.")
    name, written = with_options(str(given))
    options = written | options
    if name in BUILT_IN and not BUILT_IN[name].sees_market:
        spec = BUILT_IN[name]
    elif name and os.path.exists(name):  # noqa: PTH110, as Path's raises on a very long name
        spec = _spec_of_path(Path(name))
        options["path"] = Path(name).resolve()
    elif re.fullmatch(r".+:[\w.]+", name):
        return spec_of(_users_factory(name), options)
    else:
        raise _unknown(name)
    check_keywords(name, options, spec.load())
    return replace(spec, options=options)


def _spec_of_path(path: Path) -> PolicySpec:
    if not path.is_dir():
        return SB3_MODEL if _is_sb3_model(path) else CALL_TABLE
    # Either file marks a shaper, so that one which was copied in part is refused as a shaper.
    is_shaper = any((path / name).exists() for name in ("shaper.json", "effects.json"))
    return SHAPER if is_shaper else CHECKPOINT


def _is_sb3_model(path: Path) -> bool:
    """A call table may be zipped too."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "policy.pth" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def build_policy(spec: PolicySpec, env: Any, seed: Seed) -> Policy:
    """Make the policy for `env`. A user's factory is called once for each lane, unless batched."""
    settings = settings_of(env)
    factory = spec.load()
    seeds = seeds_of_lanes(seed, settings)
    if spec.reads_history and not spec.is_users:
        require_plain_observation(env, settings)
    if not spec.is_users or getattr(factory, "batched", False):
        return _checked(factory(settings, seed, **spec.options))
    return LaneByLane(
        [
            _checked(factory(settings.of_lanes([lane]), lane_seed, **spec.options))
            for lane, lane_seed in enumerate(seeds)
        ]
    )


def _checked(policy: Policy) -> Policy:
    if not callable(policy):
        raise CalloutError(
            f"A factory must return a policy, a callable (obs, info) -> action, "
            f"but it returned {shown(policy)}."
        )
    return policy


def with_options(text: str) -> tuple[str, dict[str, Any]]:
    """Split text such as "sha,explore=3" into its name and its options."""
    name, *written = _OPTION_BREAK.split(text)
    return name, dict(map(_option, written))


def _option(text: str) -> tuple[str, Any]:
    key, value = (part.strip() for part in text.split("=", 1))
    try:
        return key, json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except ValueError:
        try:
            return key, float(value)  # forms that JSON lacks, such as .5
        except ValueError:
            return key, value


def _users_factory(text: str) -> Any:
    module_name, attribute = text.rsplit(":", 1)
    module = users_module(module_name)
    try:
        factory: Any = functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        factory = None
    if not callable(factory):
        public = [name for name in vars(module) if not name.startswith("_")]
        raise CalloutError(f"{module_name} has no factory {attribute!r}. It has: {listed(public)}.")
    return factory


def users_module(name: str) -> ModuleType:
    """Import a module by its name or its file, looking in the current folder too."""
    file = Path(name)
    folder, module = (file.parent, file.stem) if file.suffix == ".py" else (Path(), name)
    if str(folder.resolve()) not in sys.path:
        sys.path.append(str(folder.resolve()))
    try:
        found = importlib.import_module(module)
    except (Exception, SystemExit) as error:
        raise CalloutError(
            f"Cannot import {name!r}: {type(error).__name__}: {error}. The module must be "
            "installed or lie in the current folder, and import without an error."
        ) from error
    if Path(getattr(found, "__file__", None) or "/").parent.resolve() == folder.resolve():
        cloudpickle.register_pickle_by_value(found)  # workers elsewhere lack the file
    return found


def _unknown(name: str) -> CalloutError:
    if name in ORACLES:
        return CalloutError(f"{name} sees the market, so it is no policy. Give it as a yardstick.")
    if name == "logged":
        return CalloutError("Only an evaluation on a log that says who was called has 'logged'.")
    try:
        one_of("policy", name, [key for key, spec in BUILT_IN.items() if not spec.sees_market])
    except CalloutError as error:
        name = str(error)
    return CalloutError(
        f"{name} Or give a shaper or checkpoint folder, a call table or module:factory."
    )
