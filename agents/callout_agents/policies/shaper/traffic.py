"""`traffic.json`: some requests that a shaper was priced on, so that an export needs no log.

It holds their features as the model encodes them, and no ids, times or bids.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from callout_agents.models.encoding import UNSEEN, Candidates, Encoding
from callout_gym.core.arrays import Array, Ints
from callout_gym.toolkit import layout, real_number

_MOST_ROWS = 75_000


class Traffic(NamedTuple):
    """A sample of requests, and the limits on each bidder's part of them."""

    rows: Candidates
    min_shares: Mapping[str, float]  # of the auctions that it is a candidate for
    most_shares: Mapping[str, float]  # of all auctions, from its quota


def thinned(rows: Candidates) -> Candidates:
    """Evenly spaced auctions, few enough to store."""
    sizes = np.diff(rows.offsets)
    count = max(1, min(len(sizes), len(sizes) * _MOST_ROWS // max(len(rows.bidders), 1)))
    is_kept = np.zeros(len(sizes), bool)
    is_kept[np.linspace(0, len(sizes) - 1, count).astype(int)] = True
    is_kept &= sizes > 0
    kept = np.repeat(is_kept, sizes)
    offsets = np.concatenate([[0], np.cumsum(sizes[is_kept])])
    by_row = (rows.bidders, rows.levels, rows.numbers)
    return Candidates(offsets, rows.reserves[is_kept], *(each[kept] for each in by_row))


def traffic_text(traffic: Traffic) -> str:
    """The file. A column that no auction's rows differ in has a value for each auction."""
    rows, sizes = traffic.rows, np.diff(traffic.rows.offsets)

    def column(values: Array) -> list[float]:
        firsts = values[rows.offsets[:-1]]
        numbers = (firsts if np.array_equal(np.repeat(firsts, sizes), values) else values).tolist()
        # Nine digits give a float32 back exactly.
        return [int(one) if one == int(one) % 2**31 else float(f"{one:.9g}") for one in numbers]

    fields = {
        "min_shares": traffic.min_shares,
        "most_shares": traffic.most_shares,
        "sizes": sizes.tolist(),
        "reserves": rows.reserves.tolist(),
        "bidders": rows.bidders.tolist(),
        "levels": [column(values) for values in rows.levels.T],
        "numbers": [column(values) for values in rows.numbers.T],
    }
    return json.dumps(fields, separators=(",", ":"), allow_nan=False) + "\n"


def parse_traffic(text: str, encoding: Encoding) -> Traffic:
    """Read the file, and raise `ValueError` for anything that a kernel must not index by."""
    fields = json.loads(text)
    bidders = _within("bidders", fields["bidders"], UNSEEN, len(encoding.bidder_names) - 1)
    sizes: Ints = _within("sizes", fields["sizes"], 1, len(bidders)).astype(np.int64)
    reserves = _within("reserves", fields["reserves"], 0, layout.MAX_PRICE)
    if (sizes.sum(), len(sizes)) != (len(bidders), len(reserves)):
        raise ValueError("sizes does not fit bidders and reserves")

    def table(name: str, ranges: list[tuple[float, float]], dtype: type) -> Array:
        found: Array = np.empty((len(bidders), len(ranges)), dtype)
        for place, (given, ends) in enumerate(zip(fields[name], ranges, strict=True)):
            values = _within(name, given, *ends)
            found[:, place] = values if len(values) == len(bidders) else np.repeat(values, sizes)
        return found

    levels = table("levels", [(UNSEEN, one.missing) for one in encoding.features], np.int32)
    numbers = table("numbers", [(-1e31, 1e31)] * encoding.n_numbers, np.float32)
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    min_shares, most_shares = (
        {name: real_number(key, share, 0, 1) for name, share in fields[key].items()}
        for key in ("min_shares", "most_shares")
    )
    rows = Candidates(offsets, reserves, bidders.astype(np.int32), levels, numbers)
    return Traffic(rows, min_shares, most_shares)


def _within(name: str, given: Any, low: float, high: float) -> Array:
    numbers = np.array(given, np.float64)
    if numbers.ndim != 1 or not np.all((low <= numbers) & (numbers <= high)):
        raise ValueError(f"{name} is not a list of numbers within range")
    return numbers
