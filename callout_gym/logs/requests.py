"""A request holds one auction for each of its ad units, and a call carries them all to a bidder.

A request's auctions are neighbours in a log, with one id and one time.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from callout_gym.core import Array, Floats, Ints
from callout_gym.logs.arrays import ROW_ARRAYS, AnyLog, LogArrays, take_slots
from callout_gym.logs.lost_units import lost_unit_factors
from callout_gym.logs.schema import Status


def request_offsets(log: LogArrays) -> Ints:
    """[requests + 1], the first slot of each request."""
    if log.ad_units is None or log.auction_ids is None or not log.n_slots:
        return np.arange(log.n_slots + 1)
    is_new = log.auction_ids[1:] != log.auction_ids[:-1]
    if log.timestamps is not None:
        is_new |= np.diff(log.timestamps) != 0
    return np.flatnonzero(np.concatenate([[True], is_new, [True]]))


def request_numbers(log: LogArrays) -> Ints:
    """[slots], each one's request, counted from 0."""
    sizes = np.diff(request_offsets(log))
    return np.repeat(np.arange(len(sizes)), sizes)


def take_requests(log: AnyLog, requests: Ints) -> AnyLog:
    """Return a log of the requests with these numbers, in this order."""
    offsets = request_offsets(log)
    sizes = offsets[requests + 1] - offsets[requests]
    firsts = np.repeat(offsets[requests] - (np.cumsum(sizes) - sizes), sizes)
    return take_slots(log, firsts + np.arange(len(firsts)))


class CallIndex(NamedTuple):
    """Which call each row belongs to. Calls are numbered by request, and then by bidder."""

    numbers: Ints  # [rows]
    shares: Floats  # [rows], the calls that it stands for: its weight over the rows of its call
    requests: Ints  # [requests + 1], the first auction of each

    @classmethod
    def from_log(cls, log: LogArrays) -> "CallIndex":
        """Number the calls of a log, whether or not they were made."""
        index = cls.from_rows(log.offsets, request_offsets(log), log.bidders, log.weights)
        if log.weights is None or len(index.requests) == len(log.offsets):
            return index
        weights = log.weights * lost_unit_factors(log, index.requests, index.numbers)
        return index._replace(shares=weights / np.bincount(index.numbers)[index.numbers])

    @classmethod
    def from_rows(
        cls, offsets: Ints, requests: Ints, bidders: Array, weights: Floats | None = None
    ) -> "CallIndex":
        """`bidders` are codes from 0, which ascend within each auction."""
        shares = np.ones(len(bidders)) if weights is None else weights
        if len(requests) == len(offsets):
            return cls(np.arange(len(bidders)), shares, requests)
        of_rows = np.repeat(np.arange(len(requests) - 1), np.diff(offsets[requests]))
        keys = of_rows * (int(bidders.max(initial=0)) + 1) + bidders
        order = np.argsort(keys, kind="stable")  # quick, since they are nearly sorted
        numbers = np.empty(len(keys), np.int64)
        numbers[order] = np.cumsum(np.diff(keys[order], prepend=keys[order[:1]]) != 0)
        return cls(numbers, shares / np.bincount(numbers)[numbers], requests)

    @property
    def is_plain(self) -> bool:
        """Whether each row is a call of its own. Only then do the numbers ascend."""
        return bool(np.all(self.numbers[1:] > self.numbers[:-1]))

    def highest(self, values: Floats) -> Floats:
        """Give each row the highest of these values, none negative, among the rows of its call."""
        if self.is_plain:
            return values
        of_calls = np.zeros(self.numbers.max(initial=0) + 1)
        np.maximum.at(of_calls, self.numbers, values)
        return of_calls[self.numbers]

    def expected(self, probabilities: Floats) -> Floats:
        """[rows] that sum to the expected calls. One ad unit is enough to make a call."""
        return self.highest(probabilities) * self.shares


def with_whole_calls(log: AnyLog) -> AnyLog:
    """Put back the no-bids that sampling took from a call's other ad units, with a weight of 0."""
    if log.weights is None or len(offsets := request_offsets(log)) == len(log.offsets):
        return log
    calls = CallIndex.from_log(log).numbers
    row_slots = log.row_slots()
    _, examples = np.unique(calls, return_index=True)
    requests = request_numbers(log)[row_slots[examples]]
    sizes = np.diff(offsets)[requests]
    firsts = np.cumsum(sizes) - sizes
    slots = np.repeat(offsets[requests] - firsts, sizes) + np.arange(sizes.sum())
    sources = np.repeat(examples, sizes)
    own = firsts[calls] + row_slots - offsets[requests[calls]]
    sources[own] = np.arange(len(calls))
    is_added = np.ones(len(slots), bool)
    is_added[own] = False

    order = np.argsort(slots, kind="stable")
    sources = sources[order]
    is_added = is_added[order]
    rows: dict[str, Any] = {
        name: values[sources] for name in ROW_ARRAYS if (values := getattr(log, name)) is not None
    }
    rows["statuses"][is_added & (rows["statuses"] != Status.NOT_CALLED)] = Status.NO_BID
    for name, blank in {"bids": 0, "weights": 0, "floors": np.nan}.items():
        if name in rows:
            rows[name][is_added] = blank
    return replace(
        log,
        offsets=np.concatenate([[0], np.cumsum(np.bincount(slots, minlength=log.n_slots))]),
        bidder_features={name: values[sources] for name, values in log.bidder_features.items()},
        **rows,
    )
