"""`SB3VecEnv`: the native vector environment as Stable-Baselines3's `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from callout_agents.policies import split_info
from callout_gym import CalloutError, CalloutVectorEnv
from callout_gym.core import Array, Bools, Floats32, Info, shown

# What each lane would call the attributes that a vector environment has for the whole batch.
_SINGLE = {"observation_space": "single_observation_space", "action_space": "single_action_space"}
_BY_LANE = ("action_masks", "render")  # methods that change nothing, and return a row for each lane


class SB3VecEnv(VecEnv):
    """Makes the native vector environment act as SB3's `DummyVecEnv` over `Monitor`s.

    A lane that ends starts again in the same step. Its `info` has `terminal_observation`, and
    `episode` with the return `r` before any reward wrapper, the length `l` and the seconds `t`.

    Args:
        env: An environment from `gym.make_vec`, wrapped or not, in any autoreset mode.
    """

    def __init__(self, env: VectorEnv[Floats32, Array, Array]) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, CalloutVectorEnv):
            raise CalloutError(
                'SB3VecEnv takes a native vector environment, such as gym.make_vec("callout_gym:'
                f'Callout-v0", 8), not {shown(env)}. SB3 takes a single environment as it is.'
            )
        self.env = env
        self.settings = inner.settings
        self._started = time.time()
        self._restarts_itself = inner.autoreset_mode is AutoresetMode.SAME_STEP
        self._actions: Array = np.zeros(0)
        self._returns = np.zeros(env.num_envs)
        self._lengths = np.zeros(env.num_envs, int)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Floats32:
        """Start a new episode on every lane, with the seeds from `seed()` if it was called.

        Returns:
            The observations, [lanes, observation size].
        """
        obs, self.reset_infos = self._reset_lanes(np.ones(self.num_envs, np.bool_), self._seeds)
        self._reset_seeds()
        return obs

    def step_async(self, actions: Array) -> None:
        """Keep the actions for `step_wait`.

        Args:
            actions: An action for each lane, [lanes, bidders].
        """
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Run one slot on every lane.

        Returns:
            Observations, rewards, which lanes ended, and a list of `info` for each lane.
        """
        obs, rewards, terminated, truncated, info = self.env.step(self._actions)
        dones = terminated | truncated
        infos = split_info(info, self.num_envs)
        # As `Monitor` does, count the environment's own reward, which no wrapper has scaled.
        for step in filter(None, (info, info.get("final_info"))):
            self._returns += self.settings.reward(step)
        self._lengths += 1
        if dones.any():
            ended = np.flatnonzero(dones).tolist()
            episodes = [self._episode(lane) for lane in ended]
            if self._restarts_itself:
                last_obs = info["final_obs"]
                first = infos
                last = split_info(info["final_info"], self.num_envs)
                self._returns[dones] = 0
                self._lengths[dones] = 0
            else:
                last_obs = obs
                last = infos
                obs, first = self._reset_lanes(dones)
            for lane, episode in zip(ended, episodes, strict=True):
                self.reset_infos[lane] = first[lane]
                infos[lane] = last[lane] | {
                    "terminal_observation": last_obs[lane],
                    "episode": episode,
                }
        for lane_info, is_cut in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            lane_info["TimeLimit.truncated"] = is_cut
        return obs, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        """Close the environment."""
        self.env.close()

    def get_images(self) -> Sequence[Array | None]:
        """Render every lane.

        Returns:
            An image for each lane, or None for each without a render mode.
        """
        frames: Any = self.env.render()
        return frames or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute as single environments would have it.

        Args:
            attr_name: The attribute's name.
            indices: One lane or several. None means all.

        Returns:
            A value for each of those lanes.
        """
        lanes = self._get_indices(indices)
        if attr_name == "settings":
            return [self.settings.of_lanes([lane]) for lane in lanes]
        name = _SINGLE.get(attr_name, attr_name)
        value = getattr(self._owner(name), name)
        return [value[lane] if name == "participation" else value for lane in lanes]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute, which all lanes share.

        Args:
            attr_name: The attribute's name.
            value: Its new value.
            indices: None, or all the lanes.
        """
        if len(set(self._get_indices(indices))) < self.num_envs:
            raise CalloutError(f"The lanes share {attr_name}, so set it without indices.")
        setattr(self._owner(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """Call a method as on single environments.

        `reset`, `action_masks`, `render` and `get_wrapper_attr` work on any lanes. `step` is
        refused, and any other method is called once and must be meant for all lanes.

        Args:
            method_name: The method's name.
            *args: Its positional arguments.
            indices: One lane or several. None means all.
            **keywords: Its keyword arguments.

        Returns:
            A result for each of those lanes.
        """
        lanes = list(self._get_indices(indices))
        chosen = np.zeros(self.num_envs, np.bool_)
        chosen[lanes] = True
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0] if args else keywords["name"], lanes)
        if method_name == "reset":
            obs, infos = self._reset_lanes(chosen, [keywords.get("seed")] * self.num_envs)
            return [(obs[lane], infos[lane]) for lane in lanes]
        method = getattr(self._owner(method_name), method_name)
        by_lane = method_name in _BY_LANE
        if method_name == "step" or not (by_lane or chosen.all()):
            raise CalloutError(
                f"The lanes are one environment, so env_method cannot call {method_name} on each "
                "alone. Use DummyVecEnv, or call it on the attribute env for the whole batch."
            )
        result = method(*args, **keywords)
        has_rows = isinstance(result, np.ndarray | tuple | list) and len(result) == self.num_envs
        return [result[lane] if has_rows else result for lane in lanes]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Tell SB3 whether the lanes have a wrapper.

        Args:
            wrapper_class: The wrapper's class.
            indices: One lane or several. None means all.

        Returns:
            For each of those lanes, True for `Monitor` and False for any other.
        """
        # `episode` in `info` is all that SB3 wants of its Monitor.
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]

    def _reset_lanes(self, lanes: Bools, seeds: Any = None) -> tuple[Floats32, list[Info]]:
        options = None if lanes.all() else {"reset_mask": lanes}
        obs, info = self.env.reset(seed=seeds, options=options)
        self._returns[lanes] = 0
        self._lengths[lanes] = 0
        return obs, split_info(info, self.num_envs)

    def _episode(self, lane: int) -> dict[str, float]:
        """`Monitor`'s record of an episode: its return, its length, and the seconds so far."""
        total = float(self._returns[lane])
        seconds = time.time() - self._started
        return {"r": round(total, 6), "l": int(self._lengths[lane]), "t": round(seconds, 6)}

    def _owner(self, name: str) -> Any:
        """The outermost wrapper that has an attribute, or else the environment itself."""
        env = self.env
        while isinstance(env, VectorWrapper) and not hasattr(env, name):
            env = env.env
        return env
