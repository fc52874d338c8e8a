"""Numbers and results in words, alike in the terminal and on the page."""

import math
from pathlib import PurePath

from callout_agents.policies.specs import BUILT_IN
from callout_agents.report.schema import Row, Summary
from callout_gym.toolkit import listed

UNKNOWN = "–"
MARKS = {"yes": "✓", "revenue_only": "✓", "no": "✗", "unclear": "?", "baseline": ""}
VERDICT_RULE = (
    "A policy passes if it earns more than both rqt (random throttling) and gra (greedy), and "
    "leaves bidders at least rqt's welfare, by 95% intervals."
)
_LIMITS = {
    "slot": "calls per slot",
    "bidder": "calls to each bidder per window",
    "total": "all calls per window",
}


def share_text(share: float) -> str:
    return f"{100 * share:.4g}%"


def amount(value: float | None, digits: int = 6) -> str:
    if value is None:
        return UNKNOWN
    if value and not 1e-3 <= abs(value) < 1e12:
        return f"{value:.{min(digits, 4)}g}"
    decimals = digits - 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:,.{max(0, decimals)}f}"


def percent(value: float | None, decimals: int = 0) -> str:
    return UNKNOWN if value is None else f"{round(value, decimals + 2) + 0.0:.{decimals}%}"


def change(ratio: float | None) -> str:
    """A ratio as a signed percentage, with a decimal only where it is small."""
    if ratio is None:
        return UNKNOWN
    return "0%" if ratio == 1 else f"{ratio - 1:+,.{int(abs(ratio - 1) < 0.0995)}%}"


def change_with_interval(row: Row, name: str) -> str:
    low, high = row[f"{name}_low"], row[f"{name}_high"]
    return change(row[name]) + ("" if low == high else f" ({change(low)} to {change(high)})")


def percent_with_interval(row: Row, name: str, decimals: int = 1) -> str:
    value, low, high = (percent(row[name + end], decimals) for end in ("", "_low", "_high"))
    return value + ("" if low == high else f" ({low} to {high})")


def counted(number: float, noun: str) -> str:
    return f"{number:,g} {noun}{'s' * (number != 1)}" if number < 1e6 else f"{number:,.0f} {noun}s"


def market_text(summary: Summary) -> str:
    settings, market = summary["settings"], summary["settings"]["market"]
    kinds = {
        "lognormal": "The paper's market",
        "segmented": "A segmented market",
        "replay": "A log",
    }
    name = kinds.get(market["kind"]) or market["class"]
    if market["kind"] == "replay" and market["log"]:
        paths = market["log"]["path"]
        name = listed(
            (PurePath(path).name for path in ([paths] if isinstance(paths, str) else paths)), 3
        )
    samples = summary["intervals"]
    parts = [
        counted(settings["n_bidders"], "bidder"),
        counted(settings["horizon"], "slot"),
        settings["auction"].replace("_", " "),
        f"{settings['feedback']} feedback",
        *(["bidders can leave"] if settings["retention"] else []),
        counted(samples["samples"], "seed" if samples["unit"] == "seeds" else "time block"),
    ]
    return (
        f"{name}: {', '.join(parts)}. A share limits {_LIMITS[settings['limit']]} "
        "to that part of calling everyone."
    )


def today_text(summary: Row) -> str:
    return BUILT_IN[summary["reference"]["policy"]].title


def not_shown(summary: Summary) -> str:
    return "not shown by this log" if is_log(summary) else "not shown by these runs"


def is_log(summary: Summary) -> bool:
    return bool(summary["intervals"]["unit"] == "blocks")


def rows_at(summary: Summary, rows: list[Row], share: float) -> list[Row]:
    """A table's rows for one share. `logged` has a share of its rival, and stands beside any."""
    return [
        row
        for row in rows
        if row["share"] == share or summary["policies"].get(row.get("policy", "")) == "logged"
    ]


def saving_text(summary: Summary, row: Row) -> str:
    if row["share"] is None:
        return not_shown(summary)
    return f"{percent(row['calls_saved'])} fewer (share {share_text(row['share'])})"


def savings_by_policy(summary: Summary) -> dict[str, list[str]]:
    """For each policy, the saving that keeps 95% and the one that keeps 99%."""
    policies: dict[str, list[str]] = {}
    for row in summary["savings"]:
        policies.setdefault(row["policy"], []).append(saving_text(summary, row))
    return policies


def yardstick_text(row: Row) -> str:
    gain = "" if row["vs_rqt"] is None else f", {change(row['vs_rqt'])} on rqt"
    closed = [
        f"{rival['policy']} {percent(rival['gap_closed'])}"
        for rival in sorted(row["policies"], key=lambda rival: -(rival["gap_closed"] or 0))
        if rival["gap_closed"]
    ]
    gap = f" Part of the gap from rqt that is closed: {', '.join(closed)}." if closed else ""
    return (
        f"The {BUILT_IN[row['yardstick']].title}, a yardstick that sees the market, earns "
        f"{amount(row['revenue'])} at share {share_text(row['share'])}{gain}.{gap}"
    )
