"""From a score for each bidder to calls."""

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from callout_gym.core import Bools, CalloutError, Floats, Settings, as_array, shown


class ScoreRule:
    """Calls the bidders who score above 0, or the best of them that a slot has room for."""

    def __init__(self, settings: Settings) -> None:
        self.space = spaces.Box(-1.0, 1.0, (settings.n_bidders,), np.float32)
        self._contracts = list(settings.always_call)
        self._room = settings.limits().slot[:, np.newaxis] - len(self._contracts)

    def __call__(self, action: ArrayLike, has_quota: Bools, ties: Floats) -> Bools:
        """Turn scores into calls. Each array is [bidders], or [lanes, bidders].

        Args:
            action: The scores.
            has_quota: Which bidders may still be called.
            ties: Random numbers. Among equal scores, the lowest number goes first.

        Returns:
            Whom to call, apart from the bidders under contract.
        """
        scores = as_array(action)
        if scores.shape != ties.shape or scores.dtype.kind not in "biuf" or np.isnan(scores).any():
            raise CalloutError(
                f"The action must be scores of shape {ties.shape}, one number for each bidder, "
                f"not {shown(action)}."
            )
        wanted = (scores > 0) & has_quota
        wanted[..., self._contracts] = False  # they are called anyway, from room of their own
        order = np.lexsort((ties, np.where(wanted, -1.0 * scores, np.inf)))
        return np.asarray(wanted & (order.argsort() < self._room).reshape(wanted.shape))
