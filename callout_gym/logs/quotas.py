"""Per-bidder quotas from a file."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from callout_gym.core.arrays import Ints
from callout_gym.core.errors import CalloutError, keyword, shown
from callout_gym.core.layout import UNLIMITED
from callout_gym.io.cells import as_text, matches
from callout_gym.io.files import PathLike
from callout_gym.io.small import numbers_in, positions_in, read_small_table, refuse_repeats
from callout_gym.logs.bid_log import BidLog
from callout_gym.logs.schema import ALIASES

_ALIASES = {"bidder": ALIASES["bidder"], "quota": ("bidder_quota", "qps", "max_qps", "limit")}
_MAX_QUOTA = 2**53
_MOST_ROUNDING = 0.1  # relative


def read_quotas(path: PathLike | pd.DataFrame, bidder_names: Sequence[str]) -> Ints:
    """Each bidder's calls per window, from a table with the columns `bidder` and `quota`.

    A bidder that the file leaves out has no limit. One that is not among `bidder_names` is an
    error, since a misspelt name would lift a limit unnoticed.
    """
    table = read_small_table(path, _ALIASES)
    bidders = positions_in(table, "bidder", bidder_names)
    refuse_repeats(table, "bidder", bidders)

    cells = table.cells["quota"]
    unclear = cells.parsed(lambda values: matches(as_text(values), r"^[1-9]\d{0,2}\.\d{3}$"))
    reason = "either thousands or a fraction"
    table.reject(unclear, "quota", reason, "Write a whole number, without a point")
    # Quotas are whole, so 1,000 is a thousand unless the file also has the likes of 50,0.
    quotas = numbers_in(table, "quota", "comma" if cells.first(r",\d\d?$") else "point")
    wrong = (quotas < 0) | (quotas > _MAX_QUOTA) | (quotas != np.floor(quotas))
    table.reject(wrong, "quota", "not a whole number of calls, 0 or more")

    limits = np.full(len(bidder_names), UNLIMITED, np.int64)
    limits[bidders] = quotas
    return limits


def sampled(quotas: Ints, log: BidLog) -> Ints:
    """Real quotas for a duration, scaled to the part of the traffic that `log` holds."""
    exact = np.where(quotas == UNLIMITED, 0, quotas) * log.sampling_rate
    whole = np.floor(exact + 0.5)
    coarse = np.abs(whole - exact) > _MOST_ROUNDING * exact
    if coarse.any():
        bidder = int(coarse.argmax())
        raise CalloutError(
            f"In a {100 * log.sampling_rate:g}% sample, the quota of {quotas[bidder]:,} for "
            f"{shown(log.bidder_names[bidder])} is {exact[bidder]:.3g} calls per window, too few "
            "to round to whole calls. Give the quotas for a longer window, as in "
            f"{keyword('window', '1min')}."
        )
    return np.where(quotas == UNLIMITED, UNLIMITED, whole.astype(np.int64))
