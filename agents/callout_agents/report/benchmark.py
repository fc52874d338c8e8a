"""The tables of a benchmark, and what `callout benchmark` prints of them."""

import math
from collections.abc import Iterator, Sequence

from callout_agents.report.columns import WIDTH, aligned, wrapped
from callout_agents.report.wording import change, percent, short, signed
from callout_agents.schemas import Tables, TaskRow, TrackRow
from callout_gym.core import listed, printable

_MAX_ROWS = 16  # of policies, over both tracks
_LONGEST_LABEL = 16


def scale_text(tables: Tables) -> str:
    """How to read the scores."""
    text = "A score is 0 for random throttling, and 1 for the task's reference."
    if tables.version == 1:
        return f"{text} These results are of version 1, which had no constraint on welfare."
    text += (
        " Beside it is the bidders' welfare, as a part of that under sha. Under 90% it is marked "
        "!, and the score is at most 0."
    )
    return text if tables.has_public_seeds else f"{text} The seeds start at {tables.seeds[0]}."


def interval_text(value: float | None, low: float | None, high: float | None) -> str:
    """A figure with its interval."""
    if value is None:
        return "-"
    if low is None or high is None or high - low < 1e-9:
        return _number(value)
    return f"{_number(value)} ({_number(low)} to {_number(high)})"


def worst_text(row: TrackRow | None) -> str:
    """The task on which a policy scores least."""
    return "-" if row is None else short(row["worst_task"], _LONGEST_LABEL)


def score_text(row: TrackRow | TaskRow | None) -> str:
    """A score with its interval."""
    return "-" if row is None else interval_text(row["score"], row["score_low"], row["score_high"])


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
        if track == "own":
            where = listed(tasks)
        elif not best["is_whole_track"]:
            where = f"only a part of {where} ({listed(tasks)})"
        verb = "scores" if len(rows) == 1 else "leads with"
        sentences.append(f"{short(best['policy'], 40)} {verb} {score_text(best)} on {where}.")
        if len(tasks) > 1:
            worst = f"{worst_text(best)}, with {_number(best['worst_score'])}"
            sentences.append(f"Its worst task is {worst}.")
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
    lines += ["", *wrapped(scale_text(tables))]
    if details:
        lines += ["", *_detail_table(tables.scores)]
    return "\n".join(map(printable, lines))


def _score_table(tables: Tables, track: str, tasks: Sequence[str], maximum: int) -> Iterator[str]:
    ranking = tables.ranking(track)
    cells = score_cells(tables)
    rows = [
        [
            label,
            _number(row["score"]) if row else "-",
            worst_text(row),
            *(cells.get((label, task), "-") for task in tasks),
        ]
        for label, row in list(ranking.items())[:maximum]
    ]
    header = ["", "mean", "worst", *tasks]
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
    scores = {(row["policy"], row["task"]): _cell(row) for row in tables.scores}
    return scores | {(row["policy"], row["task"]): "fails" for row in tables.failures}


def _cell(row: TaskRow) -> str:
    """A score, and the welfare beside it."""
    mark = "!" if row["keeps_welfare"] is False else "/"
    if row["welfare_vs_sha"] is None:
        return _number(row["score"]) + mark.strip("/")
    return f"{_number(row['score'])}{mark}{math.floor(100 * row['welfare_vs_sha'] + 1e-9)}%"


def _number(score: float) -> str:
    return f"{round(score, 2) + 0.0:.2f}"
