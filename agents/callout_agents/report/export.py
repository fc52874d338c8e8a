"""The results of exporting a shaper, in words."""

from collections.abc import Iterator

from callout_agents.report.columns import paragraphs
from callout_agents.report.fit import (
    auction_text,
    estimate_sentence,
    estimate_table,
    kept_text,
    telling,
)
from callout_agents.report.wording import counted, percent
from callout_agents.schemas import DistilledSummary, EstimateRow
from callout_gym.core import listed

_BEHIND_THE_THROTTLE = "It is a filter: apply it only to the calls that today's throttle makes."
_NEXT_STEPS = {
    "table": "Next, toss a coin for each bidder, and log its chance as call_probability.",
    "prebid-js": "Next, build Prebid.js with its rules module and set shapingRules.rules to this "
    "file. Log auctionEnd from an analytics adapter, for `callout estimate`.",
    "prebid-server-java": "Next, make this the account's configuration of pb-rule-engine. Log the "
    "module's analytics tags, for `callout estimate`.",
    "prebid-server-go": "Next, make this the account's configuration of prebid.rulesengine.",
}


def distilled_lines(summary: DistilledSummary) -> Iterator[str]:
    """What `callout export --shaper` prints."""
    auction = auction_text(summary["auction"], summary["auction_source"])
    score = None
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
