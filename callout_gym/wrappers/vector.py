"""The wrappers of the native vector environment. They mirror those of a single one."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from callout_gym.core.arrays import Array, Bools, Floats, Floats32, Info
from callout_gym.core.errors import CalloutError, shown
from callout_gym.engine.marginal import marginal_revenues
from callout_gym.engine.scores import ScoreRule
from callout_gym.engine.unit_free import UnitFree
from callout_gym.vector import CalloutVectorEnv

__all__ = ["MarginalRevenue", "MultiDiscreteAction", "ScoreAction", "UnitFreeObservation"]

Lanes = VectorEnv[Floats32, Array, Array]
Step = tuple[Floats32, Array, Array, Array, Info]


class _Wrapper(VectorWrapper):
    def __init__(self, env: Lanes) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, CalloutVectorEnv):
            raise CalloutError(
                f"vector.{type(self).__name__} wraps the native vector environment from "
                f"gym.make_vec, not {shown(env)}. Wrap single environments, also those inside a "
                f"sync or async batch, in callout_gym.wrappers.{type(self).__name__}."
            )
        super().__init__(env)
        self.settings, self._inner = inner.settings, inner

    def action_masks(self) -> Bools:
        """`CalloutEnv.action_masks` for each lane."""
        return self._inner.action_masks()

    def _take_actions_from(self, space: spaces.Space[Any]) -> None:
        self.single_action_space, self.action_space = space, batch_space(space, self.num_envs)


class MultiDiscreteAction(_Wrapper):
    """The same actions as `MultiDiscrete([2] * n)`."""

    def __init__(self, env: Lanes) -> None:
        super().__init__(env)
        self._take_actions_from(spaces.MultiDiscrete([2] * self.settings.n_bidders))


class ScoreAction(_Wrapper):
    """Actions are a score in [−1, 1] for each bidder."""

    def __init__(self, env: Lanes) -> None:
        super().__init__(env)
        self._rule = ScoreRule(self.settings)
        self._take_actions_from(self._rule.space)

    def step(self, actions: Array) -> Step:
        ties = self.np_random.random((self.num_envs, self.settings.n_bidders))
        return self.env.step(self._rule(actions, self.action_masks()[:, 1::2], ties))


class UnitFreeObservation(_Wrapper):
    """Observations in [0, 10] that do not depend on the currency, `final_obs` included."""

    def __init__(self, env: Lanes) -> None:
        super().__init__(env)
        self._convert = UnitFree(self.settings, env.single_observation_space)
        self.single_observation_space = self._convert.space
        self.observation_space = batch_space(self._convert.space, self.num_envs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, Info]:
        obs, info = self.env.reset(seed=seed, options=options)
        return self._convert(obs, info), info

    def step(self, actions: Array) -> Step:
        obs, reward, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            ended, before = np.flatnonzero(info["_final_obs"]), obs.copy()
            before[ended] = np.stack(info["final_obs"][ended])
            slots = np.where(info["_final_obs"], info["final_info"]["slot"], info["slot"])
            converted = self._convert(before, {"slot": slots})
            for lane in ended:
                info["final_obs"][lane] = converted[lane]
        return self._convert(obs, info), reward, terminated, truncated, info


class MarginalRevenue(_Wrapper):
    """Adds `marginal_revenue`, lanes × bidders, to `info` and to `final_info`."""

    def __init__(self, env: Lanes) -> None:
        super().__init__(env)
        self._reserves: Floats = np.zeros(self.num_envs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, Info]:
        obs, info = self.env.reset(seed=seed, options=options)
        self._reserves = info["reserve"]
        credit = np.zeros_like(info["bids"])
        return obs, info | {"marginal_revenue": credit, "_marginal_revenue": info["_bids"]}

    def step(self, actions: Array) -> Step:
        obs, reward, terminated, truncated, info = self.env.step(actions)
        for own in (info, info["final_info"]) if "final_info" in info else (info,):
            own["marginal_revenue"] = marginal_revenues(self.settings, own, self._reserves)
            own["_marginal_revenue"] = own["_bids"]
        self._reserves = info["reserve"]
        return obs, reward, terminated, truncated, info
