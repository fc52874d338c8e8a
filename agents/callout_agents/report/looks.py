"""Which policies stand out in a plot: the best one and the baselines."""

from typing import Any, NamedTuple

from callout_agents.policies import BUILT_IN, Style
from callout_agents.report.answer import answer
from callout_agents.report.style import styles_for
from callout_agents.report.wording import readable
from callout_agents.schemas import Summary

_MUTED = Style("#CCCCCC", "")
_MAX_IN_COLOUR = 5


class Look(NamedTuple):
    """How one policy is drawn."""

    name: str
    style: Style
    is_best: bool
    has_band: bool  # more than two intervals would merge

    def line(self) -> dict[str, Any]:
        """Return the keywords of `Axes.plot`."""
        width, order = (2.4, 4) if self.is_best else (1.0, 2) if self.style is _MUTED else (1.4, 3)
        size = 10 if self.style.marker == "*" else None
        return self.style._asdict() | {"linewidth": width, "zorder": order, "markersize": size}


Looks = dict[str, Look]


def looks_for(summary: Summary, everyone: bool = False) -> Looks:
    """Return each policy's look. Among many, the rest are muted, unless `everyone` matters."""
    policies = summary["policies"]
    best = answer(summary).policy
    looks = {}
    for label, style in styles_for(policies).items():
        name = policies[label]
        stands_out = label == best or (name in BUILT_IN and BUILT_IN[name].is_baseline)
        in_colour = everyone or stands_out or len(policies) <= _MAX_IN_COLOUR
        has_band = label == best or name == "rqt"
        looks[label] = Look(
            readable(label, name), style if in_colour else _MUTED, label == best, has_band
        )
    return looks


def legend_of(looks: Looks) -> dict[str, Style]:
    """Return the legend's entries: the best policy first, and the muted ones as one."""
    ordered = sorted(looks.values(), key=lambda look: not look.is_best)
    muted = [look.name for look in ordered if look.style is _MUTED]
    entries = {look.name: look.style for look in ordered if look.style is not _MUTED}
    if muted:
        entries[muted[0] if len(muted) == 1 else f"{len(muted)} other policies"] = _MUTED
    return entries
