"""The results of `estimate`, in words."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

from callout_agents.report.columns import aligned, paragraphs
from callout_agents.report.fit import (
    auction_text,
    estimate_sentence,
    estimate_table,
    kept_text,
    money_sentence,
    spend_text,
    telling,
)
from callout_agents.report.wording import amount, change, percent, short
from callout_agents.schemas import (
    LOGGED,
    SHAPED,
    BidderRow,
    ComparisonRow,
    EstimateSummary,
    PeriodRow,
    RolloutSummary,
    TrafficRow,
)
from callout_gym.core import listed, printable

_MAX_LINES = 24  # which leaves room for warnings
_MAX_ROWS = 8
_MAX_BIDDERS = 4
_SUBJECTS = {LOGGED: "the log's own throttle", SHAPED: "the shaper as it ran"}
_short = partial(short, maximum=28)


def readout_text(summary: EstimateSummary, details: bool = False) -> str:
    """What `callout estimate` prints. Without `details`, the tables that fit on one screen."""
    first = summary["estimates"][0]
    unpaced = summary["unpaced"]
    subject = _SUBJECTS.get(first["policy"], _short(first["policy"]))
    answer = [f"{estimate_sentence(first, subject)} {summary['assumption'] or ''}"]
    answer.append(money_sentence(first, summary["money"]))
    if unpaced:
        share = unpaced["auctions"] / summary["auctions"]
        where = f"On the {share:.0%} of auctions where quotas left room for the holdout"
        if share == 1:
            where = "Against the calls that quotas did not rule out"
        answer.append(f"{where}, the log's own calls keep {kept_text(unpaced)}.")
    if filters := summary["filters"]:
        answer.append(
            f"The figures for {listed(map(_short, filters), 3)} hold behind today's throttle, with "
            "only the calls that it lets through as candidates."
        )
    if rollout := summary["rollout"]:
        answer.append(_rollout_text(rollout))
    held = summary["holdout_auctions"]
    in_holdout = f" ({held:,} in the holdout)" if held else ""
    method = (
        f"This is from {summary['auctions']:,} auctions{in_holdout}"
        f", by {first['method']}. The auction is "
        f"{auction_text(summary['auction'], summary['auction_source'])}."
    )
    head = list(paragraphs(*answer, _next_step(summary["traffic"])))
    foot = ["", *paragraphs(method)]
    is_cut = False
    for table, maximum in _tables(summary):
        shown = table if details else table[: maximum + 1]
        is_cut |= len(shown) < len(table)
        if details or len(head) + len(shown) + len(foot) + 2 <= _MAX_LINES:
            head += ["", *shown]
        else:
            is_cut = True
    if is_cut:
        foot.append("Add --details for every policy, period and bidder.")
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
    rows = telling(summary["estimates"])
    first = summary["estimates"][0]
    if len(rows) > 1:
        named = [row | {"policy": _short(row["policy"])} for row in rows]
        yield list(estimate_table(named)), _MAX_ROWS
    order = [row["policy"] for row in summary["estimates"]].index
    if pairs := [
        row for row in summary["comparisons"] if order(row["policy"]) < order(row["against"])
    ]:
        yield list(_comparison_table(pairs)), 3
    if first["revenue_kept_low"] is None or (first["calls_saved"], first["revenue_kept"]) == (0, 1):
        return
    title = _short(first["policy"]) + ", " if len(rows) > 1 else ""
    yield list(_period_table(summary["periods"], title)), len(summary["periods"])
    yield list(_bidder_table(summary["bidders"], title)), _MAX_BIDDERS


def _comparison_table(rows: Sequence[ComparisonRow]) -> Iterator[str]:
    def points(row: ComparisonRow) -> str:
        value = row["revenue_difference"]
        low = row["revenue_difference_low"]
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


def _next_step(traffic: TrafficRow | None) -> str | None:
    if traffic is None or not traffic["half_width"]:
        return None
    wanted = f"±{100 * traffic['precision']:g} points"
    more = traffic["more_auctions"]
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
