"""report.html: one file that needs no network and runs no script."""

import base64
from typing import Any

import jinja2
from matplotlib.figure import Figure

from callout_agents.report import scenarios, tables, wording
from callout_agents.report.answer import answer
from callout_agents.report.looks import looks_for
from callout_agents.report.plots import figures
from callout_agents.report.style import as_svg
from callout_agents.report.wording import rows_at
from callout_agents.schemas import Summary
from callout_gym.core import layout

_KEYWORDS: tuple[str, ...] = (
    *("market", "horizon", "window", "bidder_quota", "slot_quota", "total_quota", "always_call"),
    *("auction", "feedback", "half_life", "retention", "limit", "shares", "seeds", "discount"),
    *("cut", "call_cost", "bidding"),
)


def evaluation_page(summary: Summary) -> str:
    headline = answer(summary)
    rows = tables.ranked(summary, headline)
    return render(
        "evaluation.html",
        summary=summary,
        settings=summary["settings"],
        headline=headline,
        rows=rows,
        main=tables.main_table(summary, headline, rows),
        further=tables.further_table(summary, rows),
        reactions=tables.scenario_table(summary, rows),
        grid={(row["policy"], row["share"]): row for row in summary["verdicts"]},
        losers=rows_at(summary, summary["losers"], headline.share),
        looks=looks_for(summary),
        images={name: image(figure) for name, figure in figures(summary).items()},
        command=summary["command"] or _python_call(summary),
    )


def render(template: str, **values: Any) -> str:
    """Every value is escaped, so users' text stays text."""
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("callout_agents.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return pages.get_template(template).render(words=wording, scenarios=scenarios, **values)


def image(figure: Figure) -> str:
    """The figure as the source of an <img>."""
    return "data:image/svg+xml;base64," + base64.b64encode(as_svg(figure)).decode()


def _python_call(summary: Summary) -> str:
    """The call that repeats the run. What was passed as an object is left for the reader."""
    settings = dict(summary["settings"])
    if len(settings["shares"]) == 1 and settings[f"{settings['limit']}_quota"] is not None:
        settings["shares"] = None
    policies = ", ".join(
        f"{label!r}: {'...' if given is None else repr(given)}"
        for label, given in summary["policy_arguments"].items()
    )
    lines = [f"{{{policies}}}"]
    settings |= {"call_cost": settings.get("call_cost") or None}
    settings["bidding"] = settings.get("bidding") or settings.get("scenario_rules")
    names = _KEYWORDS
    if settings.get("wrappers"):
        lines.append("env=...")
        names = ("limit", "shares", "seeds", "discount", "cut")
    for name in names:
        if name == "market" and (
            settings[name]["kind"] == "custom" or settings[name].get("log", 0) is None
        ):
            lines.append("market=...")
        elif settings[name] not in (None, []):
            lines.append(f"{name}={settings[name]!r}".replace(str(layout.UNLIMITED), "None"))
    if yardsticks := list(dict.fromkeys(row["yardstick"] for row in summary["yardsticks"])):
        lines.append(f"{yardsticks=}")
    arguments = "".join(f"    {line},\n" for line in lines)
    return f"from callout_agents import evaluate\n\nresults = evaluate(\n{arguments})"
