"""The benchmark's protocol and its tasks, which are the data in `tasks.json`.

A task's environment, test seeds and reference results never change. Any change is a new version.
"""

import functools
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from types import MappingProxyType
from typing import Any

from callout_agents.schemas import TaskRecord
from callout_gym import CalloutError
from callout_gym.core import one_of

# No 32-bit seed is among them, and `train` draws its own from 2**40 up.
TEST_SEEDS = range(7_000_000_000, 7_000_000_032)
TRACKS = ("main", "transfer")


@dataclass(frozen=True)
class Task:
    """One task of the benchmark.

    Attributes:
        name: What `benchmark` calls it.
        version: Results of different versions are never merged.
        track: "main", or "transfer" where training and testing differ.
        skill: What it tests, in a few words.
        env_id: It is tested on `gym.make(env_id, **keywords)`.
        keywords: See `env_id`.
        training_keywords: A policy may train on `gym.make(env_id, **training_keywords)`.
        reference: The informed myopic oracle whose frozen revenue scores 1.
    """

    name: str
    version: int
    track: str
    skill: str
    env_id: str
    keywords: Mapping[str, Any]
    training_keywords: Mapping[str, Any]
    reference: str


def _data(name: str) -> Any:
    return json.loads(resources.files(__package__).joinpath(name).read_bytes())


TASKS: Mapping[str, Task] = MappingProxyType(
    {
        row["name"]: Task(**{"training_keywords": row["keywords"]} | row)
        for row in _data("tasks.json")
    }
)


def record_of(task: Task) -> TaskRecord:
    """Return a task's description with its frozen results."""
    frozen = _references()[task.name]
    return {
        "version": task.version,
        "track": task.track,
        "skill": task.skill,
        "has_welfare": frozen["has_welfare"],
        "rqt": frozen["rqt"],
        "gra": frozen["gra"],
        "reference": frozen["reference"],
    }


def chosen_tasks(names: Iterable[str] | str | None) -> list[Task]:
    """Look up tasks by their names or their track's. The default is the main track."""
    names = ["main"] if names is None else [names] if isinstance(names, str) else list(names)
    if not names:
        raise CalloutError("There is no task to run. Name one, such as 'goals'.")
    wanted = {one_of("task", name, (*TASKS, *TRACKS)) for name in names}
    return [task for task in TASKS.values() if {task.name, task.track} & wanted]


@functools.cache
def _references() -> Any:
    return _data("references.json")
