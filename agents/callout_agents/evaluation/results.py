"""`Results`: what an evaluation found, and the folder in which it is stored."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from callout_agents.evaluation.storage import SIGNATURES, as_csv, read_results
from callout_agents.report import as_text
from callout_agents.schemas import Row, Summary
from callout_gym.core import PathLike, printable, write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The tables of an evaluation. `print(results)` shows the answer and its table.

    Args:
        runs: A row for each policy, share and seed.
        bidders: A row for each policy, share and bidder, as means over the seeds.
        summary: The contents of summary.json, which the properties show as tables.
    """

    runs: pd.DataFrame
    bidders: pd.DataFrame
    summary: Summary

    @property
    def verdicts(self) -> pd.DataFrame:
        """For each policy and share: the verdict, and every estimate with its interval."""
        return _frame(self.summary["verdicts"])

    @property
    def scores(self) -> pd.DataFrame:
        """Each policy's revenue, averaged over the shares."""
        return _frame(self.summary["scores"])

    @property
    def savings(self) -> pd.DataFrame:
        """For each policy, the fewest calls shown to keep 95% and 99% of today's revenue."""
        return _frame(self.summary["savings"])

    @property
    def long_term(self) -> pd.DataFrame:
        """The two-stage game at each share."""
        return _frame(self.summary["long_term"])

    @property
    def losers(self) -> pd.DataFrame:
        """For each policy and share, the bidders who lose by more than noise."""
        return _frame(self.summary["losers"])

    @property
    def yardsticks(self) -> pd.DataFrame:
        """For each yardstick, share and policy, how much of the yardstick the policy reaches."""
        rows: list[Row] = [
            {key: value for key, value in row.items() if key != "policies"} | policy
            for row in self.summary["yardsticks"]
            for policy in row["policies"]
        ]
        return _frame(rows)

    @property
    def scenarios(self) -> pd.DataFrame:
        """On a log with `bidding`: what each policy would keep if bidders followed each rule."""
        return _frame(self.summary.get("scenarios", []))

    @property
    def warnings(self) -> list[str]:
        """What the reader should know before trusting the figures."""
        return list(self.summary["warnings"])

    def figures(self, share: float | None = None) -> dict[str, "Figure"]:
        """Draw the report's plots.

        Args:
            share: The share for plots that show only one; by default that of the headline.

        Returns:
            Matplotlib figures, by name.
        """
        from callout_agents.report import figures

        return figures(self.summary, share)

    def save(self, folder: PathLike) -> None:
        """Write runs.csv, bidders.csv, summary.json and report.html: all of them, or none.

        Args:
            folder: Where to write. Earlier results there are replaced.

        Raises:
            CalloutError: If the folder has a file of such a name that callout-gym did not write.
        """
        from callout_agents.report import evaluation_page

        contents: dict[str, str | bytes] = {
            "runs.csv": as_csv(self.runs),
            "bidders.csv": as_csv(self.bidders),
            "summary.json": json.dumps(self.summary, indent=1, ensure_ascii=False, allow_nan=False),
            "report.html": evaluation_page(self.summary),
        }
        write_files(folder, contents, SIGNATURES)

    @classmethod
    def load(cls, folder: PathLike) -> "Results":
        """Open what `save` or `callout evaluate` wrote, in this release or an earlier one.

        Args:
            folder: The folder with runs.csv, bidders.csv and summary.json.

        Returns:
            The results as they were saved.

        Raises:
            CalloutError: If a file is missing, cut short or at odds with the others. It is named.
        """
        return cls(*read_results(Path(folder)))

    def __str__(self) -> str:
        return as_text(self.summary)

    def __repr__(self) -> str:
        labels = printable(", ".join(self.summary["policies"]))
        return f"<Results of {len(self.runs)} runs: {labels}>"


def _frame(rows: list[Row]) -> pd.DataFrame:
    """A column of nothing but nulls becomes NaN, so that it compares like the others."""
    table = pd.DataFrame(rows)
    return table.astype({name: float for name in table if table[name].isna().all()})
