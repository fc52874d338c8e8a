"""`Exported`: a call table, and how it did on the later part of its log."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from callout_agents.evaluation.results import as_csv
from callout_agents.report.columns import aligned
from callout_agents.report.wording import (
    Row,
    counted,
    percent,
    percent_with_interval,
    share_text,
    today_text,
)
from callout_gym.toolkit import PathLike, printable, write_files

LIMITED_TABLE = "table within the limit"


@dataclass(frozen=True, eq=False, repr=False)
class Exported:
    """What `export` returns. `print(exported)` shows what `callout export` prints."""

    table: pd.DataFrame  # segment, bidder, call_probability
    summary: dict[str, Any]  # what `callout export --json` prints

    @property
    def scores(self) -> pd.DataFrame:
        """Calls saved and revenue kept, with intervals. The first row is the table as it is."""
        scores = pd.DataFrame(self.summary["scores"])
        return scores.astype(dict.fromkeys(scores.columns[1:], float))

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    def save(self, path: PathLike) -> None:
        """Write the table as CSV, whole or not at all."""
        write_files(Path(path).parent, {Path(path).name: as_csv(self.table)})

    def __str__(self) -> str:
        return "\n".join(map(printable, _lines(self.summary)))

    def __repr__(self) -> str:
        return f"<Call table of {self.summary['policy']}: {counted(len(self.table), 'row')}>"


def _lines(summary: dict[str, Any]) -> Iterator[str]:
    limit = f" at a share of {share_text(summary['share'])} ({summary['limit']} limit)"
    earlier = counted(summary["earlier_auctions"], "auction")
    yield f"{summary['policy']} ran on the first {earlier}{limit * (summary['share'] < 1)}."
    blocks = counted(summary["intervals"]["samples"], "time block")
    yield f"Its table is scored on the last {summary['later_auctions']:,}, in {blocks}."
    yield ""
    yield from _score_table(summary)
    yield ""
    yield _answer(summary, summary["scores"][0])


def _score_table(summary: dict[str, Any]) -> Iterator[str]:
    rows = [["", "calls saved (95% interval)", "revenue kept (95% interval)"]]
    for row in summary["scores"]:
        if row["policy"] != LIMITED_TABLE or row["calls"] < summary["scores"][0]["calls"]:
            figures = (percent_with_interval(row, name) for name in ("calls_saved", "revenue_kept"))
            rows.append([row["policy"], *figures])
    return aligned(rows)


def _answer(summary: dict[str, Any], table: Row) -> str:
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
