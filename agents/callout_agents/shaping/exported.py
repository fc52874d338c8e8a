"""`Exported`: a call table, and how it did on the later part of its log."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import pandas as pd

from callout_agents.evaluation.storage import as_csv
from callout_agents.policies.tables.call_table import SIGNATURE
from callout_agents.report.columns import aligned
from callout_agents.report.schema import Intervals, Row
from callout_agents.report.wording import (
    counted,
    percent,
    percent_with_interval,
    share_text,
    today_text,
)
from callout_gym.toolkit import PathLike, printable, write_files

LIMITED_TABLE = "table within the limit"


class ExportSummary(TypedDict):
    """What `callout export --json` prints."""

    format_version: int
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
    filling: Row | None  # how much rests on imputed bids
    warnings: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Exported:
    """What `export` returns. `print(exported)` shows what `callout export` prints."""

    table: pd.DataFrame  # segment, bidder, call_probability
    summary: ExportSummary  # what `callout export --json` prints
    _inputs: tuple[Path, ...] = ()  # the table that this one was made from, if any

    @property
    def scores(self) -> pd.DataFrame:
        """Calls saved and revenue kept, with intervals. The first row is the table as it is."""
        scores = pd.DataFrame(self.summary["scores"])
        return scores.astype(dict.fromkeys(scores.columns[1:], float))

    @property
    def warnings(self) -> list[str]:
        """What the reader should know before trusting the scores."""
        return list(self.summary["warnings"])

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
    limit = f" at a share of {share_text(summary['share'])} ({summary['limit']} limit)"
    earlier = counted(summary["earlier_auctions"], "auction")
    yield f"{summary['policy']} ran on the first {earlier}{limit * (summary['share'] < 1)}."
    blocks = counted(summary["intervals"]["samples"], "time block")
    yield f"Its table is scored on the last {summary['later_auctions']:,}, in {blocks}."
    yield ""
    yield from _score_table(summary)
    yield ""
    yield _answer(summary, summary["scores"][0])


def _score_table(summary: ExportSummary) -> Iterator[str]:
    rows = [["", "calls saved (95% interval)", "revenue kept (95% interval)"]]
    for row in summary["scores"]:
        if row["policy"] != LIMITED_TABLE or row["calls"] < summary["scores"][0]["calls"]:
            figures = (percent_with_interval(row, name) for name in ("calls_saved", "revenue_kept"))
            rows.append([row["policy"], *figures])
    return aligned(rows)


def _answer(summary: ExportSummary, table: Row) -> str:
    saved, today = table["calls_saved"], today_text(summary)
    if saved is None or table["revenue_kept"] is None:
        return f"On the later auctions {today} would earn nothing, so the table cannot be scored."
    low = table["revenue_kept_low"]
    bound = "" if low is None else f", and {percent(low, 1)} at the low end of the interval"
    return (
        f"Against {today}, the table makes {percent(abs(saved))} "
        f"{'fewer' if saved >= 0 else 'more'} calls and keeps "
        f"{percent(table['revenue_kept'], 1)} of the revenue{bound}."
    )
