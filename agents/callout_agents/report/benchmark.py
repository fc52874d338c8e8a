"""The tables of a benchmark, and what `callout benchmark` prints of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypedDict

from callout_agents.report.columns import WIDTH, aligned, wrapped
from callout_agents.report.wording import change, percent, short, signed
from callout_gym.core.arrays import Floats
from callout_gym.toolkit import listed, printable

SCALE = (
    "A score is 0 for random throttling, and 1 for a reference that knows the bids' distributions "
    "but does not look ahead."
)
_MOST_ROWS = 16  # of policies, over both tracks
_LONGEST_LABEL = 16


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

    def cells(self) -> dict[tuple[str, str], str]:
        """Give the text for each policy and task that it ran."""
        scores = {(row["policy"], row["task"]): _number(row["score"]) for row in self.scores}
        return scores | {(row["policy"], row["task"]): "fails" for row in self.failures}


def score_text(row: TrackRow | TaskRow | None) -> str:
    """A score with its interval."""
    if row is None:
        return "-"
    low, high = row["score_low"], row["score_high"]
    if low is None or high is None or high - low < 1e-9:
        return _number(row["score"])
    return f"{_number(row['score'])} ({_number(low)} to {_number(high)})"


def headline(tables: Tables) -> str:
    """The answer: the best score on each track, and how many tasks were failed."""
    sentences = []
    for track, tasks in tables.tasks_by_track().items():
        rows = [row for row in tables.tracks if row["track"] == track]
        if not rows:
            sentences.append(f"No policy finished every task of the {track} track.")
            continue
        best, where = rows[0], f"the {track} track"
        if not best["is_whole_track"]:
            where = f"only a part of {where} ({listed(tasks)})"
        verb = "scores" if len(rows) == 1 else "leads with"
        sentences.append(f"{short(best['policy'], 40)} {verb} {score_text(best)} on {where}.")
    return " ".join(sentences)


def failure_sentences(tables: Tables) -> list[str]:
    """One sentence for each policy and error."""
    tasks: dict[tuple[str, str], list[str]] = {}
    for row in tables.failures:
        tasks.setdefault((row["policy"], row["error"][:300]), []).append(row["task"])
    return [
        f"{policy!r} failed {listed(names, 12)}: {error.rstrip('.')}."
        for (policy, error), names in tasks.items()
    ]


def benchmark_text(tables: Tables, details: bool = False) -> str:
    """What `callout benchmark` prints on standard output."""
    lines = [*wrapped(headline(tables))]
    tracks = tables.tasks_by_track()
    for track, tasks in tracks.items():
        most = len(tables.policies) if details else _MOST_ROWS // len(tracks) ** 2
        lines += ["", *_score_table(tables, track, tasks, most)]
    lines += ["", *wrapped(f"{SCALE} Overall is the interquartile mean, with its 95% interval.")]
    if details:
        lines += ["", *_detail_table(tables.scores)]
    return "\n".join(map(printable, lines))


def _score_table(tables: Tables, track: str, tasks: Sequence[str], most: int) -> Iterator[str]:
    ranking, cells = tables.ranking(track), tables.cells()
    rows = [
        [label, score_text(row), *(cells.get((label, task), "-") for task in tasks)]
        for label, row in list(ranking.items())[:most]
    ]
    header = ["", "overall", *tasks]
    room = WIDTH - len(next(aligned([header, *(["", *row[1:]] for row in rows)])))
    yield from aligned([header, *([short(row[0], max(room, 8)), *row[1:]] for row in rows)])
    if len(ranking) > most:
        yield f"... and {len(ranking) - most} more, which the report lists"


def _detail_table(rows: Sequence[TaskRow]) -> Iterator[str]:
    header = ["", "task", "score", "revenue on rqt", "welfare on rqt", "goals met", "verdict"]
    cells = [
        [
            short(row["policy"], _LONGEST_LABEL),
            row["task"],
            score_text(row),
            change(row["vs_rqt"]),
            signed(row["welfare_gain"]),
            percent(row["goals_met"]),
            row["verdict"],
        ]
        for row in rows
    ]
    return aligned([header, *cells])


def _number(score: float) -> str:
    return f"{round(score, 2) + 0.0:.2f}"
