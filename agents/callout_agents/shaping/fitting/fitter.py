"""One fit under way: a model, a price that meets the aim, and its score on the test auctions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from callout_agents.estimators import Scorer, Scores, alternate
from callout_agents.models import BoostedBidModel
from callout_agents.schemas import EstimateRow, Quotas
from callout_agents.serving import Pricing, ShaperModel, Traffic, key_of, thinned
from callout_agents.shaping.calls import random_calls, shaper_calls, together
from callout_agents.shaping.fitting.objectives import Objective, confirm_cut, price_to_keep
from callout_agents.shaping.fitting.prices import PriceSearch
from callout_agents.shaping.fitting.rises import rise_limits
from callout_agents.shaping.fitting.training import TrainingSample
from callout_agents.shaping.limits import BidderLimits, Caps
from callout_agents.shaping.sources import log_columns
from callout_gym import BidLog
from callout_gym.core import Progress, keyword
from callout_gym.logs import take_slots

SHAPER = "shaper"
RANDOM_SHARES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
RANDOM = tuple(f"random {share:.0%}" for share in RANDOM_SHARES)
DEFAULT_HOLDOUT = 0.05
DEFAULT_FLOOR = 0.02

_PRICES = 12
_STEPS_BACK = (0.0, 0.04, 0.1, 0.2)  # in log-price, from the one that was chosen


class Terms(NamedTuple):
    """What the user asked for. None leaves a default."""

    objective: Objective
    auction: str
    holdout: float | None
    floor: float | None
    max_rise: float | None
    limits: BidderLimits
    quotas: Quotas | None
    caps: Caps | None


class Fit(NamedTuple):
    """A shaper, and what was found on the way to it."""

    model: ShaperModel
    scores: Scores  # of `SHAPER`, of the other prices that were tried, and of `RANDOM`
    price: float
    floor: float
    priced: BidLog
    warnings: list[str]


def fit_to_terms(
    train: Scorer, test: Scorer, terms: Terms, is_filter: bool, advance: Progress
) -> Fit:
    """Learn a filter or a replacement on one part of a log, and score it on the other."""
    training = TrainingSample.from_scorer(train, is_filter)
    warnings = list[str]()
    limits = terms.limits
    rates = dict(terms.limits.max_shares)
    if terms.max_rise is not None and not is_filter:
        exempt = {*training.new_bidders, *(terms.quotas.calls if terms.quotas else ())}
        rises = rise_limits(training.recent, training.priced, terms.max_rise, exempt, limits)
        shares = {name: share for name, (share, _) in rises.items()}
        limits = limits._replace(max_shares={**limits.max_shares, **shares})
        rates |= {name: rate for name, (_, rate) in rises.items()}
    share = terms.objective.share(training.today, training.everyone)
    holdout, floor = _exploration(terms, share, rates, warnings)
    terms = terms._replace(limits=limits)
    fitter = _Fitter(train, test, training, terms, is_filter, holdout, floor, warnings, advance)
    return fitter.to_keep() if terms.objective.name == "keep" else fitter.to_meet(share)


@dataclass(frozen=True, eq=False)
class _Fitter:
    train: Scorer
    test: Scorer
    training: TrainingSample
    terms: Terms
    is_filter: bool
    holdout: float
    floor: float
    warnings: list[str]
    advance: Progress

    def to_meet(self, share: float | None) -> Fit:
        """Fit to an aim about calls or their cost, which needs no bids to be priced."""
        objective = self.terms.objective
        model = BoostedBidModel.train(self.training.auctions)
        self.advance(self.test.log.n_slots + 2 * self.train.log.n_slots)
        search = self._search(model).settled(lambda search: objective.log_price(search, share))
        log_prices = [objective.log_price(search, share), *self._price_grid(search)]
        scores = self._score(self.test, model, search, log_prices)
        return self._chosen(model, search, scores, log_prices, place=0)

    def to_keep(self) -> Fit:
        """Fit to an aim about revenue. The price is chosen on auctions new to the model."""
        keep = self.terms.objective.value
        rest, validation, _ = alternate(self.train.log)
        auctions = self.training.auctions
        is_validation = self.training.is_validation
        model = BoostedBidModel.train(take_slots(auctions, np.flatnonzero(~is_validation)))
        self.advance(self.test.log.n_slots + self.train.log.n_slots + rest.n_slots)
        half = self.training.today / 2
        search = self._search(model).settled(
            lambda search: search.log_price_for(half * search.candidates)
        )
        log_prices = self._price_grid(search)
        trial = self._score(replace(self.train, log=validation), model, search, log_prices)
        wanted = price_to_keep(_rows(trial, len(log_prices)), log_prices, keep)

        model = model.updated(take_slots(auctions, np.flatnonzero(is_validation)))
        search = replace(self._search(model), costs=search.costs)
        if wanted is not None:
            log_prices = sorted({*log_prices, *(wanted - step for step in _STEPS_BACK)})
        scores = self._score(self.test, model, search, log_prices)
        chosen = None if wanted is None else log_prices.index(wanted)
        place = confirm_cut(_rows(scores, len(log_prices)), chosen, keep)
        if place != chosen:
            self.warnings.append(
                "The test auctions did not confirm the price that the others chose, so they chose "
                "a smaller cut themselves. The lower bound allows for that choice, but the "
                "estimate may be a little high."
            )
        return self._chosen(model, search, scores, log_prices, place)

    def _search(self, bid_model: BoostedBidModel) -> PriceSearch:
        return PriceSearch.from_sample(
            bid_model,
            self.training.priced,
            first_price=self.test.first_price,
            holdout=self.holdout,
            floor=self.floor,
            limits=self.terms.limits,
        )

    def _price_grid(self, search: PriceSearch) -> list[float]:
        return search.price_grid(_PRICES, min(1.0, 1.2 * self.training.today))

    def _model(self, bid_model: BoostedBidModel, pricing: Pricing) -> ShaperModel:
        learned = None
        times = self.training.auctions.timestamps
        if times is not None:
            learned = int(times.min()) // 10**9, int(times.max()) // 10**9 + 1
        return ShaperModel(
            bid_model=bid_model,
            pricing=pricing,
            auction=self.terms.auction,
            holdout=self.holdout,
            columns=log_columns(self.train.log, self.training.auctions),
            quotas=self.terms.quotas,
            key=key_of(bid_model),
            learned=learned,
            exploration=self.floor if self.is_filter else None,
            n_log_auctions=self.train.log.n_slots + self.test.log.n_slots,
        )

    def _score(
        self,
        scorer: Scorer,
        bid_model: BoostedBidModel,
        search: PriceSearch,
        log_prices: Sequence[float],
    ) -> Scores:
        """Score each price, named by its place, and random throttling on the test auctions."""
        pricings = [search.pricing(log_price) for log_price in log_prices]
        calls = shaper_calls(self._model(bid_model, pricings[0]), self.terms.caps, pricings)
        names = [str(place) for place in range(len(pricings))]
        if scorer is self.test:
            names = [*names, *RANDOM]
            calls = together(calls, random_calls(RANDOM_SHARES))
        return scorer.score(names, calls, self.advance)

    def _chosen(
        self,
        bid_model: BoostedBidModel,
        search: PriceSearch,
        scores: Scores,
        log_prices: Sequence[float],
        place: int,
    ) -> Fit:
        limits = self.terms.limits
        traffic = Traffic(thinned(search.rows), limits.min_shares, limits.max_shares)
        names = tuple(SHAPER if name == str(place) else name for name in scores.policies)
        return Fit(
            model=replace(
                self._model(bid_model, search.pricing(log_prices[place])), traffic=traffic
            ),
            scores=replace(scores, policies=names),
            price=math.exp(log_prices[place]),
            floor=self.floor,
            priced=self.training.priced,
            warnings=self.warnings,
        )


def _exploration(
    terms: Terms, share: float | None, max_rates: dict[str, float], warnings: list[str]
) -> tuple[float, float]:
    """The holdout and the floor. By default they take at most a quarter of the calls asked for."""
    scale = 1.0 if share is None else min(1.0, share / 4 / (DEFAULT_HOLDOUT + DEFAULT_FLOOR))
    floor = round(scale * DEFAULT_FLOOR, 4) if terms.floor is None else terms.floor
    holdout = round(scale * DEFAULT_HOLDOUT, 4) if terms.holdout is None else terms.holdout
    if not max_rates:
        return holdout, floor
    name, tightest = min(max_rates.items(), key=lambda pair: pair[1])
    remaining = tightest / 2 if terms.holdout is None else tightest
    if holdout > remaining:
        has_quota = name in terms.limits.max_shares
        cause = f"the quota of {name!r} allows" if has_quota else f"{name!r} may not rise above"
        warnings.append(
            f"The holdout is {remaining:.2%}, not {holdout:.2%}, because it calls everyone "
            f"and {cause} "
            f"{tightest:.2%} of the auctions. Set it with {keyword('holdout')}"
            f"{'' if has_quota else ', or give room with ' + keyword('max_rise')}."
        )
    return min(holdout, remaining), floor


def _rows(scores: Scores, n_prices: int) -> list[EstimateRow]:
    return [scores.row(str(place), scores.today) for place in range(n_prices)]
