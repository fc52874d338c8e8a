"""Fitting again from a shaper that is serving: the same aim, small moves, and a check."""

import bisect
from dataclasses import replace

import numpy as np

from callout_agents.estimators import Scorer, Subset, as_filters
from callout_agents.schemas import ComparisonRow
from callout_agents.serving import ShaperModel
from callout_agents.shaping.calls import shaper_calls, together
from callout_agents.shaping.fitting.rises import calls_by_bidder
from callout_agents.shaping.limits import Caps
from callout_agents.shaping.sources import MIN_AUCTIONS
from callout_gym import BidLog, CalloutError
from callout_gym.core import Floats, keyword

NEW = "shaper"
PREVIOUS = "previous"

_MAX_MOVE = 0.2  # on the sample, so that it stays within a quarter on other traffic
_TOLERANCE = 0.001  # of today's revenue; two good shapers differ by so much


class KeepServingError(CalloutError):
    """The refreshed shaper must not replace the one that is serving."""


def previous_calls(previous: ShaperModel, priced: BidLog) -> Floats:
    """[bidders of the log], the calls per request that it makes there, before pacing."""
    rows = previous.bid_model.encoding.encode(priced)
    outside = previous.probabilities(rows, priced.called_today)
    inside = previous.pricing.in_holdout(outside, rows.bidders)
    return calls_by_bidder(priced, previous.holdout * inside + (1 - previous.holdout) * outside)


def move_limits(previous: ShaperModel, priced: BidLog) -> dict[str, tuple[float, float]]:
    """The fewest and the most calls per request for each bidder that it knows."""
    calls = previous_calls(previous, priced)
    is_known = previous.bid_model.encoding.indices(priced.bidder_names) >= 0
    return {
        name: ((1 - _MAX_MOVE) * calls[at], (1 + _MAX_MOVE) * calls[at])
        for at, name in enumerate(priced.bidder_names)
        if is_known[at] and calls[at]
    }


def compare(
    new: ShaperModel,
    price: float,
    previous: ShaperModel,
    test: Scorer,
    caps: Caps | None,
    is_net: bool,
) -> ComparisonRow:
    """Compare the two on the test auctions that came after all that `previous` learned from.

    `price` is that of a call, so that a shaper is not blamed for making fewer.

    Raises:
        KeepServingError: If the new one is shown to be worse.
    """
    unseen = _unseen(test, previous)
    calls = together(shaper_calls(new, caps), shaper_calls(previous, caps))
    if test.evidence.scores_only_filters:
        calls = as_filters(calls)
    scores = unseen.score([NEW, PREVIOUS], calls)
    row = scores.comparison(NEW, PREVIOUS)

    judged = scores.net if is_net and scores.has_net else scores
    high = judged.difference(NEW, PREVIOUS).high
    calls_saved = float(np.sum(scores.sums(PREVIOUS)[2] - scores.sums(NEW)[2]))
    allowance = max(calls_saved, 0) * price / max(judged.sums(scores.today)[0], 1e-300)
    if high is not None and high + allowance < -_TOLERANCE:
        raise KeepServingError(
            f"The new shaper is worse than the one that is serving: on {unseen.log.n_slots:,} "
            f"auctions that neither has seen, it earns at least {-high:.1%} less of today's "
            f"{'net ' * judged.is_net}revenue, with {1 - (row['calls_saved'] or 0):.0%} of the "
            "calls. Nothing was written. Keep the old one, and fit again on a longer log."
        )
    return row


def _unseen(test: Scorer, previous: ShaperModel) -> Scorer:
    log = test.log
    assert isinstance(log, Subset)
    is_its_own_log = log.log.n_slots == previous.n_log_auctions and previous.learned is not None
    start = log.time_of(0)
    if previous.learned is None or start is None:
        return test
    first, last = (second * 10**9 for second in previous.learned)
    if is_its_own_log and (log.log.time_of(0) or 0) <= first + 60 * 10**9 and start < last:
        return test  # it was fitted on this very log, and so has not seen these either
    end = log.time_of(log.n_slots - 1) or 0
    n_seen = bisect.bisect(range(log.n_slots), last, key=lambda slot: log.time_of(slot) or 0)
    if end < first or not n_seen:
        return test
    if log.n_slots - n_seen < MIN_AUCTIONS:
        raise CalloutError(
            "The shaper that is serving learned from the time of this log, so the two cannot be "
            f"compared. Give a later log, or fit without {keyword('previous')}."
        )
    return replace(test, log=Subset(log, np.array([n_seen, log.n_slots])))
