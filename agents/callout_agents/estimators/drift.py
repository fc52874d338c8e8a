"""Whether a model still predicts the answers to a log's calls."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from callout_agents.estimators.silences import Silences
from callout_agents.estimators.sums import Sums
from callout_agents.models import UNSEEN, BoostedBidModel, reaches_reserve
from callout_gym import BidLog
from callout_gym.core import Floats, Ints, listed
from callout_gym.logs import Status

# A forecast has drifted where it is off by more than these factors, beyond what chance explains.
_OF_ALL = 1.2
_OF_ONE = 1.5
_STANDARD_ERRORS = 3.5
_MANY_STRANGE = 0.3  # of the calls


@dataclass(frozen=True)
class Drift(Sums):
    """A model's forecasts against the answers, on the calls to bidders that it knows."""

    # [4, bidders]: bids, expected bids, Σ log(bid / forecast), and that sum's variance
    answers: Floats
    likeliest: Floats  # [2, bidders]: the first two, on the calls where a bid is most expected
    calls: int
    strange: Ints  # [features]: calls with a category's level, or a gap, that training did not meet

    @classmethod
    def from_block(cls, block: BidLog, model: BoostedBidModel) -> "Drift":
        """Count one block."""
        is_known = model.encoding.indices(block.bidder_names)[block.bidders] != UNSEEN
        calls = block.keeping(is_known & (block.statuses != Status.NOT_CALLED))
        rows = model.encoding.encode(calls)
        did_bid = reaches_reserve(calls)
        probabilities, log_means, log_sds, common_sd = model.forecast(rows)
        errors = np.log(np.maximum(calls.bids, math.exp(model.min_log_bid))) - log_means
        expected = probabilities if calls.weights is None else probabilities * calls.weights
        terms = (did_bid, expected, did_bid * errors, did_bid * (log_sds**2 + common_sd**2))
        answers = np.array([np.bincount(calls.bidders, of, block.n_bidders) for of in terms], float)
        is_likely = probabilities > probabilities.sum() / max(len(probabilities), 1)
        likeliest = [
            np.bincount(calls.bidders, of * is_likely, block.n_bidders) for of in terms[:2]
        ]
        effects = model.chance.effects
        strange = []
        for place, feature in enumerate(model.encoding.features):
            levels = rows.levels[:, place]
            knows_gaps = effects.means[effects.starts[place + 2] - 1] != 0
            unseen = np.count_nonzero(levels == UNSEEN) * (feature.kind == "category")
            strange.append(unseen + np.count_nonzero(levels == feature.missing) * (not knows_gaps))
        return cls(
            answers, np.array(likeliest, float), len(calls.bidders), np.array(strange, np.int64)
        )

    def warnings(self, name: str, model: BoostedBidModel, silences: Silences) -> Iterator[str]:
        """Say where the model, which the user calls `name`, is off."""
        bidders = silences.names
        answers = self.answers.copy()
        # How often a bidder with a budget bids depends on the hours that are looked at.
        is_on_and_off = silences.bidders("budget", "outage", "unclear")
        answers[1, is_on_and_off] = answers[0, is_on_and_off]
        for feature, count in zip(model.encoding.features, self.strange, strict=True):
            if count > _MANY_STRANGE * self.calls:
                yield (
                    f"The values of {feature.name!r} have drifted: on {count / self.calls:.0%} of "
                    f"the latest calls it is empty or new to {name!r}. Check how it is logged, or "
                    "fit again."
                )
        changes = [f"bids {how}" for how in _changes(answers.sum(1), _OF_ALL)]
        for bidder in np.argsort(-answers[:2].max(axis=0)) if not changes else ():
            found = _changes(answers[:, bidder], _OF_ONE)
            changes += [f"those of {bidders[bidder]!r} {how}" for how in found]
        # Bidders who change their tastes may bid as often as ever, but elsewhere.
        bids, expected = self.likeliest[:, ~is_on_and_off].sum(axis=1)
        if not changes and _is_off(bids, expected, _OF_ONE):
            changes = [
                f"bids are {bids / expected:.2g} times as frequent where it most expects them"
            ]
        if changes:
            yield (
                f"Bids have drifted from what {name!r} expects, so fit again. In the last third of "
                f"the log, {listed(changes, 3)}."
            )


def _changes(answers: Floats, factor: float) -> Iterator[str]:
    bids, expected, errors, variance = answers.tolist()
    if _is_off(bids, expected, factor):
        yield f"are {bids / max(expected, 1e-9):.2g} times as frequent"
    if abs(errors) - _STANDARD_ERRORS * math.sqrt(variance) > bids * math.log(factor):
        yield f"are {math.exp(errors / bids):.2g} times as high"


def _is_off(count: float, expected: float, factor: float) -> bool:
    # The square root of a count has a standard deviation of about a half.
    margin = _STANDARD_ERRORS / 2
    lowest = math.sqrt(expected / factor) - margin
    return not lowest <= math.sqrt(count) <= math.sqrt(expected * factor) + margin
