"""The results for a terminal: the answer and one short table, or every table."""

import io
from collections.abc import Iterable, Iterator

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from callout_agents.report import tables, wording
from callout_agents.report.answer import Answer, answer
from callout_agents.report.columns import WIDTH
from callout_agents.report.scenarios import scenario_sentence
from callout_agents.report.wording import change, readable, rows_at, share_text
from callout_agents.schemas import Row, Summary
from callout_gym.core import printable

_COLOURS = {"yes": "green", "revenue_only": "green", "no": "red", "unclear": "yellow"}
_BASELINES = ("rqt", "gra")
_MAX_SHARES = 6
_MAX_ROWS = 9
_MIN_ROWS = 3
_MAX_LINES = 21  # which leaves a command room for warnings
_LONGEST_NAME = 30


def as_text(
    summary: Summary,
    *,
    details: bool = False,
    lead: str = "",
    next_step: str = "",
    for_terminal: bool = False,
) -> str:
    """Write out the results, the answer first.

    Args:
        summary: That of `Results`.
        details: Whether to give every table. Otherwise the table is cut to fit one screen.
        lead: An answer to give in place of the usual one.
        next_step: What to do with the answer.
        for_terminal: Whether to use colours and the window's width, if standard output has them.
    """
    headline = answer(summary)
    top = [_text(lead or headline.text, "bold")]
    reaction = scenario_sentence(summary.get("scenarios", []), headline.policy)
    top += [_text(text) for text in (reaction, next_step) if text]
    rows = tables.ranked(summary, headline)
    if details:
        parts = [*top, *_main(summary, headline, rows), *_details(summary, headline, rows)]
        return _rendered(parts, for_terminal)
    rows = [row for row in rows if row["limit_spent"] is not None] or rows  # `logged` keeps 100%
    for count in range(_MAX_ROWS, _MIN_ROWS - 1, -1):
        shown = _best_and_baselines(summary, rows, count)
        text = _rendered([*top, *_main(summary, headline, shown, len(rows))], for_terminal)
        if text.count("\n") <= _MAX_LINES - min(len(summary["warnings"]), 4):
            break
    return text


def table(
    headers: Iterable[str], rows: Iterable[Iterable[str | Text]], text_columns: int = 1
) -> Table:
    """Cells are plain text, never markup. Columns after the first few are numbers."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        result.add_column(
            _text(header), justify="left" if index < text_columns else "right", overflow="fold"
        )
    for cells in rows:
        result.add_row(*(cell if isinstance(cell, Text) else _text(cell) for cell in cells))
    return result


def _rendered(parts: Iterable[RenderableType], for_terminal: bool) -> str:
    text = io.StringIO()
    screen = Console()
    is_terminal = for_terminal and screen.is_terminal
    console = Console(
        file=text,
        width=min(WIDTH, screen.width) if is_terminal else WIDTH,
        force_terminal=is_terminal,
        force_jupyter=False,
    )
    for part in parts:
        console.print(part)
    return "".join(f"{line.rstrip()}\n" for line in text.getvalue().splitlines())


def _best_and_baselines(summary: Summary, rows: list[Row], count: int) -> list[Row]:
    baselines = [row["policy"] for row in rows if summary["policies"][row["policy"]] in _BASELINES]
    wanted = dict.fromkeys([rows[0]["policy"], *baselines[:2], *(row["policy"] for row in rows)])
    return [row for row in rows if row["policy"] in list(wanted)[:count]]


def _main(
    summary: Summary, headline: Answer, rows: list[Row], everyone: int = 0
) -> Iterator[RenderableType]:
    main = tables.main_table(summary, headline, rows)
    yield _text("")
    yield _policy_table(summary, main, wording.limit_text(headline.share))
    notes = [wording.market_text(summary)]
    if tables.VERDICT in main.columns:
        notes.append(wording.verdict_rule(summary))
    if everyone > len(rows):
        notes.append(f"The table shows {len(rows)} of {everyone} policies.")
    yield _text(" ".join(notes), "dim")


def _details(summary: Summary, headline: Answer, rows: list[Row]) -> Iterator[RenderableType]:
    yield _text("")
    limit = wording.limit_text(headline.share)
    yield _policy_table(summary, tables.further_table(summary, rows), limit)
    if summary.get("scenarios"):
        yield _text("\nRevenue kept if bidders react: scenarios, not measurements", "bold")
        yield _policy_table(summary, tables.scenario_table(summary, rows), limit)
    if len(summary["settings"]["shares"]) > 1 and "rqt" in summary["policies"].values():
        yield _text(f"\n{wording.grid_title(summary)}, by share", "bold")
        yield _all_shares(summary)
        yield _text("✓ passes, ✗ fails, ? unclear. The score is the mean over all shares.", "dim")
    if saved := wording.savings_by_policy(summary):
        yield _text(f"\nCalls that can go, against {wording.today_text(summary)}", "bold")
        headers = ["policy", "keeping 95% of revenue", "keeping 99%"]
        cells = ([_name(summary, policy), *texts] for policy, texts in saved.items())
        yield table(headers, cells, text_columns=3)
        if rest := wording.without_savings(summary):
            yield _text(rest, "dim")
    for row in rows_at(summary, summary["yardsticks"], headline.share):
        yield _text(f"\n{wording.yardstick_text(row)}")
    for row in rows_at(summary, summary["long_term"], headline.share):
        yield _text(f"\nThe two-stage game at a share of {share_text(row['share'])}", "bold")
        yield _text(f"{wording.GAME_RULE} {row['reading']}")


def _policy_table(summary: Summary, figures: tables.PolicyTable, title: str) -> Table:
    columns: dict[str, list[str] | list[Text]] = {
        f"policy, {title}": [_name(summary, row["policy"]) for row in figures.rows],
        **figures.columns,
    }
    if verdicts := figures.columns.get(tables.VERDICT):
        columns[tables.VERDICT] = [_text(word, _COLOURS.get(word, "dim")) for word in verdicts]
    return table(columns, zip(*columns.values(), strict=True), text_columns=2 if verdicts else 1)


def _all_shares(summary: Summary) -> Table:
    shares = summary["settings"]["shares"]
    if len(shares) > _MAX_SHARES:  # closer together at the low end, where policies differ most
        spread = [(step / _MAX_SHARES) ** 1.6 for step in range(_MAX_SHARES)]
        places = {max(step, round(part * len(shares))) for step, part in enumerate(spread)}
        shares = [shares[place] for place in sorted(places)]
    cells = {(row["policy"], row["share"]): _marked(summary, row) for row in summary["verdicts"]}
    scores = sorted(summary["scores"], key=lambda row: -row["score"])
    has_cost = wording.call_cost(summary)
    return table(
        ["policy", "score", *(f"{share_text(share)}  " for share in shares)],
        (
            [
                _name(summary, row["policy"]),
                wording.amount(row["score"], 4) if has_cost else change(row["vs_rqt"]),
                *(cells[row["policy"], share] for share in shares),
            ]
            for row in scores
        ),
    )


def _marked(summary: Summary, row: Row) -> Text:
    mark = wording.MARKS[row["verdict"]] or "·"
    figure = wording.grid_text(summary, row)
    return Text.assemble(f"{figure} ", (mark, _COLOURS.get(row["verdict"], "dim")))


def _name(summary: Summary, label: str) -> str:
    return wording.short(readable(label, summary["policies"][label]), _LONGEST_NAME)


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)
