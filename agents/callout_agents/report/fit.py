"""The results of `fit`, in the words that the terminal and the page share."""

from collections.abc import Iterator, Sequence

import numpy as np

from callout_agents.report.columns import aligned, paragraphs
from callout_agents.report.scenarios import scenario_sentence
from callout_agents.report.wording import (
    amount,
    calls_text,
    change,
    change_with_interval,
    counted,
    percent,
)
from callout_agents.schemas import ALL, LOGGED, TODAY, BidderRow, EstimateRow, FitSummary, MoneyRow
from callout_gym.core import listed
from callout_gym.logs import resellers

_SOURCES = {"given": "", "log": ", as the log says", "shaper": ", as the shaper was fitted for"}
_NOTABLE_RISE = 1.02


def auction_text(auction: str, source: str) -> str:
    """The auction type, and how it is known."""
    return f"{auction.replace('_', ' ')}{_SOURCES[source]}"


def kept_text(row: EstimateRow) -> str:
    """The revenue kept with its interval, or as much as the log can tell of it."""
    kept = row["revenue_kept"]
    low = row["revenue_kept_low"]
    minimum = row["revenue_kept_at_least"]
    if low is None:
        return "cannot tell" if minimum is None else f"at least {percent(minimum, 1)}"
    interval = f"{percent(low, 1)} to {percent(row['revenue_kept_high'], 1)}"
    return interval if kept is None else f"{percent(kept, 1)} ({interval})"


def base_names(rows: Sequence[EstimateRow]) -> dict[str, str]:
    """What to call each base. In a rollout the log's own calls are not today's."""
    is_rollout = any(row["against"] == TODAY for row in rows)
    return {LOGGED: "the log" if is_rollout else "today", ALL: "everyone"}


def telling(rows: Sequence[EstimateRow]) -> list[EstimateRow]:
    """The rows worth showing: each policy's first, and any other with a new figure."""
    shown: list[EstimateRow] = []
    for row in rows:
        is_first = all(row["policy"] != other["policy"] for other in shown)
        figures = (percent(row["calls_saved"], 1), kept_text(row))
        is_repeat = any(
            figures == (percent(other["calls_saved"], 1), kept_text(other))
            for other in shown
            if row["policy"] in (other["policy"], LOGGED)
        )
        if not is_repeat and (is_first or row["revenue_kept_low"] is not None):
            shown.append(row)
    return shown


def estimate_sentence(row: EstimateRow, subject: str) -> str:
    """One estimate in words."""
    base = "calling everyone" if row["against"] == ALL else "today"
    saved = row["calls_saved"]
    kept = row["revenue_kept"]
    low = row["revenue_kept_low"]
    if saved is None:
        return f"This log cannot compare {subject} with {base}."
    text = f"Against {base}, {subject} makes {calls_text(saved)} calls"
    if low is None:
        minimum = row["revenue_kept_at_least"]
        bound = "" if minimum is None else f", except that it is at least {percent(minimum, 1)}"
        return f"{text}. This log cannot tell what part of the revenue that keeps{bound}."
    interval = f"{percent(low, 1)} to {percent(row['revenue_kept_high'], 1)}"
    if kept is None:
        return f"{text} and keeps {interval} of the revenue (95% interval)."
    return f"{text} and keeps {percent(kept, 1)} of the revenue (95% interval {interval})."


def estimate_table(rows: Sequence[EstimateRow]) -> Iterator[str]:
    """A line for each estimate, under a header."""
    header = ["", "against", "calls saved", "revenue kept (95% interval)"]
    bases = base_names(rows)
    cells = [
        [
            row["policy"],
            bases.get(row["against"], row["against"]),
            percent(row["calls_saved"], 1),
            kept_text(row),
        ]
        for row in rows
    ]
    if any("net_revenue_kept" in row for row in rows):
        header = [*header[:-1], "gross kept (95% interval)", "net kept (95% interval)"]
        cells = [[*line, net_kept_text(row)] for line, row in zip(cells, rows, strict=True)]
    return aligned([header, *cells])


def net_kept_text(row: EstimateRow) -> str:
    """As `kept_text`, for what the exchange keeps."""
    net: EstimateRow = row | {
        "revenue_kept": row.get("net_revenue_kept"),
        "revenue_kept_low": row.get("net_revenue_kept_low"),
        "revenue_kept_high": row.get("net_revenue_kept_high"),
        "revenue_kept_at_least": None,
    }
    return kept_text(net)


def money_sentence(row: EstimateRow, money: MoneyRow | None) -> str:
    """Net revenue, and the estimate in money a day."""
    text = ""
    if "net_revenue_kept" in row:
        text = f"Of the exchange's net revenue it keeps {net_kept_text(row)}. "
    if money is None:
        return text.strip()

    def moved(lost: float, words: tuple[str, str], what: str) -> str:
        size = f"{abs(lost):,.0f}" if abs(lost) >= 100 else amount(abs(lost), 3)
        return f"{words[lost < 0]} {' '.join(filter(None, [size, money['currency']]))} of {what}"

    changes = (
        (money["revenue_lost"], ("loses", "gains"), "gross revenue"),
        (money["net_revenue_lost"], ("loses", "gains"), "net revenue"),
        (money["traffic_cost_saved"], ("saves", "adds"), "traffic cost"),
    )
    parts = [moved(value, words, what) for value, words, what in changes if value is not None]
    if not parts:
        return text.strip()
    rate = " like this log's hours" if money["log_days"] < 0.9 else ""
    all_but_last = ", ".join(parts[:-1])
    return f"{text}In a day{rate}, it {' and '.join(filter(None, [all_but_last, parts[-1]]))}."


def previous_sentence(summary: FitSummary) -> str | None:
    """How a refreshed shaper compares with the one that is serving."""
    row = summary["previous"]
    if row is None:
        return None
    low = row["revenue_difference_low"]
    calls = f"Against the one that is serving, it makes {calls_text(row['calls_saved'] or 0)} calls"
    if low is None:
        return f"{calls}. This log cannot compare their revenue, so ramp it from a small part."
    return f"{calls}, and revenue differs by {low:+.2%} to {row['revenue_difference_high']:+.2%}."


def resellers_sentence(summary: FitSummary) -> str | None:
    """Name the bidders that relay another's bids."""
    pairs = [
        f"{row['bidder'][:40]} of {row['source'][:40]}" for row in resellers(summary["duplicates"])
    ]
    return f"It allows for resellers: {listed(pairs, 3)}." if pairs else None


def random_sentence(summary: FitSummary) -> str:
    """What dropping as many calls at random would keep, between the rates that were scored."""
    saved = summary["estimates"][0]["calls_saved"]
    points = [(row["calls_saved"], row["revenue_kept"]) for row in reversed(summary["random"])]
    if saved is None or saved <= 0 or any(None in point for point in points):
        return ""
    savings, kept = np.array([*points, (1, 0)], float).T
    about = percent(float(np.interp(saved, savings, kept)))
    return f"Dropping as many of today's calls at random would keep about {about}."


def serving_sentence(summary: FitSummary) -> str | None:
    """Where the shaper must run for its figures to hold."""
    if summary["filter"]:
        return (
            "It is a filter: serve it behind today's throttle, with only the calls that the "
            "throttle lets through as its bidders. Given more, it explores them and saves less."
        )
    if summary["needs_today"]:
        return (
            "It can add calls that today's throttle skips, and it reads that throttle's choice: "
            "keep the throttle running, and pass its calls to decide as today."
        )
    return None


def rise_sentence(summary: FitSummary) -> str | None:
    """Name each bidder that would get more calls than today."""
    rises = [row for row in summary["bidders"] if (row["calls_kept"] or 0) >= _NOTABLE_RISE]
    rises.sort(key=lambda row: -(row["calls_kept"] or 0))
    names = [f"{row['bidder'][:40]} ({change(row['calls_kept'])})" for row in rises]
    return f"Calls rise for {listed(names, len(names))}. Check their caps." if names else None


def method_sentence(summary: FitSummary) -> str:
    """Which auctions did what, and by which estimator."""
    days = summary["test_days"]
    count = summary["later_auctions"]
    test = f"the {count:,} of the last {counted(days, 'day')}"
    if not days:
        test = f"{count:,} others from all through the log"
    return (
        f"It learned from {summary['earlier_auctions']:,} auctions and is scored on {test}, by "
        f"{summary['estimates'][0]['method']}. The auction is "
        f"{auction_text(summary['auction'], summary['auction_source'])}."
    )


def rule_sentence(summary: FitSummary) -> str:
    """The price, the holdout and the floor."""
    everyone = "makes all of today's calls" if summary["filter"] else "calls everyone"
    revenue = "net revenue" if summary["objective"] == "net" else "revenue"
    return (
        f"It makes a call that is expected to add more than {amount(summary['price_per_call'], 2)} "
        f"to {revenue}, and any other with a chance of {100 * summary['floor']:.3g}%. On "
        f"{100 * summary['holdout']:.3g}% of the auctions it {everyone}. Those calls are counted."
    )


def spend_text(row: BidderRow) -> str:
    """The change in a bidder's spend, with its interval."""
    return change_with_interval(row, "spend_kept")


def fit_lines(summary: FitSummary, details: bool = False) -> Iterator[str]:
    """What `callout fit` prints. The details are the other prices, and every bidder."""
    answer = estimate_sentence(summary["estimates"][0], "the shaper")
    yield from paragraphs(f"{answer} {summary['assumption'] or ''}", random_sentence(summary))
    yield from paragraphs(money_sentence(summary["estimates"][0], summary["money"]))
    yield from paragraphs(previous_sentence(summary))
    yield from paragraphs(serving_sentence(summary), rise_sentence(summary))
    yield from paragraphs(scenario_sentence(summary.get("scenarios", []), "shaper"))
    yield ""
    yield from estimate_table(telling(summary["estimates"]))
    yield ""
    features = [row["feature"] for row in summary["features"] if row["calls_moved"] >= 0.01]
    losers = [
        row
        for row in summary["bidders"]
        if (high := row["spend_kept_high"]) is not None and high < 1
    ]
    losers.sort(key=lambda row: row["base_spend"] * ((row["spend_kept"] or 0) - 1))
    losses = [f"{row['bidder'][:40]} ({change(row['spend_kept'])})" for row in losers]
    yield from paragraphs(
        method_sentence(summary),
        rule_sentence(summary),
        f"The features that matter most are {listed(features, 4)}." if features else None,
        resellers_sentence(summary),
        f"Spend clearly falls for {listed(losses, 3)}." if losses else None,
        "Next, roll it out with Shaper.load(traffic=0.1), and read it with `callout estimate`.",
    )
    if details:
        bidders = [
            [row["bidder"][:40], change(row["calls_kept"]), spend_text(row)]
            for row in summary["bidders"]
        ]
        yield from ("", *estimate_table([*summary["curve"], *summary["random"]]))
        yield from ("", *aligned([["", "calls", "spend (95% interval)"], *bidders]))
