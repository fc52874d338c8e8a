"""`estimate`: what today's calls, shapers and call tables earn on the auctions of a log."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from callout_agents.estimators import Clock, Scorer, Scores, Silences, as_filters
from callout_agents.models import CALLED_TODAY, SEGMENT
from callout_agents.parallel import workers_for
from callout_agents.report import readout_text
from callout_agents.schemas import (
    ALL,
    LOGGED,
    READOUT_FORMAT,
    SHAPED,
    TODAY,
    EstimateRow,
    EstimateSummary,
    UnpacedRow,
)
from callout_agents.serving import Shaper
from callout_agents.shaping.calls import together
from callout_agents.shaping.readout.audit import Audit
from callout_agents.shaping.readout.measuring import Measured, measure
from callout_agents.shaping.readout.timeline import Timeline, falling_revenue
from callout_agents.shaping.result import ShapingResult
from callout_agents.shaping.sources import AuctionType, checked_log
from callout_agents.shaping.target_policies import TargetPolicy, open_policies
from callout_agents.shaping.terms import by_bidder, money_a_day, read_terms, stored_terms
from callout_gym import BidLog, CalloutError
from callout_gym.core import PathLike, keyword, listed, printable, progress_bar, real_number
from callout_gym.logs import UNSEGMENTED, Log

Policy = PathLike | Shaper | pd.DataFrame | TargetPolicy


@dataclass(frozen=True, eq=False, repr=False)
class Readout(ShapingResult):
    """What `estimate` returns. Printing it shows what `callout estimate` prints.

    Attributes:
        summary: What `callout estimate --json` prints.
    """

    summary: EstimateSummary

    def __str__(self) -> str:
        return readout_text(self.summary)

    def __repr__(self) -> str:
        names = dict.fromkeys(row["policy"] for row in self.summary["estimates"])
        return printable(f"<Readout of {listed(names)} on {self.summary['auctions']:,} auctions>")


def estimate(
    log: Log,
    policies: Policy | Sequence[Policy] | Mapping[str, Policy] = LOGGED,
    *,
    auction: str | None = None,
    terms: PathLike | pd.DataFrame | None = None,
    precision: float = 0.002,
    scheduler: str | None = None,
    progress: bool = False,
) -> Readout:
    """Estimate the calls that policies save and the revenue that they keep, on one log.

    On a shaper's live log, "logged" reads out the rollout: `shaped` against `today`. On a log that
    does not show what skipped bidders would have bid, every policy is scored as a filter. The first
    policy is also broken down over time and by bidder, and each pair is compared.

    Args:
        log: From `read_log` or `scan_log`, with the features that the policies read.
        policies: "logged" for the log's own calls, shapers or their folders, and call tables or
            their files. A dict gives them names.
        auction: "first_price" or "second_price". It is needed unless the log or the shapers say.
        terms: As for `fit`. The default is those of the first shaper that has any.
        precision: The half-width that the first estimate's interval should reach. The result says
            how much more traffic that needs.
        scheduler: The address of a Dask scheduler to score the log on, with the same result.
        progress: Whether to show progress on standard error.

    Returns:
        The estimates, with their `summary` and `warnings`. Printing it shows the answer.
    """
    precision = real_number("precision", precision, 1e-6, 1)
    log = checked_log(log)
    opened = open_policies(policies)
    others = {name: policy for name, policy in opened.items() if policy is not None}
    shapers = {name: policy.shaper for name, policy in others.items() if policy.shaper}
    kind = _auction(auction, log, others)
    notes = [*check_inputs(log, others, kind.name), *log.warnings]
    calls = together(*(policy.calls_on(log, notes) for policy in others.values()))
    reads_bidder_features = any(policy.reads_bidder_features(log) for policy in others.values())
    learned = {name: model.learned for name, model in shapers.items() if model.learned}
    timeline = Timeline(log.n_slots, learned)
    audit = Audit(shapers)
    clock = Clock.from_log(log)
    if terms is None:
        stored = (model.recipe.terms for model in shapers.values() if model.recipe)
        agreed = stored_terms(next(filter(None, stored), None), log.bidder_names, notes)
    else:
        agreed = read_terms(terms, log.bidder_names)
    take_rates = by_bidder(agreed.take_rates, log.bidder_names) if agreed else None
    with (
        workers_for(1, scheduler) as workers,
        progress_bar("Estimating", log.n_slots, progress) as advance,
    ):
        first_price = kind.name == "first_price"
        scorer = Scorer.from_log(log, first_price, reads_bidder_features, clock, take_rates)
        check_todays_calls(scorer, others)
        is_rollout = scorer.evidence.is_rollout
        if scorer.evidence.scores_only_filters:
            calls = as_filters(calls)

        def on_block(first: int, block: BidLog) -> None:
            timeline.note(first, block)
            if is_rollout:
                audit.note(block)
            advance(block.n_slots)

        measured = measure(scorer, calls, list(shapers.values()), workers, on_block)
    scores = scorer.scores(list(others), measured.totals, measured.balance)
    rows = [row for name in opened for row in _rows(scores, name)]
    first = (rows[0]["policy"], rows[0]["against"])
    assumption = scores.assumption(*first)
    warnings = [*scores.faults, *kind.warnings, *scorer.evidence.warnings, *timeline.warnings()]
    warnings += audit.warnings(scorer.diagnostics.rollout)
    silences = Silences.find(scorer.diagnostics.activity, clock, log.bidder_names)
    warnings += silences.warnings(is_fit=False)
    for (name, model), drift in zip(shapers.items(), measured.drifts, strict=True):
        warnings += drift.warnings(name, model.bid_model, silences) if drift else ()
    summary: EstimateSummary = {
        "format_version": READOUT_FORMAT,
        "estimates": rows,
        "comparisons": [scores.comparison(*pair) for pair in itertools.permutations(others, 2)],
        "periods": timeline.periods(scores, *first),
        "bidders": scores.bidder_rows(*first),
        "traffic": timeline.traffic(rows[0], precision),
        "money": money_a_day(scores, rows[0], agreed, log, clock),
        "silences": silences.rows(),
        "unpaced": None if scores.can_tell(*first) else _unpaced(measured, scores),
        "assumption": assumption,
        "filters": [name for name in others if scores.is_filter(name)],
        "rollout": audit.summary(scorer.diagnostics.rollout) if is_rollout else None,
        "auction": kind.name,
        "auction_source": kind.source,
        "auctions": log.n_slots,
        "holdout_auctions": scorer.diagnostics.rows_in_holdout.count,
        "warnings": [*warnings, *falling_revenue(scores, *first), *notes],
    }
    return Readout(summary)


def _rows(scores: Scores, name: str) -> list[EstimateRow]:
    """A ramp's own calls are a mixture of two policies, so it is those two that are compared."""
    counts = scores.diagnostics.rollout
    if name != LOGGED or not (scores.evidence.is_rollout and counts.n_shaped):
        return scores.rows(name)
    return scores.rows(SHAPED) + scores.rows(LOGGED) * (counts.n_at_full == scores.n_auctions)


def _unpaced(measured: Measured, scores: Scores) -> UnpacedRow | None:
    """Read out the log's own calls where quotas left the holdout a chance.

    That choice is fair, since a pacer sees neither an auction's coins nor its bids.
    """
    if measured.unpaced is None or scores.diagnostics.rollout.n_at_full < scores.n_auctions:
        return None
    pair = (SHAPED, TODAY) if scores.evidence.is_rollout else (LOGGED, ALL)
    row = replace(scores, policies=(), totals=measured.unpaced).row(*pair)
    return None if row["revenue_kept_low"] is None else {**row, "auctions": measured.n_unpaced}


def _auction(given: str | None, log: Log, policies: Mapping[str, TargetPolicy]) -> AuctionType:
    made_for = {policy.auction for policy in policies.values()} - {None}
    if len(made_for) > 1 and given is None and log.auction is None:
        raise CalloutError(
            "The shapers were fitted for different auctions, and the log does not say which it "
            f"ran. Name it, as in {keyword('auction', 'first_price')}."
        )
    return AuctionType.resolve(given, log, next(iter(made_for), None))


def check_inputs(log: Log, policies: Mapping[str, TargetPolicy], auction: str) -> Iterator[str]:
    """Refuse a log that lacks what a policy reads, and warn of a policy that does not suit it."""
    block = next(log.blocks(0, 1)) if policies else None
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
        encoding = policy.shaper.bid_model.encoding
        inputs = {feature.name for feature in encoding.features} - have
        if SEGMENT in inputs and log.segment_names == UNSEGMENTED:
            fix = keyword("segment_by", list(policy.segment_by) or None)
            raise CalloutError(f"{name!r} reads the segment, but the log has none. Give {fix}.")
        if unseen := [bidder for bidder in log.bidder_names if encoding.index_of(bidder) < 0]:
            yield f"{name!r} has not seen {listed(unseen)}, so it always calls them. Fit again."


def check_todays_calls(scorer: Scorer, policies: Mapping[str, TargetPolicy]) -> None:
    """Refuse a policy that needs today's calls on a log without them, or that has an arm's name."""
    evidence = scorer.evidence
    for name, policy in policies.items():
        if evidence.is_rollout and name in (TODAY, SHAPED):
            raise CalloutError(f"The name {name!r} is taken by the rollout. Write ./{name}.")
        if evidence.is_sampled and policy.shaper and policy.shaper.valuation.counts_rivals:
            raise CalloutError(
                f"{name!r} weighs each call against its rivals, and this log's no-bids are "
                "sampled, so it does not show them. Score it on a log with every call."
            )
        reads_today = policy.shaper is not None and policy.shaper.bid_model.encoding.reads_today
        if reads_today and not (evidence.is_rollout or evidence.scores_only_filters):
            raise CalloutError(
                f"{name!r} reads what today's throttle would call, and the log has no column "
                f"{CALLED_TODAY}. Score it on the log of a rollout."
            )
