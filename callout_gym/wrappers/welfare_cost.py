"""`WelfareCost`: the paper's constraint as a cost for each step."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from callout_gym.core import Array, Floats32, Info
from callout_gym.wrappers.single import OutputWrapper, checked_outside_option
from callout_gym.wrappers.vector import WelfareCost as VectorWelfareCost


class WelfareCost(OutputWrapper):
    """Adds `info["cost"]`, for constrained RL: `outside_option` less the slot's welfare.

    The bidders keep their welfare if an episode's costs add up to 0 or less. After `reset` it is 0.

    Args:
        env: A callout environment from `gym.make` or `gym.make_vec`, wrapped or not. For the
            second, the cost has a lane axis.
        outside_option: The welfare for each slot that the bidders could get elsewhere.
    """

    def __new__(cls, env: Any = None, outside_option: float = 0.0) -> Any:
        if isinstance(env, VectorEnv):
            return VectorWelfareCost(env, outside_option)
        return super().__new__(cls)

    def __init__(self, env: gym.Env[Floats32, Array], outside_option: float) -> None:
        super().__init__(env, outside_option=outside_option)
        self.outside_option = checked_outside_option(outside_option, self.settings)

    def _transform(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]:
        wanted = self.outside_option * info.get("slots", 1)  # a step may be several
        cost = float(wanted - info["welfare"]) if info["slot"] else 0.0
        return obs, info | {"cost": cost}
