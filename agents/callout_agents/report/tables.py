"""The table of the policies at one share, alike in the terminal and on the page."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from callout_agents.report import wording
from callout_agents.report.answer import Answer, gain_measure
from callout_agents.report.wording import amount, change, percent, rows_at
from callout_agents.schemas import Row, Summary

Column = Callable[[Row], str]
VERDICT = "verdict"


class PolicyTable(NamedTuple):
    """A row of the verdicts for each policy, and their cells under each heading."""

    rows: list[Row]
    columns: dict[str, list[str]]  # a heading has a line break where it may be broken


def ranked(summary: Summary, headline: Answer) -> list[Row]:
    """Return the runs at the headline's share: the headline's, and then from the most revenue."""
    measure = "net_revenue" if headline.question == "cost" else "revenue"
    return sorted(
        rows_at(summary, summary["verdicts"], headline.share),
        key=lambda row: (row["policy"] != headline.policy, -row[measure]),
    )


def main_table(summary: Summary, headline: Answer, rows: list[Row]) -> PolicyTable:
    """Tabulate the few figures that answer the headline's question."""
    columns: dict[str, Column]
    welfare = {"welfare\nvs rqt": _as(change, "welfare_vs_rqt")}
    if any(row["welfare"] < 0 for row in summary["verdicts"]):  # as under goals
        welfare = {"welfare": lambda row: amount(row["welfare"], 3)}
    if headline.question == "cost":
        columns = {
            "calls\nsaved": _as(percent, "calls_saved"),
            "net\nrevenue": lambda row: amount(row["net_revenue"], 4),
            "gain on rqt\n(95% interval)": partial(
                wording.signed_with_interval, name="gain_on_rqt"
            ),
            **welfare,
        }
    elif headline.question == "verdict":
        gain = gain_measure(summary)
        name = "revenue" if gain == "vs_rqt" else "discounted"
        columns = {
            "revenue": _as(amount, "revenue"),
            f"{name} vs rqt\n(95% interval)": partial(wording.change_with_interval, name=gain),
            **welfare,
        }
    else:
        columns = {
            "calls\nsaved": _as(percent, "calls_saved"),
            "revenue kept\n(95% interval)": partial(_with_interval, name="revenue_kept"),
            "revenue\nvs rqt": _as(change, "vs_rqt"),
        }
        if headline.question == "table":
            calls = {"calls saved\n(95% interval)": partial(_with_interval, name="calls_saved")}
            return _filled(rows, calls | dict(list(columns.items())[1:2]))
    if summary["settings"]["retention"]:
        columns["taking\npart"] = _as(percent, "participation")
    columns["goals\nmet"] = _as(percent, "goals_met")
    columns["budgets\nspent"] = _as(percent, "budgets_spent")
    judged = {"rqt", "gra"} <= set(summary["policies"].values())
    return _filled(rows, ({VERDICT: _as(str, VERDICT)} if judged else {}) | columns)


def further_table(summary: Summary, rows: list[Row]) -> PolicyTable:
    """Tabulate the figures that `main_table` may leave out."""
    columns: dict[str, Column] = {
        "revenue": _as(amount, "revenue"),
        "revenue\nkept": lambda row: percent(row["revenue_kept"], 1),
        "revenue vs gra\n(95% interval)": partial(wording.change_with_interval, name="vs_gra"),
        "welfare vs rqt\n(95% interval)": partial(
            wording.change_with_interval, name="welfare_vs_rqt"
        ),
        "bid\nmultiplier": lambda row: amount(row.get("bid_multiplier"), 2),
        "limit\nspent": _as(percent, "limit_spent"),
    }
    if summary["filling"]:
        columns["on filled\nbids"] = _as(percent, "filled_share")
    return _filled(rows, columns)


def scenario_table(summary: Summary, rows: list[Row]) -> PolicyTable:
    """Tabulate the revenue that each policy keeps in the replay, and under each bidding rule."""
    columns: dict[str, Column] = {"fixed\nbids": lambda row: percent(row["revenue_kept"], 1)}
    kept: dict[str, dict[str, float | None]] = {}
    for row in summary.get("scenarios", ()):
        kept.setdefault(row["bidding"], {})[row["policy"]] = row["revenue_kept"]
    for rule, by_policy in kept.items():
        columns[f"with\n{rule}"] = partial(_of_policy, by_policy)
    return _filled([row for row in rows if row["limit_spent"] is not None], columns)


def _as(form: Callable[..., str], name: str) -> Column:
    return lambda row: form(row.get(name))


def _with_interval(row: Row, name: str) -> str:
    unknown = {f"{name}_low": None, f"{name}_high": None}  # earlier releases stored fewer
    return wording.percent_with_interval(unknown | dict(row), name)


def _of_policy(kept: dict[str, float | None], row: Row) -> str:
    return percent(kept.get(row["policy"]), 1)


def _filled(rows: list[Row], columns: dict[str, Column]) -> PolicyTable:
    """Fill in the cells, and drop each column that has nothing to show."""
    cells = {name: [column(row) for row in rows] for name, column in columns.items()}
    return PolicyTable(
        rows, {name: texts for name, texts in cells.items() if set(texts) - {wording.UNKNOWN}}
    )
