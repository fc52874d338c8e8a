"""What if bidders react? A log's cut in calls, replayed under each bidding rule.

A scenario scales the figure that it stands beside by what the reaction changes:

    kept × (policy ÷ today, under the rule) ÷ (policy ÷ today, with fixed bids)

So a long log needs only a part of it replayed, and the errors of a replay mostly cancel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

from callout_agents.evaluation.calibration import Rule, calibrate, play_today, under
from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.outcomes import Outcomes
from callout_agents.evaluation.runs import PolicyRun
from callout_agents.evaluation.seed_effects import replicate_seeds
from callout_agents.evaluation.sweep import Failure, sweep
from callout_agents.evaluation.warnings import FIXED_BIDS
from callout_agents.parallel import Workers
from callout_agents.report.answer import answer
from callout_agents.schemas import Row, Summary
from callout_gym import Budgets, CalloutError, Goals, ReplayMarket, Shading
from callout_gym.bidding import as_bidding
from callout_gym.core import Progress, keyword, no_progress
from callout_gym.markets import as_market

MAX_SLOTS = 30_000
_MAX_ERROR = 0.01
_MIN_EPOCHS = 20
_SET_FROM_THE_LOG = ("sizes", "budgets", "goals")


class Scenarios(NamedTuple):
    """The rows of `summary["scenarios"]`, and what to say about them."""

    rows: list[Row]
    warnings: list[str]


def scenario_rules(given: Any, auction: str) -> list[Rule]:
    """Check the `bidding` keyword of a log: "all", one built-in rule, or a list of them."""
    if isinstance(given, str) and given == "all":
        given = [*([Shading()] if auction == "first_price" else []), Budgets(), Goals()]
    rules: dict[str, Rule] = {}
    for each in given if isinstance(given, list | tuple) else [given]:
        rule = as_bidding(each)
        if not isinstance(rule, Rule) or rule.kind in rules:
            raise CalloutError(
                f"On a log, {keyword('bidding')} takes shading, budgets and goals, once each, and "
                "sets them to match the log. To treat the log's bids as values under any other "
                "rule, make that environment and pass it to evaluate as env."
            )
        if isinstance(rule, Shading) and auction != "first_price":
            raise CalloutError(
                "Bidders shade only in first price. If the log's auctions were, add "
                f"{keyword('auction', 'first_price')}."
            )
        for dial in _SET_FROM_THE_LOG:
            if getattr(rule, dial, None) is not None:
                raise CalloutError(
                    f"A scenario takes its {dial} from the log. Leave that dial out."
                )
        rules[rule.kind] = rule
    return list(rules.values())


def scenarios(
    experiment: Experiment,
    share: float,
    kept: Mapping[PolicyRun, float | None],
    rules: Sequence[Rule],
    workers: Workers | None = None,
    on_progress: Progress = no_progress,
) -> Scenarios:
    """Replay some policies under each rule.

    Args:
        experiment: On a log, with fixed bids. Only its first `MAX_SLOTS` are replayed.
        share: The one of its shares to replay.
        kept: For each policy, the part of today's revenue that it keeps with fixed bids.
        rules: From `scenario_rules`.
        workers: Where to run the policies.
        on_progress: Called with 1 after each rule.
    """
    slots = min(experiment.settings.horizon, MAX_SLOTS)
    experiment = replace(
        experiment,
        settings=replace(experiment.settings, horizon=slots),
        quotas={share: experiment.quotas[share]},
    )
    found = Scenarios([], [])
    today = play_today(experiment, None)
    if today.revenue[0] <= 0:
        return Scenarios([], ["Today's calls earn nothing, so no bidding rule can be set to them."])

    def against(revenue: float, market: Experiment) -> dict[PolicyRun, float]:
        earned, failures = _revenues(market, list(kept), workers)
        found.warnings.extend(f"In a scenario: {failure}" for failure in failures)
        return {run: total / revenue for run, total in earned.items()}

    fixed = against(today.revenue[0], experiment)
    for rule in rules:
        bidding, revenue = calibrate(experiment, rule, today)
        error = float(revenue / today.revenue[0] - 1)
        reacting = {}
        if abs(error) <= _MAX_ERROR:
            reacting = against(revenue, under(experiment, bidding))
        else:
            found.warnings.append(
                f"There is no scenario with {rule.kind}, since under today's calls the rule came "
                f"no closer to the log's revenue than {error:+.1%}. A longer log may do."
            )
        if reacting and slots < _MIN_EPOCHS * rule.epoch:
            found.warnings.append(
                f"The scenario with {rule.kind} may show too small a reaction: its {slots:,} "
                f"auctions give bidders only {slots // rule.epoch} updates."
            )
        for run, replayed in kept.items():
            known = replayed is not None and run in reacting and fixed.get(run)
            found.rows.append(
                {
                    "policy": run.label,
                    "share": share,
                    "bidding": rule.kind,
                    "revenue_kept": (
                        float((replayed or 0) * reacting[run] / fixed[run]) if known else None
                    ),
                    "revenue_kept_with_fixed_bids": replayed,
                    "calibration_error": error,
                    "auctions": slots,
                }
            )
        on_progress(1)
    return found


def _revenues(
    experiment: Experiment, runs: list[PolicyRun], workers: Workers | None
) -> tuple[dict[PolicyRun, float], list[Failure]]:
    """Policies that settle early get more seeds, or their luck would pass for a reaction."""
    earned: dict[PolicyRun, float] = {}
    failures: list[Failure] = []
    for seeds, settles in ((experiment.seeds, False), (replicate_seeds(experiment), True)):
        some = [run for run in runs if run.spec.seed_sensitive == settles]
        by_run, failed = sweep(replace(experiment, seeds=seeds), some, workers=workers)
        earned |= {cell.run: float(cell.stats.revenue.mean()) for cell in chain(*by_run)}
        failures += failed
    return earned, failures


def take_rules(keywords: dict[str, Any]) -> Any:
    """Remove and return `bidding` if the market is a log, whose numbers are bids and not values."""
    if keywords.get("bidding") is None or isinstance(keywords.get("market"), str):
        return None
    market = keywords["market"] = as_market(keywords.get("market"))
    return keywords.pop("bidding") if isinstance(market, ReplayMarket) else None


def add_scenarios(
    summary: Summary, outcomes: Outcomes, rules: list[Rule], workers: Workers, on_progress: Progress
) -> None:
    """Add to a summary the scenarios of every policy at the share of its answer."""
    share = answer(summary).share
    replayed = {(row["policy"], row["share"]): row["revenue_kept"] for row in summary["verdicts"]}
    kept = {cell.run: replayed[cell.label, share] for cell in outcomes.at(share)}
    summary["scenarios"], notes = scenarios(
        outcomes.experiment, share, kept, rules, workers, on_progress
    )
    summary["settings"] = {**summary["settings"], "scenario_rules": [r.to_json() for r in rules]}
    if any(rule.kind == "shading" for rule in rules) and FIXED_BIDS in summary["warnings"]:
        summary["warnings"].remove(FIXED_BIDS)  # the scenario says more
    summary["warnings"] += notes
