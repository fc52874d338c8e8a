"""Learned policies: training, wrappers that steer the planner, and pieces for Stable-Baselines3."""

import importlib
from typing import TYPE_CHECKING, Any

from callout_agents.learned.rl_extra import require_extra

if TYPE_CHECKING:
    from callout_agents.learned.sb3_model import from_sb3
    from callout_agents.learned.sb3_network import SharedBidderPolicy
    from callout_agents.learned.steering import SteerPlanner, VectorSteerPlanner
    from callout_agents.learned.vec_env import SB3VecEnv

__all__ = ["SB3VecEnv", "SharedBidderPolicy", "SteerPlanner", "VectorSteerPlanner", "from_sb3"]

# Imported on first use, since a checkpoint acts without torch.
_FOR_SB3 = {"SB3VecEnv": "vec_env", "SharedBidderPolicy": "sb3_network", "from_sb3": "sb3_model"}
_MODULES = _FOR_SB3 | {"SteerPlanner": "steering", "VectorSteerPlanner": "steering"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _FOR_SB3:
        require_extra(name, "torch", "stable_baselines3")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
