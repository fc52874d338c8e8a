"""Each bidder's outside option: what it gets from the status quo."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from callout_gym.core import Array, Floats, Floats32, Info, Settings, layout
from callout_gym.engine.budget import Budget
from callout_gym.engine.lanes import Lanes
from callout_gym.engine.rollout import Buffers, Policy, roll_out
from callout_gym.engine.throttle import throttle
from callout_gym.markets import Episode, Market, block_size, checked_logged_calls

# A shorter run would leave bidders with an outside option that is mostly luck.
_MIN_SLOTS = 20_000
_MAX_EPISODES = 50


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
    purposes = ["calibration"]
    if market.n_slots is None and settings.bidding is not None:
        # Budgets, goals and learning depend on the horizon, so play more episodes, not a longer.
        repeats = min(math.ceil(_MIN_SLOTS / settings.horizon), _MAX_EPISODES)
        purposes += [f"calibration {number}" for number in range(1, repeats)]
    elif market.n_slots is None and isinstance(settings.window, int):
        whole_windows = math.ceil(_MIN_SLOTS / settings.window) * settings.window
        settings = replace(settings, horizon=max(settings.horizon, min(whole_windows, 10**5)))

    lanes = Lanes(market, settings, keep_history=False)
    info = {"slot": lanes.state.counts[layout.SLOT]}  # all that they read; the engine updates it
    utility, squared = np.zeros((2, len(episodes), settings.n_bidders))
    for purpose in purposes:
        others = [Episode(market, episode.seed, episode.number, purpose) for episode in episodes]
        frame = lanes.blank_frame()
        lanes.begin(dict(enumerate(others)), frame)
        policy = LoggedCalls(lanes) if logged else _random_throttle(settings, others)
        roll_out(lanes, frame, policy, view=lambda now: (now.obs.reshape(len(episodes), -1), info))
        utility += lanes.state.bidder_totals["utility"]
        squared += lanes.state.bidder_totals["utility_squared"]
    slots = settings.horizon * len(purposes)
    return utility / slots, squared / slots


class LoggedCalls:
    """The policy `logged`: on every lane, the calls that the log says were made."""

    def __init__(self, lanes: Lanes) -> None:
        self._market = lanes.market
        self._settings = lanes.settings
        self._start = 0
        self._calls = np.zeros((0, 0), np.bool_)

    def __call__(self, obs: Floats32, info: Info) -> Array:
        return self._calls_at(int(info["slot"][0]))[np.newaxis].repeat(len(obs), axis=0)

    def _bind(self, buffers: Buffers) -> Callable[[], None]:
        _, slots, _, action = buffers

        def decide() -> None:
            action[:] = self._calls_at(slots.item(0))

        return decide

    def _calls_at(self, slot: int) -> Array:
        if slot >= self._start + len(self._calls):
            stop = min(slot + block_size(self._settings.n_bidders), self._settings.horizon)
            self._start = slot
            self._calls = checked_logged_calls(self._market, slot, stop)
        calls: Array = self._calls[slot - self._start]
        return calls


def _random_throttle(settings: Settings, episodes: list[Episode]) -> Policy:
    budget = Budget.allocate(settings, [int(episode.draws.key("throttle")) for episode in episodes])
    action = np.zeros((settings.num_envs, settings.n_bidders), np.int8)
    scratch = np.zeros(settings.n_bidders + 1, np.int64)

    def policy(obs: Floats32, info: Info) -> Array:
        throttle(budget, obs, info["slot"], scratch, action)
        return action

    return policy
