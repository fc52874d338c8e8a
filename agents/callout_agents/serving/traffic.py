"""`traffic.json`: some requests that a shaper was priced on, so that an export needs no log.

It holds their features as the model encodes them, and no ids, times or bids.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from callout_agents.models import UNSEEN, Candidates, Encoding
from callout_agents.schemas import TrafficFile
from callout_gym.core import Array, Ints, layout
from callout_gym.logs import CallIndex

_MAX_ROWS = 75_000


class Traffic(NamedTuple):
    """A sample of requests, and the limits on each bidder's part of them."""

    rows: Candidates
    min_shares: Mapping[str, float]  # of the auctions that it is a candidate for
    max_shares: Mapping[str, float]  # of all auctions, from its quota


def thinned(rows: Candidates) -> Candidates:
    """Evenly spaced requests, few enough to store."""
    sizes = np.diff(rows.offsets[rows.calls.requests])
    count = max(1, min(len(sizes), len(sizes) * _MAX_ROWS // max(len(rows.bidders), 1)))
    is_kept = np.zeros(len(sizes), bool)
    is_kept[np.linspace(0, len(sizes) - 1, count).astype(int)] = True
    return rows.of_requests(is_kept & (sizes > 0))


def traffic_file(traffic: Traffic) -> TrafficFile:
    """The sample as it is stored."""
    rows = traffic.rows
    sizes = np.diff(traffic.rows.offsets)

    def column(values: Array) -> list[float]:
        firsts = values[np.minimum(rows.offsets[:-1], len(values) - 1)]
        numbers = (firsts if np.array_equal(np.repeat(firsts, sizes), values) else values).tolist()
        # Nine digits give a float32 back exactly.
        return [int(one) if one == int(one) % 2**31 else float(f"{one:.9g}") for one in numbers]

    is_plain = bool(np.all(rows.calls.shares == 1)) and rows.n_requests == len(sizes)
    return TrafficFile(
        min_shares=dict(traffic.min_shares),
        most_shares=dict(traffic.max_shares),
        sizes=sizes.tolist(),
        reserves=rows.reserves.tolist(),
        bidders=rows.bidders.tolist(),
        levels=[column(values) for values in rows.levels.T],
        numbers=[column(values) for values in rows.numbers.T],
        units=[] if is_plain else np.diff(rows.calls.requests).tolist(),
        calls=[] if is_plain else rows.calls.numbers.tolist(),
        shares=[] if is_plain else rows.calls.shares.round(6).tolist(),
        must_call=np.flatnonzero(rows.must_call).tolist(),
    )


def traffic_of(file: TrafficFile, encoding: Encoding) -> Traffic:
    """Undo `traffic_file`, and raise `ValueError` for anything that a kernel must not index by."""
    bidders = _within("bidders", file.bidders, UNSEEN, len(encoding.bidder_names) - 1)
    sizes: Ints = _within("sizes", file.sizes, 0, len(bidders)).astype(np.int64)
    reserves = _within("reserves", file.reserves, 0, layout.MAX_PRICE)
    if (sizes.sum(), len(sizes)) != (len(bidders), len(reserves)):
        raise ValueError("sizes does not fit bidders and reserves")

    def table(name: str, ranges: list[tuple[float, float]], dtype: type) -> Array:
        found: Array = np.empty((len(bidders), len(ranges)), dtype)
        for place, (given, ends) in enumerate(zip(getattr(file, name), ranges, strict=True)):
            values = _within(name, given, *ends)
            found[:, place] = values if len(values) == len(bidders) else np.repeat(values, sizes)
        return found

    levels = table("levels", [(UNSEEN, one.missing) for one in encoding.features], np.int32)
    numbers = table("numbers", [(-1e31, 1e31)] * encoding.n_numbers, np.float32)
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    rows = Candidates.of_single_auctions(
        offsets, reserves, bidders.astype(np.int32), levels, numbers
    )
    rows.must_call[_within("must_call", file.must_call, 0, len(bidders) - 1).astype(int)] = True
    if file.units:
        units = _within("units", file.units, 1, len(sizes)).astype(np.int64)
        calls = _within("calls", file.calls, 0, len(bidders) - 1).astype(np.int64)
        shares = _within("shares", file.shares, 0, 1e9)
        ascends = np.diff(calls) > 0
        ascends[offsets[(offsets > 0) & (offsets < len(calls))] - 1] = True
        if (units.sum(), len(calls), len(shares)) != (len(sizes), len(bidders), len(bidders)):
            raise ValueError("units, calls and shares do not fit sizes")
        if not ascends.all():
            raise ValueError("an auction's calls do not ascend")
        rows = rows._replace(calls=CallIndex(calls, shares, np.append(0, np.cumsum(units))))
    return Traffic(rows, file.min_shares, file.most_shares)


def _within(name: str, given: Sequence[float], low: float, high: float) -> Array:
    numbers = np.array(given, np.float64)
    if not np.all((low <= numbers) & (numbers <= high)):
        raise ValueError(f"{name} is not a list of numbers within range")
    return numbers
