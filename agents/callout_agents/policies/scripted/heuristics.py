"""The paper's seven heuristics: each is a `ScorePolicy` that scores by one metric."""

import operator

from numpy.typing import ArrayLike

from callout_agents.policies.base import Factory, Seed
from callout_agents.policies.scripted.score_policy import DEFAULT_EXPLORE, ScorePolicy
from callout_gym import Settings


def _by(metric: str) -> Factory:
    def heuristic(
        settings: Settings,
        seed: Seed = 0,
        *,
        threshold: ArrayLike | None = None,
        explore: float = DEFAULT_EXPLORE,
    ) -> ScorePolicy:
        score = operator.itemgetter(metric)
        return ScorePolicy(settings, score, seed, threshold=threshold, explore=explore)

    heuristic.__name__ = heuristic.__qualname__ = metric  # so that it pickles by name
    return heuristic


bar, win, spd, rnk, bid, rvc, sha = map(_by, ("bar", "win", "spd", "rnk", "bid", "rvc", "sha"))
