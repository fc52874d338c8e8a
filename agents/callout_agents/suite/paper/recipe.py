"""The paper's recipe for real data. It invents demand, so it serves the reproduction only."""

import numpy as np

from callout_agents.evaluation import Results
from callout_agents.evaluation.evaluate import evaluate
from callout_agents.policies import PAPER_POLICIES
from callout_agents.suite.paper.experiments import SHARES
from callout_gym import BidLog, CalloutError, Draws, ReplayMarket
from callout_gym.core import Floats, real_number
from callout_gym.engine import revenues

_MAX_BIDS = 200_000  # the recipe makes every bidder bid on every slot


def apply_recipe(log: BidLog, reserve: float | None, seed: int) -> tuple[BidLog, list[str]]:
    """Divide bids by the reserve, and fill each bidder's gaps from its own positive bids."""
    reserves, notes = _reserves(log, reserve)
    slots = np.flatnonzero(reserves > 0)
    if len(slots) < log.n_slots:
        notes.append(f"{log.n_slots - len(slots):,} auctions have no reserve and are left out.")
    maximum = max(100, _MAX_BIDS // log.n_bidders)
    if len(slots) > maximum:
        notes.append(f"Only the first {maximum:,} of {len(slots):,} auctions are used.")
        slots = slots[:maximum]
    recorded = np.nan_to_num(
        np.concatenate([log.to_arrays(slot, slot + 1) for slot in slots.tolist()])
    )
    recorded /= reserves[slots, np.newaxis]

    bids = recorded.copy()
    draws = Draws(seed).uniform("recipe", *recorded.shape)
    for bidder in range(log.n_bidders):
        gaps = recorded[:, bidder] == 0
        seen = recorded[recorded[:, bidder] > 0, bidder]
        if len(seen):
            bids[gaps, bidder] = seen[(draws[gaps, bidder] * len(seen)).astype(int)]
    before, after = (revenues(table, 1.0, first_price=False).sum() for table in (recorded, bids))
    scale = f": here {after / before:.1f} times the recorded bids' revenue" if before else ""
    notes.append(
        f"The paper's recipe fills every missing bid with a positive one, which invents demand"
        f"{scale}. Use `callout evaluate --log` for a decision."
    )
    return BidLog.from_arrays(bids, 1.0, log.segments[slots], bidder_names=log.bidder_names), notes


def evaluate_recipe(filled: BidLog, seed: int, jobs: int) -> Results:
    """Run the paper's policies at every share, on a log from `apply_recipe`."""
    market = ReplayMarket(filled, "no_bid")
    return evaluate(
        PAPER_POLICIES,
        shares=SHARES,
        limit="slot",
        seeds=[seed],
        jobs=jobs,
        market=market,
        feedback="full",
    )


def _reserves(log: BidLog, reserve: float | None) -> tuple[Floats, list[str]]:
    if not log.bids.any():
        raise CalloutError("The paper's recipe resamples positive bids, and this log has none.")
    if reserve is not None:
        name = "The paper's recipe divides by the reserve, so it"
        return np.full(log.n_slots, real_number(name, reserve, above=True)), []
    if log.reserves.any():
        return log.reserves, []
    median = float(np.median(log.bids[log.bids > 0]))
    note = (
        f"The paper's recipe needs a reserve above 0 and the log has none, so its median bid, "
        f"{median:.4g}, stands in. --reserve sets another."
    )
    return np.full(log.n_slots, median), [note]
