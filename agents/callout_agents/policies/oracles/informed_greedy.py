"""The shaper's choice of calls, made from the true distribution of each bid.

On every slot it knows what the contextual market knows before the bids are drawn, and never the
bids. The choice is greedy and myopic, so it is a reference and not a proven bound.
"""

import numpy as np

from callout_agents.models.boosting import Forecasts
from callout_agents.policies.base import Policy
from callout_agents.policies.shaper.value_pacing import ValuePacedPolicy
from callout_gym import CalloutError, ContextualMarket, Draws, Market, Settings
from callout_gym.core.arrays import Array, Floats32, Info
from callout_gym.toolkit import Episode, Lanes, block_size


def check(market: Market, settings: Settings) -> None:
    """Raise a `CalloutError` unless the market gives the distribution of each slot's bids."""
    if not isinstance(market, ContextualMarket):
        raise CalloutError(
            "informed_greedy needs the true distributions of a ContextualMarket. On another "
            "simulated market, use informed_plan."
        )


def build(lanes: Lanes) -> Policy:
    """Return the oracle for the episodes that `lanes` has begun."""
    check(lanes.market, lanes.settings)
    return _InformedGreedy(
        lanes.settings, [episode for _, episode in sorted(lanes.episodes.items())]
    )


def true_forecasts(episode: Episode, start: int, count: int) -> Forecasts:
    """The distribution of each value on some slots, even under the reserve: [count × bidders]."""
    market = episode.market
    assert isinstance(market, ContextualMarket)
    requests = market.draw_requests(episode.bidders, Draws(episode.draws.seed, start), count)
    log_sds = np.tile(episode.bidders.log_sds, count)
    return Forecasts(
        requests.chances.ravel(), requests.log_means.ravel(), log_sds, market.common_sd
    )


class _InformedGreedy(ValuePacedPolicy):
    def __init__(self, settings: Settings, episodes: list[Episode]) -> None:
        super().__init__(settings, [episode.seed for episode in episodes])
        self._episodes, self._count = episodes, block_size(settings.n_bidders)
        self._draw(0)

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        slots, _ = self.position(info)
        if not 0 <= slots[0] - self._start < self._count:
            self._draw(int(slots[0]))
        chances, log_means, log_sds = self._truth[slots[0] - self._start]
        forecasts = Forecasts(chances, log_means, log_sds, self._common_sd)
        reserves = self.by_lane(info, "reserve", np.float64)
        values = self.marginal_values(obs, slots, reserves, forecasts, eligible=False)
        self.pace(obs, slots, values - self.settings.call_cost, action)

    def _draw(self, start: int) -> None:
        """Hold the next block's forecasts as [slots, 3, lanes × bidders]."""
        drawn = {each: true_forecasts(each, start, self._count) for each in set(self._episodes)}
        by_lane = [np.reshape(drawn[each][:3], (3, self._count, -1)) for each in self._episodes]
        self._truth = np.ascontiguousarray(np.concatenate(by_lane, axis=2).swapaxes(0, 1))
        self._start, self._common_sd = start, drawn[self._episodes[0]].common_sd
