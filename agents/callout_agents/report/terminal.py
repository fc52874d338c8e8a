"""The results as tables for a terminal."""

import io
from collections.abc import Iterable, Iterator

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from callout_agents.report import wording
from callout_agents.report.answer import answer
from callout_agents.report.schema import Row, Summary
from callout_agents.report.wording import change, rows_at, share_text
from callout_gym.toolkit import printable

_COLOURS = {"yes": "green", "revenue_only": "green", "no": "red", "unclear": "yellow"}
_MOST_SHARES = 6
_WIDTH_IN_A_FILE = 100


def print_results(summary: Summary) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = _WIDTH_IN_A_FILE
    _print(console, summary)


def as_text(summary: Summary) -> str:
    text = io.StringIO()
    _print(Console(file=text, width=_WIDTH_IN_A_FILE, force_jupyter=False), summary)
    return text.getvalue()


def table(
    headers: Iterable[str], rows: Iterable[Iterable[str | Text]], text_columns: int = 1
) -> Table:
    """Cells are plain text, never markup. Columns after the first few are numbers."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        result.add_column(
            header, justify="left" if index < text_columns else "right", overflow="fold"
        )
    for cells in rows:
        result.add_row(*(cell if isinstance(cell, Text) else _text(cell) for cell in cells))
    return result


def _print(console: Console, summary: Summary) -> None:
    for part in _parts(summary):
        console.print(part, soft_wrap=isinstance(part, Text) and not console.is_terminal)


def _parts(summary: Summary) -> Iterator[RenderableType]:
    headline = answer(summary)
    yield _text(wording.market_text(summary), "dim")
    yield _text(f"\nAt a share of {share_text(headline.share)}", "bold")
    yield _one_share(summary, headline.share)
    yield _text(
        f"{wording.VERDICT_RULE} Kept is the part of the revenue of {wording.today_text(summary)}.",
        "dim",
    )
    if len(summary["settings"]["shares"]) > 1 and "rqt" in summary["policies"].values():
        yield _text("\nRevenue against rqt, by share", "bold")
        yield _all_shares(summary)
        yield _text(
            "✓ passes, ✗ fails, ? unclear. The score averages revenue over all shares.", "dim"
        )
    saved = wording.savings_by_policy(summary)
    if saved and (wording.is_log(summary) or any(row["share"] for row in summary["savings"])):
        yield _text(f"\nCalls that can go, against {wording.today_text(summary)}", "bold")
        headers = ["policy", "keeping 95% of revenue", "keeping 99%"]
        yield table(headers, ([policy, *cells] for policy, cells in saved.items()), text_columns=3)
    yield _text("")
    for row in rows_at(summary, summary["yardsticks"], headline.share):
        yield _text(wording.yardstick_text(row))
    for row in rows_at(summary, summary["long_term"], headline.share):
        yield _text(f"In the long run, at a share of {share_text(row['share'])}: {row['reading']}")
    yield _text(headline.text, "bold")


def _one_share(summary: Summary, share: float) -> Table:
    rows = sorted(rows_at(summary, summary["verdicts"], share), key=lambda row: -row["revenue"])
    columns = {
        "policy": [row["policy"] for row in rows],
        "verdict": [_text(row["verdict"], _COLOURS.get(row["verdict"], "dim")) for row in rows],
        "revenue": [wording.amount(row["revenue"]) for row in rows],
        "against rqt\n(95% interval)": [
            wording.change_with_interval(row, "vs_rqt") for row in rows
        ],
        "welfare\nvs rqt": [change(row["welfare_vs_rqt"]) for row in rows],
        "kept": [wording.percent(row["revenue_kept"], 1) for row in rows],
        "limit\nspent": [wording.percent(row["limit_spent"]) for row in rows],
    }
    if summary["settings"]["retention"]:
        columns["discounted\nvs rqt"] = [change(row["discounted_vs_rqt"]) for row in rows]
        columns["taking\npart"] = [wording.percent(row["participation"]) for row in rows]
    if summary["filling"]:
        columns["on filled\nbids"] = [wording.percent(row["filled_share"]) for row in rows]
    known = {
        name: cells
        for name, cells in columns.items()
        if any(cell != wording.UNKNOWN for cell in cells)
    }
    return table(known, zip(*known.values(), strict=True), text_columns=2)


def _all_shares(summary: Summary) -> Table:
    shares = summary["settings"]["shares"]
    if len(shares) > _MOST_SHARES:  # closer together at the low end, where policies differ most
        spread = [(step / _MOST_SHARES) ** 1.6 for step in range(_MOST_SHARES)]
        places = {max(step, round(part * len(shares))) for step, part in enumerate(spread)}
        shares = [shares[place] for place in sorted(places)]
    cells = {(row["policy"], row["share"]): _marked(row) for row in summary["verdicts"]}
    scores = sorted(summary["scores"], key=lambda row: -row["score"])
    return table(
        ["policy", "score", *(f"{share_text(share)}  " for share in shares)],
        (
            [row["policy"], change(row["vs_rqt"]), *(cells[row["policy"], at] for at in shares)]
            for row in scores
        ),
    )


def _marked(row: Row) -> Text:
    mark = wording.MARKS[row["verdict"]] or "·"
    return Text.assemble(f" {change(row['vs_rqt'])} ", (mark, _COLOURS.get(row["verdict"], "dim")))


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)
