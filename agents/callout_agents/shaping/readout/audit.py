"""Checking that the shapers in a rollout's log ran as they were fitted."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from callout_agents.estimators import RolloutCounts, holdout_call_probabilities, shaped_auctions
from callout_agents.schemas import RolloutSummary
from callout_agents.serving import ShaperModel
from callout_gym import BidLog
from callout_gym.core import listed
from callout_gym.logs import take_slots

_MAX_AUCTIONS = 2000  # of each block, whose decisions are made again
_TOLERANCE = 0.02  # in a call's probability
_MAX_DIFFERENT = 0.01  # of the rows


class Audit:
    """Notes a log's steps and shapers as its blocks pass, and makes some decisions again."""

    def __init__(self, shapers: Mapping[str, ShaperModel]) -> None:
        self._shapers = shapers
        self._steps = Counter[tuple[str, float]]()
        self._checked = Counter[str]()
        self._different = Counter[str]()

    def note(self, block: BidLog) -> None:
        """Take in a block."""
        shaped, probabilities = shaped_auctions(block)
        ids = np.full(block.n_slots, "") if block.shaper_ids is None else block.shaper_ids
        steps = pd.DataFrame({"id": ids, "traffic": probabilities}).value_counts(sort=False)
        self._steps.update(dict(zip(steps.index, steps.tolist(), strict=True)))
        if block.call_probabilities is None:
            return
        for name, model in self._shapers.items():
            is_its = shaped & (ids == model.id)
            if model.quotas and block.holdout_probabilities is not None:  # as format 1 paces
                is_its &= np.isclose(block.holdout_probabilities, model.holdout)
            auctions = take_slots(block, np.flatnonzero(is_its)[:_MAX_AUCTIONS])
            rows = model.bid_model.encoding.encode(auctions)
            expected = model.probabilities(rows, auctions.called_today)
            gaps = abs(expected - np.asarray(auctions.call_probabilities))
            if model.quotas:  # pacing lowers the chance in the holdout too
                unpaced = model.pricing.in_holdout(expected, rows.bidders)
                gaps = gaps[holdout_call_probabilities(auctions) > unpaced * (1 - _TOLERANCE / 2)]
            self._checked[name] += len(gaps)
            self._different[name] += int(np.sum(gaps > _TOLERANCE))

    def summary(self, counts: RolloutCounts) -> RolloutSummary:
        """The steps, what exploring cost, and which shapers passed the check."""
        return {
            "steps": [
                {"shaper_id": shaper_id or None, "traffic": traffic, "auctions": auctions}
                for (shaper_id, traffic), auctions in self._steps.items()
            ],
            "shaped_auctions": counts.n_shaped,
            "added_calls": counts.other_calls_in_shaped / max(counts.todays_calls_in_shaped, 1),
            "ran_as_fitted": {
                name: self._different[name] <= _MAX_DIFFERENT * checked
                for name, checked in self._checked.items()
                if checked
            },
        }

    def warnings(self, counts: RolloutCounts) -> Iterator[str]:
        """Say what ran otherwise than it was fitted."""
        served = sorted({shaper_id for shaper_id, traffic in self._steps if shaper_id and traffic})
        if len(served) > 1:
            yield f"The figure for shaped is of several shapers together: {listed(served, 4)}."
        for name, checked in self._checked.items():
            if self._different[name] > _MAX_DIFFERENT * checked:
                yield (
                    f"{name!r} did not run as it was fitted: {self._different[name] / checked:.0%} "
                    "of the logged probabilities are not those that it gives for the logged "
                    "features. Log the rows of each decision unchanged, and check any port against "
                    "vectors.json."
                )
            reads_today = self._shapers[name].bid_model.encoding.reads_today
            if checked and reads_today and not counts.other_rows_in_shaped:
                yield (
                    f"{name!r} did not run as it was fitted: it reads today's calls, and every "
                    "candidate is marked as one. Pass today= to decide."
                )
