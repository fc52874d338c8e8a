"""`SB3VecEnv`: the native vector environment as Stable-Baselines3's `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from callout_agents.policies.base import split_info
from callout_gym import CalloutError, CalloutVectorEnv
from callout_gym.core.arrays import Array, Floats32
from callout_gym.toolkit import shown


class SB3VecEnv(VecEnv):
    """Adapts an environment from `gym.make_vec`, wrapped or not, in any autoreset mode.

    As SB3 expects, a lane that ends starts again in the same step, and its `info` has
    `terminal_observation`, and `episode` with the return and the length.
    """

    def __init__(self, env: VectorEnv[Floats32, Array, Array]) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, CalloutVectorEnv):
            raise CalloutError(
                'SB3VecEnv takes a native vector environment, such as gym.make_vec("callout_gym:'
                f'Callout-v0", 8), not {shown(env)}. SB3 takes a single environment as it is.'
            )
        self.env, self.settings = env, inner.settings
        self._restarts_itself = inner.autoreset_mode is AutoresetMode.SAME_STEP
        self._actions: Array = np.zeros(0)
        self._returns, self._lengths = np.zeros(env.num_envs), np.zeros(env.num_envs, int)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Floats32:
        seeds: Any = self._seeds
        obs, info = self.env.reset(seed=seeds)
        self._reset_seeds()
        self._returns[:], self._lengths[:] = 0, 0
        self.reset_infos = split_info(info, self.num_envs)
        return obs

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, terminated, truncated, info = self.env.step(self._actions)
        dones, infos = terminated | truncated, split_info(info, self.num_envs)
        self._returns += rewards
        self._lengths += 1
        if not dones.any():
            return obs, rewards.astype(np.float32), dones, infos

        if self._restarts_itself:
            last_obs, last, first = (
                info["final_obs"],
                split_info(info["final_info"], self.num_envs),
                infos,
            )
        else:
            last_obs, last = obs, infos
            obs, info = self.env.reset(options={"reset_mask": dones})
            first = split_info(info, self.num_envs)
        for lane in np.flatnonzero(dones):
            self.reset_infos[lane] = first[lane]
            infos[lane] = last[lane] | {
                "terminal_observation": last_obs[lane],
                "TimeLimit.truncated": bool(truncated[lane] and not terminated[lane]),
                "episode": {"r": float(self._returns[lane]), "l": int(self._lengths[lane])},
            }
        self._returns[dones], self._lengths[dones] = 0, 0
        return obs, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[Array | None]:
        frames: Any = self.env.render()
        return frames or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        lanes = self._get_indices(indices)
        if attr_name == "settings":
            return [self.settings.of_lanes([lane]) for lane in lanes]
        return [getattr(self._owner(attr_name), attr_name) for _ in lanes]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(set(self._get_indices(indices))) < self.num_envs:
            raise CalloutError(f"The lanes share {attr_name}, so set it without indices.")
        setattr(self._owner(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """Call the method once, for all lanes, and hand out the rows of its result."""
        result = getattr(self._owner(method_name), method_name)(*args, **keywords)
        return [None if result is None else result[lane] for lane in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        # `episode` in `info` is all that SB3 wants of its Monitor.
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]

    def _owner(self, name: str) -> Any:
        env = self.env
        while isinstance(env, VectorWrapper) and not hasattr(env, name):
            env = env.env
        return env
