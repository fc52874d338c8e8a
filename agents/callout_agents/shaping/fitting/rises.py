"""Keeping each bidder's calls from rising, since today's throttle often guards a cap."""

import numpy as np

from callout_agents.shaping.limits import BidderLimits
from callout_gym import BidLog
from callout_gym.core import Array, Floats
from callout_gym.logs import CallIndex, request_offsets, todays_calls

_STANDARD_ERRORS = 2.0  # a limit is met on a sample, and must hold beyond it
_MAX_MARGIN = 0.2
_NEARLY_ALL = 0.98  # of its auctions; a bidder who gets so many has no room to rise
_EARLY = 0.1  # of the auctions: a bidder is new if it has no call there
_MIN_CALLS = 10  # that its usual rate would have given it there


def calls_by_bidder(auctions: BidLog, probabilities: Array) -> Floats:
    """[bidders], the calls per request that these chances of each row make."""
    index = CallIndex.from_log(auctions)
    calls = np.bincount(
        auctions.bidders, index.expected(probabilities.astype(float)), auctions.n_bidders
    )
    return calls / max(len(index.requests) - 1, 1)


def new_bidders(auctions: BidLog) -> set[str]:
    """Those that today's throttle does not call, or began to. `auctions` are in order of time."""
    today = todays_calls(auctions)
    n_bidders = auctions.n_bidders
    is_early = auctions.row_slots() < _EARLY * auctions.n_slots
    calls = np.bincount(auctions.bidders[today], minlength=n_bidders)
    early_calls = np.bincount(auctions.bidders[today & is_early], minlength=n_bidders)
    is_new = (calls == 0) | ((early_calls == 0) & (_EARLY * calls >= _MIN_CALLS))
    return {auctions.bidder_names[bidder] for bidder in np.flatnonzero(is_new)}


def rise_limits(
    recent: BidLog, priced: BidLog, max_rise: float, exempt: set[str], limits: BidderLimits
) -> dict[str, float]:
    """Each bidder's most calls, as a part of all requests.

    Args:
        recent: Auctions that show today's calls.
        priced: Those that prices are tried on, with a row for each candidate.
        max_rise: How far a bidder's calls may rise, as a part of today's.
        exempt: The bidders that are new or have a quota.
        limits: A contract or a minimum share comes first.
    """
    today = calls_by_bidder(recent, todays_calls(recent))
    offers = calls_by_bidder(priced, np.ones(len(priced.bidders)))
    n_priced, n_recent = (len(request_offsets(log)) - 1 for log in (priced, recent))
    found = {}
    for bidder, name in enumerate(recent.bidder_names):
        if name in exempt or name in limits.contracts or not offers[bidder]:
            continue
        offered = offers[bidder]
        rate = today[bidder] * (1 + max_rise) / offered
        if 0 < rate < _NEARLY_ALL:
            samples = offered / (1 / n_priced + 1 / n_recent)
            error = np.sqrt((1 - rate) / (rate * samples))
            rate *= 1 - min(_STANDARD_ERRORS * error, _MAX_MARGIN)
            rate = max(rate, limits.min_shares.get(name, 0.0))
            found[name] = float(rate * offered)
    return found
