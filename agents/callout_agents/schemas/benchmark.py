"""`benchmark.json`, in formats 1 and 2, and the rows of the tables that are made from it."""

from typing import NamedTuple, NotRequired, TypedDict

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
    sha: NotRequired[Episodes]  # sets the outside option; format 1 has none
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
    score: float  # the mean over the tasks
    score_low: float | None
    score_high: float | None
    worst_task: str
    worst_score: float
    iqm: float | None  # the interquartile mean
    iqm_low: float | None
    iqm_high: float | None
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
    welfare_vs_sha: float | None  # as a multiple of it, if that is positive
    keeps_welfare: bool | None  # whether every run leaves the bidders their outside option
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
    outside_option: float | None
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
    seeds: list[int]
    has_public_seeds: bool
    version: int  # of the benchmark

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
