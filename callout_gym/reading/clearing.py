"""Telling a first-price auction from a second-price one by what its winners paid."""

from collections import Counter

import numpy as np
import pandas as pd

from callout_gym.io import Table
from callout_gym.reading.features import feature_column
from callout_gym.reading.rows import Rows

_MAX_ROWS = 20_000  # of each piece of a file
_MIN_AUCTIONS = 3
_MIN_AGREEMENT = 0.9
_INCREMENT = 0.011  # a second price is often a cent above the second bid
_ROUNDING = 0.005  # relative


def count_price_rules(table: Table, rows: Rows, bid_scale: float) -> Counter[str]:
    """Count the auctions whose clearing price is the first bid, the second, or neither.

    An auction whose two prices nearly agree cannot tell, and is not counted.
    """
    head = slice(_MAX_ROWS)
    paid = table.cells["clearing_price"].labels()
    frame = pd.DataFrame(
        {
            "bid": np.nan_to_num(rows.values["bid"][head]),
            "floor": rows.values["reserve"][head] if "reserve" in rows.values else 0.0,
            "paid": feature_column(paid.texts.take(paid.codes[head]), False) * bid_scale,
        }
    )
    keys = [role for role in ("auction_id", "ad_unit") if role in rows.labels]
    for role in keys:
        labels = rows.labels[role]
        frame[role] = labels.texts.take(labels.codes[head]).to_pylist()
    frame = frame.sort_values("bid", ascending=False)
    frame["rival"] = frame["bid"].where(frame.duplicated(keys), 0.0)
    auctions = frame.groupby(keys).max().fillna(0.0)

    first = auctions["bid"]
    price = auctions["paid"]
    second = np.maximum(auctions["rival"], auctions["floor"])
    tolerance = _INCREMENT + _ROUNDING * first
    can_tell = (price > 0) & (first - second > 2 * tolerance)
    n_first = int((can_tell & (abs(price - first) <= tolerance)).sum())
    n_second = int((can_tell & (abs(price - second) <= tolerance)).sum())
    n_neither = int(can_tell.sum()) - n_first - n_second
    return Counter(first_price=n_first, second_price=n_second, neither=n_neither)


def auction_by_prices(counts: list[Counter[str]]) -> str | None:
    """The auction that nearly all the clearing prices bear out, if there is one."""
    total = sum(counts, Counter[str]())
    for auction in ("first_price", "second_price"):
        if total[auction] >= max(_MIN_AUCTIONS, _MIN_AGREEMENT * total.total()):
            return auction
    return None
