"""The report's plots, as Matplotlib figures."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from callout_agents.report.answer import answer
from callout_agents.report.looks import Looks, legend_of, looks_for
from callout_agents.report.style import add_legend, name_rows, plot_style
from callout_agents.report.wording import call_cost, has_welfare, limit_text, rows_at, today_text
from callout_agents.schemas import Row, Summary
from callout_gym import CalloutError
from callout_gym.core import Floats, listed

# Narrow, so that the text can still be read when a phone scales the plot down.
_WIDTH = 5.2
_HEIGHT = 3.4
_TITLE: dict[str, Any] = {"x": 0.01, "ha": "left", "fontsize": 11.5, "fontweight": "bold"}


class _Series(NamedTuple):
    """A measure that is plotted over time, where the timeline has it."""

    key: str
    title: str
    is_fraction: bool = False


_TIME_SERIES = {
    "timeline": _Series("revenue_per_slot", "Revenue per slot"),
    "participation": _Series("participation", "Bidders taking part", True),
    "welfare_timeline": _Series("welfare_per_slot", "Welfare per slot"),
    "bids": _Series("bid_multiplier", "Bid multiplier"),
    "budgets": _Series("budgets_spent", "Budgets spent", True),
    "goals": _Series("goals_met", "Goals met", True),
}


def figures(summary: Summary, share: float | None = None) -> dict[str, Figure]:
    """Every plot that this summary has the data for."""
    shares = summary["settings"]["shares"]
    focus = answer(summary).share if share is None else share
    if focus not in shares:
        raise CalloutError(f"No run has share {focus}. Choose from: {listed(shares, 40)}.")
    effects = rows_at(summary, summary["bidder_effects"], focus)
    plots: dict[str, tuple[object, Callable[[], Figure]]] = {
        "revenue": (True, lambda: _by_share(summary, "revenue")),
        "net_revenue": (call_cost(summary), lambda: _by_share(summary, "net_revenue")),
        "welfare": (has_welfare(summary), lambda: _by_share(summary, "welfare")),
        "savings": (summary["reference"]["revenue"], lambda: _savings(summary)),
        "scores": (summary["scores"], lambda: _scores(summary)),
        **{
            name: (
                all(row.get(series.key) for row in summary["timeline"]),
                partial(_over_time, summary, focus, series),
            )
            for name, series in _TIME_SERIES.items()
        },
        "bidders": (effects, lambda: _bidder_effects(summary, focus, effects)),
    }
    with plot_style():
        return {name: draw() for name, (has_data, draw) in plots.items() if has_data}


def panels(label: str, summary: Summary) -> list[Figure]:
    """The paper's three plots of one setting, apart, so that a page can stack them."""
    with plot_style():
        three = [_by_share(summary, name, everyone=True) for name in ("revenue", "welfare")]
        three.append(_scores(summary, everyone=True))
        for figure in three:
            figure.suptitle(f"{figure.get_suptitle()}, {label}", **_TITLE)
    return three


def overview(settings: Mapping[str, Summary]) -> Figure:
    """The paper's grid: a row for each setting, of revenue, welfare and score."""
    with plot_style():
        figure = Figure(figsize=(13.5, 3.2 * len(settings)))
        grid = figure.subplots(len(settings), 3, squeeze=False)
        for row, (label, summary) in zip(grid, settings.items(), strict=True):
            looks = looks_for(summary, everyone=True)
            _draw_by_share(row[0], summary, looks, "revenue")
            _draw_by_share(row[1], summary, looks, "welfare")
            _draw_scores(row[2], summary, looks)
            for axes, title in zip(
                row, ("Revenue per slot", "Welfare per slot", "Score"), strict=True
            ):
                axes.set_title(f"{title}, {label}")
        add_legend(figure, legend_of(looks))
    return figure


def _by_share(summary: Summary, measure: str, everyone: bool = False) -> Figure:
    """Revenue or welfare against share, or policy by policy where there is only one share."""
    shares = summary["settings"]["shares"]
    looks = looks_for(summary, everyone)
    title = f"{measure.replace('_', ' ').capitalize()} per slot"
    if len(shares) == 1:
        rows = summary["verdicts"]
        figure, axes = _figure(f"{title}, {limit_text(shares[0])}", len(rows))
        _draw_bars(axes, summary, looks, rows, measure)
        return figure
    figure, axes = _figure(title)
    _draw_by_share(axes, summary, looks, measure)
    add_legend(figure, legend_of(looks))
    return figure


def _scores(summary: Summary, everyone: bool = False) -> Figure:
    figure, axes = _figure("Score", len(summary["scores"]))
    _draw_scores(axes, summary, looks_for(summary, everyone))
    return figure


def _draw_by_share(axes: Axes, summary: Summary, looks: Looks, measure: str) -> None:
    _draw_bands(axes, summary, looks, "share", measure, summary["settings"]["horizon"])
    axes.set(xlabel="Share of calls allowed", ylim=(_bottom(axes), None))


def _draw_scores(axes: Axes, summary: Summary, looks: Looks) -> None:
    _draw_bars(axes, summary, looks, summary["scores"], "score")
    axes.set_xlabel(f"Mean {'net ' if call_cost(summary) else ''}revenue per slot")


def _bottom(axes: Axes) -> float | None:
    """Start at 0, unless some line is below it, as net revenue or welfare under goals may be."""
    return None if any(np.min(line.get_ydata()) < 0 for line in axes.lines) else 0


def _as_percent(value: float, place: float) -> str:
    return f"{round(100 * value, 6) + 0.0:g}%".replace("-", "−")


def _figure(title: str, rows: int | None = None) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(_WIDTH, _HEIGHT if rows is None else 1.2 + 0.26 * rows))
    figure.suptitle(title, **_TITLE)
    return figure, figure.add_subplot()


def _estimates(rows: Sequence[Row], name: str) -> Floats:
    """The values, lows and highs, with NaN for what is unknown."""
    return np.array([[row[name + end] for row in rows] for end in ("", "_low", "_high")], float)


def _draw_bands(
    axes: Axes, summary: Summary, looks: Looks, across: str, name: str, unit: float = 1
) -> None:
    """Draw each policy's estimate `name`, divided by `unit`, against the fraction `across`."""
    for policy, look in looks.items():
        rows = [row for row in summary["verdicts"] if row["policy"] == policy]
        x = [row[across] for row in rows]
        (value, low, high) = _estimates(rows, name) / unit
        line: dict[str, Any] = look.line() | {"markevery": 1 + len(x) // 12}
        if len(x) == 1:
            axes.vlines(x, low, high, color=look.style.color, linewidth=1)
            line["marker"] = look.style.marker or "."
        elif look.has_band:
            axes.fill_between(x, low, high, color=look.style.color, alpha=0.14, linewidth=0)
        axes.plot(x, value, **line)
    axes.xaxis.set_major_formatter(_as_percent)


def _draw_bars(axes: Axes, summary: Summary, looks: Looks, rows: Sequence[Row], name: str) -> None:
    rows = sorted(rows, key=lambda row: -row[name])
    value, low, high = _estimates(rows, name) / summary["settings"]["horizon"]
    shown = [looks[row["policy"]] for row in rows]
    axes.barh(range(len(rows)), value, 0.7, color=[look.style.color for look in shown])
    axes.hlines(range(len(rows)), low, high, color="white", linewidth=3)
    axes.hlines(range(len(rows)), low, high, color="#222222", linewidth=1.2)
    name_rows(axes, [look.name for look in shown])
    axes.locator_params(axis="x", nbins=4)
    axes.set_xlim(left=0 if value.min() >= 0 else None)


def _savings(summary: Summary) -> Figure:
    figure, axes = _figure(f"Revenue kept, against {today_text(summary)}")
    looks = looks_for(summary)
    _draw_bands(axes, summary, looks, "calls_saved", "revenue_kept")
    axes.axhline(0.95, color="#555555", linewidth=0.8, linestyle=":")
    axes.set(xlabel="Calls saved (the dotted line is 95% kept)", ylim=(0, None))
    axes.yaxis.set_major_formatter(_as_percent)
    if len(summary["settings"]["shares"]) == 1:
        axes.set_xlim(min(axes.get_xlim()[0], -0.03), 1.03)
    add_legend(figure, legend_of(looks))
    return figure


def _over_time(summary: Summary, share: float, series: _Series) -> Figure:
    figure, axes = _figure(f"{series.title} over time, {limit_text(share)}")
    looks = looks_for(summary)
    ends = summary["period_ends"]
    for row in rows_at(summary, summary["timeline"], share):
        axes.plot(
            ends, row[series.key], markevery=1 + len(ends) // 8, **looks[row["policy"]].line()
        )
    axes.update_datalim([(ends[0], 0)])  # so that the margin on top suits a scale from 0
    axes.autoscale_view()
    axes.set_xlabel("Slot")
    axes.locator_params(axis="x", nbins=5, integer=True)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set_ylim(_bottom(axes), 1.03 if series.is_fraction else None)
    if series.is_fraction:
        axes.yaxis.set_major_formatter(_as_percent)
    add_legend(figure, legend_of(looks))
    return figure


def _bidder_effects(summary: Summary, share: float, rows: Sequence[Row]) -> Figure:
    """Plot percentiles of the bidders' change in utility, so that 500 are as readable as 5."""
    figure, axes = _figure(f"Each bidder's utility, {limit_text(share)}", len(rows) + 1)
    looks = looks_for(summary)
    for place, row in enumerate(rows):
        colour = looks[row["policy"]].style.color
        low, lower, median, upper, high = (
            row["percentiles"][at // 5] - 1 for at in (10, 25, 50, 75, 90)
        )
        axes.hlines(place, low, high, color=colour, linewidth=1.5)
        axes.hlines(place, lower, upper, color=colour, linewidth=8)
        axes.plot(median, place, "o", color="white", markeredgecolor="black", markersize=6)
    axes.axvline(0, color="black", linewidth=1)
    name_rows(axes, [looks[row["policy"]].name for row in rows])
    axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter(_as_percent)
    axes.set_xlabel("Change from the status quo")
    return figure
