"""The report's plots, as Matplotlib figures."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from callout_agents.report.answer import answer
from callout_agents.report.schema import Row, Summary
from callout_agents.report.style import add_legend, name_rows, plot_style, styles_for
from callout_agents.report.wording import rows_at, share_text, today_text
from callout_gym import CalloutError
from callout_gym.core.arrays import Floats
from callout_gym.toolkit import listed

# Narrow, so that the text can still be read when a phone scales the plot down.
_WIDTH, _HEIGHT = 5.2, 3.4
_TITLE: dict[str, Any] = {"x": 0.01, "ha": "left", "fontsize": 11.5, "fontweight": "bold"}


def figures(summary: Summary, share: float | None = None) -> dict[str, Figure]:
    """Every plot that this summary has the data for."""
    shares = summary["settings"]["shares"]
    focus = answer(summary).share if share is None else share
    if focus not in shares:
        raise CalloutError(f"No run has share {focus}. Choose from: {listed(shares, 40)}.")
    first_price = summary["settings"]["auction"] == "first_price"
    effects = rows_at(summary, summary["bidder_effects"], focus)
    plots: dict[str, tuple[object, Callable[[], Figure]]] = {
        "revenue": (True, lambda: _by_share(summary, "revenue")),
        "welfare": (not first_price, lambda: _by_share(summary, "welfare")),
        "savings": (summary["reference"]["revenue"], lambda: _savings(summary)),
        "scores": (summary["scores"], lambda: _scores(summary)),
        "timeline": (True, lambda: _over_time(summary, focus, "revenue_per_slot")),
        "participation": (
            summary["settings"]["retention"],
            lambda: _over_time(summary, focus, "participation"),
        ),
        "bidders": (effects, lambda: _bidder_effects(summary, focus, effects)),
    }
    with plot_style():
        return {name: draw() for name, (has_data, draw) in plots.items() if has_data}


def panels(label: str, summary: Summary) -> list[Figure]:
    """The paper's three plots of one setting, apart, so that a page can stack them."""
    with plot_style():
        three = [_by_share(summary, "revenue"), _by_share(summary, "welfare"), _scores(summary)]
        for figure in three:
            figure.suptitle(f"{figure.get_suptitle()}, {label}", **_TITLE)
    return three


def overview(settings: Mapping[str, Summary]) -> Figure:
    """The paper's grid: a row for each setting, of revenue, welfare and score."""
    with plot_style():
        figure = Figure(figsize=(12.5, 3.2 * len(settings)))
        grid = figure.subplots(len(settings), 3, squeeze=False)
        for row, (label, summary) in zip(grid, settings.items(), strict=True):
            _draw_by_share(row[0], summary, "revenue")
            _draw_by_share(row[1], summary, "welfare")
            _draw_scores(row[2], summary)
            for axes, title in zip(
                row, ("Revenue per slot", "Welfare per slot", "Score"), strict=True
            ):
                axes.set_title(f"{title}, {label}")
        add_legend(figure, styles_for(summary["policies"]), most_columns=9)
    return figure


def _by_share(summary: Summary, measure: str) -> Figure:
    """Revenue or welfare against share, or policy by policy where there is only one share."""
    shares, title = summary["settings"]["shares"], f"{measure.capitalize()} per slot"
    if len(shares) == 1:
        rows = summary["verdicts"]
        figure, axes = _figure(f"{title}, share {share_text(shares[0])}", len(rows))
        _draw_bars(axes, summary, rows, measure)
        return figure
    figure, axes = _figure(title)
    _draw_by_share(axes, summary, measure)
    add_legend(figure, styles_for(summary["policies"]))
    return figure


def _scores(summary: Summary) -> Figure:
    figure, axes = _figure("Score", len(summary["scores"]))
    _draw_scores(axes, summary)
    return figure


def _draw_by_share(axes: Axes, summary: Summary, measure: str) -> None:
    _draw_bands(axes, summary, "share", measure, summary["settings"]["horizon"])
    axes.set(xlabel="Share of calls allowed", ylim=(0, None))


def _draw_scores(axes: Axes, summary: Summary) -> None:
    _draw_bars(axes, summary, summary["scores"], "score")
    axes.set_xlabel("Revenue per slot, averaged over shares")


def _figure(title: str, rows: int | None = None) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(_WIDTH, _HEIGHT if rows is None else 1.2 + 0.26 * rows))
    figure.suptitle(title, **_TITLE)
    return figure, figure.add_subplot()


def _estimates(rows: Sequence[Row], name: str) -> Floats:
    """The values, lows and highs, with NaN for what is unknown."""
    return np.array([[row[name + end] for row in rows] for end in ("", "_low", "_high")], float)


def _draw_bands(axes: Axes, summary: Summary, across: str, name: str, unit: float = 1) -> None:
    """Draw each policy's estimate `name`, divided by `unit`, against the fraction `across`."""
    styles = styles_for(summary["policies"])
    alpha = min(0.12, 0.6 / len(styles))  # so that lines still show where all the bands overlap
    for policy, style in styles.items():
        rows = [row for row in summary["verdicts"] if row["policy"] == policy]
        x, (value, low, high) = [row[across] for row in rows], _estimates(rows, name) / unit
        if len(x) == 1:
            axes.vlines(x, low, high, color=style.color, linewidth=1)
        else:
            axes.fill_between(x, low, high, color=style.color, alpha=alpha, linewidth=0)
        size = 10 if style.marker == "*" else None
        axes.plot(x, value, markevery=1 + len(x) // 12, markersize=size, **style._asdict())
    axes.xaxis.set_major_formatter(PercentFormatter(1))


def _draw_bars(axes: Axes, summary: Summary, rows: Sequence[Row], name: str) -> None:
    styles, rows = styles_for(summary["policies"]), sorted(rows, key=lambda row: -row[name])
    value, low, high = _estimates(rows, name) / summary["settings"]["horizon"]
    axes.barh(range(len(rows)), value, 0.7, color=[styles[row["policy"]].color for row in rows])
    axes.hlines(range(len(rows)), low, high, color="white", linewidth=3)
    axes.hlines(range(len(rows)), low, high, color="#222222", linewidth=1.2)
    name_rows(axes, [row["policy"] for row in rows])
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlim(left=0)


def _savings(summary: Summary) -> Figure:
    figure, axes = _figure(f"Revenue kept, against {today_text(summary)}")
    _draw_bands(axes, summary, "calls_saved", "revenue_kept")
    axes.axhline(0.95, color="#555555", linewidth=0.8, linestyle=":")
    axes.set(xlabel="Calls saved (the dotted line is 95% kept)", ylim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if len(summary["settings"]["shares"]) == 1:
        axes.set_xlim(min(axes.get_xlim()[0], -0.03), 1.03)
    add_legend(figure, styles_for(summary["policies"]))
    return figure


def _over_time(summary: Summary, share: float, measure: str) -> Figure:
    what = "Bidders taking part" if measure == "participation" else "Revenue per slot"
    figure, axes = _figure(f"{what} over time, share {share_text(share)}")
    styles, ends = styles_for(summary["policies"]), summary["period_ends"]
    for row in rows_at(summary, summary["timeline"], share):
        style = styles[row["policy"]]._asdict()
        axes.plot(ends, row[measure], markevery=1 + len(ends) // 8, linewidth=1.2, **style)
    axes.set_xlabel("Slot")
    axes.locator_params(axis="x", nbins=5, integer=True)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set_ylim(0, 1.03 if measure == "participation" else None)
    if measure == "participation":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(figure, styles)
    return figure


def _bidder_effects(summary: Summary, share: float, rows: Sequence[Row]) -> Figure:
    """Plot percentiles of the bidders' change in utility, so that 500 are as readable as 5."""
    figure, axes = _figure(f"Each bidder's utility, share {share_text(share)}", len(rows) + 1)
    styles = styles_for(summary["policies"])
    for place, row in enumerate(rows):
        colour = styles[row["policy"]].color
        low, lower, median, upper, high = (
            row["percentiles"][at // 5] - 1 for at in (10, 25, 50, 75, 90)
        )
        axes.hlines(place, low, high, color=colour, linewidth=1.5)
        axes.hlines(place, lower, upper, color=colour, linewidth=8)
        axes.plot(median, place, "o", color="white", markeredgecolor="black", markersize=6)
    axes.axvline(0, color="black", linewidth=1)
    name_rows(axes, [row["policy"] for row in rows])
    axes.locator_params(axis="x", nbins=5)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("Change from the status quo")
    return figure
