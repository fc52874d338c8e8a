"""One pass over a log for all that `estimate` reports, in this process or on a cluster."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from callout_agents.estimators import (
    Balance,
    CallsOnBlock,
    Drift,
    Scorer,
    Totals,
    completed,
    holdout_call_probabilities,
    numbered_blocks,
)
from callout_agents.parallel import Workers
from callout_agents.serving import ShaperModel
from callout_gym import BidLog
from callout_gym.core import Ints
from callout_gym.logs import MIN_PROBABILITY, Status, take_slots, todays_calls

_MAX_BLOCKS_AT_ONCE = 8  # each is held twice while it is sent


@dataclass(frozen=True)
class Measured:
    """Sums over some auctions. A part that does not apply to them is None."""

    totals: Totals
    balance: Balance | None
    drifts: tuple[Drift | None, ...]  # for each shaper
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
    policies: CallsOnBlock
    shapers: Sequence[ShaperModel]
    n_auctions: int


def measure(
    scorer: Scorer,
    policies: CallsOnBlock,
    shapers: Sequence[ShaperModel],
    workers: Workers,
    on_block: Callable[[int, BidLog], None],
) -> Measured:
    """Score the policies, and check the holdout and the shapers' models.

    The blocks are read here and added up in order, so any workers give the same bits.

    Args:
        scorer: of a whole log.
        policies: gives the calls to score.
        shapers: those whose drift is wanted.
        workers: where the blocks are scored.
        on_block: called in this process with each block's first auction and the block.
    """

    def results() -> Iterator[Measured]:
        blocks = numbered_blocks(scorer.log)
        while batch := list(itertools.islice(blocks, min(workers.count, _MAX_BLOCKS_AT_ONCE))):
            # A stream cannot leave this process, and an empty block names the same bidders.
            portable = replace(scorer, log=batch[0][1].between(0, 0))
            job = _Job(portable, policies, shapers, scorer.log.n_slots)
            if workers.count == 1:
                yield _measure_block(job, *batch[0])
            else:
                yield from workers.map(_measure_block, job, batch)
            for first, block in batch:
                on_block(first, block)

    found = results()
    return sum(found, next(found))


def _measure_block(job: _Job, first: int, block: BidLog) -> Measured:
    scorer = job.scorer
    count = job.n_auctions
    evidence = scorer.evidence
    totals = unpaced = None
    n_unpaced = 0
    for offset, part in completed(block, evidence.absence):
        totals = _sum(totals, scorer.totals(part, first + offset, count, job.policies))
        if evidence.has_unknown_calls and part.holdout_probabilities is not None:
            slots = np.flatnonzero(part.holdout_probabilities >= MIN_PROBABILITY)
            if len(slots):
                sums = scorer.totals(
                    _within_quotas(part, slots), first + offset, count, lambda _: ()
                )
                unpaced = _sum(unpaced, sums)
                n_unpaced = n_unpaced + len(slots)
    latest = block.between(max(2 * count // 3 - first, 0), block.n_slots)
    drifts = tuple(_drift(latest, shaper) for shaper in job.shapers)
    assert totals is not None
    return Measured(totals, scorer.balance(block, first, count), drifts, unpaced, n_unpaced)


def _within_quotas(block: BidLog, slots: Ints) -> BidLog:
    """These auctions, without the calls that a quota kept out of the holdout too."""
    block = take_slots(block, slots)
    has_chance = holdout_call_probabilities(block) >= MIN_PROBABILITY
    return block.keeping(has_chance | (block.statuses != Status.NOT_CALLED))


def _drift(block: BidLog, shaper: ShaperModel) -> Drift | None:
    if shaper.is_filter:  # it makes no forecast for the calls that it explores
        block = block.keeping(todays_calls(block))
    return Drift.from_block(block, shaper.bid_model) if block.n_slots else None


def _sum(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else first + second
