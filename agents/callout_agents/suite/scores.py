"""From the episodes of a benchmark to its tables.

On each test seed, `score = (revenue − rqt's revenue) / (the reference's revenue − rqt's revenue)`.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from callout_agents.evaluation import judge
from callout_agents.schemas import Episodes, Profile, Record, Tables, TaskRecord, TaskRow, TrackRow
from callout_agents.stats import Estimate, Sampling, interquartile_mean, performance_profile
from callout_agents.suite.tasks import TASKS, TRACKS
from callout_gym.core import Floats

Measure = Literal["revenue", "welfare", "goals_met"]
_THRESHOLDS = 121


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
                "rqt_goals_met": _mean(task["rqt"]["goals_met"]),
            }
            for name, task in tasks.items()
        ],
        profiles=[
            Profile(label, track, thresholds, *performance_profile(scores, thresholds))
            for label, track, scores in by_track
        ],
        policies=list(policies),
        n_episodes=len(record["test_seeds"]),
    )


def values_of(runs: Sequence[Episodes], measure: Measure = "revenue") -> Floats:
    """Return one measure as [runs, episodes]."""
    return np.array([episodes[measure] for episodes in runs], float)


def scores_of(task: TaskRecord, runs: Sequence[Episodes]) -> Floats:
    """Return the scores, [runs, episodes]."""
    low, high = values_of([task["rqt"], task["reference"]])
    return np.asarray((values_of(runs) - low) / (high - low))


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
    score = interquartile_mean(scores)
    assert score.value is not None
    known = {name for name, task in TASKS.items() if task.track == track}
    return {
        "policy": label,
        "track": track,
        "score": score.value,
        "score_low": score.low,
        "score_high": score.high,
        "mean": float(np.mean([task.mean() for task in scores])),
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
        "welfare_gain": gain.value,
        "welfare_gain_low": gain.low,
        "welfare_gain_high": gain.high,
        "goals_met": _mean(values_of(runs, "goals_met").ravel().tolist()),
        "verdict": verdict,
        "reason": reason,
    }


def _mean(values: Sequence[float]) -> float | None:
    return float(np.mean(values)) if values else None
