"""What a shaper would keep if bidders reacted: its calls, replayed under each bidding rule."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from callout_agents.estimators import Absence, CallsOnBlock, Subset, sample
from callout_agents.evaluation import MAX_SLOTS, PolicyRun, Rule, Scenarios, plan
from callout_agents.evaluation.scenarios import scenarios
from callout_agents.policies import PolicySpec
from callout_agents.shaping.calls import shaper_calls
from callout_agents.shaping.fitting.fitter import SHAPER, Fit
from callout_agents.shaping.limits import Caps
from callout_gym import BidLog, Draws, ReplayMarket, Settings
from callout_gym.core import Bools, Floats32, Info
from callout_gym.logs import Log

_MAX_CELLS = 5_000_000  # auctions × bidders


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
    absence = fit.scores.evidence.absence
    is_filter = fit.model.is_filter
    count = min(log.n_slots, MAX_SLOTS, _MAX_CELLS // len(log.bidder_names))
    latest = Subset(log, np.array([log.n_slots - count, log.n_slots]))
    auctions, _ = sample(latest, absence, share=1.0, only_today=is_filter)
    drawn = _drawn(auctions, shaper_calls(fit.model, caps))

    def replay_calls(settings: Settings, seed: int) -> Callable[[Floats32, Info], Bools]:
        return lambda obs, info: drawn[info["slot"]]

    is_known = absence is Absence.NO_BID or not auctions.records_no_bids
    if is_filter and auctions.n_calls == len(auctions.bids):
        auctions = replace(auctions, says_who_was_called=True)
        is_known = True
    market = ReplayMarket(auctions, "no_bid" if is_known else "predicted")
    experiment = plan({"market": market, "auction": fit.model.auction}, shares=[1])
    run = PolicyRun(PolicySpec(replay_calls, reads_history=False), SHAPER)
    rows, warnings = scenarios(experiment, 1.0, {run: kept}, rules)
    return Scenarios([{key: row[key] for key in row if key != "share"} for row in rows], warnings)


def _drawn(auctions: BidLog, calls: CallsOnBlock) -> Bools:
    """Draw the calls, [auctions, bidders]. They do not depend on bids, so every rule gets these."""
    ((probabilities, holdout, _, in_holdout),) = calls(auctions)
    draws = Draws(0)
    slots = auctions.row_slots()
    is_held = (draws.uniform("scenario holdout", auctions.n_slots) < holdout)[slots]
    probabilities = np.where(is_held, 1.0 if in_holdout is None else in_holdout, probabilities)
    called = draws.uniform("scenario calls", len(slots)) < probabilities
    table = np.zeros((auctions.n_slots, auctions.n_bidders), np.bool_)
    table[slots, auctions.bidders] = called
    return table
