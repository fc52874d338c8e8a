"""What a release promises: its names, arguments, flags and JSON keys, and its ids' seeded episodes.

To pin a new release, run `python tests/release/surface.py > tests/release/COMMIT.json`.
"""

import argparse
import dataclasses
import importlib
import inspect
import json

import gymnasium as gym
import numpy as np

from callout_agents import evaluate, export, make_policy, record_log
from callout_agents.cli import build_parser
from callout_gym import ReplayMarket

PACKAGES = (
    "callout_gym",
    "callout_gym.wrappers",
    "callout_gym.wrappers.vector",
    "callout_agents",
    "callout_agents.learned",
)
SLOTS = 2100  # past two windows and two blocks of draws
BASELINES = ("rqt", "gra", "sha", "learned")


def arguments(function):
    """Each parameter's kind and default, in order."""
    return {
        name: [parameter.kind.name, None if parameter.default is parameter.empty else default]
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        for default in [repr(parameter.default)]
    }


def members(cls):
    """Public members that we define, with the arguments of the methods among them."""
    names = {
        name
        for base in cls.__mro__
        if base.__module__.startswith("callout_")
        for name in [*vars(base), *vars(base).get("__annotations__", ())]
        if not name.startswith("_")
    }
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    found = {name: getattr(cls, name, None) for name in sorted(names)}
    return {
        name: arguments(member) if callable(member) and inspect.isroutine(member) else {}
        for name, member in found.items()
    }


def names():
    """Every public name, and every public member of a class, with its arguments."""
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            value = getattr(module, name)
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            path = f"{package}.{name}"
            found[path] = arguments(value) if callable(value) and not is_error else {}
            if inspect.isclass(value):
                found |= {f"{path}.{member}": args for member, args in members(value).items()}
    return found


def flags():
    """Each command's flags: how many values they take, their choices and their defaults."""
    (commands,) = (
        action
        for action in build_parser()._actions
        if isinstance(action, argparse._SubParsersAction)
    )
    return {
        f"{command} {flag}": {
            "nargs": action.nargs,
            "choices": list(action.choices or ()),
            "default": action.default,
            "required": action.required,
        }
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def paths(value, path=""):
    """Every key in some JSON, as in ".verdicts.share". The rows of a list share their path."""
    if isinstance(value, dict):
        below = (paths(part, f"{path}.{key}") | {f"{path}.{key}"} for key, part in value.items())
        return set().union(*below)
    return set().union(*(paths(row, path) for row in value)) if isinstance(value, list) else set()


def json_keys():
    """The keys of summary.json and of what `inspect` and `export` print, on a throttled log."""
    log = record_log("rqt", share=0.5, market="small", seed=9)
    market = ReplayMarket(log, "matched")
    summaries = {
        "evaluate": evaluate(["rqt", "gra", "sha"], market=market, shares=[0.25]).summary,
        "export": export("sha", market=market).summary,
        "inspect": log.summary(),
    }
    return {name: sorted(paths(summary)) for name, summary in summaries.items()}


def episode(name, policy=None):
    """The spaces, and a digest of each value that a seeded episode shows."""
    env = gym.make(name)
    act = policy and make_policy(policy, env, seed=3)
    obs, info = env.reset(seed=7)
    n, steps = env.action_space.n, []
    for slot in range(SLOTS):
        action = act(obs, info) if act else (np.arange(n) * 7 + slot * slot) % 11 < 2
        obs, reward, done, _, info = env.step(action)
        steps.append({"obs": obs, "reward": reward, "done": done, **info})
        if done:
            obs, info = env.reset()
    digests = {"spaces": [repr(env.observation_space), repr(env.action_space)]}
    for key in steps[0]:
        values = np.array([step[key] for step in steps], np.float64).ravel()
        # Weighted by position, so that values which trade places change the digest too.
        digests[key] = [values.sum(), (values * (np.arange(len(values)) % 1009)).sum()]
    return digests


def episodes():
    ids = [name for name, spec in gym.registry.items() if "callout_gym" in str(spec.entry_point)]
    found = {name: episode(name) for name in ids}
    return found | {f"CalloutSmall-v0 {name}": episode(ids[2], name) for name in BASELINES}


if __name__ == "__main__":
    parts = {"names": names(), "flags": flags(), "json_keys": json_keys(), "episodes": episodes()}
    lines = {
        part: ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
        for part, rows in parts.items()
    }
    print("{\n" + ",\n".join(f' "{part}": {{\n{rows}\n }}' for part, rows in lines.items()) + "\n}")
