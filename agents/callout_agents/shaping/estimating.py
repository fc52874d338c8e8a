"""`estimate`: what today's calls, shapers and call tables earn on the auctions of a log."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from callout_agents.estimators.scoring import ASSUMPTION, LOGGED, Scorer
from callout_agents.models.encoding import SEGMENT
from callout_agents.policies.shaper.shaper import Shaper
from callout_agents.report.readout import FORMAT_VERSION, EstimateSummary, readout_lines
from callout_agents.shaping.calls import together
from callout_agents.shaping.deployable import Deployable, open_policies
from callout_agents.shaping.sources import Auction, checked_log
from callout_gym import CalloutError
from callout_gym.toolkit import (
    UNSEGMENTED,
    Log,
    PathLike,
    keyword,
    listed,
    printable,
    progress_bar,
)

Policy = PathLike | Shaper | pd.DataFrame | Deployable


@dataclass(frozen=True, eq=False, repr=False)
class Readout:
    """What `estimate` returns. Printing it shows what `callout estimate` prints.

    Attributes:
        summary: What `callout estimate --json` prints.
    """

    summary: EstimateSummary

    @property
    def estimates(self) -> pd.DataFrame:
        """Each policy's calls saved and revenue kept, against `logged` and `all`."""
        return pd.DataFrame(self.summary["estimates"])

    @property
    def warnings(self) -> list[str]:
        """What to keep in mind about the log and the estimates."""
        return list(self.summary["warnings"])

    def __str__(self) -> str:
        return "\n".join(map(printable, readout_lines(self.summary)))

    def __repr__(self) -> str:
        names = dict.fromkeys(row["policy"] for row in self.summary["estimates"])
        return printable(f"<Readout of {listed(names)} on {self.summary['auctions']:,} auctions>")


def estimate(
    log: Log,
    policies: Policy | Sequence[Policy] | Mapping[str, Policy] = LOGGED,
    *,
    auction: str | None = None,
    progress: bool = False,
) -> Readout:
    """Estimate the calls that policies save and the revenue that they keep, on one log.

    Args:
        log: From `read_log` or `scan_log`, with the features that the policies read.
        policies: "logged" for the log's own calls, shapers or their folders, and call tables or
            their files. A dict gives them names.
        auction: "first_price" or "second_price". The default is the log's, then the shapers', and
            else the second.
        progress: Whether to show progress on standard error.

    Returns:
        The estimates, with their `summary` and `warnings`. Printing it shows the answer.
    """
    log, opened = checked_log(log), open_policies(policies)
    others = {name: policy for name, policy in opened.items() if policy is not None}
    kind = _auction(auction, log, others)
    warnings = [*kind.warnings, *log.warnings, *_check_inputs(log, others, kind.name)]
    calls = together(*(policy.calls_on(log, warnings) for policy in others.values()))
    reads_bidder_features = any(policy.reads_bidder_features for policy in others.values())
    with progress_bar("Estimating", log.n_slots, progress) as advance:
        scorer = Scorer.of(log, 0, log.n_slots, kind.name == "first_price", reads_bidder_features)
        scores = scorer.score(list(others), calls, advance)
    rows = [row for name in opened for row in scores.rows(name)]
    is_assumed = any(scores.is_imputed(row[end]) for row in rows for end in ("policy", "against"))
    return Readout(
        {
            "format_version": FORMAT_VERSION,
            "estimates": rows,
            "comparisons": [scores.row(*pair) for pair in itertools.permutations(others, 2)],
            "assumption": ASSUMPTION if is_assumed else None,
            "auction": kind.name,
            "auction_source": kind.source,
            "auctions": log.n_slots,
            "warnings": [*warnings, *scorer.evidence.warnings],
        }
    )


def _auction(given: str | None, log: Log, policies: Mapping[str, Deployable]) -> Auction:
    made_for = {policy.auction for policy in policies.values()} - {None}
    if len(made_for) > 1 and given is None and log.auction is None:
        raise CalloutError(
            "The shapers were fitted for different auctions, and the log does not say which it "
            f"ran. Name it, as in {keyword('auction', 'first_price')}."
        )
    return Auction.of(given, log, next(iter(made_for), None))


def _check_inputs(log: Log, policies: Mapping[str, Deployable], auction: str) -> Iterator[str]:
    """Refuse a log that lacks what a policy reads, and warn of a policy that does not suit it."""
    block = next(iter(log.blocks())) if policies else None
    for name, policy in policies.items():
        assert block is not None
        have = {*block.features, *block.bidder_features}
        if lacking := [feature for feature in policy.features if feature not in have]:
            raise CalloutError(
                f"{name!r} reads {listed(lacking)}, but the log was read without. Read it with "
                f"{keyword('features', list(policy.features))}."
            )
        if policy.auction not in (None, auction):
            yield f"{name!r} was fitted for {policy.auction} auctions, and is scored on {auction}."
        if policy.shaper is None:
            continue
        encoding = policy.shaper.model.encoding
        inputs = {feature.name for feature in encoding.features} - have
        if SEGMENT in inputs and log.segment_names == UNSEGMENTED:
            fix = keyword("segment_by", list(policy.segment_by) or None)
            raise CalloutError(f"{name!r} reads the segment, but the log has none. Give {fix}.")
        if unseen := [bidder for bidder in log.bidder_names if encoding.index_of(bidder) < 0]:
            yield f"{name!r} has not seen {listed(unseen)}, so it always calls them. Fit again."
