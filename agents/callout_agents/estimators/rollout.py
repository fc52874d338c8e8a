"""A log of a rollout: a shaper decides a random part of its auctions, and the throttle the rest.

Each step of a ramp shapes another part `s`, and traffic changes between steps. So a shaped auction
stands for `1 / s` auctions of its step, and the steps are never simply pooled.
"""

import math
from dataclasses import dataclass

import numpy as np

from callout_agents.estimators.sums import Sums
from callout_gym import BidLog, CalloutError
from callout_gym.core import Bools, Floats, keyword
from callout_gym.logs import CallIndex, Status, take_slots

_STANDARD_ERRORS = 4.5
_MAX_DISOBEYED = 0.002  # of today's calls


@dataclass(frozen=True)
class RolloutCounts(Sums):
    """Counts over all of a log's auctions, shaped or not."""

    n_marked: int  # auctions of a log that has the column `called_today`
    n_shaped: int
    n_in_ramp: int  # that had a chance of being shaped
    n_at_full: int  # that were sure to be
    expected_shaped: float
    variance_of_shaped: float
    rows: int
    calls: int
    todays_calls: int
    disobeyed: int  # rows of unshaped auctions whose call is not today's
    todays_calls_in_shaped: int
    other_calls_in_shaped: int
    other_rows_in_shaped: int
    n_requests: int
    weighted_rows: int  # that stand for several
    candidate_calls: float  # these two count a request's rows as one call, and are weighted
    calls_today: float

    @classmethod
    def from_block(cls, block: BidLog) -> "RolloutCounts":
        """Count one block."""
        called = block.statuses != Status.NOT_CALLED
        today = called if block.called_today is None else block.called_today
        shaped, probabilities = shaped_auctions(block)
        in_shaped = np.repeat(shaped, np.diff(block.offsets))
        index = CallIndex.from_log(block)
        return cls(
            n_marked=0 if block.called_today is None else block.n_slots,
            n_shaped=int(shaped.sum()),
            n_in_ramp=int(np.sum(probabilities > 0)),
            n_at_full=int(np.sum(probabilities == 1)),
            expected_shaped=float(probabilities.sum()),
            variance_of_shaped=float(np.sum(probabilities * (1 - probabilities))),
            rows=len(called),
            calls=int(called.sum()),
            todays_calls=int(today.sum()),
            disobeyed=int(np.sum(~in_shaped & (called != today))),
            todays_calls_in_shaped=int(np.sum(in_shaped & today)),
            other_calls_in_shaped=int(np.sum(in_shaped & ~today & called)),
            other_rows_in_shaped=int(np.sum(in_shaped & ~today)),
            n_requests=len(index.requests) - 1,
            weighted_rows=0 if block.weights is None else int(np.sum(block.weights > 1)),
            candidate_calls=float(index.shares.sum()),
            calls_today=float(index.expected(today.astype(float)).sum()),
        )

    def fault(self, design_effect: float) -> str | None:
        """Why the shaped auctions cannot be the random part that the log says, if they cannot."""
        error = math.sqrt(design_effect * self.variance_of_shaped)
        if abs(self.n_shaped - self.expected_shaped) <= _STANDARD_ERRORS * (error + design_effect):
            return None
        return (
            f"The log has {self.n_shaped:,} shaped auctions, where shaped_probability promises "
            f"{self.expected_shaped:,.0f}. Log the rows of every decision, shaped or not, and "
            "sample them only by the auction's id."
        )

    def warnings(self) -> list[str]:
        """Say if the unshaped auctions did not get today's calls."""
        if self.disobeyed <= _MAX_DISOBEYED * self.todays_calls:
            return []
        return [
            f"On {self.disobeyed:,} rows that were not shaped, the call differs from called_today. "
            "Put every cap and filter before the shaper, and make exactly the calls that it gives."
        ]


def shaped_auctions(block: BidLog) -> tuple[Bools, Floats]:
    """Which auctions were shaped, and each one's chance of that. Without a ramp, all were."""
    if block.shaped is None:
        return np.ones(block.n_slots, bool), np.ones(block.n_slots)
    probabilities = block.shaped_probabilities
    if block.called_today is None or probabilities is None or np.isnan(probabilities).any():
        raise CalloutError(
            "The log has a column shaped, so it needs shaped_probability and called_today too. Log "
            "every column of a decision's rows. If the column means something else, ignore it "
            f"with {keyword('columns', {'shaped': ''})}."
        )
    return block.shaped, probabilities


def shaped_part(block: BidLog) -> BidLog:
    """The auctions whose calls have probabilities and a holdout."""
    if block.shaped is None or block.shaped.all():
        return block
    return take_slots(block, np.flatnonzero(block.shaped))
