"""From the episodes of a benchmark to its tables.

On each test seed, `score = (revenue − rqt's revenue) / (the reference's revenue − rqt's revenue)`.
A run that leaves the bidders less than their outside option, on average, gets no more than 0.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from callout_agents.evaluation import judge, outside_option_of
from callout_agents.schemas import Episodes, Profile, Record, Tables, TaskRecord, TaskRow, TrackRow
from callout_agents.stats import (
    Estimate,
    Sampling,
    interquartile_mean,
    mean_of_tasks,
    performance_profile,
)
from callout_agents.suite.tasks import TASKS, TEST_SEEDS, TRACKS
from callout_gym.core import Bools, Floats

Measure = Literal["revenue", "welfare", "goals_met"]
_THRESHOLDS = 121
_LEAST_GAP = 0.1  # of the mean gap between the reference and rqt


def tables_of(record: Record) -> Tables:
    """Score every policy on every task, and aggregate each track that it finished."""
    tasks = record["tasks"]
    policies = record["policies"]
    by_track = list(_track_scores(record))
    rows = [_track_row(record, label, track, scores) for label, track, scores in by_track]
    highest = max((float(task.max()) for *_, scores in by_track for task in scores), default=0)
    thresholds = np.linspace(0, min(max(1.1, highest + 0.05), 3), _THRESHOLDS)
    return Tables(
        tracks=sorted(rows, key=lambda row: (TRACKS.index(row["track"]), -row["score"])),
        scores=[
            _task_row(label, name, task, policy["runs"][name])
            for name, task in tasks.items()
            for label, policy in policies.items()
            if name in policy["runs"]
        ],
        failures=[
            {"policy": label, "task": name, **failure}
            for label, policy in policies.items()
            for name, failure in policy["failures"].items()
        ],
        tasks=[
            {
                "task": name,
                "version": task["version"],
                "track": task["track"],
                "skill": task["skill"],
                "rqt_welfare": _mean(task["rqt"]["welfare"]) if task["has_welfare"] else None,
                "outside_option": _outside_option(task),
                "rqt_goals_met": _mean(task["rqt"]["goals_met"]),
            }
            for name, task in tasks.items()
        ],
        profiles=[
            Profile(label, track, thresholds, *performance_profile(scores, thresholds))
            for label, track, scores in by_track
        ],
        policies=list(policies),
        seeds=record["test_seeds"],
        has_public_seeds=record["test_seeds"] == list(TEST_SEEDS),
        version=record["format_version"],
    )


def values_of(runs: Sequence[Episodes], measure: Measure = "revenue") -> Floats:
    """Return one measure as [runs, episodes]."""
    return np.array([episodes[measure] for episodes in runs], float)


def scores_of(task: TaskRecord, runs: Sequence[Episodes]) -> Floats:
    """Return the scores, [runs, episodes]."""
    low, high = values_of([task["rqt"], task["reference"]])
    gaps = high - low
    if gaps.min() < _LEAST_GAP * gaps.mean():  # a user's reference may tie with rqt on a seed
        gaps = gaps.mean()
    scores = (values_of(runs) - low) / gaps
    is_void = _squeezes(task, runs) & (scores.mean(axis=1) > 0)
    return np.where(is_void[:, np.newaxis], 0.0, scores)


def can_score(task: TaskRecord) -> bool:
    """Whether its reference earns more than random throttling."""
    low, high = values_of([task["rqt"], task["reference"]]).sum(axis=1)
    return bool(high - low > 1e-6 * abs(high))


def _outside_option(task: TaskRecord) -> float | None:
    """For an episode. Version 1 had none."""
    is_known = task["has_welfare"] and "sha" in task
    return outside_option_of(float(np.mean(task["sha"]["welfare"]))) if is_known else None


def _squeezes(task: TaskRecord, runs: Sequence[Episodes]) -> Bools:
    """[runs], whether each leaves the bidders less than their outside option."""
    floor = _outside_option(task)
    return np.asarray(
        values_of(runs, "welfare").mean(axis=1) < (-np.inf if floor is None else floor)
    )


def mean_of(values: Floats) -> Estimate:
    """Estimate the mean of [runs, episodes]. The spread between runs adds to the interval."""
    return Sampling.mean_of(values.shape[1]).total(values / len(values))


def _track_scores(record: Record) -> Iterator[tuple[str, str, list[Floats]]]:
    """Yield each policy's scores on each track, unless it lacks a task, which might flatter it."""
    for track in TRACKS:
        tasks = {name: task for name, task in record["tasks"].items() if task["track"] == track}
        for label, policy in record["policies"].items():
            if tasks and all(name in policy["runs"] for name in tasks):
                yield label, track, [scores_of(tasks[name], policy["runs"][name]) for name in tasks]


def _track_row(record: Record, label: str, track: str, scores: Sequence[Floats]) -> TrackRow:
    score = mean_of_tasks(scores)
    middle = interquartile_mean(scores)
    assert score.value is not None
    names = [name for name, task in record["tasks"].items() if task["track"] == track]
    worst_score, worst_task = min(zip(map(np.mean, scores), names, strict=True))
    known = {name for name, task in TASKS.items() if task.track == track}
    return {
        "policy": label,
        "track": track,
        "score": score.value,
        "score_low": score.low,
        "score_high": score.high,
        "worst_task": worst_task,
        "worst_score": float(worst_score),
        "iqm": middle.value,
        "iqm_low": middle.low,
        "iqm_high": middle.high,
        "tasks": len(scores),
        "is_whole_track": known <= set(record["tasks"]),
        "runs": min(map(len, scores)),
    }


def _task_row(label: str, name: str, task: TaskRecord, runs: Sequence[Episodes]) -> TaskRow:
    revenue = values_of(runs)
    welfare = values_of(runs, "welfare")
    rqt = values_of([task["rqt"]])
    gra = values_of([task["gra"]])
    rqt_welfare = values_of([task["rqt"]], "welfare")
    gain = mean_of(welfare - rqt_welfare) if task["has_welfare"] else Estimate(None)
    gains = (mean_of(revenue - rqt), mean_of(revenue - gra), gain)
    verdict, reason = judge(*gains, abs(float(rqt_welfare.mean())), not task["has_welfare"])
    if np.allclose(revenue, rqt, rtol=1e-9) or np.allclose(revenue, gra, rtol=1e-9):
        verdict = "baseline"
        reason = "it is a baseline"
    score = mean_of(scores_of(task, runs))
    floor = _outside_option(task)
    rivals = 0.0 if floor is None else float(np.mean(task["sha"]["welfare"]))
    assert score.value is not None
    return {
        "policy": label,
        "task": name,
        "version": task["version"],
        "runs": len(runs),
        "score": score.value,
        "score_low": score.low,
        "score_high": score.high,
        "revenue": float(revenue.mean()),
        "vs_rqt": float(revenue.mean() / rqt.mean()) if rqt.mean() > 0 else None,
        "welfare": float(welfare.mean()) if task["has_welfare"] else None,
        "welfare_vs_sha": float(welfare.mean() / rivals) if rivals > 0 else None,
        "keeps_welfare": None if floor is None else not _squeezes(task, runs).any(),
        "welfare_gain": gain.value,
        "welfare_gain_low": gain.low,
        "welfare_gain_high": gain.high,
        "goals_met": _mean(values_of(runs, "goals_met").ravel().tolist()),
        "verdict": verdict,
        "reason": reason,
    }


def _mean(values: Sequence[float]) -> float | None:
    return float(np.mean(values)) if values else None
