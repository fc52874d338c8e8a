"""What a user must be told about a log before trusting a result from it."""

from collections.abc import Iterator

import numpy as np

from callout_gym.core.errors import keyword, listed, shown
from callout_gym.logs.bid_log import BidLog
from callout_gym.logs.read_report import ReadReport
from callout_gym.logs.summary import median_bids

# Real bidders differ by a factor of tens; a price per impression is 1,000 times a CPM.
_SUSPECT_RATIO = 150
_YEAR_1973 = 10**17


def log_warnings(log: BidLog, report: ReadReport) -> Iterator[str]:
    """The warnings that follow from what the log holds."""
    yield from _odd_prices(log)
    if not log.bids.any():
        yield (
            "The log holds no bid above 0, so every policy earns nothing. If the bids are in "
            f"another column, name it with {keyword('columns', {'bid': 'NAME'})}."
        )
    for note, count in report.notes.items():
        if note in report.doubtful:
            yield f"{note[0].upper()}{note[1:]}: {count:,}."
    if not (log.is_complete or log.says_who_was_called):
        if log.records_no_bids:
            yield (
                "The log does not say whether a bidder without a row declined or was not called. "
                "By default it bids nothing. If every call has a row, pass "
                f"{keyword('missing', 'matched')}."
            )
        else:
            yield (
                "The log holds only returned bids. It lacks the auctions where nobody bid, and "
                "cannot tell a bidder that declined from one that was not called. By default "
                "both bid nothing."
            )
    if log.timestamps is not None and log.timestamps[0] >= 0 and log.timestamps[-1] < _YEAR_1973:
        yield (
            "The timestamps are too small to be dates, and were read as seconds. They order the "
            "auctions, but a window by the clock is right only if they are seconds."
        )
    if log.sampling_rate < 1:
        yield (
            f"The log is a {100 * log.sampling_rate:g}% sample, so its calls and revenue per "
            f"second are 1/{1 / log.sampling_rate:,.4g} of the real ones."
        )


def _odd_prices(log: BidLog) -> Iterator[str]:
    medians = median_bids(log)
    bidders = np.flatnonzero(medians > 0)
    if len(bidders) < 2:
        return
    medians = medians[bidders]
    # The farther of the two middle ones, so that of two bidders each is compared with the other.
    for middle, side in (((len(bidders) - 1) // 2, "above"), (len(bidders) // 2, "below")):
        usual = np.sort(medians)[middle]
        odd = medians / usual if side == "above" else usual / medians
        found = odd >= _SUSPECT_RATIO
        if found.any():
            names = listed(shown(log.bidder_names[bidder]) for bidder in bidders[found])
            yield (
                f"The median bid of {names} is {odd[found].min():,.0f} times or more {side} that "
                f"of a typical bidder ({usual:.3g}). Check that all prices are in one unit, such "
                "as CPM."
            )
