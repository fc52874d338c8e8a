"""The two-stage game at each share, and the bidders whom an average would hide."""

from typing import Any

import numpy as np
from scipy.special import stdtr

from callout_agents.evaluation.game import two_stage_game
from callout_agents.evaluation.outcomes import Cell, Outcomes
from callout_agents.schemas import Row
from callout_gym.core import Bools, Floats

_FALSE_DISCOVERY_RATE = 0.05


def long_term_rows(outcomes: Outcomes) -> list[Row]:
    """One row for each share; none where every utility is 0."""
    if not outcomes.experiment.has_welfare or not outcomes.by_policy:
        return []
    return [_game_row(outcomes, share) for share in outcomes.experiment.shares]


def _game_row(outcomes: Outcomes, share: float) -> Row:
    experiment = outcomes.experiment
    status_quo = outcomes.status_quo(share)
    row: dict[str, Any] = {
        "share": share,
        "outside_option": None,
        "best_policy": None,
        "min_discount": None,
        "keeps_bidders": [],
        "equilibrium": None,
        "status_quo": status_quo and status_quo.label,
    }
    if status_quo is None:
        return row | {"reading": "The outside option is unknown, because rqt did not run."}

    slots = experiment.settings.horizon
    cells = outcomes.at(share)
    outside_option = float(status_quo.stats.welfare.mean()) / slots
    game = two_stage_game(
        # The game takes no losses, so they count as 0.
        {cell.label: max(0.0, _net_revenue(cell)) / slots for cell in cells},
        {cell.label: float(cell.stats.welfare.mean()) / slots for cell in cells},
        outside_option,
        experiment.discount,
    )
    if game.best_policy is None:
        reading = "No policy meets the outside option."
    elif game.min_discount is None:
        reading = "The policies that meet the outside option earn nothing."
    elif game.min_discount > 1:
        reading = f"{game.best_policy} keeps bidders, but no discount suffices to prefer it."
    elif game.min_discount == 0:
        reading = (
            f"{game.best_policy} earns the most and keeps bidders, so it is best at any discount."
        )
    else:
        reading = (
            f"{game.best_policy} is best in the long run at a discount of "
            f"{game.min_discount:.2g} or more."
        )
    return row | {
        "outside_option": outside_option,
        "best_policy": game.best_policy,
        "min_discount": game.min_discount,
        "keeps_bidders": list(game.keeps_bidders),
        "equilibrium": game.equilibrium,
        "reading": reading,
    }


def _net_revenue(cell: Cell) -> float:
    return float(cell.stats.net_revenue(cell.call_cost).mean())


def loser_rows(outcomes: Outcomes) -> list[Row]:
    """For each policy and share, the bidders with less utility than under the status quo.

    Where each seed draws new bidders, a name means nothing across seeds. Then `mean_count`
    averages over the seeds, and `bidders` lists those of the first.
    """
    experiment = outcomes.experiment
    rows: list[Row] = []
    if not experiment.has_welfare:
        return []
    names = experiment.settings.bidder_names
    same_bidders = experiment.same_bidders
    for cell, status_quo in outcomes.against_status_quo():
        after, before = (_utility_samples(each, same_bidders) for each in (cell, status_quo))
        losing = _loses(after - before)
        # A bidder with a goal may have a utility of 0 or less, and still lose.
        now = after[0].sum(axis=0)
        then = before[0].sum(axis=0)
        change = np.divide(now - then, abs(then), np.full_like(now, -1.0), where=then != 0)
        losers = [int(bidder) for bidder in np.argsort(change, kind="stable") if losing[0, bidder]]
        rows.append(
            {
                "policy": cell.label,
                "share": cell.share,
                "against": status_quo.label,
                "seed": None if same_bidders else experiment.seeds[0],
                "mean_count": float(losing.sum(axis=1).mean()) if after.shape[1] > 1 else None,
                "bidders": [names[bidder] for bidder in losers],
                "utility_changes": [round(float(change[bidder]), 4) for bidder in losers],
            }
        )
    return rows


def _utility_samples(cell: Cell, same_bidders: bool) -> Floats:
    """Populations × samples × bidders. The samples are blocks of time."""
    blocks = cell.stats.block_utility
    if cell.is_log:
        return np.asarray(blocks.mean(axis=0, keepdims=True))
    return blocks.reshape(1, -1, blocks.shape[-1]) if same_bidders else blocks


def _loses(differences: Floats) -> Bools:
    """One-sided t-tests, held by Benjamini and Hochberg's rule to few false names in a list."""
    populations, samples, n = differences.shape
    if samples < 2:
        return np.zeros((populations, n), np.bool_)
    mean = differences.mean(axis=1)
    error = differences.std(axis=1, ddof=1) / np.sqrt(samples)
    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = np.where(mean < 0, stdtr(samples - 1, mean / error), 1.0)
    ordered = np.sort(p_values, axis=1)
    passing = ordered <= _FALSE_DISCOVERY_RATE * np.arange(1, n + 1) / n
    return np.asarray(p_values <= np.where(passing, ordered, -1).max(axis=1, keepdims=True))
