"""The results of exporting a shaper: their JSON, and their words."""

from collections.abc import Iterator
from typing import TypedDict

from callout_agents.estimators.scores import EstimateRow
from callout_agents.report.columns import paragraphs
from callout_agents.report.shaping import (
    auction_text,
    estimate_sentence,
    estimate_table,
    kept_text,
    telling,
)
from callout_agents.report.wording import counted, percent
from callout_gym.toolkit import listed

FORMAT_VERSION = 2

_BEHIND_THE_THROTTLE = "It is a filter: apply it only to the calls that today's throttle makes."
_NEXT_STEPS = {
    "table": "Next, toss a coin for each bidder, and log its chance as call_probability.",
    "prebid-js": "Next, build Prebid.js with its rules module and set shapingRules.rules to this "
    "file. Log auctionEnd from an analytics adapter, for `callout estimate`.",
    "prebid-server-java": "Next, make this the account's configuration of pb-rule-engine. Log the "
    "module's analytics tags, for `callout estimate`.",
    "prebid-server-go": "Next, make this the account's configuration of prebid.rulesengine.",
}


class DistilledSummary(TypedDict):
    """What `callout export --shaper --json` prints."""

    format_version: int
    estimates: list[EstimateRow]  # the file, under its format's name, and then the shaper
    comparisons: list[EstimateRow]  # the file against the shaper
    assumption: str | None  # why the first estimate has no figure, or else what it rests on
    filter: bool  # whether the file must run behind today's throttle
    auction: str
    auction_source: str  # "given", "log" or "shaper"
    format: str
    keys: list[str]  # the features that the file tests
    left_out: list[str]  # the shaper's other features
    cells: int
    bytes: int
    holdout: float
    share: float  # of the candidates that it calls, on the requests that it was made from
    later_auctions: int  # that it is scored on
    warnings: list[str]


def distilled_lines(summary: DistilledSummary) -> Iterator[str]:
    """What `callout export --shaper` prints."""
    auction, score = auction_text(summary["auction"], summary["auction_source"]), None
    if summary["estimates"]:
        first = summary["estimates"][0]
        answer = f"{estimate_sentence(first, 'the file')} {_cost(summary['comparisons'][0])}"
        yield from paragraphs(answer, summary["assumption"])
        yield ""
        yield from estimate_table(telling(summary["estimates"]))
        score = (
            f"It is scored on {summary['later_auctions']:,} held-out auctions, by "
            f"{first['method']}. The auction is {auction}."
        )
    else:
        yield from paragraphs(
            "THE FILE IS NOT SCORED, and may keep much less revenue than the shaper. Give a log to "
            f"see how much. On the requests that the shaper stores, it makes "
            f"{percent(summary['share'])} of the candidates' calls. The auction is "
            f"{auction}."
        )
    yield ""
    where = _BEHIND_THE_THROTTLE if summary["filter"] else None
    yield from paragraphs(where, _form(summary), score, _NEXT_STEPS[summary["format"]])


def _cost(row: EstimateRow) -> str:
    if row["revenue_kept"] is None:
        return ""
    kept = kept_text(row | {"revenue_kept_at_least": None})
    return f"This simpler form keeps {kept} of what the shaper earns."


def _form(summary: DistilledSummary) -> str:
    size = f"{counted(summary['cells'], 'cell')} and {max(1, round(summary['bytes'] / 1000)):,} kB"
    text = f"It tests {listed(summary['keys'], 8) or 'no feature'}, in {size}"
    if summary["left_out"]:
        text += f", and averages over {listed(summary['left_out'], 8)}"
    holdout = f" On {percent(summary['holdout'])} of the auctions it drops no call."
    return f"{text}.{holdout * bool(summary['holdout'])}"
