"""The wrappers of the native vector environment. They mirror those of a single one."""

import abc
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from callout_gym.core import Array, Bools, CalloutError, Floats, Floats32, Info, shown
from callout_gym.engine import ScoreRule, UnitFree, marginal_revenues, require_plain_observation
from callout_gym.vector import CalloutVectorEnv
from callout_gym.wrappers.single import checked_outside_option

__all__ = [
    "MarginalRevenue",
    "MultiDiscreteAction",
    "ScoreAction",
    "UnitFreeObservation",
    "WelfareCost",
]

Batch = VectorEnv[Floats32, Array, Array]
Step = tuple[Floats32, Array, Array, Array, Info]


class _Wrapper(VectorWrapper):
    def __init__(self, env: Batch) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, CalloutVectorEnv):
            raise CalloutError(
                f"vector.{type(self).__name__} wraps the native vector environment from "
                f"gym.make_vec, not {shown(env)}. Wrap single environments, also those inside a "
                f"sync or async batch, in callout_gym.wrappers.{type(self).__name__}."
            )
        super().__init__(env)
        self.settings = inner.settings
        self._inner = inner

    def action_masks(self) -> Bools:
        """Tell which actions the quotas and contracts allow.

        Returns:
            Booleans, [lanes, 2 * bidders], as `CalloutEnv.action_masks` gives for one lane.
        """
        return self._inner.action_masks()

    def _take_actions_from(self, space: spaces.Space[Any]) -> None:
        self.single_action_space = space
        self.action_space = batch_space(space, self.num_envs)


class _OutputWrapper(_Wrapper, abc.ABC):
    """Changes the observations or `info`, and leaves the actions as they are."""

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, Info]:
        """Reset the environment, and apply the wrapper to what it returns.

        Args:
            seed: As in `CalloutVectorEnv.reset`.
            options: Passed on to the environment, such as a `reset_mask`.

        Returns:
            The observations, [lanes, observation size], and `info`.
        """
        return self._after_reset(*self.env.reset(seed=seed, options=options))

    def step(self, actions: Array) -> Step:
        """Step the environment, and apply the wrapper to what it returns.

        Args:
            actions: The actions of the wrapped environment, [lanes, bidders].

        Returns:
            Observations, rewards, `terminated`, `truncated` and `info`, each with a lane axis.
        """
        obs, reward, terminated, truncated, info = self.env.step(actions)
        obs, info = self._after_step(obs, info)
        return obs, reward, terminated, truncated, info

    @abc.abstractmethod
    def _after_reset(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]: ...

    @abc.abstractmethod
    def _after_step(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]: ...


class MultiDiscreteAction(_Wrapper):
    """The same actions as `MultiDiscrete([2] * n)`.

    Args:
        env: The native vector environment from `gym.make_vec`, wrapped or not.
    """

    def __init__(self, env: Batch) -> None:
        super().__init__(env)
        self._take_actions_from(spaces.MultiDiscrete([2] * self.settings.n_bidders))


class ScoreAction(_Wrapper):
    """Actions are a score in [−1, 1] for each bidder.

    Args:
        env: The native vector environment from `gym.make_vec`, wrapped or not.
    """

    def __init__(self, env: Batch) -> None:
        super().__init__(env)
        self._rule = ScoreRule(self.settings)
        self._take_actions_from(self._rule.space)

    def step(self, actions: Array) -> Step:
        """Call the bidders whom the scores choose.

        Args:
            actions: A score for each bidder, [lanes, bidders].

        Returns:
            Observations, rewards, `terminated`, `truncated` and `info`, each with a lane axis.
        """
        # As in a batch of single environments, each lane draws from its own generator, and a lane
        # that is about to restart ignores its action and draws nothing.
        ties = np.zeros((self.num_envs, self.settings.n_bidders))
        generators = self._inner._exchange.generators
        for lane in generators.keys() - self._inner._ended:
            generators[lane].random(out=ties[lane])
        return self.env.step(self._rule(actions, self.action_masks()[:, 1::2], ties))


class UnitFreeObservation(_OutputWrapper):
    """Observations in [0, 10] that do not depend on the currency, `final_obs` included.

    Args:
        env: The native vector environment from `gym.make_vec`, wrapped or not.
    """

    def __init__(self, env: Batch) -> None:
        super().__init__(env)
        require_plain_observation(env, self.settings)
        self._convert = UnitFree(self.settings)
        self.single_observation_space = self._convert.space
        self.observation_space = batch_space(self._convert.space, self.num_envs)

    def _after_reset(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]:
        return self._convert(obs, info), info

    def _after_step(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]:
        if "final_obs" in info:
            ended = np.flatnonzero(info["_final_obs"])
            before = obs.copy()
            before[ended] = np.stack(info["final_obs"][ended])
            slots = np.where(info["_final_obs"], info["final_info"]["slot"], info["slot"])
            converted = self._convert(before, {"slot": slots})
            for lane in ended:
                info["final_obs"][lane] = converted[lane]
        return self._convert(obs, info), info


class MarginalRevenue(_OutputWrapper):
    """Adds `marginal_revenue`, lanes × bidders, to `info` and `final_info`. It is 0 at a reset.

    Args:
        env: The native vector environment from `gym.make_vec`, wrapped or not.
    """

    def __init__(self, env: Batch) -> None:
        super().__init__(env)
        self._reserves: Floats = np.zeros(self.num_envs)

    def _after_reset(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]:
        self._reserves = info["reserve"]
        credit = np.zeros_like(info["bids"])
        return obs, info | {"marginal_revenue": credit, "_marginal_revenue": info["_bids"]}

    def _after_step(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]:
        for step in filter(None, (info, info.get("final_info"))):
            step["marginal_revenue"] = marginal_revenues(self.settings, step, self._reserves)
            step["_marginal_revenue"] = step["_bids"]
        self._reserves = info["reserve"]
        return obs, info


class WelfareCost(_OutputWrapper):
    """Adds `info["cost"]`, [lanes]: `outside_option` less the slot's welfare, or 0 after a reset.

    Args:
        env: The native vector environment from `gym.make_vec`, wrapped or not.
        outside_option: The welfare for each slot that the bidders could get elsewhere.
    """

    def __init__(self, env: Batch, outside_option: float) -> None:
        super().__init__(env)
        self.outside_option = checked_outside_option(outside_option, self.settings)

    def _after_reset(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]:
        return obs, self._with_cost(info)

    def _after_step(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]:
        if "final_info" in info:
            info = info | {"final_info": self._with_cost(info["final_info"])}
        return obs, self._with_cost(info)

    def _with_cost(self, info: Info) -> Info:
        wanted = self.outside_option * info.get("slots", 1)  # a step may be several
        cost = np.where(info["slot"] > 0, wanted - info["welfare"], 0.0)
        mask = {"_cost": info["_welfare"]} if "_welfare" in info else {}
        return info | {"cost": cost} | mask
