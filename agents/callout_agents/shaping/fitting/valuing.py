"""Learning what a call's value must allow for, beyond the forecasts of the bids."""

from collections.abc import Sequence

import numpy as np

from callout_agents.estimators import RankedBids, expected_payments
from callout_agents.serving import Valuation, overlaps_of
from callout_gym import BidLog
from callout_gym.core import Floats
from callout_gym.logs import AuctionRows, Duplicate, find_duplicates

_PRIOR_BIDS = 20  # the mean weight counts as this many of a bidder's own bids
_KEPT = 0.85  # of the rivals' bids, once calls are cut


def duplicates_in(auctions: BidLog) -> list[Duplicate]:
    """The pairs of bidders that duplicate one another."""
    answers = AuctionRows(
        auctions.offsets, auctions.bidders, auctions.bids, auctions.statuses, auctions.weights
    )
    return find_duplicates(answers, auctions.bidder_names)


def learn_valuation(
    auctions: BidLog,
    duplicates: Sequence[Duplicate],
    names: Sequence[str],
    first_price: bool,
    take_rates: Floats | None,
) -> Valuation:
    """`names` are the model's bidders, and `take_rates` theirs if net revenue is what counts."""
    if auctions.weights is None:
        return Valuation(first_price, len(names), overlaps_of(duplicates, names), take_rates)
    places = [auctions.bidder_names.index(name) for name in names]
    weights = _parts_added(auctions, first_price)[places]
    weights *= 1 if take_rates is None else take_rates
    return Valuation(first_price, len(names), weights=weights, counts_rivals=False)


def _parts_added(auctions: BidLog, first_price: bool) -> Floats:
    """[bidders], what each one's bids add to revenue, as a part of their sum.

    A bid is credited with the mean of what it pays and what the auction would lose without it.
    The second alone would be near 0 for a reseller and for its source too.
    """
    ranked = RankedBids.from_log(auctions)
    bidders = auctions.bidders[ranked.rows]
    sizes = np.diff(ranked.offsets)
    slots = np.repeat(np.arange(len(sizes)), sizes)
    ranks = np.arange(len(slots)) - ranked.offsets[slots]
    credits = np.zeros(len(slots))
    for rank in range(min(int(sizes.max(initial=0)), 4)):
        is_it = ranks == rank
        with_it, without = (
            expected_payments(ranked, np.where(is_it, chance, _KEPT), first_price)
            for chance in (1.0, 0.0)
        )
        added = np.bincount(slots, with_it - without, len(sizes))
        credits[is_it] = (with_it[is_it] + added[slots[is_it]]) / 2
    prior = _PRIOR_BIDS * ranked.bids.mean()
    totals = np.bincount(bidders, ranked.bids, auctions.n_bidders) + prior
    mean = credits.sum() / ranked.bids.sum()
    return np.asarray((np.bincount(bidders, credits, auctions.n_bidders) + prior * mean) / totals)
