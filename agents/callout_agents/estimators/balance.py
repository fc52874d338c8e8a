"""Whether a holdout looks random: as common as the log says, in every kind of auction."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, chdtrc

from callout_agents.estimators.diagnostics import PERIODS, auctions_in_request, in_holdout
from callout_agents.estimators.evidence import EstimatorChoice
from callout_agents.models import reaches_reserve
from callout_gym import BidLog
from callout_gym.core import Array, Floats, Ints

_FALSE_ALARMS = 1e-5  # of each check; an alarm costs the readout its intervals
_MAX_LEVELS = 10_000  # the levels beyond these share bins
_MIN_EXPECTED = 10  # holdout auctions in a bin, for the chi-squared distribution to apply
_WHOLE = 32  # a bin for each whole number under this
_OCTAVES = 40  # and for each power of two from 2**-40 to 2**40


@dataclass(frozen=True)
class Balance:
    """For each thing that is settled before the draw: requests, Σ chance and holdouts, by bin."""

    tables: dict[str, Floats]  # [3, bins] each

    @classmethod
    def from_block(
        cls,
        block: BidLog,
        first: int,
        n_auctions: int,
        evidence: EstimatorChoice,
        has_all_rows: bool,
    ) -> "Balance":
        """Count one block, which begins at auction `first` of `n_auctions`.

        `has_all_rows` says that the bidders who were not called have rows too.
        """
        held = in_holdout(block)
        probabilities = evidence.holdout_probabilities(block)
        weights = 1 / auctions_in_request(block)  # so that each draw counts once
        terms = (weights, weights * probabilities, weights * held)
        tables = {
            name: np.array([np.bincount(bins, of, count) for of in terms], float)
            for name, bins, count in _kinds(block, first, n_auctions, evidence, has_all_rows)
        }
        return cls(tables)

    def __add__(self, other: "Balance") -> "Balance":
        return Balance({name: table + other.tables[name] for name, table in self.tables.items()})

    def fault(self) -> str | None:
        """Why the holdout cannot have been drawn at random, if it cannot."""
        auctions, expected, held = next(iter(self.tables.values())).sum(axis=1)
        if _tail(auctions, expected, held) < _FALSE_ALARMS:
            return f"it has {held:,.0f} requests, where its chances promise {expected:,.0f}"
        probabilities = {name: _chance_of(table) for name, table in self.tables.items()}
        worst = min(probabilities, key=probabilities.__getitem__)
        if probabilities[worst] < _FALSE_ALARMS:
            return f"its part of the auctions varies with {worst} more than chance explains"
        return None


def fault_warning(fault: str) -> str:
    """Put what `Balance.fault` found into a sentence, with its fix."""
    return (
        f"The holdout does not look random: {fault}. Draw it from a hash of the auction's id, log "
        "its chance as holdout_probability, and log both arms alike."
    )


def _kinds(
    block: BidLog, first: int, n_auctions: int, evidence: EstimatorChoice, has_all_rows: bool
) -> Iterator[tuple[str, Ints, int]]:
    """Each way to sort auctions into bins: its name, each auction's bin, and how many there are."""
    slots = block.row_slots()
    n = block.n_slots
    yield "time", (first + np.arange(n)) * PERIODS // n_auctions, PERIODS
    yield "the floor", *_binned(block.reserves)
    yield "the segment", block.segments.astype(np.int64), block.n_segments
    for name, values in block.features.items():
        if (levels := block.feature_levels.get(name)) is None:
            yield repr(name), *_binned(values)
        else:
            count = min(len(levels) + 1, _MAX_LEVELS)
            yield repr(name), np.nan_to_num(values, nan=-1).astype(np.int64) % count, count
    if has_all_rows:
        yield "the number of candidates", *_binned(np.diff(block.offsets))
        for name, values in block.bidder_features.items():
            yield repr(name), *_binned(np.bincount(slots, np.nan_to_num(values), n))
    if evidence.has_holdout_probabilities and block.call_probabilities is not None:
        # These calls are made in both arms, so they show a choice by what no feature records.
        certain = reaches_reserve(block) & (block.call_probabilities == 1)
        highest = np.zeros(n)
        np.maximum.at(highest, slots[certain], block.bids[certain])
        yield "the bids of those who are called either way", *_binned(highest)


def _binned(numbers: Array) -> tuple[Ints, int]:
    """A bin for each small whole number, one for each power of 2, and one for missing."""
    size = np.nan_to_num(abs(numbers))
    octaves = np.clip(np.frexp(size)[1], -_OCTAVES, _OCTAVES) + _OCTAVES + _WHOLE
    bins = np.where((size < _WHOLE) & (size % 1 == 0), size, octaves)
    count = _WHOLE + 2 * _OCTAVES + 2
    return np.where(np.isnan(numbers), count - 1, bins).astype(np.int64), count


def _chance_of(table: Floats) -> float:
    """The p-value of the worst bin, by Bonferroni's rule, or of all bins by Pearson's test."""
    auctions, expected, held = table[:, table[0] > 0]
    probability = float(_tail(auctions, expected, held).min()) * len(auctions)
    variances = expected * (1 - expected / auctions)
    if (large := variances >= _MIN_EXPECTED).any():
        misfit = np.sum((held - expected)[large] ** 2 / variances[large])
        probability = min(probability, float(chdtrc(large.sum(), misfit)))
    return 2 * probability


def _tail(auctions: Floats, expected: Floats, held: Floats) -> Floats:
    """The two-sided binomial p-value. Unequal chances only make it cautious."""
    share = np.clip(expected / auctions, 0, 1)
    outside = auctions - held
    as_many = np.where(held > 0, betainc(np.maximum(held, 1), outside + 1, share), 1)
    as_few = np.where(outside > 0, betainc(np.maximum(outside, 1), held + 1, 1 - share), 1)
    tails: Floats = 2 * np.minimum(as_many, as_few)
    return tails
