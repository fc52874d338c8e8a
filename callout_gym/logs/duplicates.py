"""Duplicate demand: pairs of bidders of which one relays the other's bids, less a fee.

Such a pair bids together more often than chance gives, and the ratio of its prices has a spike.
The bids in that spike, less as many as lie just beside it, are the duplicates.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from callout_gym.core import Array, Floats, Ints
from callout_gym.logs.schema import Status

_MAX_BIDDERS = 256  # those with the most bids
_MAX_CELLS = 4_000_000  # auctions × bidders
_MAX_PAIRS = 1000
_MIN_BIDS = 20
_MIN_KAPPA = 0.15  # of bidding together
_MIN_SHARE = 0.2
_WIDTHS = (0.1, 0.4)  # of the spike, in logs
_MIN_SPREAD = 0.1  # of log-bids; two fixed prices have one ratio too


class Duplicate(TypedDict):
    """A bidder that relays another's bids."""

    bidder: str
    source: str
    share: float  # of its bids, where the source is called too
    source_share: float  # of the source's bids, where it is called too
    price_ratio: float  # its price over the source's


class AuctionRows(NamedTuple):
    """The rows of some auctions, as a `BidLog` has them."""

    offsets: Ints
    bidders: Array
    bids: Floats
    statuses: Array
    weights: Floats | None


def find_duplicates(answers: AuctionRows, names: Sequence[str]) -> list[Duplicate]:
    """Every such pair, the largest share first. Two resellers of one source are a pair too."""
    bidders, log_bids, called, rates = _tables(answers, len(names))
    has_bid = np.isfinite(log_bids).astype(np.float32)
    together = has_bid.T @ has_bid
    exposure = np.maximum(has_bid.T @ called, 1)  # [a, b]: a's bids in auctions that called b
    kappas = (together / exposure - rates) / np.maximum(1 - rates, 1e-9)
    strength = np.triu(np.maximum(kappas, kappas.T) * (together >= _MIN_BIDS), 1)
    found = []
    for cell in np.argsort(-strength, axis=None)[:_MAX_PAIRS]:
        first, second = divmod(int(cell), len(bidders))
        if strength[first, second] < _MIN_KAPPA:
            break
        both = np.flatnonzero(has_bid[:, first] * has_bid[:, second])
        count, log_ratio = _spike(log_bids[both, first], log_bids[both, second])
        # Of two that ask the same price, the one with more demand of its own is the source.
        is_level = abs(log_ratio) < 0.005
        if exposure[first, second] > exposure[second, first] if is_level else log_ratio > 0:
            first, second = second, first
        shares = count / exposure[first, second], count / exposure[second, first]
        if max(shares) >= _MIN_SHARE:
            found.append(
                Duplicate(
                    bidder=names[bidders[first]],
                    source=names[bidders[second]],
                    share=round(float(shares[0]), 3),
                    source_share=round(float(shares[1]), 3),
                    price_ratio=round(float(np.exp(-abs(log_ratio))), 3),
                )
            )
    return sorted(found, key=lambda pair: -pair["share"])


def resellers(duplicates: Sequence[Duplicate]) -> list[Duplicate]:
    """Each reseller once, with the source that most of its bids come from."""
    firsts: dict[str, Duplicate] = {}
    for pair in duplicates:
        firsts.setdefault(pair["bidder"], pair)
    return list(firsts.values())


def _tables(answers: AuctionRows, n_bidders: int) -> tuple[Ints, Array, Array, Floats]:
    """The bidders, their log-bids and calls in the auctions with a bid, and their bid rates."""
    has_bid = answers.bids > 0
    calls = (answers.statuses != Status.NOT_CALLED) * 1.0
    calls *= 1 if answers.weights is None else answers.weights
    n_bids = np.bincount(answers.bidders[has_bid], minlength=n_bidders)
    bidders = np.argsort(-n_bids, kind="stable")[:_MAX_BIDDERS]
    places = np.full(n_bidders, -1)
    places[bidders] = np.arange(len(bidders))

    slots = np.repeat(np.arange(len(answers.offsets) - 1), np.diff(answers.offsets))
    with_bids = np.unique(slots[has_bid])[-_MAX_CELLS // len(bidders) :]
    lines = np.full(len(answers.offsets), -1)
    lines[with_bids] = np.arange(len(with_bids))
    rows = np.flatnonzero((lines[slots] >= 0) & (places[answers.bidders] >= 0))
    cells = (lines[slots[rows]], places[answers.bidders[rows]])
    log_bids = np.full((len(with_bids), len(bidders)), np.nan, np.float32)
    log_bids[cells] = np.log(np.where(has_bid[rows], answers.bids[rows], np.nan))
    called = np.zeros(log_bids.shape, np.float32)
    called[cells] = calls[rows]
    n_calls = np.bincount(answers.bidders, calls, n_bidders)
    if not np.any(calls * ~has_bid):  # it holds only bids, so everyone is taken to be called
        called[:] = 1
        n_calls[:] = len(answers.offsets) - 1
    return bidders, log_bids, called, (n_bids / np.maximum(n_calls, 1))[bidders]


def _spike(first: Array, second: Array) -> tuple[float, float]:
    """How many of these pairs of log-bids are duplicates, and their log-ratio."""
    order = np.argsort(first - second)
    gaps = (first - second)[order]
    best = (0.0, 0.0)
    for width in _WIDTHS:
        start = int(np.argmax(np.searchsorted(gaps, gaps + width) - np.arange(len(gaps))))
        middle = float(np.median(gaps[start : np.searchsorted(gaps, gaps[start] + width)]))
        edges = np.searchsorted(gaps, middle + width * np.array([-1.5, -0.5, 0.5, 1.5]))
        before, inside, after = np.diff(edges).tolist()
        excess = inside - (before + after) / 2
        is_spike = excess >= max(_MIN_BIDS, inside * 0.6, best[0])
        if is_spike and first[order[edges[1] : edges[2]]].std() > _MIN_SPREAD:
            best = (excess, middle)
    return best
