"""The files of a results folder: how they are recognised, written as CSV, and read back."""

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from pyarrow import csv as arrow_csv

from callout_agents.report import as_text
from callout_agents.schemas import StoredSummary, Summary, as_type, parse_stored
from callout_gym import CalloutError
from callout_gym.core import as_cell, from_cell, locked_for_reading

FORMAT_VERSION = 1
PAGE_SIGNATURE = " · callout-gym</title>".encode()
_COLUMNS = {
    "runs.csv": "policy,share,seed,slots,calls,denied,revenue,welfare,cost_per_win,utility_per_win",
    "bidders.csv": "policy,share,bidder,calls,wins,spend,utility",
}
SIGNATURES = {
    **{
        name: f'^"?{columns}"?(,"?(discounted|net)_revenue"?)*\r?\n'.replace(",", '"?,"?').encode()
        for name, columns in _COLUMNS.items()
    },
    "summary.json": rb'"callout_gym_version"\s*:',
    "report.html": PAGE_SIGNATURE,
}
_TEXT_COLUMNS = ("policy", "bidder", "segment")


def as_csv(table: pd.DataFrame, text_columns: Sequence[str] = _TEXT_COLUMNS) -> str:
    """Return the table as CSV in which no name can run as a formula."""
    cells = {
        name: {text: as_cell(text) for text in table[name].unique()}
        for name in text_columns
        if name in table
    }
    texts = {name: table[name].map(by_text) for name, by_text in cells.items()}
    # Readers that also split on semicolons or bare carriage returns would break such a name apart.
    fragile = any(set(cell) & set(";\t\r") for each in cells.values() for cell in each.values())
    quoting: Literal[0, 2] = csv.QUOTE_NONNUMERIC if fragile else csv.QUOTE_MINIMAL
    return table.assign(**texts).to_csv(index=False, lineterminator="\n", quoting=quoting)


def read_results(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
    """Read the runs, the bidders and the summary, and check that they are whole and agree."""
    with locked_for_reading(folder):  # so that no save replaces some of the files in between
        with _blaming(folder / "summary.json") as path:
            summary = _read_summary(path)
        seeds = len(summary["settings"]["seeds"])
        n_bidders = summary["settings"]["n_bidders"]
        with _blaming(folder / "runs.csv") as path:
            runs = _read_table(path, summary, seeds, "revenue", seeds)
        with _blaming(folder / "bidders.csv") as path:
            return runs, _read_table(path, summary, n_bidders, "spend", 1), summary


@contextmanager
def _blaming(path: Path) -> Iterator[Path]:
    try:
        yield path
    except CalloutError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise CalloutError(
            f"Cannot load results from {path}: {getattr(error, 'strerror', None) or error}. Give "
            "a folder as `callout evaluate` wrote it, with all of its files unchanged."
        ) from error


def _read_summary(path: Path) -> Summary:
    summary: Summary = parse_stored(path.read_bytes(), FORMAT_VERSION, f"{path} holds results")
    as_type(summary, StoredSummary)  # only as a check, since a row may have further columns
    labels = summary["policies"]
    timeline = summary["timeline"]
    effects = summary["bidder_effects"]
    try:
        as_text(summary, details=True)  # which looks up each table's rows in the others
        agrees = (
            {row["policy"] for row in summary["verdicts"]} == set(labels)
            and all(row["policy"] in labels for row in (*timeline, *effects, *summary["losers"]))
            and {len(part) for row in timeline for part in row.values() if isinstance(part, list)}
            == {len(summary["period_ends"])}
        )
    except (LookupError, TypeError, ValueError, StopIteration, RuntimeError):
        agrees = False
    if not agrees:
        raise ValueError("its tables and settings do not agree with each other")
    return summary


def _read_table(
    path: Path, summary: Summary, rows_each: int, money: str, episodes: int
) -> pd.DataFrame:
    """Read a table that has `rows_each` rows for each policy and share.

    Their column `money` must add up to the revenue of so many `episodes`, as the summary has it.
    """
    data = path.read_bytes()
    columns = _COLUMNS[path.name].split(",")
    if not data.endswith((b"\n", b"\r")):
        raise ValueError("it is cut short in the middle of a row")
    table: pd.DataFrame = arrow_csv.read_csv(  # since pandas may change a float's last digit
        io.BytesIO(data),
        parse_options=arrow_csv.ParseOptions(newlines_in_values=True),
        convert_options=arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(_TEXT_COLUMNS, "string")
        ),
    ).to_pandas()
    if len(table) != (expected := rows_each * len(summary["verdicts"])):
        raise ValueError(f"it has {len(table):,} rows, but summary.json describes {expected:,}")
    for name in columns:
        if list(table).count(name) != 1:
            raise ValueError(f"it must have one column {name!r}")
        if name in _TEXT_COLUMNS:
            table[name] = table[name].map(from_cell)
        elif table[name].dtype.kind not in "if" or not np.isfinite(table[name]).all():
            raise ValueError(f"its column {name!r} holds something other than numbers")
    totals = table.groupby(["policy", "share"])[money].sum().to_dict()
    for row in summary["verdicts"]:
        total = totals.get((row["policy"], row["share"]), np.nan)
        if not np.isclose(total / episodes, row["revenue"], rtol=1e-6, atol=0):
            cell = f"{row['policy']!r} at share {row['share']:g}"
            raise ValueError(f"its {money} for {cell} differs from that in summary.json")
    return table
