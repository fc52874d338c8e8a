"""The benchmark's report: the leaderboard, performance profiles, and then each task."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from callout_agents.policies import Style
from callout_agents.report import benchmark
from callout_agents.report.page import image, render
from callout_agents.report.style import add_legend, name_rows, plot_style, styles_for
from callout_agents.schemas import Profile, Tables, TrackRow

_MAX_PROFILES = 6
_MAX_BARS = 30


def benchmark_page(tables: Tables, warnings: Sequence[str]) -> str:
    """One HTML file that needs no network."""
    styles = styles_for({label: label for label in tables.policies})
    images = {}
    with plot_style():
        for track in tables.tasks_by_track():
            if rows := [row for row in tables.tracks if row["track"] == track][:_MAX_BARS]:
                profiles = {one.policy: one for one in tables.profiles if one.track == track}
                best = [profiles[row["policy"]] for row in rows[:_MAX_PROFILES]]
                images[track] = image(_intervals(rows, styles)), image(_profiles(best, styles))
    return render("benchmark.html", tables=tables, text=benchmark, images=images, warnings=warnings)


def _intervals(rows: Sequence[TrackRow], styles: Mapping[str, Style]) -> Figure:
    figure = Figure(figsize=(5.2, 1.3 + 0.26 * len(rows)))
    axes = figure.subplots()
    for score in (0, 1):
        axes.axvline(score, color="#777777", linestyle=":", linewidth=1)
    for place, row in enumerate(rows):
        colour = styles[row["policy"]].color
        ends = (row["score_low"] or 0, row["score_high"] or 0)
        axes.plot(
            ends, (place, place), color=colour, linewidth=7, alpha=0.45, solid_capstyle="butt"
        )
        axes.plot(row["score"], place, "|", color=colour, markersize=11, markeredgewidth=2)
    name_rows(axes, [row["policy"] for row in rows])
    axes.set(title="Mean score", xlabel="Score")
    return figure


def _profiles(profiles: Sequence[Profile], styles: Mapping[str, Style]) -> Figure:
    figure = Figure(figsize=(5.2, 3.4))
    axes = figure.subplots()
    for one in reversed(profiles):
        style = styles[one.policy]
        axes.fill_between(one.thresholds, one.low, one.high, color=style.color, alpha=0.15, lw=0)
        axes.plot(one.thresholds, one.above, markevery=12, **style._asdict())
    axes.axvline(1, color="#777777", linestyle=":", linewidth=1)
    axes.set(title="Performance profile", xlabel="Score", ylabel="Episodes above that score")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    add_legend(figure, {one.policy: styles[one.policy] for one in profiles})
    return figure
