"""What a shaper would keep if bidders reacted: its calls, replayed under each bidding rule."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from callout_agents.estimators.candidates import sample
from callout_agents.estimators.evidence import Absence
from callout_agents.estimators.scoring import Policies
from callout_agents.estimators.splits import Subset
from callout_agents.evaluation.calibration import Rule
from callout_agents.evaluation.experiment import plan
from callout_agents.evaluation.runs import PolicyRun
from callout_agents.evaluation.scenarios import MOST_SLOTS, Scenarios, scenarios
from callout_agents.policies.specs import PolicySpec
from callout_agents.shaping.calls import shaper_calls
from callout_agents.shaping.fitter import SHAPER, Fit
from callout_agents.shaping.limits import Caps
from callout_gym import BidLog, Draws, ReplayMarket, Settings
from callout_gym.core.arrays import Bools, Floats32, Info
from callout_gym.toolkit import Log

_MOST_CELLS = 5_000_000  # auctions × bidders


def shaper_scenarios(
    fit: Fit, kept: float | None, log: Log, caps: Caps | None, rules: Sequence[Rule]
) -> Scenarios:
    """Replay a shaper on the log's latest auctions.

    Bidders need time to react, so these include auctions that it learned from. That flatters it
    alike with and without a reaction, and only their ratio is used.

    Args:
        fit: The shaper.
        kept: The estimate of the revenue that it keeps with fixed bids.
        log: The log that it was fitted on.
        caps: Its quotas on that log.
        rules: From `scenario_rules`.
    """
    absence, is_filter = fit.scores.evidence.absence, fit.parts.is_filter
    count = min(log.n_slots, MOST_SLOTS, _MOST_CELLS // len(log.bidder_names))
    latest = Subset(log, np.array([log.n_slots - count, log.n_slots]))
    auctions = sample(latest, absence, share=1.0, only_today=is_filter)
    tossed = _tossed(auctions, shaper_calls(fit.parts, caps))

    def replay_calls(settings: Settings, seed: int) -> Callable[[Floats32, Info], Bools]:
        return lambda obs, info: tossed[info["slot"]]

    is_known = absence is Absence.NO_BID or not auctions.records_no_bids
    if is_filter and auctions.n_calls == len(auctions.bids):
        auctions, is_known = replace(auctions, says_who_was_called=True), True
    market = ReplayMarket(auctions, "no_bid" if is_known else "predicted")
    experiment = plan({"market": market, "auction": fit.parts.auction}, shares=[1])
    run = PolicyRun(PolicySpec(replay_calls, reads_history=False), SHAPER)
    rows, warnings = scenarios(experiment, 1.0, {run: kept}, rules)
    return Scenarios([{key: row[key] for key in row if key != "share"} for row in rows], warnings)


def _tossed(auctions: BidLog, calls: Policies) -> Bools:
    """Draw the calls, [auctions, bidders]. They do not depend on bids, so every rule gets these."""
    ((chances, holdout, _),) = calls(auctions)
    draws, slots = Draws(0), auctions.row_slots()
    called = draws.uniform("scenario calls", len(slots)) < chances
    called |= (draws.uniform("scenario holdout", auctions.n_slots) < holdout)[slots]
    table = np.zeros((auctions.n_slots, auctions.n_bidders), np.bool_)
    table[slots, auctions.bidders] = called
    return table
