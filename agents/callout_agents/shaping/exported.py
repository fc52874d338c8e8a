"""`Exported`: a call table, and how it did on the later part of its log."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import pandas as pd

from callout_agents.estimators.scoring import EstimateRow
from callout_agents.evaluation.storage import as_csv
from callout_agents.policies.tables.call_table import SIGNATURE
from callout_agents.report.columns import aligned, paragraphs
from callout_agents.report.schema import Intervals, Row
from callout_agents.report.shaping import auction_text, estimate_sentence
from callout_agents.report.wording import counted, percent_with_interval, share_text
from callout_agents.shaping.result import ShapingResult
from callout_gym.toolkit import PathLike, printable, write_files

TABLE, LIMITED_TABLE = "table", "table within the limit"


class ExportSummary(TypedDict):
    """What `callout export --json` prints."""

    format_version: int
    estimates: list[EstimateRow]  # the table against `logged` and `all`
    assumption: str | None  # what they rest on, where the log cannot test it
    auction: str
    auction_source: str  # "given", "log" or "assumed"
    policy: str
    limit: str
    share: float
    floor: float
    seeds: list[int]
    earlier_auctions: int  # that the policy ran on
    later_auctions: int  # that the table is scored on
    intervals: Intervals
    reference: dict[str, str]  # its "policy" is "logged" or "all"
    scores: list[Row]
    filling: Row | None  # how the earlier bids were filled, and how much of the score is imputed
    warnings: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Exported(ShapingResult):
    """What `export` returns for a policy. Printing it shows what `callout export` prints.

    Attributes:
        table: The columns `segment`, `bidder` and `call_probability`.
        summary: What `callout export --json` prints.
    """

    table: pd.DataFrame
    summary: ExportSummary
    _inputs: tuple[Path, ...] = ()  # the table that this one was made from, if any

    @property
    def scores(self) -> pd.DataFrame:
        """Calls saved and revenue kept, with intervals. The first row is the table as it is."""
        scores = pd.DataFrame(self.summary["scores"])
        return scores.astype(dict.fromkeys(scores.columns[1:], float))

    def save(self, path: PathLike) -> None:
        """Write the table as CSV, whole or not at all.

        Args:
            path: The file. An earlier export there is replaced.

        Raises:
            CalloutError: If `path` is an input, or a file that callout-gym did not write.
        """
        folder, name = Path(path).parent, Path(path).name
        write_files(folder, {name: as_csv(self.table)}, {name: SIGNATURE}, self._inputs)

    def __str__(self) -> str:
        return "\n".join(map(printable, _lines(self.summary)))

    def __repr__(self) -> str:
        policy = printable(self.summary["policy"])
        return f"<Call table of {policy}: {counted(len(self.table), 'row')}>"


def _lines(summary: ExportSummary) -> Iterator[str]:
    first = summary["estimates"][0]
    answer = estimate_sentence(first, "the table")
    if first["revenue_kept"] is None:
        answer = "On the later auctions today's calls earn nothing, so the table cannot be scored."
    yield from paragraphs(summary["assumption"], answer)
    yield ""
    yield from _score_table(summary)
    yield ""
    limit = f" at a share of {share_text(summary['share'])} ({summary['limit']} limit)"
    yield from paragraphs(
        f"{summary['policy']} ran on the first {counted(summary['earlier_auctions'], 'auction')}"
        f"{limit * (summary['share'] < 1)}. Its table is scored on the last "
        f"{summary['later_auctions']:,}, by {first['method']}. The auction is "
        f"{auction_text(summary['auction'], summary['auction_source'])}.",
        "A table sees only the segment. `callout fit` also weighs the features of each request.",
    )


def _score_table(summary: ExportSummary) -> Iterator[str]:
    kept = "on that assumption" if summary["assumption"] else "95% interval"
    rows = [["", "calls saved (95% interval)", f"revenue kept ({kept})"]]
    for row in summary["scores"]:
        if row["policy"] != LIMITED_TABLE or row["denied"] > summary["scores"][0]["denied"]:
            figures = (percent_with_interval(row, name) for name in ("calls_saved", "revenue_kept"))
            rows.append([row["policy"], *figures])
    return aligned(rows)
