"""One pass over a log for all that `estimate` reports, in this process or on a cluster."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from callout_agents.estimators.balance import Balance
from callout_agents.estimators.candidates import blocks_between, completed
from callout_agents.estimators.drift import Drift
from callout_agents.estimators.scoring import Policies, Scorer, Totals
from callout_agents.evaluation.workers import Workers
from callout_agents.models.boosting import BoostedBidModel
from callout_gym import BidLog
from callout_gym.toolkit import LEAST_CHANCE, take_slots

_MOST_BLOCKS_AT_ONCE = 8  # each is held twice while it is sent


@dataclass(frozen=True)
class Measured:
    """Sums over some auctions. A part that does not apply to them is None."""

    totals: Totals
    balance: Balance | None
    drifts: tuple[Drift | None, ...]  # for each model
    unpaced: Totals | None  # of `logged` and `all`, where quotas left the holdout a chance
    n_unpaced: int

    def __add__(self, other: "Measured") -> "Measured":
        return Measured(
            self.totals + other.totals,
            _sum(self.balance, other.balance),
            tuple(map(_sum, self.drifts, other.drifts)),
            _sum(self.unpaced, other.unpaced),
            self.n_unpaced + other.n_unpaced,
        )


class _Job(NamedTuple):
    scorer: Scorer
    policies: Policies
    models: Sequence[BoostedBidModel]


def measure(
    scorer: Scorer,
    policies: Policies,
    models: Sequence[BoostedBidModel],
    workers: Workers,
    on_block: Callable[[int, BidLog], None],
) -> Measured:
    """Score the policies, and check the holdout and the models.

    The blocks are read here and added up in order, so any workers give the same bits.

    Args:
        scorer: of a whole log.
        policies: gives the calls to score.
        models: those whose drift is wanted.
        workers: where the blocks are scored.
        on_block: called in this process with each block's first auction and the block.
    """

    def results() -> Iterator[Measured]:
        blocks = blocks_between(scorer.log, scorer.start, scorer.stop)
        while batch := list(itertools.islice(blocks, min(workers.count, _MOST_BLOCKS_AT_ONCE))):
            # A stream cannot leave this process, and an empty block names the same bidders.
            job = _Job(replace(scorer, log=batch[0][1].between(0, 0)), policies, models)
            if workers.count == 1:
                yield _measure_block(job, *batch[0])
            else:
                yield from workers.map(_measure_block, job, batch)
            for first, block in batch:
                on_block(first, block)

    found = results()
    return sum(found, next(found))


def _measure_block(job: _Job, first: int, block: BidLog) -> Measured:
    scorer, count = job.scorer, job.scorer.stop - job.scorer.start
    evidence = scorer.evidence
    totals = unpaced = None
    n_unpaced = 0
    for offset, part in completed(block, evidence.absence):
        totals = _sum(totals, scorer.totals(part, first + offset, job.policies))
        if evidence.needs_model and part.holdout_probabilities is not None:
            slots = np.flatnonzero(part.holdout_probabilities >= LEAST_CHANCE)
            if len(slots):
                sums = scorer.totals(take_slots(part, slots), first + offset, lambda block: ())
                unpaced, n_unpaced = _sum(unpaced, sums), n_unpaced + len(slots)
    start = max(2 * count // 3 - first, 0)
    drifts = tuple(
        Drift.of(block.between(start, block.n_slots), model) if start < block.n_slots else None
        for model in job.models
    )
    assert totals is not None
    return Measured(totals, scorer.balance(block, first), drifts, unpaced, n_unpaced)


def _sum(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else first + second
