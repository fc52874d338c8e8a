"""From outcomes to the two tables and the summary that `Results` holds."""

import dataclasses
from collections.abc import Sequence
from importlib import metadata

import numpy as np
import pandas as pd

from callout_agents.evaluation.episodes import REACTIONS
from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.long_term import long_term_rows, loser_rows
from callout_agents.evaluation.outcomes import Cell, Outcomes
from callout_agents.evaluation.savings import savings_rows
from callout_agents.evaluation.storage import FORMAT_VERSION
from callout_agents.evaluation.sweep import Failure
from callout_agents.evaluation.verdicts import score_rows, verdict_rows
from callout_agents.evaluation.warnings import imputation_summary, warnings_for
from callout_agents.schemas import Row, Summary
from callout_agents.stats import Estimate
from callout_gym.core import Array, Floats


def runs_table(outcomes: Outcomes) -> pd.DataFrame:
    """Return `Results.runs`."""
    experiment = outcomes.experiment
    can_leave = experiment.settings.retention is not None
    return _stacked(
        [
            {
                "policy": cell.label,
                "share": cell.share,
                "seed": np.array(experiment.seeds),
                "slots": experiment.settings.horizon,
                "calls": cell.stats.calls.sum(axis=1),
                "denied": cell.stats.denied,
                "revenue": cell.stats.revenue,
                "welfare": cell.stats.welfare,
                "cost_per_win": _per_win(cell.stats.spend, cell),
                "utility_per_win": _per_win(cell.stats.utility, cell),
            }
            | ({"discounted_revenue": cell.stats.discounted_revenue} if can_leave else {})
            | ({"net_revenue": cell.stats.net_revenue(cell.call_cost)} if cell.call_cost else {})
            for cell in outcomes.cells
        ],
        len(experiment.seeds),
    )


def bidders_table(outcomes: Outcomes) -> pd.DataFrame:
    """Return `Results.bidders`."""
    names = np.array(outcomes.experiment.settings.bidder_names, object)
    measures = ("calls", "wins", "spend", "utility")
    return _stacked(
        [
            {"policy": cell.label, "share": cell.share, "bidder": names}
            | {name: getattr(cell.stats, name).mean(axis=0) for name in measures}
            for cell in outcomes.cells
        ],
        len(names),
    )


def summarise(outcomes: Outcomes, failures: Sequence[Failure]) -> Summary:
    """Return `Results.summary`."""
    experiment = outcomes.experiment
    reference = outcomes.reference
    sampling = experiment.sampling
    verdicts = verdict_rows(outcomes)
    imputed_shares = [row["filled_share"] for row in verdicts if row["limit_spent"] is not None]
    filling = imputation_summary(experiment, imputed_shares)
    return {
        "format_version": FORMAT_VERSION,
        "callout_gym_version": package_versions("callout-gym").get("callout-gym"),
        "command": None,
        "settings": _settings(experiment),
        "intervals": experiment.intervals,
        "warnings": [*map(str, failures), *warnings_for(outcomes, verdicts, filling)],
        "failures": [failure._asdict() for failure in failures],
        "policies": {cell.label: cell.run.spec.name for cell in outcomes.cells},
        "policy_arguments": {cell.label: cell.run.argument for cell in outcomes.cells},
        "reference": {
            "policy": reference.label,
            "share": reference.share,
            "calls": reference.calls,
            **sampling.total(reference.revenue).columns("revenue"),
        },
        "verdicts": verdicts,
        "scores": score_rows(outcomes),
        "savings": savings_rows(verdicts),
        "long_term": long_term_rows(outcomes),
        "losers": loser_rows(outcomes),
        "yardsticks": [_oracle_row(outcomes, cell) for cell in outcomes.oracles],
        "filling": filling,
        "period_ends": experiment.period_ends,
        "timeline": [_timeline_row(experiment, cell) for cell in outcomes.cells],
        "bidder_effects": _bidder_effects(outcomes),
    }


def _stacked(parts: list[Row], rows_each: int) -> pd.DataFrame:
    """Stack parts of `rows_each` rows, in which a single value stands for a whole column."""

    def column(name: str) -> Array:
        kind = object if name == "policy" else None
        return np.concatenate([np.full(rows_each, part[name], kind) for part in parts])

    return pd.DataFrame({name: column(name) for name in parts[0]})


def _per_win(amounts: Floats, cell: Cell) -> Floats:
    """The paper's estimators: each bidder's mean over its wins, or 0, averaged over bidders."""
    return np.asarray((amounts / np.maximum(cell.stats.wins, 1)).mean(axis=1))


def _settings(experiment: Experiment) -> Row:
    bidding = experiment.settings.bidding
    settings = dataclasses.asdict(dataclasses.replace(experiment.settings, bidding=None))
    for unused in ("num_envs", "render_mode", "feature_levels"):
        del settings[unused]
    return settings | {
        "market": experiment.market.to_json(),
        "always_call": [settings["bidder_names"][index] for index in settings["always_call"]],
        "bidding": bidding and bidding.to_json(),
        "wrappers": list(experiment.wrapped.names) if experiment.wrapped else [],
        "limit": experiment.limit,
        "shares": experiment.shares,
        "quotas": list(experiment.quotas.values()),
        "seeds": experiment.seeds,
        "discount": experiment.discount,
        "cut": experiment.cut,
        "cut_share": experiment.cut_share,
    }


def _oracle_row(outcomes: Outcomes, oracle: Cell) -> Row:
    sampling = outcomes.experiment.sampling
    rqt = outcomes.baseline("rqt", oracle.share)
    bound = oracle.net_revenue

    def gap_closed(cell: Cell) -> Estimate:
        if rqt is None or (bound - rqt.net_revenue).sum() <= 0:
            return Estimate(None)
        return sampling.ratio(cell.net_revenue - rqt.net_revenue, bound - rqt.net_revenue, True)

    vs_rqt = sampling.ratio(bound, rqt.net_revenue) if rqt else Estimate(None)
    return {
        "yardstick": oracle.label,
        "share": oracle.share,
        **sampling.total(bound).columns("revenue"),
        **vs_rqt.columns("vs_rqt"),
        "policies": [
            {
                "policy": cell.label,
                **sampling.ratio(cell.net_revenue, bound, cell.call_cost > 0).columns("reached"),
                **gap_closed(cell).columns("gap_closed"),
            }
            for cell in outcomes.at(oracle.share)
        ],
    }


def _timeline_row(experiment: Experiment, cell: Cell) -> Row:
    slots = np.diff(experiment.period_ends, prepend=0)
    can_leave = experiment.settings.retention is not None
    courses = {name: getattr(cell.stats, name).mean(axis=0) for name in REACTIONS}
    if can_leave or experiment.settings.bidding is not None:  # then a squeeze unfolds over time
        courses["welfare_per_slot"] = cell.stats.period_welfare.mean(axis=0) / slots
    return {
        "policy": cell.label,
        "share": cell.share,
        "revenue_per_slot": _rounded(cell.stats.period_revenue.mean(axis=0) / slots),
        "participation": _rounded(cell.stats.participation.mean(axis=0)) if can_leave else None,
        **{name: _rounded(values) for name, values in courses.items() if np.isfinite(values).all()},
    }


def _bidder_effects(outcomes: Outcomes) -> list[Row]:
    """Percentiles of a bidder's utility over that under the status quo, in steps of 5."""
    rows: list[Row] = []
    for cell, base in outcomes.against_status_quo():
        after = cell.stats.utility
        before = base.stats.utility
        if outcomes.experiment.same_bidders:
            after = after.mean(axis=0)
            before = before.mean(axis=0)
        ratios = after[before > 0] / before[before > 0]
        if ratios.size:
            row = {"policy": cell.label, "share": cell.share, "against": base.label}
            rows.append(row | {"percentiles": _rounded(np.percentile(ratios, range(0, 101, 5)))})
    return rows


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.6g}") for value in values]


def package_versions(*names: str) -> dict[str, str]:
    """Return the versions of those that are installed. A mere checkout has none."""
    return {name: found.version for name in names for found in metadata.distributions(name=name)}
