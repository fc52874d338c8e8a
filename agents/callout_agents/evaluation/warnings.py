"""The warnings of an evaluation: weak evidence, imputed bids and limits left unspent."""

from collections.abc import Iterator, Sequence

from callout_agents.estimators import caveat, check_imputation, statement, weigh_imputed_bids
from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.outcomes import Outcomes
from callout_agents.schemas import Row
from callout_gym import ReplayMarket
from callout_gym.core import keyword, listed
from callout_gym.logs import Log

FIXED_BIDS = "Replay holds bids fixed, but first-price bidders shade more as competition shrinks."
_ENOUGH_SPENT = 0.95
_FEW_SAMPLES = 5
_POOR_IMPUTATION = 0.05  # a relative error that is worth a warning, beyond chance
_POOR_IMPUTATION_ADVICE = "Filling does poorly here: log some auctions on which everyone is called."


def warnings_for(outcomes: Outcomes, verdicts: list[Row], filling: Row | None) -> list[str]:
    return [
        *warnings_about_evidence(outcomes.experiment, filling),
        *_about_seed_effects(outcomes),
        *(warning for cell, *_ in outcomes.by_policy.values() for warning in cell.run.warnings),
        *_about_wrappers(outcomes),
        *_underspending(outcomes, verdicts),
    ]


def warnings_about_evidence(experiment: Experiment, filling: Row | None) -> list[str]:
    """Those that hold for any policy."""
    warnings = [*(filling["warnings"] if filling else ()), *experiment.notes]
    if isinstance(experiment.market, ReplayMarket):
        warnings += _about_the_log(experiment, experiment.market, filling)
    unit = "seed"
    fix = "Use more seeds."
    samples = len(experiment.seeds)
    if experiment.is_log:
        unit = "window"
        fix = "Use a shorter window."
        samples = len(experiment.block_ends)
        if experiment.block_ends[-1] < _FEW_SAMPLES:  # no window is short enough
            fix = "Use a log with more auctions."
    if samples < _FEW_SAMPLES:
        effect = "gives no intervals" if samples == 1 else "give wide intervals"
        warnings.append(f"{samples} {unit}{'s' * (samples > 1)} {effect}. {fix}")
    return warnings


def imputation_summary(
    experiment: Experiment, imputed_shares: Sequence[float | None]
) -> Row | None:
    """How much rests on filled bids, and how well filling does on this log; None if unused."""
    market = experiment.market
    if not isinstance(market, ReplayMarket) or market.missing == "no_bid" or market.log.is_complete:
        return None
    check = check_imputation(
        market.log,
        market.missing,
        auction=experiment.settings.auction,
        reserve=market.reserve,
        seed=experiment.seeds[0],
    )
    horizon = experiment.settings.horizon
    first_price = experiment.settings.auction == "first_price"
    evidence = weigh_imputed_bids(market, horizon, first_price, experiment.seeds[0])
    shares = [share or 0.0 for share in imputed_shares]
    return {
        "method": market.missing,
        "least_filled_share": min(shares, default=0.0),
        "most_filled_share": max(shares, default=0.0),
        "check": check and vars(check),
        "comparison": evidence.comparison,
        "caveat": caveat(evidence.comparison) if any(shares) else None,
        "warnings": [statement(evidence.comparison), *evidence.warnings],
    }


def about_the_auction(log: Log, given: str) -> Iterator[str]:
    """Warn if the log names another auction than the one that was given."""
    if log.auction not in (None, given):
        yield f"The log says that its auctions are {log.auction}, but {given} was given."


def _about_the_log(
    experiment: Experiment, market: ReplayMarket, filling: Row | None
) -> Iterator[str]:
    log = market.log
    yield from about_the_auction(log, experiment.settings.auction)
    yield from log.warnings
    if filling is not None:
        minimum, maximum = (f"{filling[f'{end}_filled_share']:.0%}" for end in ("least", "most"))
        share = minimum if minimum == maximum else f"{minimum} to {maximum}"
        yield (
            f"{share} of a policy's revenue rests on "
            f"bids filled in by {filling['method']!r}, an error that the intervals leave out. "
            + _how_imputation_did(filling["check"])
        )
        if not log.records_no_bids:
            yield (
                "Filling assumes here that every call brings a bid. If bidders often decline, "
                "that overstates revenue many times over, and the check cannot show it."
            )
    elif log.says_who_was_called and not log.is_complete:
        yield (
            "A bidder that was not called counts as bidding nothing, so no policy gains by "
            "calling it. That understates revenue, and bounds neither ratios nor verdicts."
        )
    if not experiment.has_welfare:
        yield FIXED_BIDS


def _how_imputation_did(check: Row | None) -> str:
    if check is None:
        return "The log is too small to check the filling."
    error = check["relative_error"]
    thin = check["thin_error"]
    # With a third of the calls, chance gives about twice the error.
    poor = (
        max(abs(error) - check["margin"], abs(thin or 0) - 2 * check["margin"]) > _POOR_IMPUTATION
    )
    return (
        f"With {check['hidden_share']:.0%} of this log's recorded answers hidden and filled, "
        f"revenue was off by {error:+.1%} (chance alone gives ±{check['margin']:.1%})"
        f"{'' if thin is None else f', and by {thin:+.1%} with a third of the calls'}."
        f"{f' {_POOR_IMPUTATION_ADVICE}' if poor else ''}"
    )


def _about_seed_effects(outcomes: Outcomes) -> Iterator[str]:
    experiment = outcomes.experiment
    unknown = [name for name, (cell, *_) in outcomes.by_policy.items() if cell.run.spec.is_users]
    if experiment.is_log and len(experiment.seeds) == 1 and unknown:
        yield (
            f"With one seed, the intervals of {listed(unknown)} leave out any luck in what it "
            f"learns early on. If it learns, run it with {keyword('seeds', 10)}."
        )


def _about_wrappers(outcomes: Outcomes) -> Iterator[str]:
    changed = {cell.label: None for cell in outcomes.cells if cell.stats.changed_steps.any()}
    if changed:
        yield (
            f"The wrappers changed the calls of {listed(changed)}. That is fair if they set a rule "
            "for every policy, but not if they give an action another meaning, such as a new order "
            "of the bidders."
        )


def _underspending(outcomes: Outcomes, verdicts: list[Row]) -> list[str]:
    short: dict[str, list[Row]] = {}
    for cell, row in zip(outcomes.cells, verdicts, strict=True):
        if row["limit_spent"] is None or cell.call_cost or cell.run.throttles_itself:
            continue  # then it is no fault to make fewer calls
        if row["limit_spent"] < _ENOUGH_SPENT and outcomes.experiment.binds(cell.share):
            short.setdefault(row["policy"], []).append(row)
    return [
        f"{policy} spent as little as {min(row['limit_spent'] for row in rows):.0%} of its limit "
        f"(share {listed(format(row['share'], 'g') for row in rows)}), so it made fewer calls "
        "than it could have."
        for policy, rows in short.items()
    ]
