"""What a shaper would keep if bidders reacted: its calls, replayed under each bidding rule."""

from collections.abc import Callable, Sequence

import numpy as np

from callout_agents.estimators.candidates import sample
from callout_agents.estimators.evidence import Absence
from callout_agents.estimators.scoring import Policies, Scorer
from callout_agents.evaluation.calibration import Rule
from callout_agents.evaluation.experiment import plan
from callout_agents.evaluation.runs import PolicyRun
from callout_agents.evaluation.scenarios import MOST_SLOTS, Scenarios, scenarios
from callout_agents.policies.specs import PolicySpec
from callout_gym import BidLog, Draws, ReplayMarket, Settings
from callout_gym.core.arrays import Bools, Floats32, Info

_MOST_CELLS = 5_000_000  # auctions × bidders


def shaper_scenarios(
    label: str, calls: Policies, kept: float | None, scorer: Scorer, rules: Sequence[Rule]
) -> Scenarios:
    """Replay a shaper on the log's latest auctions.

    Bidders need time to react, so these may reach back into the auctions that it learned from.
    That flatters it alike with and without a reaction, and only their ratio is used.

    Args:
        label: The shaper's name in the rows.
        calls: Its chances on a block of the log.
        kept: The estimate of the revenue that it keeps with fixed bids.
        scorer: What made that estimate.
        rules: From `scenario_rules`.
    """
    log, absence = scorer.log, scorer.evidence.absence
    count = min(log.n_slots, MOST_SLOTS, _MOST_CELLS // len(log.bidder_names))
    auctions = sample(log, log.n_slots - count, log.n_slots, absence, 1.0)
    tossed = _tossed(auctions, calls)

    def replay_calls(settings: Settings, seed: int) -> Callable[[Floats32, Info], Bools]:
        return lambda obs, info: tossed[info["slot"]]

    market = ReplayMarket(auctions, "no_bid" if absence is Absence.NO_BID else "auto")
    auction = "first_price" if scorer.first_price else "second_price"
    experiment = plan({"market": market, "auction": auction}, shares=[1])
    run = PolicyRun(PolicySpec(replay_calls, reads_history=False), label)
    rows, warnings = scenarios(experiment, 1.0, {run: kept}, rules)
    return Scenarios([{key: row[key] for key in row if key != "share"} for row in rows], warnings)


def _tossed(auctions: BidLog, calls: Policies) -> Bools:
    """Draw the calls, [auctions, bidders]. They do not depend on bids, so every rule gets these."""
    ((chances, holdout),) = calls(auctions)
    draws, slots = Draws(0), auctions.row_slots()
    called = draws.uniform("scenario calls", len(slots)) < chances
    called |= (draws.uniform("scenario holdout", auctions.n_slots) < holdout)[slots]
    table = np.zeros((auctions.n_slots, auctions.n_bidders), np.bool_)
    table[slots, auctions.bidders] = called
    return table
