"""The results of `fit`: their JSON, and the words that the terminal and the page share."""

from collections.abc import Iterator, Sequence
from typing import NotRequired, TypedDict

import numpy as np

from callout_agents.estimators.scoring import LOGGED, BidderRow, EstimateRow
from callout_agents.report.columns import aligned, paragraphs
from callout_agents.report.scenarios import scenario_sentence
from callout_agents.report.schema import Row
from callout_agents.report.wording import amount, calls_text, change, change_with_interval, percent
from callout_gym.toolkit import listed

_SOURCES = {
    "given": "",
    "log": ", as the log says",
    "shaper": ", as the shaper was fitted for",
    "assumed": ", WHICH WAS ASSUMED",
}


class FeatureRow(TypedDict):
    """How much a feature matters."""

    feature: str
    of: str  # "request" or "bidder"
    calls_moved: float  # the part of the calls that change when its values are shuffled


class FitSummary(TypedDict):
    """What `callout fit --json` prints, and `fit.json` holds."""

    format_version: int
    estimates: list[EstimateRow]
    assumption: str | None  # what the estimates rest on, where the log cannot test it
    auction: str
    auction_source: str  # "given", "log" or "assumed"
    aim: dict[str, float]
    price_per_call: float
    holdout: float
    floor: float
    earlier_auctions: int
    later_auctions: int
    curve: list[EstimateRow]  # the shaper at other prices
    random: list[EstimateRow]  # random throttling at several shares
    features: list[FeatureRow]
    bidders: list[BidderRow]
    scenarios: NotRequired[list[Row]]  # if bidders react, where that was asked
    limits: list[str]  # of any estimate from a log
    warnings: list[str]


def auction_text(auction: str, source: str) -> str:
    """The auction type, and how it is known."""
    return f"{auction.replace('_', ' ')}{_SOURCES[source]}"


def kept_text(row: EstimateRow) -> str:
    """The revenue kept, with its interval or its worst case."""
    kept, low, least = row["revenue_kept"], row["revenue_kept_low"], row["revenue_kept_at_least"]
    if low is not None:
        return f"{percent(kept, 1)} ({percent(low, 1)} to {percent(row['revenue_kept_high'], 1)})"
    return percent(kept, 1) + ("" if least is None else f" (at least {percent(least, 1)})")


def estimate_sentence(row: EstimateRow, subject: str) -> str:
    """One estimate in words."""
    base = "today" if row["against"] == LOGGED else "calling everyone"
    saved, kept, low = row["calls_saved"], row["revenue_kept"], row["revenue_kept_low"]
    if saved is None or kept is None:
        return f"On these auctions {base} earns nothing, so {subject} cannot be compared with it."
    calls = f"{calls_text(saved)} calls"
    text = f"Against {base}, {subject} makes {calls} and keeps {percent(kept, 1)} of the revenue"
    if low is not None:
        return f"{text} (95% interval {percent(low, 1)} to {percent(row['revenue_kept_high'], 1)})."
    least = row["revenue_kept_at_least"]
    worst = f" If no skipped bidder would have bid, it keeps at least {percent(least, 1)}."
    return f"{text}, on that assumption.{'' if least is None else worst}"


def estimate_table(rows: Sequence[EstimateRow]) -> Iterator[str]:
    """A line for each estimate, under a header."""
    header = ["", "against", "calls saved", "revenue kept (95% interval)"]
    bases = {LOGGED: "today", "all": "everyone"}
    cells = [
        [
            row["policy"],
            bases.get(row["against"], row["against"]),
            percent(row["calls_saved"], 1),
            kept_text(row),
        ]
        for row in rows
    ]
    return aligned([header, *cells])


def random_sentence(summary: FitSummary) -> str:
    """What random throttling would keep with as many calls, between the shares that were scored."""
    saved = summary["estimates"][0]["calls_saved"]
    points = [(row["calls_saved"], row["revenue_kept"]) for row in reversed(summary["random"])]
    if saved is None or any(None in point for point in points):
        return ""
    savings, kept = np.array([*points, (1, 0)], float).T
    about = percent(float(np.interp(saved, savings, kept)))
    return f"With as many calls, random throttling would keep about {about}."


def method_sentence(summary: FitSummary) -> str:
    """Which auctions did what, and by which estimator."""
    return (
        f"It learned from the first {summary['earlier_auctions']:,} auctions and is scored on the "
        f"last {summary['later_auctions']:,}, by {summary['estimates'][0]['method']}. The auction "
        f"is {auction_text(summary['auction'], summary['auction_source'])}."
    )


def rule_sentence(summary: FitSummary) -> str:
    """The price, the holdout and the floor."""
    return (
        f"It makes a call that is expected to add more than {amount(summary['price_per_call'], 2)} "
        f"to revenue, and any other with a chance of {100 * summary['floor']:.3g}%. On "
        f"{100 * summary['holdout']:.3g}% of the auctions it calls everyone. Those calls are "
        "counted."
    )


def spend_text(row: BidderRow) -> str:
    """The change in a bidder's spend, with its interval."""
    return change_with_interval(row, "spend_kept")


def fit_lines(summary: FitSummary, details: bool = False) -> Iterator[str]:
    """What `callout fit` prints. The details are the other prices, and every bidder."""
    answer = estimate_sentence(summary["estimates"][0], "the shaper")
    yield from paragraphs(summary["assumption"], f"{answer} {random_sentence(summary)}")
    yield from paragraphs(scenario_sentence(summary.get("scenarios", []), "shaper"))
    yield ""
    yield from estimate_table(summary["estimates"])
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
        f"Spend clearly falls for {listed(losses, 3)}." if losses else None,
        "Next, serve it with Shaper.decide or `callout export --shaper`, and measure it live with "
        "`callout estimate`.",
    )
    if details:
        bidders = [
            [row["bidder"][:40], change(row["calls_kept"]), spend_text(row)]
            for row in summary["bidders"]
        ]
        yield from ("", *estimate_table([*summary["curve"], *summary["random"]]))
        yield from ("", *aligned([["", "calls", "spend (95% interval)"], *bidders]))
