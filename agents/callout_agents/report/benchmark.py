"""The tables of a benchmark, and what `callout benchmark` prints of them."""

from collections.abc import Iterator, Sequence

from callout_agents.report.columns import WIDTH, aligned, wrapped
from callout_agents.report.wording import change, percent, short, signed
from callout_agents.schemas import Tables, TaskRow, TrackRow
from callout_gym.core import listed, printable

SCALE = (
    "A score is 0 for random throttling, and 1 for a reference that knows the bids' distributions "
    "but does not look ahead."
)
_MAX_ROWS = 16  # of policies, over both tracks
_LONGEST_LABEL = 16


def score_text(row: TrackRow | TaskRow | None) -> str:
    """A score with its interval."""
    if row is None:
        return "-"
    low = row["score_low"]
    high = row["score_high"]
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
        best = rows[0]
        where = f"the {track} track"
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
        maximum = len(tables.policies) if details else _MAX_ROWS // len(tracks) ** 2
        lines += ["", *_score_table(tables, track, tasks, maximum)]
    lines += ["", *wrapped(f"{SCALE} Overall is the interquartile mean, with its 95% interval.")]
    if details:
        lines += ["", *_detail_table(tables.scores)]
    return "\n".join(map(printable, lines))


def _score_table(tables: Tables, track: str, tasks: Sequence[str], maximum: int) -> Iterator[str]:
    ranking = tables.ranking(track)
    cells = score_cells(tables)
    rows = [
        [label, score_text(row), *(cells.get((label, task), "-") for task in tasks)]
        for label, row in list(ranking.items())[:maximum]
    ]
    header = ["", "overall", *tasks]
    room = WIDTH - len(next(aligned([header, *(["", *row[1:]] for row in rows)])))
    yield from aligned([header, *([short(row[0], max(room, 8)), *row[1:]] for row in rows)])
    if len(ranking) > maximum:
        yield f"... and {len(ranking) - maximum} more, which the report lists"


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


def score_cells(tables: Tables) -> dict[tuple[str, str], str]:
    """Give the text for each policy and task that it ran."""
    scores = {(row["policy"], row["task"]): _number(row["score"]) for row in tables.scores}
    return scores | {(row["policy"], row["task"]): "fails" for row in tables.failures}


def _number(score: float) -> str:
    return f"{round(score, 2) + 0.0:.2f}"
