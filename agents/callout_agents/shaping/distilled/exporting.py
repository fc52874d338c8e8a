"""`export`: distil a shaper to a table or rules, and score that file on auctions it never saw."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from callout_agents.estimators.candidates import sample
from callout_agents.estimators.scores import EstimateRow, Scores
from callout_agents.estimators.scoring import Policies, Scorer, as_filters
from callout_agents.estimators.splits import Split, numbered_blocks, split_log
from callout_agents.estimators.survey import in_holdout
from callout_agents.estimators.weighting import Calls
from callout_agents.models.encoding import RESERVE, Candidates
from callout_agents.policies.shaper.shaper import Shaper, parts_of
from callout_agents.policies.shaper.storage import ShaperParts
from callout_agents.report.distilled import FORMAT_VERSION, DistilledSummary
from callout_agents.shaping.calls import together
from callout_agents.shaping.deployable import Deployable, open_policy, rules_policy
from callout_agents.shaping.distilled.distilling import distil
from callout_agents.shaping.distilled.exported import ExportedShaper
from callout_agents.shaping.distilled.headroom import lower_shares, safe_shares
from callout_agents.shaping.distilled.notes import target_warnings
from callout_agents.shaping.distilled.targets import FORMATS, TABLE, choose_keys
from callout_agents.shaping.estimating import check_inputs, check_todays_calls
from callout_agents.shaping.fitter import SHAPER
from callout_agents.shaping.limits import Caps
from callout_agents.shaping.sources import FEWEST_AUCTIONS, Auction, checked_log, stand_ins
from callout_agents.shaping.timeline import Timeline
from callout_gym import BidLog, CalloutError
from callout_gym.toolkit import (
    Log,
    PathLike,
    keyword,
    listed,
    one_of,
    progress_bar,
    shown,
    take_slots,
)

_SAMPLED_ROWS = 800_000
_HEADROOM_ROUNDS = 6


def export(
    policy: Shaper | PathLike,
    *,
    format: str = TABLE,
    log: Log | None = None,
    by: Sequence[str] | None = None,
    auction: str | None = None,
    progress: bool = False,
) -> ExportedShaper:
    """Turn a shaper into a file to deploy, and score that file on auctions that it never saw.

    Args:
        policy: A shaper or its folder.
        format: "table", "prebid-js", "prebid-server-java" or "prebid-server-go".
        log: With the shaper's features. The auctions that `fit` would hold out score the file.
            Without it, the file is made from the shaper's stored requests, and is not scored.
        by: The features to test. The default is all that the format can, as far as they matter.
        auction: "first_price" or "second_price". The default is the log's, and else the shaper's.
        progress: Whether to show progress on standard error.

    Returns:
        The file, and its scores by the best estimator that the log supports.
    """
    if not isinstance(policy, Shaper | str | Path):
        raise CalloutError(f"Give a shaper or its folder, not {shown(policy)}.")
    shaper = policy if isinstance(policy, Shaper) else Shaper.load(policy)
    parts, target = parts_of(shaper), one_of("format", format, FORMATS)
    if log is not None:
        mixed = (*parts.columns.stand_ins, *stand_ins(checked_log(log)))
        parts = parts._replace(columns=parts.columns._replace(stand_ins=mixed))
    keys, original = choose_keys(parts, target, by), open_policy(shaper)
    kind, scorer, split, is_filter = Auction(parts.auction, "shaper"), None, None, parts.is_filter
    rows = None if parts.traffic is None else parts.traffic.rows
    warnings: list[str] = []
    if log is not None:
        kind = Auction.of(auction, log, original.auction)
        warnings += [*kind.warnings, *check_inputs(log, {SHAPER: original}, kind.name)]
        split = _split(log)
        first_price = kind.name == "first_price"
        scorer = Scorer.of(split.test, first_price, original.reads_bidder_features(log))
        check_todays_calls(scorer, {SHAPER: original})
        is_filter |= scorer.evidence.scores_only_filters
        requests = _requests(split.train, scorer, parts, is_filter)
        if rows is None or len(requests.reserves) >= len(rows.reserves):
            rows = requests
        if log.n_slots != parts.n_log_auctions:  # on its own log, the test auctions are new to it
            warnings += _overlap(split.test, parts)
    elif auction is not None:
        raise CalloutError(f"The auction is for a score, which needs {keyword('log')}. Add one.")
    if rows is None or not np.any(rows.bidders >= 0):
        raise CalloutError(
            f"There are no requests to the shaper's bidders to learn from. Give {keyword('log')} "
            "with some."
        )

    with progress_bar("Exporting", 2 if log is None else log.n_slots, progress) as advance:
        max_shares = safe_shares(parts)
        for _ in range(_HEADROOM_ROUNDS):
            draft = distil(parts, rows, target, keys, by is not None, max_shares)
            if not (parts.quotas and log and scorer):
                break
            calls = _calls_of_file(log, target, draft.text)
            calls = as_filters(calls) if is_filter else calls
            lower = lower_shares(log, scorer.evidence.absence, calls, parts.quotas)
            if not lower:
                break
            for name, share in lower.items():
                max_shares[name] = min(share, 0.95 * max_shares.get(name, 1.0))
        else:
            warnings.append(
                f"The file breaks the quotas of {listed(lower, 3)} in this log's busy windows, "
                "even with its fewest calls. Put a rate limiter after it."
            )
        advance(2 if split is None else split.train.n_slots)
        warnings += target_warnings(parts, target, draft)
        scores = None
        if scorer is not None and log is not None:
            policies = _policies(log, target, draft.text, original, warnings)
            calls = together(*policies.values())
            scores = scorer.score(
                list(policies), as_filters(calls) if is_filter else calls, advance
            )
    names = [key.name for key in draft.keys]
    inputs = (feature.name for feature in parts.model.encoding.features)
    summary: DistilledSummary = {
        "format_version": FORMAT_VERSION,
        "estimates": _estimates(scores) if scores else [],
        "comparisons": [scores.row(target, SHAPER)] if scores else [],
        "assumption": scores.assumption(target, scores.today) if scores else None,
        "filter": is_filter,
        "auction": kind.name,
        "auction_source": kind.source,
        "format": target,
        "keys": names,
        "left_out": [name for name in inputs if name not in (*names, RESERVE)],
        "cells": draft.cells,
        "bytes": len(draft.text.encode()),
        "holdout": draft.holdout,
        "share": draft.share,
        "later_auctions": scorer.log.n_slots if scorer else 0,
        "warnings": [
            *(scores.faults if scores else ()),
            *warnings,
            *((*scorer.evidence.warnings, *scorer.log.warnings) if scorer else ()),
        ],
    }
    return ExportedShaper(draft.text, summary)


def _split(log: Log) -> Split:
    if log.n_slots < FEWEST_AUCTIONS:
        raise CalloutError(
            f"A log of {log.n_slots} auctions is too short to score on. Give at least "
            f"{FEWEST_AUCTIONS}, or export without a log."
        )
    return split_log(log)


def _requests(train: Log, scorer: Scorer, parts: ShaperParts, is_filter: bool) -> Candidates:
    """A sample of the auctions that are not scored, with all their candidates."""
    evidence = scorer.evidence
    only_holdout = evidence.only_holdout_shows_candidates and not is_filter
    shown_share = max(evidence.holdout_share, 0.2) if only_holdout else 1.0
    share = _SAMPLED_ROWS / (train.n_slots * len(train.bidder_names) * shown_share)
    auctions = sample(train, evidence.absence, share, only_today=is_filter)
    if only_holdout:
        auctions = take_slots(auctions, np.flatnonzero(in_holdout(auctions)))
    return parts.model.encoding.encode(auctions)


def _overlap(test: Log, parts: ShaperParts) -> Iterator[str]:
    timeline = Timeline(test.n_slots, {SHAPER: parts.learned} if parts.learned else {})
    for first, block in numbered_blocks(test):
        timeline.note(first, block)
    return timeline.warnings()


def _estimates(scores: Scores) -> list[EstimateRow]:
    return [row for name in scores.policies for row in scores.rows(name)]


def _calls_of_file(log: Log, target: str, text: str) -> Policies:
    if target != TABLE:
        return rules_policy(text, target).calls_on(log, [])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "table.csv").write_bytes(text.encode())
        return open_policy(Path(folder, "table.csv")).calls_on(log, [])


def _policies(
    log: Log, target: str, text: str, shaper: Deployable, warnings: list[str]
) -> dict[str, Policies]:
    """The file's own text, then the same behind a rate limiter, and then the shaper."""
    quotas = shaper.shaper and shaper.shaper.quotas
    calls = _calls_of_file(log, target, text)
    policies: dict[str, Policies] = {target: calls}
    if quotas:
        caps = Caps.of(quotas, log)

        def limited(block: BidLog) -> Iterator[Calls]:
            return (caps.paced(block, wanted) for wanted in calls(block))

        policies[f"{target} within the quotas"] = limited
    policies[SHAPER] = shaper.calls_on(log, warnings)
    return policies
