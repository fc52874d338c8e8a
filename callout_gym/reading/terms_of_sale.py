"""Columns of a table that change who pays what.

A table does not say whether its prices allow for them already, so they stop the read.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from callout_gym.core import Array, Bools, Floats, keyword
from callout_gym.io import Table, to_numpy
from callout_gym.logs import NO_STATUS, Status

# From a column's numbers and the bids, the rows on which it matters, and what its cell is there.
_TERMS: dict[str, tuple[Callable[[Floats, Floats], Bools], str]] = {
    "deal_price": (
        lambda prices, bids: (prices > 0) & ~np.isclose(prices, bids),
        "a deal's price, which is not the bid",
    ),
    "deal_floor": (
        lambda floors, bids: (floors > bids) & ~np.isclose(floors, bids),
        "a deal's floor, which the bid does not reach",
    ),
    "qty": (lambda sizes, _: (sizes > 0) & (sizes != 1), "a multiplier of the price"),
    "maxseq": (
        lambda sizes, _: sizes > 1,
        "the size of a pod, which sells several slots on one imp",
    ),
}


def refuse_terms_of_sale(table: Table, bids: Floats, statuses: Array, decimal: str) -> None:
    """Report the bids that such a column bears on. `bids` are in the file's own unit."""
    for role, (matters, reason) in _TERMS.items():
        if role in table.cells:
            can_win = (bids > 0) & np.isin(statuses, (NO_STATUS, Status.BID))
            fix = (
                "Make each bid, floor and status what the auction really took it for, and pass "
                f"{keyword('columns', {role: ''})}"
            )
            table.reject(can_win & matters(_numbers(table, role, decimal), bids), role, reason, fix)


def _numbers(table: Table, role: str, decimal: str) -> Floats:
    """NaN for a cell that is no number, since the column may then mean something else."""
    labels = table.cells[role].labels()
    texts = pc.replace_substring(labels.texts, ",", "." if decimal == "comma" else "")
    return np.asarray(pd.to_numeric(to_numpy(texts), errors="coerce"), float)[labels.codes]
