"""`export`: distil a shaper to a table or rules, and score that file on auctions it never saw."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np

from callout_agents.estimators import (
    CallsOnBlock,
    Scorer,
    Scores,
    Split,
    as_filters,
    in_holdout,
    numbered_blocks,
    sample,
    split_log,
)
from callout_agents.models import RESERVE, Candidates
from callout_agents.schemas import EXPORT_FORMAT, DistilledSummary, EstimateRow
from callout_agents.serving import FORMATS, TABLE, Calls, Shaper, ShaperModel, choose_keys, model_of
from callout_agents.shaping.calls import together
from callout_agents.shaping.distillation.distilling import distil
from callout_agents.shaping.distillation.exported import ExportedShaper
from callout_agents.shaping.distillation.headroom import lower_shares, safe_shares
from callout_agents.shaping.distillation.notes import target_warnings
from callout_agents.shaping.estimate import check_inputs, check_todays_calls
from callout_agents.shaping.fitting.fitter import SHAPER
from callout_agents.shaping.limits import Caps
from callout_agents.shaping.readout.timeline import Timeline
from callout_agents.shaping.sources import MIN_AUCTIONS, AuctionType, checked_log, stand_ins
from callout_agents.shaping.target_policies import TargetPolicy, open_policy, rules_policy
from callout_gym import BidLog, CalloutError
from callout_gym.core import PathLike, keyword, listed, one_of, progress_bar, shown
from callout_gym.logs import Log, take_slots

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
    model = model_of(shaper)
    target = one_of("format", format, FORMATS)
    if log is not None:
        mixed = (*model.columns.stand_ins, *stand_ins(checked_log(log)))
        model = replace(model, columns=msgspec.structs.replace(model.columns, stand_ins=mixed))
    keys = choose_keys(model, target, by)
    original = open_policy(shaper)
    kind = AuctionType(model.auction, "shaper")
    scorer = None
    split = None
    is_filter = model.is_filter
    rows = None if model.traffic is None else model.traffic.rows
    warnings: list[str] = []
    if log is not None:
        kind = AuctionType.resolve(auction, log, original.auction)
        warnings += [*kind.warnings, *check_inputs(log, {SHAPER: original}, kind.name)]
        split = _split(log)
        first_price = kind.name == "first_price"
        scorer = Scorer.from_log(split.test, first_price, original.reads_bidder_features(log))
        check_todays_calls(scorer, {SHAPER: original})
        is_filter |= scorer.evidence.scores_only_filters
        requests = _requests(split.train, scorer, model, is_filter)
        if rows is None or len(requests.reserves) >= len(rows.reserves):
            rows = requests
        if log.n_slots != model.n_log_auctions:  # on its own log, the test auctions are new to it
            warnings += _overlap(split.test, model)
    elif auction is not None:
        raise CalloutError(f"The auction is for a score, which needs {keyword('log')}. Add one.")
    if rows is None or not np.any(rows.bidders >= 0):
        raise CalloutError(
            f"There are no requests to the shaper's bidders to learn from. Give {keyword('log')} "
            "with some."
        )

    with progress_bar("Exporting", 2 if log is None else log.n_slots, progress) as advance:
        max_shares = safe_shares(model)
        for _ in range(_HEADROOM_ROUNDS):
            draft = distil(model, rows, target, keys, by is not None, max_shares)
            if not (model.quotas and log and scorer):
                break
            calls = _calls_of_file(log, target, draft.text)
            calls = as_filters(calls) if is_filter else calls
            lower = lower_shares(log, scorer.evidence.absence, calls, model.quotas)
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
        warnings += target_warnings(model, target, draft)
        scores = None
        if scorer is not None and log is not None:
            policies = _policies(log, target, draft.text, original, warnings)
            calls = together(*policies.values())
            scores = scorer.score(
                list(policies), as_filters(calls) if is_filter else calls, advance
            )
    names = [key.name for key in draft.keys]
    inputs = (feature.name for feature in model.bid_model.encoding.features)
    summary: DistilledSummary = {
        "format_version": EXPORT_FORMAT,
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
    if log.n_slots < MIN_AUCTIONS:
        raise CalloutError(
            f"A log of {log.n_slots} auctions is too short to score on. Give at least "
            f"{MIN_AUCTIONS}, or export without a log."
        )
    return split_log(log)


def _requests(train: Log, scorer: Scorer, model: ShaperModel, is_filter: bool) -> Candidates:
    """A sample of the auctions that are not scored, with all their candidates."""
    evidence = scorer.evidence
    only_holdout = evidence.only_holdout_shows_candidates and not is_filter
    shown_share = max(evidence.holdout_share, 0.2) if only_holdout else 1.0
    share = _SAMPLED_ROWS / (train.n_slots * len(train.bidder_names) * shown_share)
    auctions, _ = sample(train, evidence.absence, share, only_today=is_filter)
    if only_holdout:
        auctions = take_slots(auctions, np.flatnonzero(in_holdout(auctions)))
    return model.bid_model.encoding.encode(auctions)


def _overlap(test: Log, model: ShaperModel) -> Iterator[str]:
    timeline = Timeline(test.n_slots, {SHAPER: model.learned} if model.learned else {})
    for first, block in numbered_blocks(test):
        timeline.note(first, block)
    return timeline.warnings()


def _estimates(scores: Scores) -> list[EstimateRow]:
    return [row for name in scores.policies for row in scores.rows(name)]


def _calls_of_file(log: Log, target: str, text: str) -> CallsOnBlock:
    if target != TABLE:
        return rules_policy(text, target).calls_on(log, [])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "table.csv").write_bytes(text.encode())
        return open_policy(Path(folder, "table.csv")).calls_on(log, [])


def _policies(
    log: Log, target: str, text: str, shaper: TargetPolicy, warnings: list[str]
) -> dict[str, CallsOnBlock]:
    """The file's own text, then the same behind a rate limiter, and then the shaper."""
    quotas = shaper.shaper and shaper.shaper.quotas
    calls = _calls_of_file(log, target, text)
    policies: dict[str, CallsOnBlock] = {target: calls}
    if quotas:
        caps = Caps.from_quotas(quotas, log)

        def limited(block: BidLog) -> Iterator[Calls]:
            return (caps.paced(block, wanted) for wanted in calls(block))

        policies[f"{target} within the quotas"] = limited
    policies[SHAPER] = shaper.calls_on(log, warnings)
    return policies
