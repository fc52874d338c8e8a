"""The learning curve: validation revenue against steps, beside the baselines."""

from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from callout_agents.policies import Style
from callout_agents.report import add_legend, plot_style, styles_for
from callout_agents.schemas import CurvePoint, Run


def best_point(run: Run) -> CurvePoint:
    """The validation whose weights are kept, among those with the least shortfall in welfare.

    It is the first with the most revenue. But `foresight`'s weights are an average that steadies
    as it goes, by less than validation can see, so there it is the last that beats the start.
    """
    points = run["curve"]
    minimum = min(point.get("welfare_shortfall", 0) for point in points)
    allowed = [point for point in points if point.get("welfare_shortfall", 0) == minimum]
    better = [point for point in allowed if point["revenue"] > points[0]["revenue"]]
    if run["algo"] == "foresight" and better:
        return better[-1]
    return max(allowed, key=lambda point: point["revenue"])


def curve_points(runs: Sequence[Run]) -> list[CurvePoint]:
    """Return the latest run's points, after those of earlier runs that were validated alike."""
    points: list[CurvePoint] = []
    for run in reversed(runs):
        if run["baselines"] != runs[-1]["baselines"]:
            break
        points = run["curve"] + points
    return points


def learning_curve(runs: Sequence[Run]) -> Figure:
    """Plot `curve_points`, and mark the weights that were kept."""
    run = runs[-1]
    points = curve_points(runs)
    kept = best_point(run)
    usual = styles_for({name: name for name in ("learned", "planner", "sha", "rqt")})
    styles = {
        "trained": usual["learned"]._replace(marker="."),
        "kept": Style("#000000", "*", "none"),
        "planner": usual["planner"]._replace(marker="", linestyle=":"),
        "sha": usual["sha"]._replace(marker="", linestyle="-."),
        "rqt": usual["rqt"]._replace(marker=""),
    }
    if "planner" not in run["baselines"]:
        del styles["planner"]
    with plot_style():
        figure = Figure(figsize=(6.4, 4.0))
        axes = figure.subplots()
        for name, revenue in run["baselines"].items():
            axes.axhline(revenue, **styles[name]._asdict())
        steps, revenues = zip(*((at["steps"], at["revenue"]) for at in points), strict=True)
        axes.plot(steps, revenues, **styles["trained"]._asdict())
        axes.plot(kept["steps"], kept["revenue"], markersize=11, **styles["kept"]._asdict())
        axes.set(title="Revenue per slot in validation", xlabel="Slots played in training")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        add_legend(figure, styles)
    return figure
