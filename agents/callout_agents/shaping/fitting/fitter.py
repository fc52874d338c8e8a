"""One fit under way: a model, a price that meets the aim, and its score on the test auctions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from callout_agents.estimators import Scorer, Scores, Silences, alternate
from callout_agents.models import BoostedBidModel
from callout_agents.schemas import EstimateRow, Quotas, Recipe
from callout_agents.serving import ShaperModel, Traffic, key_of, thinned
from callout_agents.shaping.calls import random_calls, shaper_calls, together
from callout_agents.shaping.fitting.objectives import Objective, confirm_cut, price_to_keep
from callout_agents.shaping.fitting.prices import PriceSearch
from callout_agents.shaping.fitting.pruning import PRUNING_ROWS, pruned
from callout_agents.shaping.fitting.refresh import move_limits, previous_calls
from callout_agents.shaping.fitting.rises import calls_by_bidder, rise_limits
from callout_agents.shaping.fitting.training import TrainingSample, thinned_to
from callout_agents.shaping.fitting.valuing import duplicates_in, learn_valuation
from callout_agents.shaping.limits import BidderLimits, Caps
from callout_agents.shaping.sources import log_columns
from callout_agents.shaping.terms import by_bidder, costs_per_call
from callout_gym import BidLog
from callout_gym.core import Floats, Progress
from callout_gym.logs import Duplicate, take_slots

SHAPER = "shaper"
RANDOM_SHARES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
RANDOM = tuple(f"random {share:.0%}" for share in RANDOM_SHARES)
DEFAULT_HOLDOUT = 0.05
DEFAULT_FLOOR = 0.02

_PRICES = 12
_STEPS_BACK = (0.0, 0.04, 0.1, 0.2)  # in log-price, from the one that was chosen
# Calls chosen for net revenue alone may lose the gross that `keep` guards at the first cut.
# So take rates move these parts of the way to their mean, until the cut is nearly the largest.
_BLENDS = (0.0, 0.5, 0.8, 1.0)
_NEARLY = 0.9


class Brief(NamedTuple):
    """What the user asked for, checked against the log."""

    recipe: Recipe
    objective: Objective
    auction: str
    limits: BidderLimits
    quotas: Quotas | None
    caps: Caps | None
    previous: ShaperModel | None
    silences: Silences


class Fit(NamedTuple):
    """A shaper, and what was found on the way to it."""

    model: ShaperModel
    scores: Scores  # of `SHAPER`, of the other prices that were tried, and of `RANDOM`
    price: float
    floor: float
    priced: BidLog
    duplicates: list[Duplicate]
    warnings: list[str]


class _Trial(NamedTuple):
    """One way of valuing calls, on the auctions that choose the price."""

    search: PriceSearch
    log_prices: list[float]
    wanted: float | None  # the log-price that keeps the revenue
    saved: float  # the calls that it saves, as a part of the candidates


def fit_to_brief(
    train: Scorer, test: Scorer, brief: Brief, is_filter: bool, advance: Progress
) -> Fit:
    """Learn a filter or a replacement on one part of a log, and score it on the other."""
    training = TrainingSample.from_scorer(train, brief.silences, is_filter)
    if train.evidence.is_sampled:
        # A model fits its few no-bids too well to count calls on. One price cannot overfit these.
        unseen = TrainingSample.from_scorer(test, brief.silences, is_filter).auctions
        training = training._replace(priced=thinned_to(unseen))
    objective = brief.objective
    limits = brief.limits
    max_rise = brief.recipe.max_rise
    if max_rise is None and objective.name in ("keep", "cut"):
        max_rise = 0.0
    if max_rise is not None and not is_filter:
        exempt = {*training.new_bidders, *(brief.quotas.calls if brief.quotas else ())}
        rises = rise_limits(training.recent, training.priced, max_rise, exempt, limits)
        limits = limits._replace(max_shares={**limits.max_shares, **rises})
    share = objective.share(training.today, training.everyone)
    if previous := brief.previous:
        limits = limits._replace(moves=move_limits(previous, training.priced))
        has_same_aim = previous.recipe is not None and previous.recipe.aim == brief.recipe.aim
        if has_same_aim and objective.name in ("keep", "cut") and not train.evidence.is_rollout:
            # The log's own calls may be the shaper's, and a cut of those would compound.
            candidates = calls_by_bidder(training.priced, np.ones(len(training.priced.bids))).sum()
            share = float(previous_calls(previous, training.priced).sum() / candidates)
    holdout, floor = _exploration(brief.recipe, share)
    duplicates = duplicates_in(training.auctions)
    brief = brief._replace(limits=limits)
    fitter = _Fitter(train, test, training, brief, is_filter, holdout, floor, duplicates, advance)
    return fitter.to_keep() if objective.name == "keep" and share is None else fitter.to_meet(share)


@dataclass(frozen=True, eq=False)
class _Fitter:
    train: Scorer
    test: Scorer
    training: TrainingSample
    brief: Brief
    is_filter: bool
    holdout: float
    floor: float
    duplicates: list[Duplicate]
    advance: Progress
    warnings: list[str] = field(default_factory=list)

    def to_meet(self, share: float | None) -> Fit:
        """Fit to an aim about calls or their cost, which needs no bids to be priced."""
        model = self._learned(self.training.auctions, share)
        self.advance(self.test.log.n_slots + 2 * self.train.log.n_slots)
        cheapest = self._call_costs(model).min()

        def log_price(search: PriceSearch, is_final: bool = False) -> float:
            return self.brief.objective.log_price(search, share, cheapest, is_final)

        search = self._search(model).settled(log_price)
        log_prices = [log_price(search, is_final=True), *self._price_grid(search)]
        scores = self._score(self.test, model, search, log_prices)
        return self._chosen(model, search, scores, log_prices, place=0)

    def to_keep(self) -> Fit:
        """Fit to an aim about revenue. The price is chosen on auctions new to the model."""
        keep = self.brief.objective.value
        rest, validation, _ = alternate(self.train.log)
        auctions = self.training.auctions
        is_validation = self.training.is_validation
        model = self._learned(take_slots(auctions, np.flatnonzero(~is_validation)), None)
        self.advance(self.test.log.n_slots + self.train.log.n_slots + rest.n_slots)
        recipe = self.brief.recipe
        has_rates = recipe.objective == "net" and recipe.terms and recipe.terms.take_rates
        trials = [
            self._trial(replace(self.train, log=validation), model, blend)
            for blend in (_BLENDS if has_rates else _BLENDS[:1])
        ]
        enough = _NEARLY * max(trial.saved for trial in trials)
        search, log_prices, wanted, _ = next(trial for trial in trials if trial.saved >= enough)

        model = model.updated(take_slots(auctions, np.flatnonzero(is_validation)))
        search = replace(search, forecasts=model.forecast(search.rows))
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

    def _trial(self, validation: Scorer, model: BoostedBidModel, blend: float) -> _Trial:
        half = self.training.today / 2
        search = self._search(model, blend=blend).settled(
            lambda search: search.log_price_for(half * search.candidates)
        )
        log_prices = self._price_grid(search)
        scores = self._score(validation, model, search, log_prices)
        keep = self.brief.objective.value
        wanted = price_to_keep(_rows(scores, len(log_prices)), log_prices, keep)
        saved = 0.0 if wanted is None else 2 * half - search.calls(wanted) / search.candidates
        return _Trial(search, log_prices, wanted, max(saved, 0.0))

    def _learned(self, auctions: BidLog, share: float | None) -> BoostedBidModel:
        model = BoostedBidModel.train(auctions)
        search = self._search(model, thinned_to(self.training.priced, PRUNING_ROWS))
        return pruned(model, search, self.training.today / 2 if share is None else min(share, 1))

    def _call_costs(self, bid_model: BoostedBidModel) -> Floats:
        """[bidders], in money. They count only towards net revenue."""
        names = bid_model.encoding.bidder_names
        recipe = self.brief.recipe
        costs = costs_per_call(recipe.terms, names) if recipe.terms else None
        return costs if costs is not None and recipe.objective == "net" else np.zeros(len(names))

    def _search(
        self, bid_model: BoostedBidModel, priced: BidLog | None = None, blend: float = 0.0
    ) -> PriceSearch:
        names = bid_model.encoding.bidder_names
        recipe = self.brief.recipe
        take_rates = None
        if recipe.terms and recipe.objective == "net":
            take_rates = by_bidder(recipe.terms.take_rates, names)
        if take_rates is not None:
            take_rates = take_rates + blend * (take_rates.mean() - take_rates)
        costs = self._call_costs(bid_model)
        return PriceSearch.from_sample(
            bid_model,
            priced or self.training.priced,
            valuation=learn_valuation(
                self.training.auctions, self.duplicates, names, self.test.first_price, take_rates
            ),
            holdout=self.holdout,
            floor=self.floor,
            limits=self.brief.limits,
            surcharges=costs - costs.min(),
        )

    def _price_grid(self, search: PriceSearch) -> list[float]:
        return search.price_grid(_PRICES, min(1.0, 1.2 * self.training.today))

    def _model(
        self, bid_model: BoostedBidModel, search: PriceSearch, log_price: float
    ) -> ShaperModel:
        learned = None
        times = self.training.auctions.timestamps
        if times is not None:
            learned = int(times.min()) // 10**9, int(times.max()) // 10**9 + 1
        return ShaperModel(
            bid_model=bid_model,
            pricing=search.pricing(log_price),
            valuation=search.valuation,
            recipe=self.brief.recipe,
            holdout=self.holdout,
            columns=log_columns(self.train.log, self.training.auctions),
            quotas=self.brief.quotas,
            key=previous.key if (previous := self.brief.previous) else key_of(bid_model),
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
        calls = shaper_calls(
            self._model(bid_model, search, log_prices[0]), self.brief.caps, pricings
        )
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
        limits = self.brief.limits
        traffic = Traffic(thinned(search.rows), limits.min_shares, limits.max_shares)
        names = tuple(SHAPER if name == str(place) else name for name in scores.policies)
        return Fit(
            model=replace(self._model(bid_model, search, log_prices[place]), traffic=traffic),
            scores=replace(scores, policies=names),
            price=math.exp(log_prices[place]) + float(self._call_costs(bid_model).min()),
            floor=self.floor,
            priced=self.training.priced,
            duplicates=self.duplicates,
            warnings=self.warnings,
        )


def _exploration(recipe: Recipe, share: float | None) -> tuple[float, float]:
    """The holdout and the floor. By default they take at most a quarter of the calls asked for."""
    scale = 1.0 if share is None else min(1.0, share / 4 / (DEFAULT_HOLDOUT + DEFAULT_FLOOR))
    floor = round(scale * DEFAULT_FLOOR, 4) if recipe.floor is None else recipe.floor
    holdout = round(scale * DEFAULT_HOLDOUT, 4) if recipe.holdout is None else recipe.holdout
    return float(holdout), float(floor)


def _rows(scores: Scores, n_prices: int) -> list[EstimateRow]:
    return [scores.row(str(place), scores.today) for place in range(n_prices)]
