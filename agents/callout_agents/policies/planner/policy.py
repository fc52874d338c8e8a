"""`planner`: calls a bidder when its expected marginal revenue exceeds the price of the call."""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.models import (
    MAX_BIDDERS,
    BidCorrelation,
    BidModel,
    build_grid,
    reset_correlation,
    update_correlation,
)
from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.planner.by_features import ByFeatures, forecast_by_features
from callout_agents.policies.planner.choosing import Search, choose, reset_search
from callout_agents.policies.planner.forecast import (
    Forecast,
    cost_of_call,
    follow_slot,
    in_typical_bids,
    predict,
)
from callout_agents.policies.planner.shadow_prices import ShadowPrices, price_calls
from callout_agents.policies.planner.steering import Steering, is_steered, steer
from callout_agents.policies.planner.welfare_duals import WelfareDuals, update_welfare_weights
from callout_agents.policies.slot_features import slot_columns
from callout_gym import Goals, Settings, Shading
from callout_gym.core import (
    Array,
    Bools,
    Floats,
    Floats32,
    Info,
    Ints,
    bits,
    hot_kernel,
    layout,
    real_number,
    require_memory,
)
from callout_gym.engine import Budget, read_budget, write_action

_GRID_POINTS = 12
_NO_SALE: tuple[Ints, Floats] = (np.zeros(0, np.int64), np.zeros(0))


class _State(NamedTuple):
    model: BidModel
    correlation: BidCorrelation
    duals: WelfareDuals
    prices: ShadowPrices
    forecast: Forecast
    search: Search
    steering: Steering
    leads: Floats  # these two are those of `ByFeatures`
    by_features: Floats32
    explore: float
    unsteered_boost: float
    call_cost: float


class Planner(BatchPolicy):
    """Learns who bids what, prices each quota, and calls the set worth most at those prices.

    It reads the market's features where they help, and allows for bidders who learn to shade.
    The environment's `call_cost` is added to the price of every call.

    Args:
        settings: The environment's settings.
        seed: Of the first lane, or one for each lane.
        welfare_weight: From 0 to 1, to maximise revenue plus this times the bidders' welfare;
            or "auto", which gives each bidder the least weight that leaves it as well off as
            random throttling would. The default is the environment's, up to 1.
        explore: Scales its optimism about what it has seldom seen; 0 turns that off.
    """

    def __init__(
        self,
        settings: Settings,
        seed: Seed = 0,
        *,
        welfare_weight: float | str | None = None,
        explore: float = 1.0,
    ) -> None:
        super().__init__(settings, seed)
        settings = self.settings
        if welfare_weight is None:
            welfare_weight = min(settings.welfare_weight, 1.0)
        adapts = welfare_weight == "auto"
        weight = 0 if adapts else real_number("A fixed welfare_weight", welfare_weight, 0, 1)
        if settings.auction == "first_price":
            weight = _first_price_weight(settings)
            adapts = False
        explore = real_number("explore", explore, 0, 10)
        lanes, segments, n = sizes = (settings.num_envs, settings.n_segments, settings.n_bidders)
        require_memory(
            lanes * (segments * (36 * n + 200) + 12 * min(n, MAX_BIDDERS) ** 2),
            "planner",
            "Use fewer lanes, bidders or segments.",
        )
        weights = np.full((lanes, n), weight, np.float32)
        self._by_features = ByFeatures.allocate(settings)
        self._state = _State(
            BidModel.allocate(*sizes),
            BidCorrelation.allocate(*sizes),
            WelfareDuals(weights, *np.zeros((2, lanes if adapts else 0, n), np.float32)),
            ShadowPrices.allocate(lanes, n),
            Forecast(*np.zeros((3, n), np.float32)),
            Search.allocate(*sizes, _GRID_POINTS),
            Steering.neutral(weights),
            self._by_features.leads,
            self._by_features.forecasts,
            explore if settings.feedback == "called" else 0.0,
            _exploration_boost(settings),
            settings.call_cost,
        )

    @property
    def steering(self) -> Steering:
        """Weights and prices for each lane and bidder, which are neutral until written to."""
        return self._state.steering

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        sale = _NO_SALE
        if len(self._state.duals.shortfalls):  # only adaptive weights need to know the winner
            sale = self.by_lane(info, "winner", np.int64), self.by_lane(info, "revenue", np.float64)
        slots, segments = self.position(info)
        seen, bids = self.answers(info)
        state = self._state
        if len(state.leads):
            slot = (slot_columns(info, self.settings), slots, seen, bids)
            horizon = self.settings.horizon
            forecast_by_features(self._by_features, state.model, *slot, state.explore, horizon)
        _plan(self.budget, state, obs, slots, segments, seen, bids, *sale, action)


def _exploration_boost(settings: Settings) -> float:
    """A bidder with a goal bids more after it is passed over, so its record understates it."""
    rule = settings.bidding
    return 1.0 + rule.fraction**2 if isinstance(rule, Goals) and rule.step else 1.0


def _first_price_weight(settings: Settings) -> float:
    """The weight of welfare at which the planner's aim is revenue, in the long run.

    First-price revenue is second-price revenue plus what the winner bids beyond its rival. Bidders
    who shade learn to give that up, so then it is competition that pays.
    """
    rule = settings.bidding
    if not (isinstance(rule, Shading) and rule.step):
        return 1.0
    updates = settings.horizon / rule.epoch * rule.step
    learned = 1 - (1 - math.exp(-updates)) / updates  # how far they get, on average
    return 1 - rule.fraction * learned


@hot_kernel
def _plan(
    budget: Budget,
    state: _State,
    obs: Floats32,
    slots: Ints,
    segments: Ints,
    seen: Bools,
    bids: Floats,
    winners: Ints,
    revenues: Floats,
    action: Array,
) -> None:
    """Learn from each lane's last slot (`seen` to `revenues`), and write its calls for this one."""
    model = state.model
    forecast = state.forecast
    search = state.search
    grid = state.search.grid
    n = action.shape[1]
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        lane = budget.lanes[index]
        per_slot = obs[index, layout.N_BIDDER_FEATURES * n :]
        if lane.fresh:
            reset_correlation(state.correlation, index)
            reset_search(search, index)
        elif lane.advanced:
            answers = (lane.last_segment, seen[index], bids[index])
            update_correlation(state.correlation, index, *answers, bits(lane.stream, 1))
        slots_ahead = follow_slot(model, index, lane, per_slot, seen[index], bids[index])
        steered = is_steered(state.steering, index)
        explore = state.explore * (1.0 if steered else state.unsteered_boost)
        predict(model, index, lane.segment, slots_ahead, explore, forecast)
        if len(state.leads) and state.leads[index] > 0:
            log_unit = model.log_bid.fits[index].grand_mean
            for bidder in range(n):
                forecast.probabilities[bidder] = state.by_features[index, 0, bidder]
                forecast.log_means[bidder] = state.by_features[index, 1, bidder] - log_unit
                forecast.log_sds[bidder] = state.by_features[index, 2, bidder]
        reserve = in_typical_bids(model, index, per_slot[layout.RESERVE])
        build_grid(grid, forecast.probabilities, forecast.log_means, forecast.log_sds, reserve)

        if len(winners) and (lane.fresh or lane.advanced):
            # An exchange sees the winner's bid, and never its value.
            top_bid = bids[index, winners[index]] if 0 <= winners[index] < n else 0.0
            won = in_typical_bids(model, index, top_bid - revenues[index])
            update_welfare_weights(state.duals, budget, index, grid, winners[index], won)
        for bidder in range(n):
            search.chosen.welfare_weights[bidder] = state.duals.weights[index, bidder]
        cost = cost_of_call(model, index, state.call_cost)
        price_calls(state.prices, budget, index, cost)
        prices = state.prices.per_call
        correlations = state.correlation.by_rival[index]
        if steered:
            steer(state.steering, index, search.premiums, search.chosen.welfare_weights, prices)
        count = choose(search, budget, index, prices, cost, correlations, steered)
        write_action(budget, search.calls[:count], action[index])
