"""Each bidder's outside option: what it gets from the status quo."""

import math
from dataclasses import replace

import numpy as np

from callout_gym.core.arrays import Floats
from callout_gym.core.settings import Settings
from callout_gym.engine.budget import Budget
from callout_gym.engine.lanes import Lanes
from callout_gym.engine.throttle import throttle
from callout_gym.markets.base import Episode, Market

# A shorter run would leave bidders with an outside option that is mostly luck.
_LEAST_SLOTS = 20_000


def status_quo_utility(
    market: Market, settings: Settings, episodes: list[Episode]
) -> tuple[Floats, Floats]:
    """The mean and the mean squared utility per slot, lanes × bidders, on other draws.

    The status quo is what a log says was called, else random throttling under the same limits.
    """
    settings = replace(settings, retention=None)
    logged = market.logged_calls(0, 1) is not None
    if logged:
        unlimited = {"bidder_quota": None, "slot_quota": None, "total_quota": None}
        settings = replace(settings, always_call=(), **unlimited)  # type: ignore[arg-type]
    if market.n_slots is None and isinstance(settings.window, int):
        whole_windows = math.ceil(_LEAST_SLOTS / settings.window) * settings.window
        settings = replace(settings, horizon=max(settings.horizon, min(whole_windows, 10**5)))

    lanes = Lanes(market, settings, keep_history=False)
    others = [Episode(market, own.seed, own.number, "calibration") for own in episodes]
    frame = lanes.blank_frame()
    lanes.begin(dict(enumerate(others)), frame)
    budget = Budget.of(settings, [int(other.draws.key("throttle")) for other in others])
    action = np.zeros((settings.num_envs, settings.n_bidders), np.int8)
    who = np.zeros(settings.n_bidders + 1, np.int64)
    for slot in range(settings.horizon):
        if logged:
            action[:] = np.asarray(market.logged_calls(slot, slot + 1))
        else:
            obs = frame[0].reshape(settings.num_envs, -1)
            throttle(budget, obs, np.full(settings.num_envs, slot), who, action)
        frame, _ = lanes.step(action, action.shape)
    accounts = lanes.state.bidder_totals
    return accounts["utility"] / settings.horizon, accounts["utility_squared"] / settings.horizon
