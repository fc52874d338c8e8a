"""`benchmark.json`: how it is checked when read, and how several are merged."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from callout_agents.schemas import Episodes, PolicyRecord, Record, TaskRecord, as_type, parse_stored
from callout_agents.suite.scores import can_score
from callout_agents.suite.tasks import TRACKS
from callout_gym import CalloutError
from callout_gym.core import PathLike, keyword

FORMAT_VERSION = 2
FILE = "benchmark.json"
_MAX_BYTES = 2**26
_LARGEST = 1e15  # of a figure, so that sums of their squares stay finite


def read_record(source: PathLike) -> Record:
    """Read and check `benchmark.json`, given itself or its folder."""
    path = Path(source) / FILE if Path(source).is_dir() else Path(source)
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {_MAX_BYTES // 2**20} MiB")
        fields = parse_stored(path.read_bytes(), FORMAT_VERSION, f"{path} holds benchmark results")
        record = as_type(fields, Record)
        _check_figures(record)
    except CalloutError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise CalloutError(
            f"Cannot load benchmark results from {path}: "
            f"{getattr(error, 'strerror', None) or error}. Give a {FILE} as it was written."
        ) from error
    return record


def _check_figures(record: Record) -> None:
    count = len(record["test_seeds"])
    tasks = record["tasks"]
    if count < 2 or not tasks or not record["policies"]:
        raise ValueError("it has no results")

    def check(owner: str, name: str, episodes: Episodes) -> None:
        lists = (episodes["revenue"], episodes["welfare"], episodes["goals_met"])
        goals = count * bool(tasks[name]["rqt"]["goals_met"])
        if [len(values) for values in lists] != [count, count, goals] or not all(
            abs(value) < _LARGEST for value in itertools.chain(*lists)
        ):
            raise ValueError(f"{owner!r} lacks a number for some test seed of {name!r}")

    for name, task in tasks.items():
        for baseline in ("rqt", "gra", "reference"):
            check(baseline, name, task[baseline])
        if "sha" in task:
            check("sha", name, task["sha"])
        has_its_rival = ("sha" in task) == (record["format_version"] > 1)
        if not (task["track"] in TRACKS and has_its_rival and can_score(task)):
            raise ValueError(f"its task {name!r} cannot be scored")
    for label, policy in record["policies"].items():
        named = [*policy["runs"], *policy["failures"]]
        if len(set(named) & set(tasks)) < len(named) or not all(policy["runs"].values()):
            raise ValueError(f"the results of {label!r} do not agree with its list of tasks")
        for name, runs in policy["runs"].items():
            for episodes in runs:
                check(label, name, episodes)


def merged(records: Sequence[Record]) -> tuple[Record, list[str]]:
    """Join results, and say which labels had to change.

    Results under one label are joined if they agree wherever they share a task. A result also
    replaces a failure. Otherwise they are of different policies, and the later one is renamed.
    """
    tasks: dict[str, TaskRecord] = {}
    policies: dict[str, PolicyRecord] = {}
    notes = []
    for record in records:
        require_comparable(record, records[0]["format_version"], records[0]["test_seeds"])
        for name, task in record["tasks"].items():
            known = tasks.setdefault(name, task)
            if not _is_same_task(known, task):
                versions = f"{known['version']} and {task['version']}"
                if known["version"] == task["version"]:
                    versions = "their reference results differ"
                raise CalloutError(
                    f"These results come from different versions of the task {name!r} "
                    f"({versions}), so they cannot be merged. Run the older ones again."
                )
        for label, policy in record["policies"].items():
            labels = itertools.chain([label], (f"{label} ({n})" for n in itertools.count(2)))
            free = next(one for one in labels if _agree(policies.get(one, policy), policy))
            if free != label:
                notes.append(f"Two different policies are named {label!r}. The later is {free!r}.")
            policies[free] = _joined(policies.get(free, policy), policy)
    return records[0] | {"tasks": tasks, "policies": policies}, notes


def require_comparable(record: Record, format_version: int, seeds: Sequence[int]) -> None:
    """Refuse results of another version of the benchmark, or from other test seeds."""
    if record["format_version"] != format_version:
        raise CalloutError(
            "These results come from different versions of the benchmark (1 and 2), so they "
            "cannot be merged. Run the older ones again."
        )
    if record["test_seeds"] != list(seeds):
        raise CalloutError(
            "These results come from different test seeds, so they cannot be merged. Run them "
            f"all with the same {keyword('test_seed')}."
        )


def _is_same_task(first: TaskRecord, second: TaskRecord) -> bool:
    return first | {"skill": ""} == second | {"skill": ""}


def _agree(first: PolicyRecord, second: PolicyRecord) -> bool:
    return all(first["runs"].get(task, runs) == runs for task, runs in second["runs"].items())


def _joined(first: PolicyRecord, second: PolicyRecord) -> PolicyRecord:
    runs = first["runs"] | second["runs"]
    failures = first["failures"] | second["failures"]
    return {
        "runs": runs,
        "failures": {task: failures[task] for task in failures if task not in runs},
    }
