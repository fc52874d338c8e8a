"""The results of `estimate`: their JSON, and their words."""

from collections.abc import Iterator
from typing import TypedDict

from callout_agents.estimators.scoring import LOGGED, EstimateRow
from callout_agents.report.shaping import auction_text, estimate_sentence, estimate_table, wrapped

FORMAT_VERSION = 1


class EstimateSummary(TypedDict):
    """What `callout estimate --json` prints."""

    format_version: int
    estimates: list[EstimateRow]
    comparisons: list[EstimateRow]  # each shaper or table against each other one
    assumption: str | None  # what the estimates rest on, where the log cannot test it
    auction: str
    auction_source: str  # "given", "log", "shaper" or "assumed"
    auctions: int
    warnings: list[str]


def readout_lines(summary: EstimateSummary) -> Iterator[str]:
    """What `callout estimate` prints."""
    first = summary["estimates"][0]
    subject = "the log's own throttle" if first["policy"] == LOGGED else first["policy"]
    yield from wrapped(summary["assumption"], estimate_sentence(first, subject))
    yield ""
    yield from estimate_table(summary["estimates"])
    yield ""
    yield from wrapped(
        f"This is from {summary['auctions']:,} auctions, by {first['method']}. The auction is "
        f"{auction_text(summary['auction'], summary['auction_source'])}."
    )
