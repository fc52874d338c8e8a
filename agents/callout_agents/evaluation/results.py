"""`Results`: what an evaluation found, and the folder in which it is stored."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from pyarrow import csv as arrow_csv

from callout_gym import CalloutError
from callout_gym.toolkit import PathLike, as_cell, from_cell, write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_TEXT_COLUMNS = ("policy", "bidder", "segment")


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The tables of an evaluation. `print(results)` shows what `callout evaluate` prints."""

    runs: pd.DataFrame  # a row for each policy, share and seed
    bidders: pd.DataFrame  # a row for each policy, share and bidder, as means over the seeds
    summary: dict[str, Any]  # the contents of summary.json

    @property
    def verdicts(self) -> pd.DataFrame:
        """For each policy and share: the verdict, and every estimate with its interval."""
        return self._table("verdicts")

    @property
    def scores(self) -> pd.DataFrame:
        """Each policy's revenue, averaged over the shares."""
        return self._table("scores")

    @property
    def savings(self) -> pd.DataFrame:
        """For each policy, the fewest calls shown to keep 95% and 99% of today's revenue."""
        return self._table("savings")

    @property
    def long_term(self) -> pd.DataFrame:
        """The two-stage game at each share."""
        return self._table("long_term")

    @property
    def losers(self) -> pd.DataFrame:
        """For each policy and share, the bidders who lose by more than noise."""
        return self._table("losers")

    @property
    def yardsticks(self) -> pd.DataFrame:
        """For each yardstick, share and policy, how much of the yardstick the policy reaches."""
        rows = [
            {key: value for key, value in row.items() if key != "policies"} | policy
            for row in self.summary["yardsticks"]
            for policy in row["policies"]
        ]
        return _frame(rows)

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    def figures(self, share: float | None = None) -> dict[str, "Figure"]:
        """The report's plots by name. `share` chooses the one that some of them show."""
        from callout_agents.report.plots import figures

        return figures(self.summary, share)

    def save(self, folder: PathLike) -> None:
        """Write runs.csv, bidders.csv, summary.json and report.html: all of them, or none."""
        from callout_agents.report.page import evaluation_page

        contents: dict[str, str | bytes] = {
            "runs.csv": as_csv(self.runs),
            "bidders.csv": as_csv(self.bidders),
            "summary.json": json.dumps(self.summary, indent=1, ensure_ascii=False, allow_nan=False),
            "report.html": evaluation_page(self.summary),
        }
        write_files(folder, contents)

    @classmethod
    def load(cls, folder: PathLike) -> "Results":
        """Open what `save` or `callout evaluate` wrote."""
        folder = Path(folder)
        try:
            summary = json.loads((folder / "summary.json").read_bytes())
            version = int(summary["format_version"])
            if version <= FORMAT_VERSION:
                return cls(
                    _from_csv(folder / "runs.csv"), _from_csv(folder / "bidders.csv"), summary
                )
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise CalloutError(
                f"Cannot load results from {folder}: {error!r}. Give a folder as `callout "
                "evaluate` wrote it, with runs.csv, bidders.csv and summary.json unchanged."
            ) from error
        raise CalloutError(
            f"{folder} holds results of format {version}, but this version reads formats up to "
            f"{FORMAT_VERSION}. Upgrade callout-gym."
        )

    def __str__(self) -> str:
        from callout_agents.report.terminal import as_text

        return as_text(self.summary)

    def __repr__(self) -> str:
        return f"<Results of {len(self.runs)} runs: {', '.join(self.summary['policies'])}>"

    def _table(self, name: str) -> pd.DataFrame:
        return _frame(self.summary[name])


def _frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """A column of nothing but nulls becomes NaN, so that it compares like the others."""
    table = pd.DataFrame(rows)
    return table.astype({name: float for name in table if table[name].isna().all()})


def as_csv(table: pd.DataFrame) -> str:
    """The table as CSV in which no name can run as a formula."""
    texts = {name: table[name].map(as_cell) for name in _TEXT_COLUMNS if name in table}
    # Spreadsheets that split on semicolons or bare carriage returns would break such a name apart.
    fragile = any(column.str.contains(r"[;\t\r]").any() for column in texts.values())
    quoting: Literal[0, 2] = csv.QUOTE_NONNUMERIC if fragile else csv.QUOTE_MINIMAL
    return table.assign(**texts).to_csv(index=False, lineterminator="\n", quoting=quoting)


def _from_csv(path: Path) -> pd.DataFrame:
    """With Arrow's reader, since that of pandas may change a float's last digit."""
    table: pd.DataFrame = arrow_csv.read_csv(
        path,
        parse_options=arrow_csv.ParseOptions(newlines_in_values=True),
        convert_options=arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(_TEXT_COLUMNS, "string")
        ),
    ).to_pandas()
    if "share" not in table:
        raise ValueError(f"{path.name} has no column 'share'")
    return table.assign(
        **{name: table[name].map(from_cell) for name in _TEXT_COLUMNS if name in table}
    )
