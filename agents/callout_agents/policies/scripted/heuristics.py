"""The paper's seven heuristics: each is a `ScorePolicy` that scores by one metric."""

import operator
from collections.abc import Callable

from numpy.typing import ArrayLike

from callout_agents.policies.base import Factory, Seed
from callout_agents.policies.scripted.pacing import choose_by_score
from callout_agents.policies.scripted.score_policy import DEFAULT_EXPLORE, ScorePolicy
from callout_gym import Settings
from callout_gym.engine import Buffers


class _Heuristic(ScorePolicy):
    """Its scores are a part of the observation, so they need no checks."""

    def _bind(self, buffers: Buffers) -> Callable[[], None]:
        obs, slots, segments, action = buffers
        metric = self.score(self.settings.unpack(obs))
        scores = self._scores
        arguments = (obs, slots, segments, scores, self._explore, self._thresholds, action)

        def decide() -> None:
            scores[:] = metric
            choose_by_score(self.budget, self._pacing, *arguments)

        return decide


def _by(metric: str) -> Factory:
    def heuristic(
        settings: Settings,
        seed: Seed = 0,
        *,
        threshold: ArrayLike | None = None,
        explore: float = DEFAULT_EXPLORE,
    ) -> ScorePolicy:
        score = operator.itemgetter(metric)
        return _Heuristic(settings, score, seed, threshold=threshold, explore=explore)

    heuristic.__name__ = heuristic.__qualname__ = metric  # so that it pickles by name
    return heuristic


bar, win, spd, rnk, bid, rvc, sha = map(_by, ("bar", "win", "spd", "rnk", "bid", "rvc", "sha"))
