"""Wrappers for what RL algorithms need. `wrappers.vector` has the same five for `gym.make_vec`."""

from callout_gym.wrappers import vector
from callout_gym.wrappers.single import (
    MarginalRevenue,
    MultiDiscreteAction,
    ScoreAction,
    UnitFreeObservation,
)
from callout_gym.wrappers.welfare_cost import WelfareCost

__all__ = [
    "MarginalRevenue",
    "MultiDiscreteAction",
    "ScoreAction",
    "UnitFreeObservation",
    "WelfareCost",
    "vector",
]
