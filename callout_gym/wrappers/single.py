"""The wrappers of a single environment."""

import abc
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from callout_gym.core import (
    MAX_PRICE,
    Array,
    CalloutError,
    Floats32,
    Info,
    Settings,
    real_number,
    shown,
)
from callout_gym.engine import ScoreRule, UnitFree, marginal_revenues, require_plain_observation
from callout_gym.env import CalloutEnv

Step = tuple[Floats32, SupportsFloat, bool, bool, Info]


class _Wrapper(gym.Wrapper[Floats32, Array, Floats32, Array], RecordConstructorArgs):
    def __init__(self, env: gym.Env[Floats32, Array], **arguments: Any) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, CalloutEnv):
            raise CalloutError(
                f"{type(self).__name__} wraps a callout environment from gym.make, not "
                f"{shown(env)}. For one from gym.make_vec, use callout_gym.wrappers.vector."
            )
        RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        self.settings = inner.settings
        self._inner = inner

    def action_masks(self) -> Array:
        """Tell which actions the quotas and contracts allow.

        Returns:
            Booleans, [2 * bidders]: for each bidder in turn, may it be skipped, and be called.
        """
        return self._inner.action_masks()


class OutputWrapper(_Wrapper, abc.ABC):
    """Changes the observation or `info`, and leaves the actions as they are."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, Info]:
        """Reset the environment, and apply the wrapper to what it returns.

        Args:
            seed: Fixes this episode and those after it. None goes on to the next episode.
            options: Passed on to the environment.

        Returns:
            The first observation, and `info`.
        """
        return self._transform(*self.env.reset(seed=seed, options=options))

    def step(self, action: Array) -> Step:
        """Step the environment, and apply the wrapper to what it returns.

        Args:
            action: An action of the wrapped environment, [bidders].

        Returns:
            The observation, the reward, `terminated`, `truncated` and `info`.
        """
        obs, reward, terminated, truncated, info = self.env.step(action)
        obs, info = self._transform(obs, info)
        return obs, reward, terminated, truncated, info

    @abc.abstractmethod
    def _transform(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]: ...


class MultiDiscreteAction(_Wrapper):
    """The same actions as `MultiDiscrete([2] * n)`, for clients that lack `MultiBinary`.

    Args:
        env: A callout environment from `gym.make`, wrapped or not.
    """

    def __init__(self, env: gym.Env[Floats32, Array]) -> None:
        super().__init__(env)
        self.action_space = spaces.MultiDiscrete([2] * self.settings.n_bidders)


class ScoreAction(_Wrapper):
    """Actions are a score in [−1, 1] for each bidder, as SAC and TD3 need.

    A score above 0 asks for the bidder. A slot quota goes to the highest scores among those who
    have quota left, with ties broken at random.

    Args:
        env: A callout environment from `gym.make`, wrapped or not.
    """

    def __init__(self, env: gym.Env[Floats32, Array]) -> None:
        super().__init__(env)
        self._rule = ScoreRule(self.settings)
        self.action_space = self._rule.space

    def step(self, action: Array) -> Step:
        """Call the bidders whom the scores choose.

        Args:
            action: A score for each bidder, [bidders].

        Returns:
            The observation, the reward, `terminated`, `truncated` and `info`.
        """
        ties = self.np_random.random(self.settings.n_bidders)
        return self.env.step(self._rule(action, self.action_masks()[1::2], ties))


class UnitFreeObservation(OutputWrapper):
    """Observations in [0, 10] that do not depend on the currency.

    Each amount of money becomes the square root of its ratio to the mean of `sha_overall`. Two
    blocks of `n` values come after `quota_left`:

    - `pace`: calls left / (calls left + window left), both as fractions, for the tighter of the
      bidder's quota and the total quota; 0.5 is on schedule.
    - `rate`: the chance of a call that would spend the limits evenly over the rest of the window.

    The bidders' activity under `bidding` stays last, with its money converted likewise. The
    market's features come after it as they are, so a number among them may lie outside [0, 10].

    Args:
        env: A callout environment from `gym.make`, wrapped or not.
    """

    def __init__(self, env: gym.Env[Floats32, Array]) -> None:
        super().__init__(env)
        require_plain_observation(env, self.settings)
        self._convert = UnitFree(self.settings)
        self.observation_space = self._convert.space

    def _transform(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]:
        return self._convert(obs, info), info


class MarginalRevenue(OutputWrapper):
    """Adds `info["marginal_revenue"]`: what the slot just run would have lost without each bidder.

    It is 0 after `reset` and for the uncalled, and uses no bid of theirs.

    Args:
        env: A callout environment from `gym.make`, wrapped or not.
    """

    def __init__(self, env: gym.Env[Floats32, Array]) -> None:
        super().__init__(env)
        self._reserve = np.zeros(1)

    def _transform(self, obs: Floats32, info: Info) -> tuple[Floats32, Info]:
        credit = marginal_revenues(self.settings, info, self._reserve)
        self._reserve = info["reserve"]
        return obs, info | {"marginal_revenue": credit}


def checked_outside_option(given: float, settings: Settings) -> float:
    """Refuse a market whose welfare is always 0, on which no policy could meet a constraint."""
    if not settings.has_welfare:
        raise CalloutError(
            "In first price, welfare is known only if bidders have a rule, since bids otherwise "
            "stand in for values. Give one, as in bidding={'kind': 'shading'}."
        )
    return real_number("outside_option", given, -MAX_PRICE, MAX_PRICE)
