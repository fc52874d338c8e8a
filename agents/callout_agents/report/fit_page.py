"""The report of `fit`: the decision, and then what it rests on."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from callout_agents.report import fit as shaping
from callout_agents.report.page import image, render
from callout_agents.report.style import name_rows, plot_style
from callout_agents.schemas import EstimateRow, FitSummary
from callout_gym.core import Floats

_SHAPER = "#0072B2"
_RANDOM = "#777777"
_MAX_FEATURES = 12


def fit_page(summary: FitSummary) -> str:
    """One HTML file that needs no network."""
    with plot_style():
        images = {"curve": image(_curve(summary)), "features": image(_features(summary))}
    return render("fit.html", summary=summary, text=shaping, images=images)


def _curve(summary: FitSummary) -> Figure:
    figure = Figure(figsize=(5.2, 3.9))
    axes = figure.subplots()
    saved, kept, low, high = _points(summary["curve"])
    axes.fill_between(saved, low, high, color=_SHAPER, alpha=0.2, linewidth=0)
    axes.plot(saved, kept, color=_SHAPER, label="Shaper, at each price")
    axes.plot(
        *_points(summary["random"])[:2], "--", color=_RANDOM, label="Dropping calls at random"
    )
    chosen = _points(summary["estimates"][:1])
    axes.plot(*chosen[:2], "o", color="#D55E00", markersize=9, label="Recommended")
    axes.plot(0, 1, "*", color="black", markersize=11, label="Today")
    # Far more calls than today's would squeeze the part that the decision is about.
    axes.set_xlim(min(-0.1, np.nan_to_num(chosen[0, 0]) - 0.1), 1)
    axes.set(title="Revenue kept against calls saved", xlabel="Calls saved", ylabel="Revenue kept")
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _points(rows: Sequence[EstimateRow]) -> Floats:
    """Calls saved, revenue kept, and the ends of its interval. NaN is unknown."""
    points = [
        (row["calls_saved"], row["revenue_kept"], row["revenue_kept_low"], row["revenue_kept_high"])
        for row in rows
    ]
    return np.array(points, float).T


def _features(summary: FitSummary) -> Figure:
    rows = summary["features"][:_MAX_FEATURES]
    figure = Figure(figsize=(5.2, 1.1 + 0.3 * len(rows)))
    axes = figure.subplots()
    axes.barh(range(len(rows)), [row["calls_moved"] for row in rows], color=_SHAPER)
    name_rows(axes, [row["feature"] for row in rows])
    axes.set(title="Which features matter", xlabel="Calls that move when it is shuffled")
    axes.set_xlim(0, max(0.05, axes.get_xlim()[1]))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure
