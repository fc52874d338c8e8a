"""Per-bidder quotas from a file."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from callout_gym.core import UNLIMITED, CalloutError, Floats, Ints, PathLike, keyword, shown
from callout_gym.io import (
    Table,
    as_text,
    matches,
    numbers_in,
    positions_in,
    read_small_table,
    refuse_repeats,
)
from callout_gym.logs import ALIASES

_ALIASES = {
    "bidder": ALIASES["bidder"],
    "quota": ("bidder_quota", "qps", "max_qps", "qps_limit", "qps_cap", "limit"),
}
_PER_SECOND = re.compile(r"qps|per.?sec|/ ?s(ec)?\b", re.I)
_MAX_QUOTA = 2**53
_MAX_ROUNDING = 0.1  # relative
_WINDOWS = {"1s": 1, "10s": 10, "1min": 60, "10min": 600, "1h": 3600, "6h": 21600, "1d": 86400}


def read_quotas(
    source: PathLike | pd.DataFrame,
    bidder_names: Sequence[str],
    *,
    seconds: float | None = None,
    sampling_rate: float = 1.0,
) -> Ints:
    """Read each bidder's limit from a table with the columns `bidder` and `quota` or `qps`.

    A bidder that is not among `bidder_names` is an error, since a misspelt name would lift a limit
    unnoticed.

    Args:
        source: The table. `quota` is calls per window, and `qps` is calls per second.
        bidder_names: The log's bidders.
        seconds: The length of a window, or None if it is counted in auctions.
        sampling_rate: The part of the real auctions that the log holds. A window of so many
            auctions holds as many in a sample, so this scales only a window by the clock.

    Returns:
        [bidders], calls per window, with `UNLIMITED` for a bidder that the table leaves out.
    """
    table = read_small_table(source, _ALIASES)
    bidders = positions_in(table, "bidder", bidder_names)
    refuse_repeats(table, "bidder", bidders)
    header = table.headers["quota"]
    is_rate = bool(_PER_SECOND.search(header))
    if is_rate and not seconds:
        raise CalloutError(
            f"Column {shown(header)} of the quotas is in calls per second, but the window counts "
            f"auctions. Give a duration, as in {keyword('window', '1s')}, or name the column quota "
            "if it holds calls per window."
        )
    quotas = _numbers(table, whole=not is_rate)
    if seconds:
        exact = quotas * sampling_rate * (seconds if is_rate else 1)
        quotas = np.floor(np.minimum(exact, _MAX_QUOTA) + 0.5)
        if (
            coarse := (np.abs(quotas - exact) > _MAX_ROUNDING * exact) & (exact < quotas + 1)
        ).any():
            row = int(np.where(coarse, exact, np.inf).argmin())
            name = bidder_names[bidders[row]]
            minimum = exact[exact > 0].min()
            raise _too_few(name, exact[row], minimum, seconds, sampling_rate, is_rate)
    limits = np.full(len(bidder_names), UNLIMITED, np.int64)
    limits[bidders] = quotas
    return limits


def _numbers(table: Table, whole: bool) -> Floats:
    cells = table.cells["quota"]
    unclear = cells.parsed(lambda values: matches(as_text(values), r"^[1-9]\d{0,2}\.\d{3}$"))
    reason = "either thousands or a fraction"
    table.reject(unclear, "quota", reason, "Write a whole number, without a point")
    # Quotas are mostly whole, so 1,000 is a thousand unless the file also has the likes of 50,0.
    quotas = numbers_in(table, "quota", "comma" if cells.first(r",\d\d?$|^0,") else "point")
    wrong = (quotas < 0) | (quotas > _MAX_QUOTA) | (whole & (quotas != np.floor(quotas)))
    table.reject(wrong, "quota", f"not a {'whole ' * whole}number of calls, 0 or more")
    return quotas


def _too_few(
    name: str, calls: float, minimum: float, seconds: float, sampling_rate: float, is_rate: bool
) -> CalloutError:
    needed = seconds * 0.5 / _MAX_ROUNDING / minimum  # then rounding moves no quota too far
    days = math.ceil(needed / _WINDOWS["1d"])
    longer = next((w for w, length in _WINDOWS.items() if length >= needed), f"{days}d")
    sample = f"In a {100 * sampling_rate:g}% sample, the" if sampling_rate < 1 else "The"
    fix = "Use" if is_rate else "Give the quotas for"
    return CalloutError(
        f"{sample} quota of {shown(name)} is {calls:.3g} calls per window, too few to round to "
        f"whole calls. {fix} a longer window, as in {keyword('window', longer)}."
    )
