"""What a user must be told about a log before trusting a result from it."""

import re
from collections.abc import Iterator

import numpy as np

from callout_gym.core import Floats, keyword, listed, shown
from callout_gym.logs import Log, LogTotals, ReadReport, Status
from callout_gym.reading.auctions import YEAR_1973
from callout_gym.reading.calls import ZERO_BIDS

LOOKS_SAMPLED = "The log's no-bids look sampled"

_SAMPLED = ((0.35, 0.25), (0.6, 0.6))  # the least bid rate, and the most rows for each bidder
_BIDS_TO_JUDGE = 500
# Real bidders differ by a factor of tens; a price per impression is 1,000 times a CPM.
_SUSPECT_RATIO = 150
_FAR_ABOVE_FLOORS = 500
_FAR_BELOW_FLOORS = 20
_MICROS = 20_000  # a median bid from here on is no CPM in a major currency
_MANY_AUCTIONS = 50
_MANY_BIDS = 3
_MANY_MERGED = 20


def looks_sampled(log: Log, totals: LogTotals, report: ReadReport) -> bool:
    """Whether few bidders have rows, and yet most of those bid, as when no-bids are sampled."""
    if totals.unlogged_calls is not None or totals.n_probabilities or report.not_called:
        return False
    n_bids = sum(bids.n_bids for bids in totals.bids)
    n_no_bids = totals.statuses[:, Status.NO_BID].sum() - report.notes[ZERO_BIDS]
    if not (log.says_who_was_called or n_no_bids >= _MANY_MERGED) or n_bids < _BIDS_TO_JUDGE:
        return False
    density = totals.n_calls / (log.n_slots * len(totals.bids))
    return bool(any(n_bids / totals.n_calls >= rate and density <= most for rate, most in _SAMPLED))


def sampling_warning(totals: LogTotals, report: ReadReport) -> str:
    """What to say of a log that `looks_sampled`."""
    rate = sum(bids.n_bids for bids in totals.bids) / totals.n_calls
    unused = (name for file in report.files for name in file.unused_columns)
    likely = next((name for name in unused if re.search("(?i)sampl|weight|^wt?$", name)), "NAME")
    return (
        f"{LOOKS_SAMPLED}: {rate:.0%} of its calls bring a bid, and most bidders have no row. "
        "Give each row a weight, the number of rows that it stands for, and name that column with "
        f"{keyword('columns', {'weight': likely})}. If every call has a row, say so with "
        f"{keyword('columns', {'weight': ''})}."
    )


def log_warnings(
    log: Log, totals: LogTotals, usual_floor: float | None, report: ReadReport
) -> Iterator[str]:
    """The warnings of the reading, and then those that follow from what the log holds."""
    yield from report.warnings
    medians = np.array([bids.median or 0.0 for bids in totals.bids])
    yield from _odd_bidders(log, medians)
    if medians.any():
        yield from _odd_units(float(np.median(medians[medians > 0])), usual_floor, report.currency)
        if medians.max() == 1 == max(bids.highest or 0 for bids in totals.bids) and (
            sum(bids.n_bids for bids in totals.bids if bids.mean == 1) >= _MANY_BIDS
        ):
            yield (
                "The bids are exactly 1, so their column may only say whether there was a bid. If "
                f"the prices are in another, name it with {keyword('columns', {'bid': 'NAME'})}."
            )
    else:
        yield (
            "The log holds no bid above 0, so every policy earns nothing. If the bids are in "
            f"another column, name it with {keyword('columns', {'bid': 'NAME'})}."
        )
    for note, count in sorted(report.notes.items()):
        if note in report.doubtful:
            yield f"{note[0].upper()}{note[1:]}: {count:,}."
    if report.merged >= max(totals.n_calls, _MANY_MERGED):
        yield (
            f"{report.merged:,} rows repeat a bidder in its auction, and only its highest bid "
            "counts. If one id covers several auctions, name what tells them apart, as in "
            f"{keyword('columns', {'ad_unit': 'NAME'})}."
        )
    n_bidders = len(log.bidder_names)
    if totals.n_calls + report.not_called == log.n_slots >= _MANY_AUCTIONS and n_bidders > 1:
        yield (
            "Every auction has one row, so no bid has a rival. If the id or the ad unit is that of "
            f"a single call, name the auction's with {keyword('columns', {'auction_id': 'NAME'})}, "
            f"or ignore the ad unit with {keyword('columns', {'ad_unit': ''})}."
        )
    if totals.n_calls < log.n_slots * n_bidders and not log.says_who_was_called:
        lacks = "" if report.not_called else "lacks the auctions where nobody bid, and "
        yield (
            f"The log holds {'nearly ' * log.records_no_bids}only returned bids. It "
            f"{lacks}cannot tell a bidder that declined from one that was not called."
        )
    if totals.times and totals.times[0] >= 0 and totals.times[1] < YEAR_1973:
        yield (
            "The timestamps are too small to be dates, and were read as seconds. They order the "
            "auctions, but a window by the clock is right only if they are seconds. If they are "
            f"something else, ignore them with {keyword('columns', {'timestamp': ''})}."
        )
    elif totals.times and totals.times[0] < YEAR_1973 <= totals.times[1]:
        yield (
            "Some times lie before 1973, as when 0 stands for an unknown time, so the order of the "
            "auctions and any rate per second may be wrong. Leave those auctions out with "
            f"{keyword('since', '2000-01-01')}."
        )
    if log.sampling_rate < 1:
        yield (
            f"The log is a {100 * log.sampling_rate:g}% sample, so its calls and revenue per "
            f"second are 1/{1 / log.sampling_rate:,.4g} of the real ones."
        )


def _odd_units(usual_bid: float, usual_floor: float | None, currency: str | None) -> Iterator[str]:
    """Prices in micros, or per impression, on one side or on both."""
    ratio = usual_bid / usual_floor if usual_floor else 1.0
    if not 1 / _FAR_BELOW_FLOORS < ratio < _FAR_ABOVE_FLOORS:
        digits = abs(np.log10(ratio))
        power = 2 if digits < 2.5 else 3 * round(digits / 3)  # cents, a CPM, or micros
        larger, smaller = ("bid", "reserve") if ratio > 1 else ("reserve", "bid")
        is_large = max(usual_bid, usual_bid / ratio) > 10
        scale = {larger: 10.0**-power} if is_large else {smaller: 10.0**power}
        yield (
            f"A typical bid is {usual_bid:.3g} and a typical floor is {usual_floor:.3g}, so they "
            "may be in different units, such as micros and CPM. If so, rescale one, as in "
            f"{keyword('scale', scale)}."
        )
    elif usual_bid >= _MICROS and currency in (None, "USD", "EUR", "GBP"):
        scale = dict.fromkeys(("bid", "reserve") if usual_floor else ("bid",), 1e-6)
        yield (
            f"A typical bid is {usual_bid:,.0f}. If prices are in micros, rescale them with "
            f"{keyword('scale', scale)}."
        )


def _odd_bidders(log: Log, medians: Floats) -> Iterator[str]:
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
