"""`blend`: several of the paper's metrics as one score."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from callout_agents.policies.base import Seed
from callout_agents.policies.scripted.score_policy import DEFAULT_EXPLORE, ScorePolicy
from callout_gym import CalloutError, Settings
from callout_gym.core import Features, Floats, Floats32, real_number


def blend(
    settings: Settings,
    seed: Seed = 0,
    *,
    bar: float = 0.0,
    win: float = 0.0,
    spd: float = 0.0,
    rnk: float = 0.0,
    bid: float = 0.0,
    rvc: float = 0.0,
    sha: float = 0.0,
    threshold: ArrayLike | None = None,
    explore: float = DEFAULT_EXPLORE,
) -> ScorePolicy:
    """A `ScorePolicy` on a weighted sum of metrics; without weights, `sha=1, bar=0.5`.

    Each metric is first put in the unit of the heaviest one, by matching their means over the
    bidders. So the weights are each metric's say, whatever the currency, and one metric alone
    is that heuristic.

    Args:
        settings: The environment's settings.
        seed: Of the first lane, or one for each lane.
        bar, win, spd, rnk, bid, rvc, sha: The weight of that metric.
        threshold, explore: As in `ScorePolicy`.

    Returns:
        The policy.
    """
    given = {"sha": sha, "rvc": rvc, "bid": bid, "spd": spd, "rnk": rnk, "win": win, "bar": bar}
    weights = {name: real_number(name, value, -1e6, 1e6) for name, value in given.items() if value}
    weights = weights or {"sha": 1.0, "bar": 0.5}
    if max(weights.values()) < 0:
        raise CalloutError("blend needs a positive weight for at least one metric, as in sha=1.")
    return ScorePolicy(settings, _Blend(weights), seed, threshold=threshold, explore=explore)


@dataclass(frozen=True)
class _Blend:
    weights: dict[str, float]

    def __call__(self, features: Features[Floats32]) -> Floats:
        lead = max(self.weights, key=self.weights.__getitem__)
        unit = features[lead].sum(axis=-1, keepdims=True, dtype=np.float64)
        score = np.zeros(features[lead].shape)
        for name, weight in self.weights.items():
            total = features[name].sum(axis=-1, keepdims=True, dtype=np.float64)
            score += features[name] * (weight * unit / np.where(total > 0, total, 1))
        return score / sum(map(abs, self.weights.values()))
