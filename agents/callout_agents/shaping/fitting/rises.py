"""Keeping each bidder's calls from rising, since today's throttle often guards a cap."""

import numpy as np

from callout_agents.shaping.limits import BidderLimits
from callout_gym import BidLog
from callout_gym.logs import todays_calls

_STANDARD_ERRORS = 2.0  # a limit is met on a sample, and must hold beyond it
_MAX_MARGIN = 0.2
_NEARLY_ALL = 0.98  # of its auctions; a bidder who gets so many has no room to rise
_EARLY = 0.1  # of the auctions: a bidder is new if it has no call there
_MIN_CALLS = 10  # that its usual rate would have given it there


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
) -> dict[str, tuple[float, float]]:
    """Each bidder's most calls: as a part of all auctions, and of those that it is a candidate for.

    Args:
        recent: Auctions that show today's calls.
        priced: Those that prices are tried on, with a row for each candidate.
        max_rise: How far a bidder's calls may rise, as a part of today's.
        exempt: The bidders that are new or have a quota.
        limits: A contract or a minimum share comes first.
    """
    n_bidders = recent.n_bidders
    today = np.bincount(recent.bidders[todays_calls(recent)], minlength=n_bidders) / recent.n_slots
    offers = np.bincount(priced.bidders, minlength=n_bidders)
    found = {}
    for bidder, name in enumerate(recent.bidder_names):
        if name in exempt or name in limits.contracts or not offers[bidder]:
            continue
        offered = offers[bidder] / priced.n_slots
        rate = today[bidder] * (1 + max_rise) / offered
        if 0 < rate < _NEARLY_ALL:
            samples = 1 / (1 / offers[bidder] + 1 / (offered * recent.n_slots))
            error = np.sqrt((1 - rate) / (rate * samples))
            rate *= 1 - min(_STANDARD_ERRORS * error, _MAX_MARGIN)
            rate = max(rate, limits.min_shares.get(name, 0.0))
            found[name] = float(rate * offered), float(rate)
    return found
