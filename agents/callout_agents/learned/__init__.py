"""Learned policies: training, wrappers that steer the planner, and pieces for Stable-Baselines3."""

import importlib
from typing import TYPE_CHECKING, Any

from callout_agents.learned.rl_extra import require_extra

if TYPE_CHECKING:
    from callout_agents.learned.sb3.model import from_sb3
    from callout_agents.learned.sb3.per_bidder import PerBidderVecEnv
    from callout_agents.learned.sb3.vec_env import SB3VecEnv
    from callout_agents.learned.steering import SteerPlanner, VectorSteerPlanner

__all__ = ["PerBidderVecEnv", "SB3VecEnv", "SteerPlanner", "VectorSteerPlanner", "from_sb3"]

# Imported on first use, since a checkpoint acts without torch.
_FOR_SB3 = {
    "PerBidderVecEnv": "sb3.per_bidder",
    "SB3VecEnv": "sb3.vec_env",
    "from_sb3": "sb3.model",
}
_MODULES = _FOR_SB3 | {"SteerPlanner": "steering", "VectorSteerPlanner": "steering"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _FOR_SB3:
        require_extra(name, "torch", "stable_baselines3")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
