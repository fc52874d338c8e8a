"""How well a way of filling works on one log: hide answers that it has, fill them, and compare."""

import math
from dataclasses import dataclass, replace

import numpy as np

from callout_gym import BidLog, Draws
from callout_gym.core import Bools, layout, one_of, real_number
from callout_gym.engine import revenues
from callout_gym.imputation import Imputer
from callout_gym.logs import Status, take_slots

MIN_SLOTS = 50
MIN_HIDDEN_BIDS = 30

_HIDDEN_SHARES = (0.1, 0.7)
_THIN_SHARE = 1 / 3
_MAX_CELLS = 5_000_000
_BLOCK_CELLS = 2**18


@dataclass(frozen=True)
class ImputationCheck:
    """The revenue of the log's own calls, as recorded and with some of their answers filled in."""

    method: str
    slots: int  # the auctions checked, which on a huge log are a sample
    hidden_share: float  # of the recorded answers
    true_revenue: float
    estimated_revenue: float
    relative_error: float  # estimated / true - 1
    margin: float  # chance alone gives a relative error within ± this, 95 times in 100
    # The same error with a random third of the calls. Fills that ignore how bids move together
    # overstate large auctions and understate small ones, and at one size the two can cancel.
    thin_error: float | None


def check_imputation(
    log: BidLog,
    method: str,
    *,
    auction: str = "second_price",
    reserve: float | None = None,
    seed: int = 0,
) -> ImputationCheck | None:
    """Hide some of a log's answers, impute them, and compare the revenue with the recorded one.

    It hides as large a share of the answers as the log lacks, from 10% to 70%. It can test only
    the calls that were made, so it cannot show whether the log's throttle favoured valuable slots.

    Args:
        log: The log to check on.
        method: A value of `ReplayMarket`'s `missing`.
        auction: `"second_price"` or `"first_price"`.
        reserve: A reserve price in place of the log's.
        seed: Chooses the hidden answers and the imputed ones.

    Returns:
        The check, or None if the log has too few auctions or bids, or no revenue.
    """
    first_price = one_of("auction", auction, ("second_price", "first_price")) == "first_price"
    if method == "auto":
        method = "predicted" if log.features or log.bidder_features else "matched"
    log = _sample(log, max(MIN_SLOTS, _MAX_CELLS // log.n_bidders))
    reserves = log.reserves
    if reserve is not None:
        reserves = np.full(log.n_slots, real_number("reserve", reserve, 0, layout.MAX_PRICE))

    draws = Draws(seed)
    lacking = 1 - log.n_calls / (log.n_slots * log.n_bidders)
    hidden = draws.uniform("hiding", len(log.bids)) < np.clip(lacking, *_HIDDEN_SHARES)
    rest = _skipping(log, hidden) if method == "predicted" else log.keeping(~hidden)
    imputer = Imputer(rest, method, assume_all_bid=True)
    if log.n_slots < MIN_SLOTS or np.count_nonzero(log.bids[hidden]) < MIN_HIDDEN_BIDS:
        return None

    totals = np.empty((4, log.n_slots))
    step = max(1, _BLOCK_CELLS // log.n_bidders)
    for start in range(0, log.n_slots, step):
        stop = min(start + step, log.n_slots)
        recorded = np.nan_to_num(log.to_arrays(start, stop))
        called = log.called(start, stop)
        filled = imputer.block(draws, start, stop)[0] * called
        thin = Draws(seed, start).uniform("thinning", *called.shape) < _THIN_SHARE
        for total, bids in zip(
            totals, (recorded, filled, recorded * thin, filled * thin), strict=True
        ):
            total[start:stop] = revenues(bids, reserves[start:stop], first_price)
    true, estimated, thin_true, thin_estimated = totals
    if not true.any():
        return None
    return ImputationCheck(
        method=imputer.method,
        slots=log.n_slots,
        hidden_share=1 - rest.n_calls / log.n_calls,
        true_revenue=float(true.sum()),
        estimated_revenue=float(estimated.sum()),
        relative_error=float(estimated.sum() / true.sum() - 1),
        margin=1.96 * float((estimated - true).std(ddof=1) / true.mean()) / math.sqrt(log.n_slots),
        thin_error=float(thin_estimated.sum() / thin_true.sum() - 1) if thin_true.any() else None,
    )


def _skipping(log: BidLog, hidden: Bools) -> BidLog:
    """The log with some calls marked as skipped, so that they keep their features.

    They are hidden at random, so the logged chances are just one more feature, and no weights.
    """
    features = dict(log.bidder_features)
    if log.call_probabilities is not None:
        features["call_probability"] = log.call_probabilities
    return replace(
        log,
        bids=log.bids * ~hidden,
        statuses=np.where(hidden, Status.NOT_CALLED, log.statuses).astype(np.uint8),
        bidder_features=features,
        call_probabilities=None,
    )


def _sample(log: BidLog, maximum: int) -> BidLog:
    """At most `maximum` slots, spread evenly, so that the sample drifts as much as the log does."""
    if log.n_slots <= maximum:
        return log
    return take_slots(log, np.linspace(0, log.n_slots - 1, maximum).astype(np.int64))
