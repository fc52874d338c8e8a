"""From an auction's rows to its calls: one row for each bidder, with the bid that it brought."""

import numpy as np
from numpy.typing import NDArray

from callout_gym.core import Array, Bools, Floats, Ints
from callout_gym.io import Codes
from callout_gym.logs import NO_STATUS, REJECTED, ReadReport, Status
from callout_gym.reading.auctions import reduced
from callout_gym.reading.sorting.runs import SortedBatches, stable_order

Statuses = NDArray[np.uint8]

ZERO_BIDS = "bids of 0 read as no bid"  # a key of the notes

_SAME_RESERVE = 1e-6  # relative; a converted or float32 floor is not exact
_BID, _BELOW_FLOOR, _NO_BID, _TIMEOUT, _NOT_CALLED = map(np.uint8, Status)


def bid_was_made(runs: SortedBatches) -> Bools:
    """Which rows record a bid, whether or not it could win."""
    stated = runs.rows["status"]
    made: Bools = (runs.rows["bid"] > 0) | (stated <= _BELOW_FLOOR) | (stated == REJECTED)
    return made


def lowest_floors(floors: Floats, auctions: Codes, has_bid: Bools, report: ReadReport) -> Floats:
    """Each auction's lowest floor, or NaN. A 0 beside no bid yields to any other floor."""
    is_filler = (floors == 0) & ~has_bid
    lowest = reduced(np.fmin, np.where(is_filler, np.nan, floors), auctions, np.nan)
    lowest[np.isnan(lowest) & reduced(np.logical_or, is_filler, auctions, False)] = 0
    is_higher = floors > lowest[auctions] * (1 + _SAME_RESERVE)
    note = "auctions whose floors differ by row, read with the lowest as their reserve"
    report.note(note, len(np.unique(auctions[is_higher])))
    return lowest


def own_floors(
    runs: SortedBatches, floors: Floats, reserves: Floats, bids: Floats
) -> Floats | None:
    """[rows], a bid's floor where that is above the reserve, and else NaN. None if none is.

    `floors` and `reserves` have a value for each run.
    """
    is_higher = floors > reserves * (1 + _SAME_RESERVE)
    if not is_higher.any():
        return None
    of_rows = np.repeat(np.where(is_higher, floors, np.nan), runs.sizes)
    return np.where(bids > 0, np.minimum(of_rows, bids), np.nan)


def answers(
    runs: SortedBatches, floors: Floats, reserves: Floats, report: ReadReport
) -> tuple[Floats, Statuses]:
    """Each row's status, and the bid that it brought to the auction.

    Args:
        runs: The rows.
        floors: [runs], the floor that the rows of each run state, or NaN.
        reserves: [runs], the reserve of each run's auction.
        report: Counts the prices that are ignored.
    """
    prices = runs.rows["bid"]
    stated = runs.rows["status"]
    priced = prices > 0
    bids = np.fmax(prices, 0.0)
    unpriced = ((stated == _BID) & ~priced) | ((stated == NO_STATUS) & (prices == 0))
    report.note(ZERO_BIDS, np.count_nonzero(unpriced))
    table = np.arange(256, dtype=np.uint8)
    table[[Status.BID, NO_STATUS, REJECTED]] = _NO_BID
    statuses = table.take(stated)
    statuses *= ~(priced & ((stated == _BID) | (stated == NO_STATUS)))  # BID is 0

    void = np.flatnonzero(priced & (statuses >= _NO_BID))
    report.note("prices ignored because the status is not a bid", len(void), doubtful=True)
    bids[void] = 0
    if (floors > reserves * (1 + _SAME_RESERVE)).any():
        low = (bids > 0) & (bids < np.repeat(floors, runs.sizes) * (1 - _SAME_RESERVE))
        low &= bids >= np.repeat(reserves, runs.sizes)
        report.note("bids that cannot win because they are below their own floor", low.sum())
        bids[low] = 0
        statuses[low] = _BELOW_FLOOR
    # It lost to a floor that the log does not show, and must not win in a replay.
    marked = np.flatnonzero((statuses == _BELOW_FLOOR) & (bids > 0))
    their_runs = np.searchsorted(runs.offsets, marked, side="right") - 1
    unexplained = marked[bids[marked] >= reserves[their_runs]]
    note = "prices ignored because they meet the floor and are marked below_floor"
    report.note(note, len(unexplained), doubtful=True)
    bids[unexplained] = 0
    return bids, statuses


def one_row_per_call(
    slots: Ints, rows: dict[str, Array], n_bidders: int, keep_not_called: bool, report: ReadReport
) -> tuple[Ints, dict[str, Array], Ints]:
    """Sort rows by slot and bidder, and keep each bidder's highest bid in a slot.

    Returns:
        The slot of each row that is left; their columns; and [2, merged rows], the indices in
        `rows` of each pair that were merged.
    """
    is_nameless = rows["bidder"] < 0
    is_uncalled = is_nameless | (rows["status"] == _NOT_CALLED)
    note = "rows without a bidder or a bid, read as auctions without a call"
    report.note(note, np.count_nonzero(is_nameless), doubtful=True)
    n_uncalled = np.count_nonzero(is_uncalled)
    dropped = is_nameless if keep_not_called else is_uncalled
    cells = slots * n_bidders + rows["bidder"]
    if dropped.any():
        kept = np.flatnonzero(~dropped)
        order = kept[stable_order(cells[kept])]
    else:
        order = stable_order(cells)
    cells = cells.take(order)
    rows = {name: values.take(order) for name, values in rows.items()}
    is_first = np.ones(len(cells), bool)
    is_first[1:] = cells[1:] != cells[:-1]
    later = np.flatnonzero(~is_first)
    if len(later):
        firsts = np.flatnonzero(is_first)
        rows = _merged(rows, firsts)
        cells = cells[firsts]
    report.not_called += int(n_uncalled)
    report.merged += int(len(slots) - n_uncalled - np.count_nonzero(rows["status"] != _NOT_CALLED))
    return cells // n_bidders, rows, order[np.stack([later - 1, later])]


def _merged(rows: dict[str, Array], firsts: Ints) -> dict[str, Array]:
    """Each column's greatest value, which does not depend on the order of the rows."""
    statuses = rows.pop("status")
    merged = {name: np.fmax.reduceat(values, firsts) for name, values in rows.items()}
    outbid = rows["bid"] < np.repeat(merged["bid"], np.diff(firsts, append=len(statuses)))
    if "floor" in rows:  # it belongs to the bid that is kept
        merged["floor"] = np.fmax.reduceat(np.where(outbid, np.nan, rows["floor"]), firsts)
    statuses[outbid] = _NOT_CALLED  # the last in order, so that the minimum ignores it
    return merged | {"status": np.minimum.reduceat(statuses, firsts)}
