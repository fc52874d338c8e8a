"""One fit under way: a model, a price that meets the aim, and its score on the test auctions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from callout_agents.estimators.scores import EstimateRow, Scores
from callout_agents.estimators.scoring import Scorer
from callout_agents.estimators.splits import alternate
from callout_agents.models.boosting import BoostedBidModel
from callout_agents.policies.shaper.pricing import Pricing
from callout_agents.policies.shaper.storage import Quotas, ShaperParts, key_of
from callout_agents.policies.shaper.traffic import Traffic, thinned
from callout_agents.shaping.aims import Aim, confirm_cut, price_to_keep
from callout_agents.shaping.calls import random_calls, shaper_calls, together
from callout_agents.shaping.limits import BidderLimits, Caps
from callout_agents.shaping.prices import PriceSearch
from callout_agents.shaping.rises import rise_limits
from callout_agents.shaping.sources import log_columns
from callout_agents.shaping.training import Training, sample_of, with_hours_mixed
from callout_gym import BidLog
from callout_gym.toolkit import Progress, keyword

SHAPER = "shaper"
RANDOM_SHARES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
RANDOM = tuple(f"random {share:.0%}" for share in RANDOM_SHARES)
DEFAULT_HOLDOUT, DEFAULT_FLOOR = 0.05, 0.02

_PRICES = 12
_STEPS_BACK = (0.0, 0.04, 0.1, 0.2)  # in log-price, from the one that was chosen


class Terms(NamedTuple):
    """What the user asked for. None leaves a default."""

    aim: Aim
    auction: str
    holdout: float | None
    floor: float | None
    max_rise: float | None
    limits: BidderLimits
    quotas: Quotas | None
    caps: Caps | None


class Fit(NamedTuple):
    """A shaper, and what was found on the way to it."""

    parts: ShaperParts
    scores: Scores  # of `SHAPER`, of the other prices that were tried, and of `RANDOM`
    price: float
    floor: float
    priced: BidLog
    warnings: list[str]


def fit_to_terms(
    train: Scorer, test: Scorer, terms: Terms, is_filter: bool, advance: Progress
) -> Fit:
    """Learn a filter or a replacement on one part of a log, and score it on the other."""
    training, warnings = Training.of(train, is_filter), list[str]()
    limits, rates = terms.limits, dict(terms.limits.most_shares)
    if terms.max_rise is not None and not is_filter:
        exempt = {*training.new_bidders, *(terms.quotas.calls if terms.quotas else ())}
        rises = rise_limits(training.recent, training.priced, terms.max_rise, exempt, limits)
        shares = {name: share for name, (share, _) in rises.items()}
        limits = limits._replace(most_shares={**limits.most_shares, **shares})
        rates |= {name: rate for name, (_, rate) in rises.items()}
    share = terms.aim.share(training.today, training.everyone)
    holdout, floor = _exploration(terms, share, rates, warnings)
    terms = terms._replace(limits=limits)
    fitter = _Fitter(train, test, training, terms, is_filter, holdout, floor, warnings, advance)
    return fitter.to_keep() if terms.aim.name == "keep" else fitter.to_meet(share)


@dataclass(frozen=True, eq=False)
class _Fitter:
    train: Scorer
    test: Scorer
    training: Training
    terms: Terms
    is_filter: bool
    holdout: float
    floor: float
    warnings: list[str]
    advance: Progress

    def to_meet(self, share: float | None) -> Fit:
        """Fit to an aim about calls or their cost, which needs no bids to be priced."""
        aim, model = self.terms.aim, BoostedBidModel.train(self.training.auctions)
        self.advance(self.test.log.n_slots + 2 * self.train.log.n_slots)
        search = self._search(model).settled(lambda search: aim.log_price(search, share))
        log_prices = [aim.log_price(search, share), *self._ladder(search)]
        scores = self._score(self.test, model, search, log_prices)
        return self._chosen(model, search, scores, log_prices, place=0)

    def to_keep(self) -> Fit:
        """Fit to an aim about revenue. The price is chosen on auctions new to the model."""
        keep, (rest, validation, _) = self.terms.aim.value, alternate(self.train.log)
        model = BoostedBidModel.train(with_hours_mixed(sample_of(rest, self.train, self.is_filter)))
        self.advance(self.test.log.n_slots + self.train.log.n_slots + rest.n_slots)
        half = self.training.today / 2
        search = self._search(model).settled(
            lambda search: search.log_price_for(half * search.candidates)
        )
        log_prices = self._ladder(search)
        trial = self._score(replace(self.train, log=validation), model, search, log_prices)
        wanted = price_to_keep(_rows(trial, len(log_prices)), log_prices, keep)

        model = model.updated(with_hours_mixed(sample_of(validation, self.train, self.is_filter)))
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

    def _search(self, model: BoostedBidModel) -> PriceSearch:
        return PriceSearch.of(
            model,
            self.training.priced,
            first_price=self.test.first_price,
            holdout=self.holdout,
            floor=self.floor,
            limits=self.terms.limits,
        )

    def _ladder(self, search: PriceSearch) -> list[float]:
        return search.ladder(_PRICES, min(1.0, 1.2 * self.training.today))

    def _parts(self, model: BoostedBidModel, pricing: Pricing) -> ShaperParts:
        learned, times = None, self.training.auctions.timestamps
        if times is not None:
            learned = int(times.min()) // 10**9, int(times.max()) // 10**9 + 1
        return ShaperParts(
            model=model,
            pricing=pricing,
            auction=self.terms.auction,
            holdout=self.holdout,
            columns=log_columns(self.train.log, self.training.auctions),
            quotas=self.terms.quotas,
            key=key_of(model),
            learned=learned,
            exploration=self.floor if self.is_filter else None,
            n_log_auctions=self.train.log.n_slots + self.test.log.n_slots,
        )

    def _score(
        self,
        scorer: Scorer,
        model: BoostedBidModel,
        search: PriceSearch,
        log_prices: Sequence[float],
    ) -> Scores:
        """Score each price, named by its place, and random throttling on the test auctions."""
        pricings = [search.pricing(log_price) for log_price in log_prices]
        calls = shaper_calls(self._parts(model, pricings[0]), self.terms.caps, pricings)
        names = [str(place) for place in range(len(pricings))]
        if scorer is self.test:
            names, calls = [*names, *RANDOM], together(calls, random_calls(RANDOM_SHARES))
        return scorer.score(names, calls, self.advance)

    def _chosen(
        self,
        model: BoostedBidModel,
        search: PriceSearch,
        scores: Scores,
        log_prices: Sequence[float],
        place: int,
    ) -> Fit:
        limits = self.terms.limits
        traffic = Traffic(thinned(search.rows), limits.min_shares, limits.most_shares)
        names = tuple(SHAPER if name == str(place) else name for name in scores.policies)
        return Fit(
            parts=self._parts(model, search.pricing(log_prices[place]))._replace(traffic=traffic),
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
    room = tightest / 2 if terms.holdout is None else tightest
    if holdout > room:
        has_quota = name in terms.limits.most_shares
        cause = f"the quota of {name!r} allows" if has_quota else f"{name!r} may not rise above"
        warnings.append(
            f"The holdout is {room:.2%}, not {holdout:.2%}, because it calls everyone and {cause} "
            f"{tightest:.2%} of the auctions. Set it with {keyword('holdout')}"
            f"{'' if has_quota else ', or give room with ' + keyword('max_rise')}."
        )
    return min(holdout, room), floor


def _rows(scores: Scores, n_prices: int) -> list[EstimateRow]:
    return [scores.row(str(place), scores.today) for place in range(n_prices)]
