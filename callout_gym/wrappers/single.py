"""The wrappers of a single environment."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from callout_gym.core.arrays import Array, Floats32, Info
from callout_gym.core.errors import CalloutError, shown
from callout_gym.engine.budget import require_plain_observation
from callout_gym.engine.marginal import marginal_revenues
from callout_gym.engine.scores import ScoreRule
from callout_gym.engine.unit_free import UnitFree
from callout_gym.env import CalloutEnv

Step = tuple[Floats32, SupportsFloat, bool, bool, Info]


class _Wrapper(gym.Wrapper[Floats32, Array, Floats32, Array], RecordConstructorArgs):
    def __init__(self, env: gym.Env[Floats32, Array]) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, CalloutEnv):
            raise CalloutError(
                f"{type(self).__name__} wraps a callout environment from gym.make, not "
                f"{shown(env)}. For one from gym.make_vec, use callout_gym.wrappers.vector."
            )
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.settings, self._inner = inner.settings, inner

    def action_masks(self) -> Array:
        """Tell which actions the quotas and contracts allow.

        Returns:
            Booleans, [2 * bidders]: for each bidder in turn, may it be skipped, and be called.
        """
        return self._inner.action_masks()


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


class UnitFreeObservation(_Wrapper):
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

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, Info]:
        """Reset the environment, and convert its observation.

        Args:
            seed: Fixes this episode and those after it. None goes on to the next episode.
            options: Not used.

        Returns:
            The first observation, and `info`.
        """
        obs, info = self.env.reset(seed=seed, options=options)
        return self._convert(obs, info), info

    def step(self, action: Array) -> Step:
        """Step the environment, and convert its observation.

        Args:
            action: 1 for each bidder to call and 0 for the others, [bidders].

        Returns:
            The observation, the reward, `terminated`, `truncated` and `info`.
        """
        obs, reward, terminated, truncated, info = self.env.step(action)
        return self._convert(obs, info), reward, terminated, truncated, info


class MarginalRevenue(_Wrapper):
    """Adds `info["marginal_revenue"]`: what the slot just run would have lost without each bidder.

    It is 0 for the uncalled, and uses no bid of theirs.

    Args:
        env: A callout environment from `gym.make`, wrapped or not.
    """

    def __init__(self, env: gym.Env[Floats32, Array]) -> None:
        super().__init__(env)
        self._reserve = np.zeros(1)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, Info]:
        """Reset the environment. Every marginal revenue is 0.

        Args:
            seed: Fixes this episode and those after it. None goes on to the next episode.
            options: Not used.

        Returns:
            The first observation, and `info`.
        """
        obs, info = self.env.reset(seed=seed, options=options)
        return obs, self._credited(info)

    def step(self, action: Array) -> Step:
        """Step the environment, and add `marginal_revenue` to `info`.

        Args:
            action: 1 for each bidder to call and 0 for the others, [bidders].

        Returns:
            The observation, the reward, `terminated`, `truncated` and `info`.
        """
        obs, reward, terminated, truncated, info = self.env.step(action)
        return obs, reward, terminated, truncated, self._credited(info)

    def _credited(self, info: Info) -> Info:
        credit = marginal_revenues(self.settings, info, self._reserve)
        self._reserve = info["reserve"]
        return info | {"marginal_revenue": credit}
