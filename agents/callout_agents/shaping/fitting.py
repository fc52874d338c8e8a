"""`fit`: learn a shaper on the earlier auctions of a log, and score it on the later ones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from callout_agents.estimators.candidates import sample
from callout_agents.estimators.evidence import (
    FEWEST_IN_HOLDOUT,
    Absence,
    lacks_bidder_features,
    weigh,
)
from callout_agents.estimators.scoring import (
    LOGGED,
    MOST_SAMPLED_ROWS,
    EstimateRow,
    Scorer,
    Scores,
    survey_of,
)
from callout_agents.estimators.survey import in_holdout
from callout_agents.evaluation.scenarios import scenario_rules
from callout_agents.models.boosting import BoostedBidModel
from callout_agents.policies.shaper.pricing import Pricing
from callout_agents.policies.shaper.storage import Quotas, ShaperParts, key_of
from callout_agents.policies.shaper.traffic import Traffic, thinned
from callout_agents.shaping.aims import Aim, confirm_cut, price_to_keep
from callout_agents.shaping.calls import random_calls, shaper_calls, together
from callout_agents.shaping.fit_summary import RANDOM, RANDOM_SHARES, SHAPER, summarise
from callout_agents.shaping.fitted import FittedShaper
from callout_agents.shaping.limits import BidderLimits, Caps, bidder_limits, checked_quotas
from callout_agents.shaping.prices import PriceSearch
from callout_agents.shaping.reactions import shaper_scenarios
from callout_agents.shaping.sources import (
    FEWEST_AUCTIONS,
    LEARN_UNTIL,
    Auction,
    checked_log,
    log_columns,
)
from callout_gym import BidLog, CalloutError
from callout_gym.toolkit import (
    Log,
    PathLike,
    Progress,
    keyword,
    listed,
    progress_bar,
    real_number,
    take_slots,
)

DEFAULT_HOLDOUT, DEFAULT_FLOOR = 0.05, 0.02
# An aim about revenue is priced on unseen auctions, from this part of the log to `LEARN_UNTIL`.
_PRICE_FROM = 0.55
_PRICED_ROWS = 300_000
_PRICES = 12
_STEPS_BACK = (0.0, 0.04, 0.1, 0.2)  # in log-price, from the one that was chosen


class _Learning(NamedTuple):
    """The earlier auctions, as far as they fit in memory."""

    auctions: BidLog
    recent: BidLog  # those that prices are tried on
    today: float  # today's calls as a part of calling everyone
    warnings: list[str]


def fit(
    log: Log,
    *,
    auction: str | None = None,
    keep: float | None = None,
    cut: float | None = None,
    share: float | None = None,
    call_cost: float | None = None,
    holdout: float | None = None,
    floor: float | None = None,
    quotas: Mapping[str, int] | PathLike | None = None,
    window: int | str | None = None,
    always_call: Sequence[str] | None = None,
    min_share: Mapping[str, float] | None = None,
    bidding: object = None,
    progress: bool = False,
) -> FittedShaper:
    """Learn whom to call from a log's features, and estimate what that would earn.

    The first three quarters of the auctions give the model and the price per call. The last quarter
    scores them. Give exactly one of `keep`, `cut`, `share` and `call_cost`. The first three count
    the calls that the holdout and the floor spend.

    Args:
        log: From `read_log` or `scan_log`, with the features that are known before a call.
        auction: "first_price" or "second_price". The default is the log's, and else the second.
        keep: Make the fewest calls whose lower 95% bound keeps this part of today's revenue.
        cut: Make this part fewer calls than today.
        share: Make this part of the calls of calling everyone.
        call_cost: Make the calls that add more than this to revenue, in the unit of the bids.
        holdout: The part of the auctions on which everyone is called, so that a live log measures
            the shaper. The default is 0.05, or less where few calls are allowed.
        floor: The least chance of any call, so that learning goes on. The default is 0.02, or less.
        quotas: The most calls that each named bidder may get in a `window` of the real traffic,
            or a file with the columns `bidder` and `qps` or `quota`.
        window: A duration such as "1s", which is the default, or a number of auctions.
        always_call: Bidders who are called in every auction.
        min_share: The least part of its auctions that each named bidder is called on.
        bidding: A bidding rule, a list of rules or "all". Each adds a scenario to the summary:
            what the shaper would keep if bidders reacted in that way.
        progress: Whether to show progress on standard error.

    Returns:
        A `Shaper` that also has `estimates`, `summary` and `warnings`. Printing it shows the
        answer, and `save` writes `report.html` beside it.

    Raises:
        CalloutError: If the log cannot support the aim. The message says what it does show.
    """
    aim, log = Aim.of(keep=keep, cut=cut, share=share, call_cost=call_cost), checked_log(log)
    kind, count = Auction.of(auction, log), log.n_slots
    if count < FEWEST_AUCTIONS:
        raise CalloutError(
            f"A log of {count} auctions is too short to learn from and to score on. "
            f"Give at least {FEWEST_AUCTIONS}."
        )
    rules = [] if bidding is None else scenario_rules(bidding, kind.name)
    warnings: list[str] = []
    stored_quotas = checked_quotas(quotas, window, log.bidder_names, warnings)
    caps = stored_quotas and Caps.of(stored_quotas, log)
    limits = bidder_limits(log.bidder_names, always_call, min_share, caps)
    split = round(LEARN_UNTIL * count)
    with progress_bar("Fitting", 2 * count, progress) as advance:
        learning = _learning(log, split, warnings)
        holdout, floor = _exploration(holdout, floor, aim.share(learning.today), limits, warnings)
        fitting = _Fitting(
            log, split, learning, kind.name, holdout, floor, limits, stored_quotas, caps, advance
        )
        parts, scores, log_price = (
            fitting.to_keep(aim) if aim.name == "keep" else fitting.to_meet(aim)
        )
    price = math.exp(log_price)
    summary = summarise(parts, scores, aim, kind, price, floor, learning.recent, warnings)
    if rules:
        calls, kept = shaper_calls(parts, caps), summary["estimates"][0]["revenue_kept"]
        summary["scenarios"], notes = shaper_scenarios(SHAPER, calls, kept, scores.scorer, rules)
        summary["warnings"] += notes
    return FittedShaper(parts, summary)


@dataclass(frozen=True, eq=False)
class _Fitting:
    """A fit under way. `to_meet` and `to_keep` return the shaper, its scores and its log-price."""

    log: Log
    split: int  # the first auction that is scored
    learning: _Learning
    auction: str
    holdout: float
    floor: float
    limits: BidderLimits
    quotas: Quotas | None
    caps: Caps | None
    advance: Progress

    def to_meet(self, aim: Aim) -> tuple[ShaperParts, Scores, float]:
        """Fit to an aim about calls or their cost, which needs no bids to be priced."""
        scorer, today = self._scorer(self.split, self.log.n_slots), self.learning.today
        model = BoostedBidModel.train(self.learning.auctions)
        self.advance(self.log.n_slots + self.split)
        search = self._search(model).settled(lambda search: aim.log_price(search, today))
        log_prices = [aim.log_price(search, today), *self._ladder(search)]
        return self._chosen(
            model, search, self._score(scorer, model, search, log_prices), log_prices, 0
        )

    def to_keep(self, aim: Aim) -> tuple[ShaperParts, Scores, float]:
        """Fit to an aim about revenue. The price is chosen on auctions new to the model."""
        auctions, start = self.learning.auctions, round(_PRICE_FROM * self.log.n_slots)
        scorer, seen = (
            self._scorer(self.split, self.log.n_slots),
            auctions.n_slots * start // self.split,
        )
        model = BoostedBidModel.train(auctions.between(0, seen))
        self.advance(self.log.n_slots + start)
        half = self.learning.today / 2
        search = self._search(model).settled(
            lambda search: search.log_price_for(half * search.candidates)
        )
        log_prices = self._ladder(search)
        trial = self._score(self._scorer(start, self.split), model, search, log_prices)
        wanted = price_to_keep(_rows(trial, log_prices), log_prices, aim.value)

        model = model.updated(auctions.between(seen, auctions.n_slots))
        search = replace(self._search(model), costs=search.costs)
        if wanted is not None:
            log_prices = sorted({*log_prices, *(wanted - step for step in _STEPS_BACK)})
        scores = self._score(scorer, model, search, log_prices)
        chosen = None if wanted is None else log_prices.index(wanted)
        place = confirm_cut(_rows(scores, log_prices), chosen, aim.value)
        if place != chosen:
            self.learning.warnings.append(
                "The last quarter of the log did not confirm a price that the earlier auctions "
                "chose, so it chose a smaller cut itself. The lower bound allows for that choice, "
                "but the estimate may be a little high."
            )
        return self._chosen(model, search, scores, log_prices, place)

    def _scorer(self, start: int, stop: int) -> Scorer:
        reads_bidder_features = bool(self.learning.auctions.bidder_features)
        return Scorer.of(
            self.log, start, stop, self.auction == "first_price", reads_bidder_features
        )

    def _search(self, model: BoostedBidModel) -> PriceSearch:
        rules = (self.auction == "first_price", self.holdout, self.floor, self.limits)
        return PriceSearch.of(model, self.learning.recent, *rules)

    def _ladder(self, search: PriceSearch) -> list[float]:
        return search.ladder(_PRICES, min(1.0, 1.2 * self.learning.today))

    def _parts(self, model: BoostedBidModel, pricing: Pricing) -> ShaperParts:
        columns = log_columns(self.log, self.learning.auctions)
        learned, times = None, self.learning.auctions.timestamps
        if times is not None:
            learned = int(times[0]) // 10**9, int(times[-1]) // 10**9 + 1
        rules = (self.auction, self.holdout, columns, self.quotas)
        return ShaperParts(model, pricing, *rules, key_of(model), learned)

    def _score(
        self,
        scorer: Scorer,
        model: BoostedBidModel,
        search: PriceSearch,
        log_prices: Sequence[float],
    ) -> Scores:
        """Score each price, named by its place, and random throttling on the last auctions."""
        pricings = [search.pricing(log_price) for log_price in log_prices]
        calls = shaper_calls(self._parts(model, pricings[0]), self.caps, pricings)
        names = [str(place) for place in range(len(pricings))]
        if scorer.start == self.split:
            names, calls = [*names, *RANDOM], together(calls, random_calls(RANDOM_SHARES))
        return scorer.score(names, calls, self.advance)

    def _chosen(
        self,
        model: BoostedBidModel,
        search: PriceSearch,
        scores: Scores,
        log_prices: Sequence[float],
        place: int,
    ) -> tuple[ShaperParts, Scores, float]:
        names = tuple(SHAPER if name == str(place) else name for name in scores.names)
        parts = self._parts(model, search.pricing(log_prices[place]))
        traffic = Traffic(thinned(search.rows), self.limits.min_shares, self.limits.most_shares)
        parts = parts._replace(traffic=traffic)
        return parts, replace(scores, names=names), log_prices[place]


def _learning(log: Log, split: int, warnings: list[str]) -> _Learning:
    survey = survey_of(log, 0, split)
    later_holdout = survey.rows_in_holdout.count * (log.n_slots - split) / split
    # The later auctions must show the candidates too, with room for the luck of their draw.
    blind = lacks_bidder_features(log, survey) and later_holdout < 2 * FEWEST_IN_HOLDOUT
    evidence = weigh(log, survey, survey.with_bidder_features > 0 and not blind)
    rows = split * len(log.bidder_names)
    if evidence.absence is Absence.NO_CANDIDATE:
        rows = round(survey.rows_outside.total + survey.rows_in_holdout.total)
    auctions = sample(log, 0, split, evidence.absence, MOST_SAMPLED_ROWS / max(rows, 1))
    if blind:
        warnings.append(
            f"The bidder features {listed(auctions.bidder_features)} are not used, because the log "
            "does not have them for the bidders that were not called. Log a not_called row for "
            "each."
        )
        auctions = replace(auctions, bidder_features={})
    slots = np.arange(auctions.n_slots // 2, auctions.n_slots)
    calls = take_slots(auctions, slots).n_calls / len(slots)
    if evidence.only_holdout_shows_candidates:
        slots = np.flatnonzero(in_holdout(auctions))
    per_auction = max(1.0, len(auctions.bids) / auctions.n_slots)
    most = min(len(slots), math.ceil(_PRICED_ROWS / per_auction))
    recent = take_slots(auctions, slots[np.linspace(0, len(slots) - 1, most).astype(int)])
    return _Learning(auctions, recent, calls * recent.n_slots / max(len(recent.bids), 1), warnings)


def _exploration(
    holdout: float | None,
    floor: float | None,
    share: float | None,
    limits: BidderLimits,
    warnings: list[str],
) -> tuple[float, float]:
    """The holdout and the floor. By default they take at most a quarter of the calls asked for."""
    scale = 1.0 if share is None else min(1.0, share / 4 / (DEFAULT_HOLDOUT + DEFAULT_FLOOR))
    floor = round(scale * DEFAULT_FLOOR, 4) if floor is None else real_number("floor", floor, 0, 1)
    wanted = (
        round(scale * DEFAULT_HOLDOUT, 4)
        if holdout is None
        else real_number("holdout", holdout, 0, 1)
    )
    if limits.most_shares:
        name, tightest = min(limits.most_shares.items(), key=lambda pair: pair[1])
        if wanted > (room := tightest if holdout is not None else tightest / 2):
            warnings.append(
                f"The holdout is {room:.2%}, not {wanted:.2%}, because it calls everyone and the "
                f"quota of {name!r} allows {tightest:.2%} of the auctions. Set it with "
                f"{keyword('holdout')}."
            )
            wanted = room
    return wanted, floor


def _rows(scores: Scores, ladder: Sequence[float]) -> list[EstimateRow]:
    """Each price against today, for an aim about revenue, which needs their lower bounds."""
    if scores.holdout_fault:
        raise CalloutError(
            f"This log cannot show that any cut keeps the revenue. {scores.warnings[0]} Until "
            f"then, give another aim, such as {keyword('cut', 0.3)}, which promises no revenue."
        )
    return [scores.row(str(place), LOGGED) for place in range(len(ladder))]
