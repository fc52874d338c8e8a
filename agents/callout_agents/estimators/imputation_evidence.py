"""What a log's holdout or call probabilities say of its imputed bids, if it has either."""

from dataclasses import replace
from typing import NamedTuple, TypedDict

import numpy as np

from callout_agents.estimators.diagnostics import diagnose
from callout_agents.estimators.evidence import MIN_IN_HOLDOUT, WHAT_TO_LOG, Method, choose_estimator
from callout_agents.estimators.scoring import Scorer
from callout_agents.schemas import ALL, LOGGED
from callout_gym import CalloutError, ReplayMarket
from callout_gym.engine import revenues
from callout_gym.markets import Episode

UNTESTED = (
    "Filling makes an assumption that the log cannot test: that a bidder who was not called would "
    "have bid as it did on similar requests."
)
_IF_BROKEN = "If the throttle knew more than the features that were read, the figures are too high."
_TOLERANCE = 0.01  # a relative gap beyond the interval that is not worth an alarm


class Comparison(TypedDict):
    """The revenue of calling everyone over that of the log's own calls, found in two ways."""

    imputed: float
    method: str  # of the other way, which imputes nothing
    measured: float
    measured_low: float  # the 95% interval
    measured_high: float


class ImputationEvidence(NamedTuple):
    comparison: Comparison | None  # None if the log cannot test the imputed bids
    warnings: tuple[str, ...] = ()  # about its probabilities or its holdout


def weigh_imputed_bids(
    market: ReplayMarket, horizon: int, first_price: bool, seed: int
) -> ImputationEvidence:
    """Compare the imputed total of calling everyone with the holdout's.

    Without a holdout, the inverse propensity of each bid stands in, if every call had a chance.
    """
    log = market.log.between(0, horizon)
    if log.call_probabilities is None and log.holdout is None:
        return ImputationEvidence(None)
    if market.reserve is not None:
        log = replace(log, reserves=np.full(log.n_slots, market.reserve))
    try:
        diagnostics = diagnose(log)
        evidence = choose_estimator(log, diagnostics, reads_bidder_features=False)
    except CalloutError as error:
        return ImputationEvidence(None, (str(error),))
    if diagnostics.rows_in_holdout.count >= MIN_IN_HOLDOUT and evidence.method is not Method.REPLAY:
        evidence = replace(evidence, method=Method.HOLDOUT)
    scores = Scorer(log, first_price, diagnostics, evidence).score([], lambda block: [])
    kept, low, high = scores.ratio(ALL, LOGGED)
    filled = recorded = 0.0
    for block in Episode(market, seed).blocks(horizon):
        bids = block.all_bids()
        called = log.called(block.start, block.start + len(bids))
        filled += float(revenues(bids, block.reserves, first_price).sum())
        recorded += float(revenues(bids * called, block.reserves, first_price).sum())
    if (
        kept is None
        or low is None
        or high is None
        or not (recorded and scores.can_tell(ALL, LOGGED))
    ):
        return ImputationEvidence(None, (*scores.faults, *evidence.warnings))
    comparison = Comparison(
        imputed=filled / recorded,
        method=str(evidence.method),
        measured=kept,
        measured_low=low,
        measured_high=high,
    )
    return ImputationEvidence(comparison, evidence.warnings)


def statement(comparison: Comparison | None) -> str:
    """Say how the imputed bids fared, or that the log cannot test them and what would."""
    if comparison is None:
        return f"{UNTESTED} {_IF_BROKEN} {WHAT_TO_LOG}"
    imputed, low, high = (comparison[key] for key in ("imputed", "measured_low", "measured_high"))
    source = "the holdout" if comparison["method"] == Method.HOLDOUT else "the call probabilities"
    verdict = f"agree with {source}"
    advice = ""
    if not agrees(comparison):
        verdict = f"are too {'high' if imputed > high else 'low'}"
        advice = " Do not rely on these figures. Read the features that the throttle looks at."
    return (
        f"The filled bids {verdict}: with them, calling everyone earns {imputed:.1%} of today's "
        f"revenue, and by {source} it earns {comparison['measured']:.1%} (95% interval {low:.1%} "
        f"to {high:.1%}).{advice}"
    )


def caveat(comparison: Comparison | None) -> str | None:
    """What must be said before any figure, unless the log bears the imputed bids out."""
    if comparison is None:
        return (
            "These figures rest on an assumption about the skipped bidders that this log cannot "
            "test; to test it, log call probabilities and a holdout."
        )
    return None if agrees(comparison) else "These figures rest on filled bids that fail a check."


def agrees(comparison: Comparison) -> bool:
    """Whether chance explains the gap between the two figures, or all but a little of it."""
    low = comparison["measured_low"]
    high = comparison["measured_high"]
    return low * (1 - _TOLERANCE) <= comparison["imputed"] <= high * (1 + _TOLERANCE)
