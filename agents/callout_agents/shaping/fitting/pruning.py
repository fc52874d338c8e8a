"""Keeping trees only as far as they add revenue, since every tree costs time in serving."""

from dataclasses import replace

import numpy as np

from callout_agents.models import BoostedBidModel
from callout_agents.shaping.fitting.prices import PriceSearch
from callout_gym.core import Floats

PRUNING_ROWS = 40_000
_MAX_REGRET = 3e-4  # of the revenue, for both models together
_PARTS = (0, 1 / 4, 1 / 2)


def pruned(model: BoostedBidModel, search: PriceSearch, share: float) -> BoostedBidModel:
    """Drop the last trees while the calls that change are worth next to nothing.

    The whole model judges that, at the price which calls `share` of the candidates. So the loss is
    overstated by that model's own errors.
    """
    rows = search.rows
    if not len(rows.bidders):
        return model
    weights = rows.calls.shares * ~rows.must_call
    values = np.exp(search.log_values)

    def worth(ranks: Floats) -> float:
        order = np.argsort(-ranks)
        calls = np.cumsum(weights[order])
        return float(np.interp(share * calls[-1], calls, np.cumsum((weights * values)[order])))

    enough = (1 - _MAX_REGRET) * worth(values)
    for name in ("size", "chance"):
        regression = getattr(model, name)
        n_trees = len(regression.forest.leaves)
        for part in _PARTS if n_trees else ():
            fewer = replace(model, **{name: regression.with_first_trees(round(part * n_trees))})
            if worth(replace(search, forecasts=fewer.forecast(rows)).log_values) >= enough:
                model = fewer
                break
    return model
