"""The results of `estimate`: their JSON, and their words."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TypedDict

from callout_agents.estimators.scores import LOGGED, SHAPED, BidderRow, EstimateRow
from callout_agents.report.columns import aligned, paragraphs
from callout_agents.report.shaping import (
    auction_text,
    estimate_sentence,
    estimate_table,
    kept_text,
    spend_text,
    telling,
)
from callout_agents.report.wording import amount, change, percent, short
from callout_gym.toolkit import listed, printable

FORMAT_VERSION = 2
_MOST_LINES = 24  # which leaves room for warnings
_MOST_ROWS, _MOST_BIDDERS = 8, 4
_SUBJECTS = {LOGGED: "the log's own throttle", SHAPED: "the shaper as it ran"}
_short = partial(short, most=28)


class ComparisonRow(EstimateRow):
    """One policy against another on the same auctions."""

    # The first one's revenue less the other's, as a part of today's, with its 95% interval.
    revenue_difference: float | None
    revenue_difference_low: float | None
    revenue_difference_high: float | None


class PeriodRow(EstimateRow):
    """An estimate on a run of auctions."""

    first: str | None  # the times of its first and last auctions, in UTC
    last: str | None
    auctions: int


class UnpacedRow(EstimateRow):
    """The log's own calls, on the auctions where quotas left the holdout a chance."""

    auctions: int


class Traffic(TypedDict):
    """What it takes for the interval of the revenue kept to reach a half-width of `precision`."""

    precision: float
    half_width: float  # so far
    more_auctions: int  # of the log, which may be a sample
    more_days: float | None  # at the log's own rate


class StepRow(TypedDict):
    """One step of a ramp."""

    shaper_id: str | None
    traffic: float
    auctions: int


class RolloutSummary(TypedDict):
    """What ran in a rollout."""

    steps: list[StepRow]
    shaped_auctions: int
    added_calls: float  # to bidders that today's throttle skips, as a part of its calls
    ran_as_fitted: dict[str, bool]  # for each shaper that was given, and that the log names


class EstimateSummary(TypedDict):
    """What `callout estimate --json` prints."""

    format_version: int
    estimates: list[EstimateRow]
    comparisons: list[ComparisonRow]  # each shaper or table against each other one
    periods: list[PeriodRow]  # this and the next two are of the first of `estimates`
    bidders: list[BidderRow]
    traffic: Traffic | None
    unpaced: UnpacedRow | None  # only where pacing cost the whole log its interval
    assumption: str | None  # why the first estimate has no figure, or else what it rests on
    filters: list[str]  # the policies that are scored behind today's throttle
    rollout: RolloutSummary | None
    auction: str
    auction_source: str  # "given", "log" or "shaper"
    auctions: int
    holdout_auctions: int
    warnings: list[str]


def readout_text(summary: EstimateSummary, details: bool = False) -> str:
    """What `callout estimate` prints. Without `details`, the tables that fit on one screen."""
    first, unpaced = summary["estimates"][0], summary["unpaced"]
    subject = _SUBJECTS.get(first["policy"], _short(first["policy"]))
    answer = [f"{estimate_sentence(first, subject)} {summary['assumption'] or ''}"]
    if unpaced:
        answer.append(
            f"On the {unpaced['auctions'] / summary['auctions']:.0%} of auctions where quotas left "
            f"room for the holdout, the log's own calls keep {kept_text(unpaced)}."
        )
    if filters := summary["filters"]:
        answer.append(
            f"The figures for {listed(map(_short, filters), 3)} hold behind today's throttle, with "
            "only the calls that it lets through as candidates."
        )
    if rollout := summary["rollout"]:
        answer.append(_rollout_text(rollout))
    held = summary["holdout_auctions"]
    method = (
        f"This is from {summary['auctions']:,} auctions{f' ({held:,} in the holdout)' * bool(held)}"
        f", by {first['method']}. The auction is "
        f"{auction_text(summary['auction'], summary['auction_source'])}."
    )
    head = list(paragraphs(*answer, _next_step(summary["traffic"])))
    foot, is_cut = ["", *paragraphs(method)], False
    for table, most in _tables(summary):
        shown = table if details else table[: most + 1]
        is_cut |= len(shown) < len(table)
        if details or len(head) + len(shown) + len(foot) + 2 <= _MOST_LINES:
            head += ["", *shown]
        else:
            is_cut = True
    foot += ["Add --details for every policy, period and bidder."] * is_cut
    return "\n".join(map(printable, [*head, *foot]))


def _rollout_text(rollout: RolloutSummary) -> str:
    steps = sorted({step["traffic"] for step in rollout["steps"]})
    text = (
        f"{rollout['shaped_auctions']:,} auctions were shaped, at "
        f"{listed([f'{100 * step:.3g}%' for step in steps], 5)} of the traffic."
    )
    if rollout["added_calls"] >= 0.0005:
        text += (
            f" Calls that today's throttle skips add {100 * rollout['added_calls']:.1f} points, "
            "and are counted."
        )
    if passed := [name for name, did_pass in rollout["ran_as_fitted"].items() if did_pass]:
        text += f" The logged probabilities are those of {listed(map(_short, passed), 3)}."
    return text


def _tables(summary: EstimateSummary) -> Iterator[tuple[list[str], int]]:
    """Each table's lines, the most important first, and how many rows it shows by default."""
    rows, first = telling(summary["estimates"]), summary["estimates"][0]
    if len(rows) > 1:
        named = [row | {"policy": _short(row["policy"])} for row in rows]
        yield list(estimate_table(named)), _MOST_ROWS
    order = [row["policy"] for row in summary["estimates"]].index
    if pairs := [
        row for row in summary["comparisons"] if order(row["policy"]) < order(row["against"])
    ]:
        yield list(_comparison_table(pairs)), 3
    if first["revenue_kept_low"] is None or (first["calls_saved"], first["revenue_kept"]) == (0, 1):
        return
    title = _short(first["policy"]) + ", " if len(rows) > 1 else ""
    yield list(_period_table(summary["periods"], title)), len(summary["periods"])
    yield list(_bidder_table(summary["bidders"], title)), _MOST_BIDDERS


def _comparison_table(rows: Sequence[ComparisonRow]) -> Iterator[str]:
    def points(row: ComparisonRow) -> str:
        value, low = row["revenue_difference"], row["revenue_difference_low"]
        if low is None:
            return "cannot tell"
        interval = f"{low:+.2%} to {row['revenue_difference_high']:+.2%}"
        return interval if value is None else f"{value:+.2%} ({interval})"

    cells = [
        [
            _short(row["policy"]),
            _short(row["against"]),
            change(None if row["calls_saved"] is None else 1 - row["calls_saved"]),
            points(row),
        ]
        for row in rows
    ]
    return aligned([["", "against", "calls", "revenue (95% interval)"], *cells])


def _period_table(rows: Sequence[PeriodRow], title: str) -> Iterator[str]:
    cells = [
        [
            row["first"][:-1].replace("T", " ") if row["first"] else f"part {number}",
            percent(row["calls_saved"], 1),
            kept_text(row),
        ]
        for number, row in enumerate(rows, 1)
    ]
    when = "from (UTC)" if rows[0]["first"] else "in order"
    return aligned([[title + when, "calls saved", "revenue kept (95% interval)"], *cells])


def _bidder_table(rows: Sequence[BidderRow], title: str) -> Iterator[str]:
    total = sum(row["base_spend"] for row in rows)
    cells = [
        [
            _short(row["bidder"]),
            percent(row["base_spend"] / total if total else None),
            change(row["calls_kept"]),
            spend_text(row),
        ]
        for row in rows
    ]
    return aligned([[title + "by bidder", "of revenue", "calls", "spend (95% interval)"], *cells])


def _next_step(traffic: Traffic | None) -> str | None:
    if traffic is None or not traffic["half_width"]:
        return None
    wanted, more = f"±{100 * traffic['precision']:g} points", traffic["more_auctions"]
    if not more:
        return f"The interval is within {wanted}, so the log is long enough."
    more = round(more, 1 - int(math.log10(more)))
    days = traffic["more_days"]
    time = "" if days is None else f", which is {_duration(days)} at this rate"
    return f"To narrow it to {wanted}, log about {more:,} more auctions{time}."


def _duration(days: float) -> str:
    units = {"days": 1, "hours": 24, "minutes": 1440}
    unit = next((unit for unit, per_day in units.items() if days * per_day >= 2), "minutes")
    return f"{amount(days * units[unit], 2)} {unit}"
