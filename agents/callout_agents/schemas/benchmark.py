"""`benchmark.json`, and the rows of the tables that are made from it."""

from typing import NamedTuple, TypedDict

from callout_gym.core import Floats


class Episodes(TypedDict):
    """What one policy earned on each of a task's test seeds."""

    revenue: list[float]
    welfare: list[float]
    goals_met: list[float]  # as a part of the bidders' delivery goals; empty if they have none


class TaskRecord(TypedDict):
    """All of a task that scores depend on. Results keep a copy, so that they outlive it."""

    version: int
    track: str
    skill: str
    has_welfare: bool  # false where bids stand in for values in first price
    rqt: Episodes  # score 0
    gra: Episodes  # the other baseline of the paper's verdict
    reference: Episodes  # score 1


class FailureRecord(TypedDict):
    """Why a policy has no result on a task."""

    error: str
    traceback: str


class PolicyRecord(TypedDict):
    """What one policy did. A task is a key of at most one of these."""

    runs: dict[str, list[Episodes]]  # with an item for each training seed
    failures: dict[str, FailureRecord]


class Record(TypedDict):
    """The whole of `benchmark.json`."""

    format_version: int
    callout_gym_version: str
    test_seeds: list[int]
    tasks: dict[str, TaskRecord]
    policies: dict[str, PolicyRecord]


class TrackRow(TypedDict):
    """One policy over the tasks of a track."""

    policy: str
    track: str
    score: float  # the interquartile mean
    score_low: float | None
    score_high: float | None
    mean: float
    tasks: int
    is_whole_track: bool
    runs: int


class TaskRow(TypedDict):
    """One policy on one task."""

    policy: str
    task: str
    version: int
    runs: int
    score: float
    score_low: float | None
    score_high: float | None
    revenue: float
    vs_rqt: float | None
    welfare: float | None  # None where bids stand in for values in first price
    welfare_gain: float | None  # on rqt's. It is no ratio, since welfare can be negative.
    welfare_gain_low: float | None
    welfare_gain_high: float | None
    goals_met: float | None
    verdict: str
    reason: str


class FailureRow(TypedDict):
    """A task that a policy did not finish."""

    policy: str
    task: str
    error: str
    traceback: str


class TaskFacts(TypedDict):
    """What a report says of a task."""

    task: str
    version: int
    track: str
    skill: str
    rqt_welfare: float | None
    rqt_goals_met: float | None


class Profile(NamedTuple):
    """The part of a policy's episodes that score above each threshold, with a 95% band."""

    policy: str
    track: str
    thresholds: Floats
    above: Floats
    low: Floats
    high: Floats


class Tables(NamedTuple):
    """All that the terminal and the report show."""

    tracks: list[TrackRow]  # track by track, the best first
    scores: list[TaskRow]
    failures: list[FailureRow]
    tasks: list[TaskFacts]
    profiles: list[Profile]
    policies: list[str]
    n_episodes: int

    def tasks_by_track(self) -> dict[str, list[str]]:
        """Name the tasks of each track that was run."""
        tracks: dict[str, list[str]] = {}
        for task in self.tasks:
            tracks.setdefault(task["track"], []).append(task["task"])
        return tracks

    def ranking(self, track: str) -> dict[str, TrackRow | None]:
        """Give each policy that took part in a track, the best first, with its row if any."""
        ranked = {row["policy"]: row for row in self.tracks if row["track"] == track}
        tasks = self.tasks_by_track()[track]
        others = [row["policy"] for row in (*self.scores, *self.failures) if row["task"] in tasks]
        return {label: ranked.get(label) for label in (*ranked, *others)}
