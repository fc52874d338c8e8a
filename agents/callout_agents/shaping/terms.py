"""The exchange's terms with its bidders, and an estimate in money a day."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from callout_agents.estimators import DAY, Clock, Scores
from callout_agents.schemas import EstimateRow, MoneyRow, Terms
from callout_gym import CalloutError
from callout_gym.core import Floats, PathLike, keyword, listed, shown
from callout_gym.io import fractions_in, numbers_in, positions_in, read_small_table, refuse_repeats
from callout_gym.logs import ALIASES, Log

_OPTIONAL = {
    "take_rate": ("fee", "fee_rate", "take"),
    "cost_per_million": ("cost_per_million_calls", "cost_per_million_requests"),
}
_MILLE = 1000  # impressions, which a bid is the price of


def read_terms(source: PathLike | pd.DataFrame, names: Sequence[str]) -> Terms:
    """Read a table with a row for each of a log's bidders, which `names` lists."""
    table = read_small_table(source, {"bidder": ALIASES["bidder"]}, _OPTIONAL)
    if table.cells.keys().isdisjoint(_OPTIONAL):
        raise CalloutError(
            f"{table.name} has no column take_rate or cost_per_million. Add one, or both. Its "
            f"other columns are: {listed(map(shown, table.unused)) or 'none'}."
        )
    places = positions_in(table, "bidder", names)
    refuse_repeats(table, "bidder", places)
    if absent := [name for place, name in enumerate(names) if place not in places]:
        raise CalloutError(
            f"{table.name} has no row for {listed(map(shown, absent))}, which the log has. Add one."
        )
    bidders = [names[place] for place in places]
    take_rates = fractions_in(table, "take_rate").tolist() if "take_rate" in table.cells else []
    costs = []
    if "cost_per_million" in table.cells:
        found = numbers_in(table, "cost_per_million")
        table.reject((found < 0) | (found > 1e30), "cost_per_million", "not a cost of 0 or more")
        costs = found.tolist()
    return Terms(
        dict(zip(bidders, take_rates, strict=False)), dict(zip(bidders, costs, strict=False))
    )


def stored_terms(terms: Terms | None, names: Sequence[str], warnings: list[str]) -> Terms | None:
    """A shaper's own terms, for a later log. A new bidder gets the mean of the others'."""
    if terms is None:
        return None
    folded = {name.casefold() for name in (*terms.take_rates, *terms.costs_per_million)}
    if new := [name for name in names if name.casefold() not in folded]:
        warnings.append(
            f"The shaper has no terms for {listed(map(shown, new))}, so the mean of the others' is "
            f"used. Give them with {keyword('terms')}."
        )

    def completed(values: dict[str, float]) -> dict[str, float]:
        found = by_bidder(values, names)
        return {} if found is None else values | dict(zip(names, found.tolist(), strict=True))

    return Terms(completed(terms.take_rates), completed(terms.costs_per_million))


def by_bidder(values: dict[str, float], names: Sequence[str]) -> Floats | None:
    """One column of the terms in the order of `names`, or None if it was not given."""
    if not values:
        return None
    folded = {name.casefold(): value for name, value in values.items()}
    mean = float(np.mean(list(values.values())))
    return np.array([folded.get(name.casefold(), mean) for name in names])


def costs_per_call(terms: Terms, names: Sequence[str]) -> Floats | None:
    """What each bidder's call costs, in the unit of the bids."""
    costs = by_bidder(terms.costs_per_million, names)
    return None if costs is None else costs / 1e6 * _MILLE


def money_a_day(
    scores: Scores, row: EstimateRow, terms: Terms | None, log: Log, clock: Clock
) -> MoneyRow | None:
    """Scale the scored auctions up to a day of the real traffic that `log` is from."""
    edges = clock.without_gaps()
    if terms is None or edges is None or edges[0] == edges[-1]:
        return None
    days = float(edges[-1] - edges[0]) / DAY
    n_scored = scores.n_auctions
    if scores.evidence.skips_rollbacks:
        n_scored = scores.diagnostics.rollout.n_in_ramp
    scale = log.n_slots / max(n_scored, 1) / days / log.sampling_rate / _MILLE
    gross, net, base_calls = (scale * total for total in scores.sums(row["against"]))
    calls = scale * scores.sums(row["policy"])[2]
    costs = costs_per_call(terms, scores.bidder_names)
    kept = row["revenue_kept"]
    net_kept = row.get("net_revenue_kept")
    return {
        "currency": report.currency if (report := getattr(log, "account", None)) else None,
        "log_days": days,
        "revenue": float(gross),
        "revenue_lost": None if kept is None else float(gross * (1 - kept)),
        "net_revenue": float(net) if terms.take_rates else None,
        "net_revenue_lost": None if net_kept is None else float(net * (1 - net_kept)),
        "traffic_cost": None if costs is None else float(np.sum(costs * base_calls)),
        "traffic_cost_saved": None if costs is None else float(costs @ (base_calls - calls)),
    }
