"""Numbers and results in words, alike in the terminal and on the page."""

import math
from collections.abc import Sequence
from pathlib import PurePath

from callout_agents.policies import BUILT_IN
from callout_agents.schemas import Row, Summary
from callout_gym.core import listed, printable
from callout_gym.logs import Duplicate, resellers

UNKNOWN = "–"
MARKS = {"yes": "✓", "revenue_only": "✓", "no": "✗", "unclear": "?", "baseline": ""}
GAME_RULE = "It compares means alone, so between close policies it may differ from the answer."
_LONGEST_LABEL = 36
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
    low = row[f"{name}_low"]
    high = row[f"{name}_high"]
    return change(row[name]) + ("" if low == high else f" ({change(low)} to {change(high)})")


def percent_with_interval(row: Row, name: str, decimals: int = 1) -> str:
    value, low, high = (percent(row[name + end], decimals) for end in ("", "_low", "_high"))
    return value + ("" if low == high else f" ({low} to {high})")


def signed(value: float | None) -> str:
    """A difference in money, with its sign and at least three significant digits."""
    return ("+" if value and value > 0 else "") + ("0" if value == 0 else amount(value, 3))


def signed_with_interval(row: Row, name: str) -> str:
    value, low, high = (signed(row[name + end]) for end in ("", "_low", "_high"))
    return value + ("" if low == high else f" ({low} to {high})")


def calls_text(saved: float | None) -> str:
    """Calls saved, as in "40% fewer"."""
    return f"{percent(-saved)} more" if saved and saved < 0 else f"{percent(saved)} fewer"


def limit_text(share: float) -> str:
    return f"at share {share_text(share)}"


def readable(label: str, name: str | None) -> str:
    """Spell out a built-in policy's abbreviation, as in "greedy (gra)"."""
    return f"{BUILT_IN[label].title} ({label})" if label == name and len(label) <= 3 else label


def short(label: str, maximum: int = _LONGEST_LABEL) -> str:
    """Cut a label to `maximum` characters. A path keeps its end, and any other label both ends."""
    label = printable(label).replace("\n", " ")
    if len(label) <= maximum:
        return label
    head = 0 if len(PurePath(label).parts) > 1 else (maximum - 1) // 2
    return f"{label[:head]}…{label[head + 1 - maximum :]}"


def call_cost(summary: Summary) -> float:
    return float(summary["settings"].get("call_cost", 0))


def has_welfare(summary: Summary) -> bool:
    """Whether winners keep anything. In first price they do only where values are known."""
    settings = summary["settings"]
    return settings["auction"] != "first_price" or settings.get("bidding") is not None


def counted(number: float, noun: str) -> str:
    return f"{number:,g} {noun}{'s' * (number != 1)}" if number < 1e6 else f"{number:,.0f} {noun}s"


def market_text(summary: Summary) -> str:
    settings, market = summary["settings"], summary["settings"]["market"]
    kinds = {
        "lognormal": "The paper's market",
        "segmented": "A segmented market",
        "contextual": "A market with features",
        "replay": "A log",
    }
    name = kinds.get(market["kind"]) or market["class"]
    if market["kind"] == "replay" and market["log"]:
        paths = market["log"]["path"]
        name = listed(
            (short(PurePath(path).name) for path in ([paths] if isinstance(paths, str) else paths)),
            3,
        )
    samples = summary["intervals"]
    parts = [
        counted(settings["n_bidders"], "bidder"),
        counted(settings["horizon"], "slot"),
        settings["auction"].replace("_", " "),
        f"{settings['feedback']} feedback",
        *(["bidders can leave"] if settings["retention"] else []),
        *([f"{rule['kind']} bidding"] if (rule := settings.get("bidding")) else []),
        *([f"{cost:g} a call"] if (cost := call_cost(summary)) else []),
        *([f"inside {listed(names, 3)}"] if (names := settings.get("wrappers")) else []),
        counted(samples["samples"], "seed" if samples["unit"] == "seeds" else "time block"),
    ]
    meaning = f" A share limits {_LIMITS[settings['limit']]} to that part of calling everyone."
    return f"{name}: {', '.join(parts)}.{meaning * (settings['shares'] != [1])}"


def verdict_rule(summary: Summary) -> str:
    if not has_welfare(summary):
        return "The verdict is revenue_only if a policy clearly earns more than rqt and gra."
    return (
        "The verdict is yes if a policy earns more than rqt and gra, with at least rqt's welfare."
    )


def today_text(summary: Row) -> str:
    return BUILT_IN[summary["reference"]["policy"]].title


def is_log(summary: Summary) -> bool:
    return bool(summary["intervals"]["unit"] == "blocks")


def rows_at(summary: Summary, rows: list[Row], share: float) -> list[Row]:
    """A table's rows for one share. `logged` has a share of its own, and stands beside any."""
    return [
        row
        for row in rows
        if row["share"] == share or summary["policies"].get(row.get("policy", "")) == "logged"
    ]


def savings_by_policy(summary: Summary) -> dict[str, list[str]]:
    """For each policy with a saving to show: the one that keeps 95%, and the one that keeps 99%."""
    policies: dict[str, list[str]] = {}
    shown = [row for row in summary["savings"] if row["share"] is not None]
    for row in sorted(shown, key=lambda row: (row["target"], row["share"])):
        text = f"{calls_text(row['calls_saved'])} (share {share_text(row['share'])})"
        policies.setdefault(row["policy"], []).append(text)
    return {policy: [*texts, UNKNOWN][:2] for policy, texts in policies.items()}


def without_savings(summary: Summary) -> str:
    """Name the policies that `savings_by_policy` leaves out."""
    shown = savings_by_policy(summary)
    rest = {row["policy"]: None for row in summary["savings"] if row["policy"] not in shown}
    source = "this log" if is_log(summary) else "these runs"
    if not shown:
        return f"No saving is shown by {source}."
    return f"For {listed(rest, 20)}, a saving is not shown by {source}." if rest else ""


def grid_title(summary: Summary) -> str:
    return "Net revenue less that of rqt" if call_cost(summary) else "Revenue against rqt"


def grid_text(summary: Summary, row: Row) -> str:
    """A run against `rqt`. Net revenues are subtracted, as they may be close to 0, or losses."""
    return signed(row["gain_on_rqt"]) if call_cost(summary) else change(row["vs_rqt"])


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


def resellers_text(duplicates: Sequence[Duplicate]) -> str:
    """Who relays whose bids, or "" if nobody does."""
    return "; ".join(
        f"{pair['bidder']} relays {pair['source']} ({pair['share']:.0%} of its bids, at "
        f"{pair['price_ratio']:.0%} of the price)"
        for pair in resellers(duplicates)
    )
