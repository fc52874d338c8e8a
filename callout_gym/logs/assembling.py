"""From parsed rows to a `BidLog`, with one row for each call."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from callout_gym.core.arrays import Array, Floats, Ints
from callout_gym.core.errors import CalloutError, keyword
from callout_gym.io.cells import Codes, Labels, to_numpy
from callout_gym.logs.auctions import Auctions
from callout_gym.logs.bid_log import BidLog, Status
from callout_gym.logs.read_report import ReadReport
from callout_gym.logs.rows import NO_STATUS, Rows
from callout_gym.logs.schema import MAX_BIDDERS
from callout_gym.logs.segments import name_segments

Statuses = NDArray[np.uint8]


def assemble(
    rows: Rows, auctions: Auctions, max_segments: int | None, report: ReadReport
) -> BidLog:
    """Build the log. The columns of `rows` are let go of on the way."""
    bidder_names, bidders = _name_bidders(rows.labels["bidder"], report)
    bids, stated = rows.values["bid"], rows.values.get("status")
    says_who_was_called = any(table.says_who_was_called for table in rows.tables) or (
        stated is not None and bool(((stated >= Status.NO_BID) & (stated != NO_STATUS)).any())
    )
    rows.labels.clear()
    rows.values.clear()
    bids, statuses = _answers(bids, stated, auctions, report)

    order = auctions.order()
    n_slots, n_bidders = len(order), len(bidder_names)
    slot_of_auction = np.empty(n_slots, np.int64)
    slot_of_auction[order] = np.arange(n_slots)
    cells = slot_of_auction[auctions.of_row] * n_bidders + bidders
    called = statuses != Status.NOT_CALLED
    report.not_called = int((~called).sum())
    if report.not_called:
        cells, bids, statuses = cells[called], bids[called], statuses[called]
    n_rows = len(cells)
    cells, bids, statuses = _merged(cells, bids, statuses)
    report.merged = n_rows - len(cells)

    segment_names, segments = name_segments(auctions.segment_parts, n_slots, max_segments, report)
    return BidLog(
        offsets=np.searchsorted(cells, np.arange(n_slots + 1) * n_bidders),
        bidders=(cells % n_bidders).astype(np.int32),
        bids=bids,
        statuses=statuses,
        reserves=auctions.reserves[order],
        segments=segments[order],
        bidder_names=bidder_names,
        segment_names=segment_names,
        timestamps=None if auctions.timestamps is None else auctions.timestamps[order],
        says_who_was_called=says_who_was_called and len(cells) < n_slots * n_bidders,
        auction_ids=_texts(auctions.ids, order),
        ad_units=None if auctions.ad_units is None else _texts(auctions.ad_units, order),
        account=report,
    )


def _name_bidders(labels: Labels, report: ReadReport) -> tuple[tuple[str, ...], Codes]:
    n_spellings = int(np.count_nonzero(np.bincount(labels.codes)))
    # Folding millions of names, as a column of ids would give, takes a while.
    names, codes = labels.names() if n_spellings <= 10 * MAX_BIDDERS else ((), labels.codes)
    if not 0 < len(names) <= MAX_BIDDERS:
        raise CalloutError(
            f"The log has {len(names) or n_spellings:,} bidders, and the limit is {MAX_BIDDERS:,}. "
            f"Check that the right column is read ({keyword('columns', {'bidder': 'NAME'})}), or "
            "group the smallest."
        )
    report.note("other spellings of a bidder's name merged", n_spellings - len(names))
    return names, codes


def _answers(
    bids: Floats, stated: Statuses | None, auctions: Auctions, report: ReadReport
) -> tuple[Floats, Statuses]:
    """Each row's status, and the bid that it brought to the auction."""
    priced = bids > 0
    statuses = np.where(priced, np.uint8(Status.BID), np.uint8(Status.NO_BID))
    if stated is None:
        report.note("bids of 0 read as no bid", (bids == 0).sum())
        return np.where(priced, bids, 0.0), statuses
    by_price = (stated == NO_STATUS) | (stated == Status.BID)
    unpriced = ((stated == Status.BID) & ~priced) | (by_price & (bids == 0))
    report.note("bids of 0 read as no bid", unpriced.sum())
    statuses = np.where(by_price, statuses, stated)

    void = priced & (statuses >= Status.NO_BID)
    report.note("prices ignored because the status is not a bid", void.sum(), doubtful=True)
    # It lost to a floor that the log does not show, and must not win in a replay.
    low = np.flatnonzero(priced & (statuses == Status.BELOW_FLOOR))
    unexplained = low[bids[low] >= auctions.reserves[auctions.of_row[low]]]
    note = "prices ignored because they meet the floor and are marked below_floor"
    report.note(note, len(unexplained), doubtful=True)
    void[unexplained] = True
    return np.where(priced & ~void, bids, 0.0), statuses


def _merged(cells: Ints, bids: Floats, statuses: Statuses) -> tuple[Ints, Floats, Statuses]:
    """Sort by slot and bidder, and keep each bidder's highest bid in a slot."""
    order = np.argsort(cells, kind="stable")
    cells, bids, statuses = cells[order], bids[order], statuses[order]
    del order
    is_first = np.ones(len(cells), bool)
    is_first[1:] = cells[1:] != cells[:-1]
    if is_first.all():
        return cells, bids, statuses
    firsts = np.flatnonzero(is_first)
    highest = np.maximum.reduceat(bids, firsts)
    outbid = bids < np.repeat(highest, np.diff(firsts, append=len(cells)))
    statuses[outbid] = Status.NOT_CALLED  # the last in order, so that the minimum ignores it
    return cells[firsts], highest, np.minimum.reduceat(statuses, firsts)


def _texts(texts: pa.Array, order: Ints) -> Array:
    return to_numpy(texts.take(order)).astype(np.dtypes.StringDType())
