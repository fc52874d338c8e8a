"""A call table's file, scored against today's calls on auctions that it has not seen."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.outcomes import Cell, Outcomes, cells_of
from callout_agents.evaluation.rollout import Tally
from callout_agents.evaluation.runs import Entrant, reference_entrant
from callout_agents.evaluation.sweep import sweep
from callout_agents.evaluation.workers import workers_for
from callout_agents.policies.registry import Recipe
from callout_agents.policies.tables.policy import TablePolicy
from callout_agents.stats.intervals import Estimate

TABLE, LIMITED_TABLE, RQT = "table", "table within the limit", "rqt"


def work_to_score(experiment: Experiment) -> int:
    return sum(entrant.work(experiment) for entrant in _entrants(experiment, Path()))


def score(
    experiment: Experiment, path: Path, on_progress: Callable[[int], None]
) -> list[dict[str, Any]]:
    """A row for the table alone, for the table behind the limit, and for random throttling.

    The experiment's shares are the one asked for and 1, which never binds.
    """
    entrants = _entrants(experiment, path)
    with workers_for(1, None) as workers:
        tallies = sweep(experiment, entrants, workers, on_progress)
    table, rqt, today = (
        cells_of(experiment, entrant, tally)
        for entrant, tally in zip(entrants, tallies, strict=True)
        if isinstance(tally, Tally)  # only a user's policy can fail
    )
    cells = {TABLE: table[-1], LIMITED_TABLE: table[0], RQT: rqt[0]}
    outcomes = Outcomes(experiment, list(cells.values()), [], today[0])
    return [_row(label, cell, outcomes) for label, cell in cells.items()]


def _entrants(experiment: Experiment, path: Path) -> list[Entrant]:
    return [
        Entrant(TABLE, Recipe(TablePolicy, {"path": path})),
        Entrant(RQT, Recipe.of(RQT)),
        reference_entrant(experiment),
    ]


def _row(label: str, cell: Cell, outcomes: Outcomes) -> dict[str, Any]:
    sampling, today = outcomes.sampling, outcomes.reference
    made, low, high = sampling.ratio(
        *(own.tally.block_calls.astype(float) for own in (cell, today))
    )
    saved = Estimate(*(None if part is None else 1 - part for part in (made, high, low)))
    revenue = float(cell.tally.revenue.mean())
    return {
        "policy": label,
        "calls": cell.calls,
        "denied": float(cell.tally.denied.mean()),
        "revenue": revenue,
        **saved.columns("calls_saved"),
        **sampling.ratio(cell.revenue, today.revenue).columns("revenue_kept"),
        "filled_share": float(cell.tally.filled_revenue.mean()) / revenue if revenue else None,
    }
