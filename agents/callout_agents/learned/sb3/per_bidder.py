"""`PerBidderVecEnv`: each bidder of each lane as an environment of its own."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from callout_agents.learned.sb3.views import (
    INPUT_NAMES,
    N_SIGNALS,
    SCORE,
    STEERING,
    CallView,
    SteeringView,
    View,
    input_space,
)
from callout_agents.learned.splits import training_seed
from callout_agents.learned.steering import steering_spaces
from callout_agents.learned.welfare_dual import WelfareDual
from callout_agents.policies import (
    ExtraInputs,
    UsersInputs,
    market_inputs,
    n_call_inputs,
    unscaled_inputs,
)
from callout_gym import CalloutError, CalloutVectorEnv
from callout_gym.core import Array, Floats32, Info, as_array, shown
from callout_gym.engine import require_plain_observation

_SLOTS_PER_DUAL_STEP = 4000  # or an episode, if that is shorter


class PerBidderVecEnv(VecEnv):
    """Shows Stable-Baselines3 lanes × bidders environments, so that all bidders share one network.

    A bidder observes its own history and features. Its action is a score for calling it, and the
    limits go to the highest scores. Its reward is what its call added to the slot's revenue, plus a
    bonus for what the call teaches, less the score that it had to beat. So `gamma=0` is enough.

    Over a `VectorSteerPlanner`, a step is an epoch and a bidder's action is its four controls.

    Over a `WelfareCost`, rewards also count welfare, by a Lagrange multiplier that rises while the
    mean cost is positive. So any of SB3's algorithms becomes its Lagrangian form.

    Environment `lane × bidders + bidder` is that bidder's. `seed(s)` fixes the episodes, with seeds
    that no evaluation uses.

    Args:
        env: An environment from `gym.make_vec`, or a `VectorSteerPlanner` over one.
        inputs: Your own inputs for each bidder, as in `train`.
    """

    def __init__(
        self, env: VectorEnv[Floats32, Array, Array], inputs: UsersInputs | None = None
    ) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, CalloutVectorEnv):
            raise CalloutError(
                "PerBidderVecEnv takes a native vector environment, such as "
                f'gym.make_vec("callout_gym:Callout-v0", 16), not {shown(env)}.'
            )
        self.env = env
        self.settings = settings = inner.settings
        self._inputs = inputs
        self._steers = env.single_action_space == steering_spaces(settings.n_bidders)[1]
        self._check(env)
        names = market_inputs(settings)
        if inputs is not None:
            names = list(ExtraInputs(settings, (), inputs).available(*env.reset(seed=0)))
        self.extras = unscaled_inputs(names)
        self._view = self._new_view(0)
        self._dual = WelfareDual(maximum=1.0)
        self._slot = 0
        self._revenue = 0.0
        self._n_steps = 0
        self._actions: Array = np.zeros(0)
        size = N_SIGNALS if self._steers else n_call_inputs(len(names))
        actions = STEERING if self._steers else SCORE
        space = input_space(size)
        setattr(space, INPUT_NAMES, names)
        super().__init__(env.num_envs * settings.n_bidders, space, actions)

    def _check(self, env: VectorEnv[Floats32, Array, Array]) -> None:
        if self.settings.welfare_weight:
            raise CalloutError("PerBidderVecEnv rewards revenue. Leave out welfare_weight.")
        if self._steers:
            if self._inputs is not None or self.settings.call_cost:
                raise CalloutError("Over VectorSteerPlanner, leave out inputs and call_cost.")
        elif isinstance(env.single_action_space, spaces.Box):
            raise CalloutError("PerBidderVecEnv turns scores into calls. Leave out ScoreAction.")
        else:
            require_plain_observation(env, self.settings)

    def _new_view(self, seed: int) -> View:
        if self._steers:
            return SteeringView()
        return CallView(self.settings, seed, self.extras, self._inputs)

    def reset(self) -> Floats32:
        """Start a new episode on every lane, with the seed from `seed()` if it was called.

        Returns:
            The observations, [lanes × bidders, inputs].
        """
        seeds: Any = None
        if (seed := self._seeds[0]) is not None:
            seeds = [training_seed("lane", seed, lane) for lane in range(self.env.num_envs)]
            self._view = self._new_view(seed)
        self._reset_seeds()
        self._reset_options()
        return self._flat(self._view.start(*self.env.reset(seed=seeds)))

    def step_async(self, actions: Array) -> None:
        """Keep the actions for `step_wait`.

        Args:
            actions: One for each environment, [lanes × bidders, outputs].
        """
        values = as_array(actions)
        shape = (self.num_envs, *(self.action_space.shape or ()))
        if values.dtype.kind not in "biuf" or values.shape != shape:
            raise CalloutError(f"Actions must be numbers of shape {shape}, not {shown(actions)}.")
        self._actions = values.astype(np.float32).reshape(self.env.num_envs, -1, shape[1])

    def step_wait(self) -> VecEnvStepReturn:
        """Take one step on every lane. All lanes end together, and start again at once.

        Returns:
            Observations, rewards, which environments ended, and a list of `info`.
        """
        obs, _, terminated, truncated, info = self.env.step(self._view.act(self._actions))
        has_restarted = "final_obs" in info
        last = (np.stack(info["final_obs"]), info["final_info"]) if has_restarted else (obs, info)
        seen, rewards = self._view.follow(last[0], last[1], self._dual.weight)
        if "cost" in info:
            self._follow_cost(last[1])
        seen = self._flat(seen)
        has_ended = bool(np.any(terminated | truncated))
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if has_ended:
            is_cut = not terminated.any()
            infos = [{"terminal_observation": row, "TimeLimit.truncated": is_cut} for row in seen]
            first = (obs, info) if has_restarted else self.env.reset()
            seen = self._flat(self._view.start(*first))
        return seen, rewards.ravel().astype(np.float32), np.full(self.num_envs, has_ended), infos

    def _follow_cost(self, info: Info) -> None:
        slot = int(np.max(info["slot"]))
        played = slot - self._slot if slot > self._slot else slot
        self._slot = slot
        self._n_steps += 1
        self._revenue += (float(np.mean(info["revenue"])) - self._revenue) / self._n_steps
        if self._revenue:
            episodes = played / min(self.settings.horizon, _SLOTS_PER_DUAL_STEP)
            welfare = float(np.mean(info["welfare"]))
            wanted = welfare + float(np.mean(info["cost"]))
            self._dual.update(wanted, welfare, self._revenue, min(episodes, 1))

    def close(self) -> None:
        """Close the environment."""
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute, which all the environments share.

        Args:
            attr_name: The attribute's name.
            indices: One environment or several. None means all.

        Returns:
            The value, once for each of them.
        """
        owner = self if attr_name in vars(self) else self.env.unwrapped
        value = None if attr_name == "render_mode" else getattr(owner, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute, which all the environments share.

        Args:
            attr_name: The attribute's name.
            value: Its new value.
            indices: None, or all the environments.
        """
        if len(set(self._get_indices(indices))) < self.num_envs:
            raise CalloutError(f"The bidders share {attr_name}, so set it without indices.")
        setattr(self.env.unwrapped, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """Refuse, since a bidder cannot be reset or stepped apart from its rivals.

        Args:
            method_name: The method's name.
            *args: Its positional arguments.
            indices: One environment or several.
            **keywords: Its keyword arguments.
        """
        raise CalloutError(
            f"The bidders share one environment, so env_method cannot call {method_name} on each. "
            "Call it on the attribute env."
        )

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Tell SB3 that no single environment has a wrapper. Use `VecMonitor` for episodes.

        Args:
            wrapper_class: The wrapper's class.
            indices: One environment or several. None means all.

        Returns:
            False for each of them.
        """
        return [False for _ in self._get_indices(indices)]

    def _flat(self, seen: Floats32) -> Floats32:
        return seen.reshape(-1, seen.shape[-1])
