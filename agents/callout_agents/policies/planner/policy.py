"""`planner`: calls a bidder when its expected marginal revenue exceeds the price of the call."""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.models.bid_correlation import MOST_BIDDERS, Echoes, forget_echoes, listen
from callout_agents.models.bid_model import Beliefs, digest, forget, learn
from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.planner.choosing import PRICE, Choice, choose, forget_choices
from callout_agents.policies.planner.forecast import Forecast, predict
from callout_agents.policies.planner.shadow_prices import ask, open_prices
from callout_agents.policies.planner.welfare_duals import Debts, open_debts, run_up_debts
from callout_gym import Settings
from callout_gym.core.arrays import Array, Bools, Floats, Floats32, Info, Ints
from callout_gym.toolkit import (
    Budget,
    bits,
    hot_kernel,
    layout,
    read_budget,
    real_number,
    require_memory,
    write_action,
)

_NO_SALE: tuple[Ints, Floats] = (np.zeros(0, np.int64), np.zeros(0))  # only debts need the sale


class _Mind(NamedTuple):
    beliefs: Beliefs
    echoes: Echoes
    debts: Debts
    forecast: Forecast
    choice: Choice
    prices: Floats32  # [lanes, n + 1]: of each bidder's quota, then of the total quota
    weights: Floats32  # [lanes, n]: of each bidder's welfare
    explore: float


class Planner(BatchPolicy):
    """Learns who bids what, prices each quota, and calls the set worth most at those prices.

    Args:
        welfare_weight: from 0 to 1, to maximise revenue plus this times the bidders' welfare;
            or "auto", which gives each bidder the least weight that leaves it as well off as
            random throttling would. The default is the environment's, up to 1.
        explore: scales its optimism about what it has seldom seen; 0 turns that off.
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
            weight, adapts = 1, False
        explore = real_number("explore", explore, 0, 10)
        lanes, segments, n = sizes = (settings.num_envs, settings.n_segments, settings.n_bidders)
        require_memory(
            lanes * (segments * (36 * n + 200) + 12 * min(n, MOST_BIDDERS) ** 2),
            "planner",
            "Use fewer lanes, bidders or segments.",
        )
        self._mind = _Mind(
            Beliefs.of(*sizes),
            Echoes.of(*sizes),
            Debts.of(lanes if adapts else 0, n),
            Forecast.of(n),
            Choice.of(*sizes),
            np.zeros((lanes, n + 1), np.float32),
            np.full((lanes, n), weight, np.float32),
            explore if settings.feedback == "called" else 0.0,
        )

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        sale = _NO_SALE
        if len(self._mind.debts.owed):
            sale = self.by_lane(info, "winner", np.int64), self.by_lane(info, "welfare", np.float64)
        slot = (obs, *self.position(info), *self.answers(info), *sale)
        _plan(self.budget, self._mind, *slot, action)


@hot_kernel
def _plan(
    budget: Budget,
    mind: _Mind,
    obs: Floats32,
    slots: Ints,
    segments: Ints,
    seen: Bools,
    bids: Floats,
    winners: Ints,
    welfare: Floats,
    action: Array,
) -> None:
    beliefs, echoes, forecast, choice = mind.beliefs, mind.echoes, mind.forecast, mind.choice
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        lane, per_slot = (
            budget.lanes[index],
            obs[index, layout.N_BIDDER_FEATURES * action.shape[1] :],
        )
        if lane.fresh:
            forget(beliefs, index, lane.slot)
            forget_echoes(echoes, index)
            forget_choices(choice, index)
            open_prices(budget, index, mind.prices[index])
        elif lane.advanced:
            answers = (lane.last_segment, seen[index], bids[index])
            learn(beliefs, index, *answers)
            listen(echoes, index, *answers, bits(lane.stream, 1), choice.who)
        digest(beliefs, index, lane.slot, lane.fresh)

        useful = min(lane.horizon - lane.slot, 1.0 / beliefs.history[index].fading)
        ahead = max(useful, 1.0) * per_slot[layout.SEGMENT_SHARE]
        predict(
            beliefs, index, lane.segment, per_slot[layout.RESERVE], ahead, mind.explore, forecast
        )
        if len(mind.debts.owed):
            if lane.fresh:
                open_debts(mind.debts, budget, index)
            elif lane.advanced and 0 <= winners[index] < action.shape[1]:
                typical_bid = math.exp(beliefs.pool.fits[2 * index + 1].grand)
                mind.debts.owed[index, winners[index]] -= welfare[index] / typical_bid
            if lane.fresh or lane.advanced:
                run_up_debts(mind.debts, index, forecast, mind.weights[index])
        ask(budget, index, mind.prices[index], choice.bidders[PRICE])
        count = choose(budget, index, forecast, echoes.pairs[index, 0], mind.weights[index], choice)
        write_action(budget, choice.who[:count], action[index])
