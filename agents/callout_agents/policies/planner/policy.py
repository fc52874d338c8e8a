"""`planner`: calls a bidder when its expected marginal revenue exceeds the price of the call."""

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
from callout_gym import Settings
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
    explore: float
    call_cost: float


class Planner(BatchPolicy):
    """Learns who bids what, prices each quota, and calls the set worth most at those prices.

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
            weight = 1
            adapts = False
        explore = real_number("explore", explore, 0, 10)
        lanes, segments, n = sizes = (settings.num_envs, settings.n_segments, settings.n_bidders)
        require_memory(
            lanes * (segments * (36 * n + 200) + 12 * min(n, MAX_BIDDERS) ** 2),
            "planner",
            "Use fewer lanes, bidders or segments.",
        )
        weights = np.full((lanes, n), weight, np.float32)
        self._state = _State(
            BidModel.allocate(*sizes),
            BidCorrelation.allocate(*sizes),
            WelfareDuals(weights, *np.zeros((2, lanes if adapts else 0, n), np.float32)),
            ShadowPrices.allocate(lanes, n),
            Forecast(*np.zeros((3, n), np.float32)),
            Search.allocate(*sizes, _GRID_POINTS),
            Steering.neutral(weights),
            explore if settings.feedback == "called" else 0.0,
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
        slot = (obs, *self.position(info), *self.answers(info), *sale)
        _plan(self.budget, self._state, *slot, action)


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
        predict(model, index, lane.segment, slots_ahead, state.explore, forecast)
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
        steered = is_steered(state.steering, index)
        if steered:
            steer(state.steering, index, search.premiums, search.chosen.welfare_weights, prices)
        count = choose(search, budget, index, prices, cost, correlations, steered)
        write_action(budget, search.calls[:count], action[index])
