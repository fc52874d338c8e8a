"""`fit`: learn a shaper on most of a log's auctions, and score it on the others."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from callout_agents.estimators import Clock, Scorer, Silences, split_log
from callout_agents.evaluation import scenario_rules
from callout_agents.serving import Shaper, ShaperModel, model_of
from callout_agents.shaping.estimate import check_inputs
from callout_agents.shaping.fitting.fitted import FittedShaper
from callout_agents.shaping.fitting.fitter import SHAPER, Brief, Fit, fit_to_brief
from callout_agents.shaping.fitting.lapses import (
    bidders_who_left,
    forgotten_bidders,
    refuse_stuck_features,
)
from callout_agents.shaping.fitting.objectives import NoCutError, Objective
from callout_agents.shaping.fitting.reactions import shaper_scenarios
from callout_agents.shaping.fitting.recipe import checked_recipe
from callout_agents.shaping.fitting.refresh import KeepServingError, compare
from callout_agents.shaping.fitting.summary import summarise
from callout_agents.shaping.limits import Caps, bidder_limits, checked_quotas
from callout_agents.shaping.sources import MIN_AUCTIONS, AuctionType, checked_log
from callout_agents.shaping.target_policies import shaper_policy
from callout_agents.shaping.terms import by_bidder
from callout_gym import CalloutError
from callout_gym.core import PathLike, Progress, keyword, progress_bar, shown
from callout_gym.logs import Log

_MIN_EXPLORED = 50  # calls to each skipped bidder, on average, in the test auctions
_NEW_QUOTAS = "The shaper that is serving was compared as if it had the new quotas too."
_NO_CHANCES = "It does not show what the skipped bidders would have bid."


def fit(
    log: Log,
    *,
    auction: str | None = None,
    keep: float | None = None,
    cut: float | None = None,
    share: float | None = None,
    call_cost: float | None = None,
    terms: PathLike | pd.DataFrame | None = None,
    objective: str | None = None,
    previous: Shaper | PathLike | None = None,
    holdout: float | None = None,
    floor: float | None = None,
    quotas: Mapping[str, int] | PathLike | None = None,
    window: int | str | None = None,
    always_call: Sequence[str] | None = None,
    min_share: Mapping[str, float] | None = None,
    max_rise: float | None = None,
    bidding: object = None,
    progress: bool = False,
) -> FittedShaper:
    """Learn whom to call from a log's features, and estimate what that would earn.

    Where the log does not show what the skipped bidders would have bid, the result is a filter,
    which only drops calls that today's throttle makes. About a quarter of the auctions, from all
    hours, are held out to score it. Give exactly one of `keep`, `cut`, `share` and `call_cost`. The
    first three count the calls that the holdout and the floor spend.

    Args:
        log: From `read_log` or `scan_log`, with the features that are known before a call.
        auction: "first_price" or "second_price". It is needed unless the log says.
        keep: Make the fewest calls whose lower 95% bound keeps this part of today's revenue.
        cut: Make this part fewer calls than today.
        share: Make this part of the calls of calling everyone.
        call_cost: Make the calls that add more than this to revenue, in the unit of the bids.
        terms: A table with each `bidder`'s `take_rate`, its `cost_per_million` calls, or both.
            The summary then has net revenue, and money a day. Bids are taken as CPMs.
        objective: "gross", the default, or "net": the revenue that calls are chosen for. `keep`
            always guards gross revenue.
        previous: The shaper that is serving, or its folder. The new one takes its key and every
            setting that is not given, and moves no bidder's calls by more than a quarter.
        holdout: The part of the auctions on which everyone is called, so that a live log measures
            the shaper. The default is 0.05, or less where few calls are allowed.
        floor: The least chance of any call, so that learning goes on. The default is 0.02, or less.
        quotas: The most calls that each named bidder may get in a `window` of the real traffic,
            or a file with the columns `bidder` and `qps` or `quota`.
        window: A duration such as "1s", which is the default, or a number of auctions.
        always_call: Bidders who are called in every auction.
        min_share: The least part of its auctions that each named bidder is called on.
        max_rise: How far a bidder's calls may rise, as a part of today's. The default is 0 under
            `keep` and `cut`. It does not bind a bidder that is new or has a quota.
        bidding: A bidding rule, a list of rules or "all". Each adds a scenario to the summary:
            what the shaper would keep if bidders reacted in that way.
        progress: Whether to show progress on standard error.

    Returns:
        A `Shaper` that also has `estimates`, `summary` and `warnings`. Printing it shows the
        answer, and `save` writes `report.html` beside it.

    Raises:
        CalloutError: If the log cannot support the aim. The message says what it does show.
            Also if the new shaper is shown to be worse than `previous`, or unfit to replace it.
    """
    log = checked_log(log)
    count = log.n_slots
    if count < MIN_AUCTIONS:
        raise CalloutError(
            f"A log of {count} auctions is too short to learn from and to score on. "
            f"Give at least {MIN_AUCTIONS}."
        )
    warnings: list[str] = []
    serving = None if previous is None else _serving(previous, log)
    known_auction = serving.auction if serving and serving.is_auction_known else None
    kind = AuctionType.resolve(auction, log, known_auction)
    recipe = checked_recipe(
        {"keep": keep, "cut": cut, "share": share, "call_cost": call_cost},
        objective=objective,
        terms=terms,
        holdout=holdout,
        floor=floor,
        max_rise=max_rise,
        always_call=always_call,
        min_share=min_share,
        earlier=serving.recipe if serving else None,
        names=log.bidder_names,
        warnings=warnings,
    )
    rules = [] if bidding is None else scenario_rules(bidding, kind.name)
    stored_quotas = checked_quotas(quotas, window, log.bidder_names, warnings)
    if serving and quotas is None:
        stored_quotas = serving.quotas
    caps = Caps.from_quotas(stored_quotas, log) if stored_quotas else None
    limits = bidder_limits(log.bidder_names, recipe, caps)

    with progress_bar("Fitting", 2 * count, progress) as advance:
        split = split_log(log)
        clock = Clock.from_log(log)
        has_bidder_features = bool(next(log.blocks(0, 1)).bidder_features)
        take_rates = by_bidder(recipe.terms.take_rates, log.bidder_names) if recipe.terms else None
        train, test = (
            Scorer.from_log(
                part, kind.name == "first_price", has_bidder_features, clock, take_rates
            )
            for part in (split.train, split.test)
        )
        activity = train.diagnostics.activity + test.diagnostics.activity
        brief = Brief(
            recipe=recipe,
            objective=Objective(*next(iter(recipe.aim.items()))),
            auction=kind.name,
            limits=limits,
            quotas=stored_quotas,
            caps=caps,
            previous=serving,
            silences=Silences.find(activity, clock, log.bidder_names),
        )
        found = _best_fit(train, test, brief, advance)
        comparison = None
        if serving:
            refuse_stuck_features(found.model, serving)
            silences = brief.silences
            left = bidders_who_left(serving, found.priced, activity, silences)
            brief = brief._replace(silences=silences._replace(spells=silences.spells + left))
            warnings += forgotten_bidders(found.model, serving)
            if stored_quotas != serving.quotas:
                warnings.append(_NEW_QUOTAS)
            test = replace(test, evidence=found.scores.evidence)
            is_net = recipe.objective == "net"
            comparison = compare(found.model, found.price, serving, test, caps, is_net)
    summary = summarise(found, brief, kind, split, comparison, warnings)
    if rules:
        kept = summary["estimates"][0]["revenue_kept"]
        summary["scenarios"], notes = shaper_scenarios(found, kept, log, caps, rules)
        summary["warnings"] += notes
    return FittedShaper(found.model, summary)


def _serving(previous: Shaper | PathLike, log: Log) -> ShaperModel:
    if not isinstance(previous, Shaper | str | os.PathLike):
        raise CalloutError(f"previous must be a shaper or its folder, not {shown(previous)}.")
    model = model_of(previous if isinstance(previous, Shaper) else Shaper.load(previous))
    list(check_inputs(log, {"the previous shaper": shaper_policy(model)}, model.auction))
    return model


def _best_fit(train: Scorer, test: Scorer, brief: Brief, advance: Progress) -> Fit:
    """A replacement for today's throttle where the log can vouch for one, and else a filter."""
    counts = test.diagnostics.rollout
    reason = None
    replacement = None
    is_everyone_called = counts.todays_calls == test.log.n_slots * len(test.log.bidder_names)
    is_everyone_called &= not test.evidence.is_sampled
    needs_filter = train.evidence.scores_only_filters or test.evidence.scores_only_filters
    previous = brief.previous
    if test.evidence.is_rollout:
        explored = counts.other_calls_in_shaped / max(counts.other_rows_in_shaped, 1)
        needs_filter |= explored * counts.n_shaped < _MIN_EXPLORED
        if needs_filter and counts.other_rows_in_shaped:
            reason = "The rollout has explored too little. Raise its traffic, or log for longer."
    elif previous and previous.is_filter:
        needs_filter = True  # it will be served where that one is, behind today's throttle

    if is_everyone_called or not needs_filter:
        try:
            replacement = fit_to_brief(train, test, brief, is_filter=False, advance=advance)
        except NoCutError:
            if is_everyone_called or not test.evidence.is_throttled:
                raise
            reason = "The log is too short to show that a replacement keeps that revenue."
        else:
            scores = replacement.scores
            if is_everyone_called or scores.can_tell(SHAPER, scores.today):
                return replacement
            reason = scores.assumption(SHAPER, scores.today)
    if not test.evidence.is_rollout:
        if previous and not previous.is_filter:
            raise KeepServingError(
                "This log can vouch only for a filter behind its own calls, which cannot take the "
                f"place of the shaper that is serving. {reason or _NO_CHANCES} Nothing was "
                "written. Log the rows of `decide`, or fit a filter without "
                f"{keyword('previous')}."
            )
        train = train.replaying()
        test = test.replaying()
    found = fit_to_brief(train, test, brief, is_filter=True, advance=advance)
    if replacement and not found.scores.can_tell(SHAPER, found.scores.today):
        return replacement
    if reason:
        found.warnings.append(f"This is a filter, and adds no call to today's. {reason}")
    return found
