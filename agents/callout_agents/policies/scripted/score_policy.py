"""`ScorePolicy`: from a score for each bidder to calls that fit the limits."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.scripted.pacing import Pacing, choose_by_score
from callout_gym import CalloutError, Settings
from callout_gym.core import Array, Features, Floats32, Info, check_keywords, real_number, shown

DEFAULT_EXPLORE = 6.0


class ScorePolicy(BatchPolicy):
    """Calls the bidders whose score reaches a threshold, placed so that the limits last.

    Call it as `policy(obs, info)` to get an action: [n], or [lanes, n] on a vector environment.

    Args:
        settings: An environment, or its `Settings`.
        score: Maps the unpacked observation to one number for each bidder. On a vector
            environment the observation's arrays have a leading lane axis. Scores are compared
            across segments as well as across bidders.
        seed: Of the first lane, or one for each lane. It breaks ties.
        threshold: One number, or one for each bidder, that fixes the threshold, as in the paper's
            Algorithm 1. By default the threshold is paced.
        explore: With `called` feedback, unseen bidders go first, and each score gets a bonus of
            `explore` × the mean score × `uncertainty`. 0 turns both off.

    Raises:
        CalloutError: If an argument is invalid, or `score` returns NaN or the wrong shape.
    """

    def __init__(
        self,
        settings: Settings,
        score: Callable[[Features[Floats32]], ArrayLike],
        seed: Seed = 0,
        *,
        threshold: ArrayLike | None = None,
        explore: float = DEFAULT_EXPLORE,
        **unknown: object,
    ) -> None:
        check_keywords("ScorePolicy", unknown, ScorePolicy.__init__)
        super().__init__(settings, seed)
        if not callable(score):
            raise CalloutError(f"score must be a function of the features, not {shown(score)}.")
        self.score = score
        explore = real_number("explore", explore)
        self._explore = explore if self.settings.feedback == "called" else 0.0
        self._thresholds = _thresholds(threshold, self.settings.n_bidders)
        self._pacing = Pacing.allocate(self.settings)
        self._scores = np.zeros(self._action_shape, np.float32)
        self._single = False

    def __call__(self, obs: Floats32, info: Info) -> Array:
        """Choose the calls for the slot on offer.

        Args:
            obs: [values] or [lanes, values] The environment's observation.
            info: The `info` that came with it.

        Returns:
            [n] or [lanes, n] 1 for each bidder to call, and 0 for the others.
        """
        self._single = np.ndim(obs) == 1
        return super().__call__(obs, info)

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        """Score the bidders of a batch, and write the calls in place.

        Args:
            obs: [lanes, values] The observations.
            info: The `info` that came with them.
            action: [lanes, n] Where the calls go.
        """
        scores = np.asarray(self.score(self.settings.unpack(obs[0] if self._single else obs)))
        expected = action.shape[1:] if self._single else action.shape
        if scores.shape not in (expected, action.shape[1:]) or scores.dtype.kind not in "biuf":
            raise CalloutError(
                f"The score function must return numbers of shape {expected}, one for each "
                f"bidder, not {shown(scores)} of shape {scores.shape}."
            )
        self._scores[:] = scores
        slots, segments = self.position(info)
        arguments = (obs, slots, segments, self._scores, self._explore, self._thresholds)
        if not choose_by_score(self.budget, self._pacing, *arguments, action):
            raise CalloutError(
                "The score function returned NaN; each score must be a number. "
                "Every metric is 0 before a bidder is seen, so guard divisions."
            )


def _thresholds(given: ArrayLike | None, n: int) -> Floats32:
    """Empty for paced thresholds. They are float32 like the scores, so that equal means equal."""
    if given is None:
        return np.zeros(0, np.float32)
    values = np.asarray(given, dtype=object)
    if values.shape not in ((), (n,)):
        raise CalloutError(
            f"threshold must be one number or {n}, one for each bidder, not {shown(given)}."
        )
    checked = [real_number("threshold", one, -np.inf) for one in np.broadcast_to(values, n)]
    return np.array(checked, np.float32)
