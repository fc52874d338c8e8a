"""`export` of a shaper: distil it on a log's earlier auctions, and score the file on the later."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from callout_agents.estimators.candidates import blocks_between, sample
from callout_agents.estimators.scoring import Policies, Scorer, Scores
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
from callout_agents.shaping.distilled.notes import target_warnings
from callout_agents.shaping.distilled.targets import FORMATS, TABLE, choose_keys
from callout_agents.shaping.estimating import check_inputs
from callout_agents.shaping.fit_summary import SHAPER
from callout_agents.shaping.limits import Caps
from callout_agents.shaping.sources import (
    FEWEST_AUCTIONS,
    LEARN_UNTIL,
    NO_TIMES,
    Auction,
    checked_log,
)
from callout_agents.shaping.timeline import Timeline
from callout_gym import BidLog, CalloutError
from callout_gym.toolkit import (
    Log,
    PathLike,
    Progress,
    keyword,
    one_of,
    progress_bar,
    shown,
    take_slots,
)

_SAMPLED_ROWS = 800_000


def export_shaper(
    shaper: Shaper | PathLike,
    target: str,
    log: Log | None,
    by: Sequence[str] | None,
    auction: str | None,
    progress: bool,
) -> ExportedShaper:
    """Do the work of `export` for a shaper. See there for the arguments; `target` is `format`."""
    if not isinstance(shaper, Shaper | str | Path):
        raise CalloutError(f"Give a shaper or its folder, not {shown(shaper)}.")
    shaper = shaper if isinstance(shaper, Shaper) else Shaper.load(shaper)
    parts, target = parts_of(shaper), one_of("format", target, FORMATS)
    keys, original = choose_keys(parts, target, by), open_policy(shaper)
    kind, scorer = Auction(parts.auction, "shaper"), None
    rows = None if parts.traffic is None else parts.traffic.rows
    warnings: list[str] = []
    if log is not None:
        log = checked_log(log)
        kind = Auction.of(auction, log, parts.auction)
        warnings += [*kind.warnings, *check_inputs(log, {SHAPER: original}, kind.name)]
        scorer = _scorer(log, kind.name, original)
        earlier = _earlier_requests(scorer, parts)
        if rows is None or len(earlier.reserves) >= len(rows.reserves):
            rows = earlier
        warnings += _about_the_order(scorer, parts)
    elif auction is not None:
        raise CalloutError(f"The auction is for a score, which needs {keyword('log')}. Add one.")
    if rows is None or not np.any(rows.bidders >= 0):
        raise CalloutError(
            f"There are no requests to the shaper's bidders to learn from. Give {keyword('log')} "
            "with some."
        )

    with progress_bar("Exporting", 2 if log is None else log.n_slots, progress) as advance:
        draft = distil(parts, rows, target, keys, keep=by is not None)
        advance(2 if scorer is None else scorer.start)
        warnings += target_warnings(parts, target, draft)
        scores = scorer and _score(scorer, target, draft.text, original, warnings, advance)
    names = [key.name for key in draft.keys]
    inputs = (feature.name for feature in parts.model.encoding.features)
    summary: DistilledSummary = {
        "format_version": FORMAT_VERSION,
        "estimates": [row for name in scores.names[2:] for row in scores.rows(name)]
        if scores
        else [],
        "comparisons": [scores.row(target, SHAPER)] if scores else [],
        "assumption": scores.assumption(target) if scores else None,
        "auction": kind.name,
        "auction_source": kind.source,
        "format": target,
        "keys": names,
        "left_out": [name for name in inputs if name not in (*names, RESERVE)],
        "cells": draft.cells,
        "bytes": len(draft.text.encode()),
        "holdout": draft.holdout,
        "share": draft.share,
        "later_auctions": scorer.stop - scorer.start if scorer else 0,
        "warnings": [
            *(scores.warnings if scores else ()),
            *warnings,
            *((*scorer.evidence.warnings, *scorer.log.warnings) if scorer else ()),
        ],
    }
    return ExportedShaper(draft.text, summary)


def _scorer(log: Log, auction: str, shaper: Deployable) -> Scorer:
    if log.n_slots < FEWEST_AUCTIONS:
        raise CalloutError(
            f"A log of {log.n_slots} auctions is too short to score on. Give at least "
            f"{FEWEST_AUCTIONS}, or export without a log."
        )
    start, first_price = round(LEARN_UNTIL * log.n_slots), auction == "first_price"
    return Scorer.of(log, start, log.n_slots, first_price, shaper.reads_bidder_features(log))


def _earlier_requests(scorer: Scorer, parts: ShaperParts) -> Candidates:
    """A sample of the auctions before those that are scored, with all their candidates."""
    log, evidence = scorer.log, scorer.evidence
    shown_share = evidence.holdout_share if evidence.only_holdout_shows_candidates else 1.0
    share = _SAMPLED_ROWS / (scorer.start * len(log.bidder_names) * max(shown_share, 0.2))
    auctions = sample(log, 0, scorer.start, evidence.absence, share)
    if evidence.only_holdout_shows_candidates:
        auctions = take_slots(auctions, np.flatnonzero(in_holdout(auctions)))
    return parts.model.encoding.encode(auctions)


def _about_the_order(scorer: Scorer, parts: ShaperParts) -> Iterator[str]:
    timeline = Timeline(
        scorer.stop - scorer.start, {SHAPER: parts.learned} if parts.learned else {}
    )
    for first, block in blocks_between(scorer.log, scorer.start, scorer.stop):
        if block.timestamps is None:
            yield NO_TIMES
            return
        timeline.note(first, block)
    yield from timeline.warnings()


def _score(
    scorer: Scorer,
    target: str,
    text: str,
    shaper: Deployable,
    warnings: list[str],
    advance: Progress,
) -> Scores:
    """Score the file's own text, then the same behind a rate limiter, and then the shaper."""
    log, quotas = scorer.log, shaper.shaper and shaper.shaper.quotas
    if target == TABLE:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "table.csv").write_bytes(text.encode())
            calls = open_policy(Path(folder, "table.csv")).calls_on(log, [])
    else:
        calls = rules_policy(text, target).calls_on(log, [])
    policies: dict[str, Policies] = {target: calls}
    if quotas:
        caps = Caps.of(quotas, log)

        def limited(block: BidLog) -> Iterator[Calls]:
            return (caps.paced(block, wanted) for wanted in calls(block))

        policies[f"{target} within the quotas"] = limited
    policies[SHAPER] = shaper.calls_on(log, warnings)
    return scorer.score(list(policies), together(*policies.values()), advance)
