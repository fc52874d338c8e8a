"""Wrappers in which a step is an epoch and an action steers the planner, as `foresight` does."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from callout_agents.policies import CONTROLS, LARGEST, SIGNALS, SteeredPlanner
from callout_gym import CalloutEnv, CalloutError, CalloutVectorEnv
from callout_gym.core import Array, Floats32, Info, as_array, shown
from callout_gym.engine import marginal_revenues, require_plain_observation

Step = tuple[Floats32, Any, Any, Any, Info]
_SUMMED = ("revenue", "welfare", "calls", "denied")


def steering_spaces(n: int) -> tuple["spaces.Box[np.float32]", "spaces.Box[np.float32]"]:
    """The observation space and the action space of one lane with `n` bidders."""
    signals = spaces.Box(-LARGEST, LARGEST, (len(SIGNALS) * n,), np.float32)
    return signals, spaces.Box(-1.0, 1.0, (len(CONTROLS) * n,), np.float32)


def welfare_by_bidder(info: Info) -> Array:
    """The slot's welfare is all the winner's."""
    is_winner = np.arange(np.shape(info["called"])[-1]) == np.expand_dims(info["winner"], -1)
    return np.asarray(is_winner * np.expand_dims(info["welfare"], -1))


class _Epochs:
    """Plays an environment, single or vector, an epoch at a time. Its lanes keep in step."""

    def __init__(self, env: Any, epoch: int | None) -> None:
        self._env = env
        self._settings = env.unwrapped.settings
        require_plain_observation(env, self._settings)
        self._steered = SteeredPlanner(self._settings, 0, epoch)
        self._seen: tuple[Floats32, Info] | None = None

    def reset(self, seed: Any, options: dict[str, Any] | None) -> tuple[Floats32, Info]:
        obs, info = self._seen = self._env.reset(seed=seed, options=options)
        if seed is not None:  # the planner breaks ties as `make_policy` with that seed does
            seeds = [each or 0 for each in seed] if np.ndim(seed) else seed
            self._steered = SteeredPlanner(self._settings, seeds, self._steered.epoch)
        self._steered.note(info)
        return self._signals(obs), info

    def step(self, action: Array) -> Step:
        if self._seen is None:
            raise gym.error.ResetNeeded("No episode is under way. Call reset() before step().")
        obs, info = self._seen
        self._steered.steer(np.arange(self._settings.num_envs), self._controls(action, obs))
        reward: Any = 0.0
        sums: Info = dict.fromkeys(
            (*_SUMMED, "slots", "marginal_revenue", "bidder_calls", "bidder_welfare"), 0
        )
        sums |= {"cost": 0} if "cost" in info else {}
        while True:
            reserves = info["reserve"]
            obs, gain, terminated, truncated, info = self._env.step(self._steered(obs, info))
            reward = reward + gain
            slot = info | {
                "slots": np.ones_like(info["slot"]),
                "marginal_revenue": marginal_revenues(self._settings, info, reserves),
                "bidder_calls": info["called"],
                "bidder_welfare": welfare_by_bidder(info),
            }
            sums = {key: sums[key] + slot[key] for key in sums}
            ended = bool(np.any(terminated | truncated))
            if self._steered.note(info) is not None or ended:
                self._seen = None if ended else (obs, info)
                return self._signals(obs), reward, terminated, truncated, info | sums

    def _signals(self, obs: Floats32) -> Floats32:
        return self._steered.signals.values.reshape(*obs.shape[:-1], -1).copy()

    def _controls(self, action: Array, obs: Floats32) -> Array:
        values = as_array(action)
        n = self._settings.n_bidders
        shape = (*obs.shape[:-1], len(CONTROLS) * n)
        if values.dtype.kind not in "biuf" or values.shape != shape or np.isnan(values).any():
            raise CalloutError(
                f"An action must be numbers of shape {shape}, without NaN: a block of {n} for each "
                f"of {', '.join(CONTROLS)}. It is {shown(action)}."
            )
        return values.astype(np.float64).clip(-1, 1).reshape(-1, len(CONTROLS), n)


class SteerPlanner(gym.Wrapper[Floats32, Array, Floats32, Array], RecordConstructorArgs):
    """A step is an epoch, in which the planner makes the calls as the action steers it.

    The observation has a block of `n` values in [−4, 4] for each of 12 signals of a bidder's
    state. The action has a block of `n` values in [−1, 1] for each of 4 controls, and all zeros
    leave the planner as it is. The reward, and `revenue`, `welfare`, `calls` and `denied` in
    `info`, are sums over the epoch. So are any `cost`, and each bidder's `marginal_revenue`,
    `bidder_calls` and `bidder_welfare`. `slots` is the epoch's length.

    Args:
        env: A callout environment from `gym.make`, with its plain observation and action.
        epoch: The slots in a step. The default is the bidding rule's epoch, or 100.
    """

    def __init__(self, env: gym.Env[Floats32, Array], epoch: int | None = None) -> None:
        if not isinstance(getattr(env, "unwrapped", None), CalloutEnv):
            raise CalloutError(
                f"SteerPlanner wraps a callout environment from gym.make, not {shown(env)}. "
                "For one from gym.make_vec, use VectorSteerPlanner."
            )
        RecordConstructorArgs.__init__(self, epoch=epoch)
        gym.Wrapper.__init__(self, env)
        self._epochs = _Epochs(env, epoch)
        n = env.get_wrapper_attr("settings").n_bidders
        self.observation_space, self.action_space = steering_spaces(n)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, Info]:
        """Start an episode.

        Args:
            seed: Fixes this episode and those after it. None goes on to the next episode.
            options: Passed on to the environment.

        Returns:
            The first signals, [12 × bidders], and `info`.
        """
        return self._epochs.reset(seed, options)

    def step(self, action: Array) -> Step:
        """Play one epoch.

        Args:
            action: The controls, [4 × bidders]. Values beyond [−1, 1] are cut.

        Returns:
            The signals, the reward, `terminated`, `truncated` and `info`.
        """
        return self._epochs.step(action)


class VectorSteerPlanner(VectorWrapper):
    """`SteerPlanner` for the native vector environment, which is several times faster.

    All lanes end together, and start again on the next step or at `reset`.

    Args:
        env: An environment from `gym.make_vec`, in its default autoreset mode.
        epoch: The slots in a step. The default is the bidding rule's epoch, or 100.
    """

    def __init__(self, env: VectorEnv[Floats32, Array, Array], epoch: int | None = None) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, CalloutVectorEnv):
            raise CalloutError(
                "VectorSteerPlanner wraps the native vector environment from gym.make_vec, not "
                f"{shown(env)}. Wrap a single environment in SteerPlanner."
            )
        if inner.autoreset_mode is not AutoresetMode.NEXT_STEP:
            raise CalloutError(
                "VectorSteerPlanner needs next-step resets. Leave out autoreset_mode."
            )
        super().__init__(env)
        self._epochs = _Epochs(env, epoch)
        self._has_ended = False
        signals, controls = steering_spaces(inner.settings.n_bidders)
        self.single_observation_space = signals
        self.single_action_space = controls
        self.observation_space = batch_space(signals, self.num_envs)
        self.action_space = batch_space(controls, self.num_envs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, Info]:
        """Start an episode on every lane.

        Args:
            seed: One integer, which gives lane `i` the seed `seed + i`, or a list with one for
                each lane. None goes on to the next episode.
            options: Passed on to the environment. A `reset_mask` must cover all lanes.

        Returns:
            The first signals, [lanes, 12 × bidders], and `info`.
        """
        if not np.all((options or {}).get("reset_mask", True)):
            raise CalloutError("VectorSteerPlanner's lanes keep in step. Leave out reset_mask.")
        self._has_ended = False
        return self._epochs.reset(seed, options)

    def step(self, actions: Array) -> Step:
        """Play one epoch on every lane.

        Args:
            actions: The controls, [lanes, 4 × bidders]. Values beyond [−1, 1] are cut.

        Returns:
            Signals, rewards, `terminated`, `truncated` and `info`, each with a lane axis.
        """
        if self._has_ended:
            signals, info = self.reset()
            terminated, truncated = np.zeros((2, self.num_envs), np.bool_)
            return signals, np.zeros(self.num_envs), terminated, truncated, info
        result = self._epochs.step(actions)
        self._has_ended = bool(np.any(result[2] | result[3]))
        return result
