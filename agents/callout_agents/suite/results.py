"""`BenchmarkResults`: what `benchmark` returns, and its folder."""

import json
from collections.abc import Sequence
from functools import cached_property

import pandas as pd

from callout_agents.evaluation import as_csv
from callout_agents.report import benchmark_text, failure_sentences
from callout_agents.schemas import FailureRow, Record, Tables, TaskRow, TrackRow
from callout_agents.suite.scores import scores_of, tables_of
from callout_agents.suite.storage import (
    FILE,
    FORMAT_VERSION,
    merged,
    read_record,
    require_comparable,
)
from callout_gym import CalloutError
from callout_gym.core import PathLike, printable, shown, write_files

SIGNATURES = {
    FILE: rb'"format_version".*"test_seeds"',
    "leaderboard.csv": rb'^"?policy"?,"?track"?,"?score"?,',
    "scores.csv": rb'^"?policy"?,"?task"?,"?version"?,"?runs"?,',
    "episodes.csv": rb'^"?policy"?,"?task"?,"?run"?,"?seed"?,',
    "report.html": rb"<title>Benchmark .{1,8} callout-gym</title>",
}
_EPISODE_COLUMNS = ("policy", "task", "run", "seed", "score", "revenue", "welfare", "goals_met")


class BenchmarkResults:
    """The scores of some policies. Get them from `benchmark` or `BenchmarkResults.load`.

    Printing them shows what `callout benchmark` prints.

    Attributes:
        warnings: What to keep in mind, such as labels that a merge had to change.
    """

    def __init__(self, record: Record, warnings: Sequence[str] = ()) -> None:
        self._record = record
        self.warnings = list(warnings)

    @staticmethod
    def load(source: PathLike) -> "BenchmarkResults":
        """Open saved results.

        Args:
            source: A folder that `save` wrote, or just its `benchmark.json`.

        Returns:
            The results. A damaged file raises `CalloutError`.
        """
        return BenchmarkResults(read_record(source))

    def merge(self, *others: "BenchmarkResults") -> "BenchmarkResults":
        """Put other results beside these.

        Args:
            *others: Results of the same versions and test seeds. Any other raises `CalloutError`.

        Returns:
            All the results. Where different policies share a label, the later gets a number.
        """
        for other in others:
            if not isinstance(other, BenchmarkResults):
                raise CalloutError(
                    f"Cannot merge {shown(other)}. Load it with BenchmarkResults.load."
                )
        record, notes = merged([each._record for each in (self, *others)])
        earlier = [warning for each in (self, *others) for warning in each.warnings]
        return BenchmarkResults(record, [*earlier, *notes])

    def save(self, folder: PathLike) -> None:
        """Write `benchmark.json`, `report.html` and three CSV tables: all of them, or none.

        Args:
            folder: Where to put them. Earlier benchmark results there are replaced.
        """
        from callout_agents.report.benchmark_page import benchmark_page  # Matplotlib is slow

        tables = {"leaderboard": self.leaderboard, "scores": self.scores, "episodes": self.episodes}
        files = {f"{name}.csv": as_csv(table) for name, table in tables.items()}
        files["report.html"] = benchmark_page(self._tables, self.warnings)
        write_files(folder, files | {FILE: json.dumps(self._record) + "\n"}, SIGNATURES)

    @property
    def leaderboard(self) -> pd.DataFrame:
        """Each policy's mean score and worst task on each track that it finished, best first."""
        return pd.DataFrame(self._tables.tracks, columns=list(TrackRow.__annotations__))

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each policy and task: its score, welfare, goals met and the paper's verdict."""
        return pd.DataFrame(self._tables.scores, columns=list(TaskRow.__annotations__))

    @property
    def episodes(self) -> pd.DataFrame:
        """A row for each policy, task, run and test seed."""
        record = self._record
        seeds = self._record["test_seeds"]
        rows = [
            (label, task, run, *figures)
            for label, policy in record["policies"].items()
            for task, runs in policy["runs"].items()
            for run, scores in enumerate(scores_of(record["tasks"][task], runs))
            for figures in zip(
                seeds,
                scores,
                runs[run]["revenue"],
                runs[run]["welfare"],
                runs[run]["goals_met"] or [float("nan")] * len(seeds),
                strict=True,
            )
        ]
        return pd.DataFrame(rows, columns=list(_EPISODE_COLUMNS))

    @property
    def failures(self) -> pd.DataFrame:
        """A row for each task that a policy failed, with the error and its traceback."""
        return pd.DataFrame(self._tables.failures, columns=list(FailureRow.__annotations__))

    @cached_property
    def _tables(self) -> Tables:
        return tables_of(self._record)

    def __str__(self) -> str:
        text, warnings = terminal_text(self, details=False)
        return "\n".join([text, *map(printable, warnings)])

    __repr__ = __str__


def terminal_text(results: BenchmarkResults, details: bool) -> tuple[str, list[str]]:
    """Return what `callout benchmark` prints: its answer, and the warnings under it."""
    tables = results._tables
    text = benchmark_text(tables, details)
    if details:
        for trace in dict.fromkeys(row["traceback"] for row in tables.failures):
            text += "\n".join(["\n", *map(printable, trace.splitlines())])
    return text, [*failure_sentences(tables), *results.warnings]


def require_mergeable(results: BenchmarkResults, seeds: Sequence[int]) -> None:
    """Refuse saved results that could not go beside new ones on these seeds."""
    require_comparable(results._record, FORMAT_VERSION, seeds)
