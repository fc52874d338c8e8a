"""The benchmark's protocol and its tasks, which are the data in `tasks.json`.

A task's environment, test seeds and reference results never change. Any change is a new version.
"""

import functools
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from importlib import resources
from types import MappingProxyType
from typing import Any

from callout_agents.schemas import Episodes, TaskRecord
from callout_gym import CalloutError, Market, Settings
from callout_gym.core import one_of, shown, whole_number
from callout_gym.engine.configure import configure
from callout_gym.registration import ENVIRONMENTS

# No 32-bit seed is among them, and `train` draws its own from 2**40 up.
TEST_SEEDS = range(7_000_000_000, 7_000_000_032)
OWN = "own"
TRACKS = ("main", "transfer", OWN)


@dataclass(frozen=True)
class Task:
    """One task of the benchmark, or one of your own, which `benchmark` scores on the track "own".

    Attributes:
        name: What the results call it.
        version: Results of different versions are never merged.
        track: "main", or "transfer" where training and testing differ.
        skill: What it tests, in a few words.
        env_id: It is tested on `gym.make(env_id, **keywords)`.
        keywords: See `env_id`. They may give any market.
        training_keywords: A policy may train on `gym.make(env_id, **training_keywords)`.
        reference: The policy that scores 1: an oracle's name, or any that `make_policy` takes.
    """

    name: str
    version: int = 1
    track: str = OWN
    skill: str = ""
    env_id: str = "Callout-v0"
    keywords: Mapping[str, Any] = field(default_factory=dict)
    training_keywords: Mapping[str, Any] = field(default_factory=dict)
    reference: Any = "planner"


def _data(name: str) -> Any:
    return json.loads(resources.files(__package__).joinpath(name).read_bytes())


TASKS: Mapping[str, Task] = MappingProxyType(
    {
        row["name"]: Task(**{"training_keywords": row["keywords"]} | row)
        for row in _data("tasks.json")
    }
)


def chosen_seeds(test_seed: int | None) -> range:
    """The public test seeds, or as many from this one."""
    if test_seed is None:
        return TEST_SEEDS
    first = whole_number("test_seed", test_seed, 0, 2**62)
    return range(first, first + len(TEST_SEEDS))


def environment_of(task: Task) -> tuple[Market, Settings]:
    """Return the market and the settings that a task is tested on."""
    env_id = one_of("env_id", str(task.env_id).removeprefix("callout_gym:"), ENVIRONMENTS)
    return configure(ENVIRONMENTS[env_id] | dict(task.keywords))


def frozen_references(task: Task) -> dict[str, Episodes]:
    """What the baselines and the reference of a built-in task earn on `TEST_SEEDS`."""
    return dict(_references()[task.name])


def record_of(task: Task, references: Mapping[str, Episodes]) -> TaskRecord:
    """Return a task's description with those results."""
    return {
        "version": task.version,
        "track": task.track,
        "skill": task.skill,
        "has_welfare": environment_of(task)[1].has_welfare,
        "rqt": references["rqt"],
        "gra": references["gra"],
        "sha": references["sha"],
        "reference": references["reference"],
    }


def chosen_tasks(given: Iterable[str | Task] | str | Task | None) -> list[Task]:
    """Look up tasks by their names or their track's. The default is the main track."""
    several = [given or "main"] if isinstance(given, str | Task | None) else list(given)
    if not several:
        raise CalloutError("There is no task to run. Name one, such as 'goals'.")
    own = [one for one in several if isinstance(one, Task) and one not in TASKS.values()]
    names = [one.name if isinstance(one, Task) else one for one in several if one not in own]
    wanted = {
        one_of("task", name, [name for name in (*TASKS, *TRACKS) if name != OWN]) for name in names
    }
    tasks = [task for task in TASKS.values() if {task.name, task.track} & wanted]
    for task in own:
        if not (isinstance(task.name, str) and task.name) or task.name in (t.name for t in tasks):
            raise CalloutError(f"Give each task a name of its own, and not {shown(task.name)}.")
        if environment_of(task)[1].call_cost:
            raise CalloutError(
                f"The task {shown(task.name)} has a call_cost, but scores count revenue alone. "
                "Leave it out, or compare net revenue with evaluate."
            )
        version = whole_number("A task's version", task.version, 1)
        tasks.append(replace(task, version=version, track=OWN, skill=str(task.skill)))
    return tasks


@functools.cache
def _references() -> Any:
    return _data("references.json")
