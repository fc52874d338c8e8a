"""A log in memory as rows with a log's own column names."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from callout_gym.core import CalloutError, Floats, Ints, shown
from callout_gym.logs.arrays import LogArrays
from callout_gym.logs.schema import UNSEGMENTED, Status

_MAY_BE_FEATURES = ("ad_unit", "segment", "reserve", "auction_type", "called_today", "must_call")
_ROWS_AT_ONCE = 2**18
_STATUS_NAMES = [status.name.lower() for status in Status]


def to_frame(log: LogArrays) -> pd.DataFrame:
    """The rows that `write_log` writes."""
    frame: pd.DataFrame = pa.concat_tables(to_tables(log)).to_pandas()
    return frame


def to_tables(log: LogArrays) -> Iterator[pa.Table]:
    """The log's rows in order, some slots at a time."""
    marker_slots, marker_bidders = _placeholder_rows(log)
    levels = {name: pa.array(texts, pa.string()) for name, texts in log.feature_levels.items()}
    per_chunk = max(1, _ROWS_AT_ONCE * log.n_slots // max(len(log.bids), log.n_slots))
    # A stated no_bid would tell the reader that every call has a row.
    states_no_bids = log.says_who_was_called or log.is_complete
    names = [name if states_no_bids or name != "no_bid" else None for name in _STATUS_NAMES]
    for start in range(0, log.n_slots, per_chunk):
        part = log.between(start, min(start + per_chunk, log.n_slots))
        marked = (marker_slots >= start) & (marker_slots < start + per_chunk)
        slots: Ints = np.append(part.row_slots(), marker_slots[marked] - start)
        order = np.argsort(slots, kind="stable")
        slots = slots[order]
        bidders = np.concatenate([part.bidders, marker_bidders[marked]], dtype=np.int64)[order]
        blanks = np.full(marked.sum(), np.nan)
        bids = np.append(part.bids, blanks)[order]
        statuses = np.append(part.statuses, np.full(marked.sum(), Status.NOT_CALLED))[order]
        ids = part.auction_ids
        ids = np.arange(start, start + part.n_slots) if ids is None else ids
        columns = {"auction_id": pa.array(ids.tolist()).cast(pa.string()).take(slots)}
        if part.ad_units is not None:
            columns["ad_unit"] = pa.array(part.ad_units.tolist()).take(slots)
        if part.timestamps is not None:
            columns["timestamp"] = pa.array(part.timestamps[slots], pa.timestamp("ns", "UTC"))
        if log.segment_names != UNSEGMENTED:
            columns["segment"] = pa.array(log.segment_names).take(part.segments[slots])
        columns["bidder"] = pa.array(log.bidder_names).take(pa.array(bidders, mask=bidders < 0))
        columns["bid"] = pa.array(bids, mask=~(bids > 0))
        floors = np.nan if part.floors is None else np.append(part.floors, blanks)[order]
        columns["reserve"] = pa.array(np.fmax(part.reserves[slots], floors))
        columns["status"] = pa.array(names).take(pa.array(statuses, mask=bidders < 0))
        if part.call_probabilities is not None:
            columns["call_probability"] = _numbers(
                np.append(part.call_probabilities, blanks)[order]
            )
        if part.holdout is not None:
            columns["holdout"] = pa.array(part.holdout[slots])
        if part.holdout_probabilities is not None:
            columns["holdout_probability"] = _numbers(part.holdout_probabilities[slots])
        numbers = {
            "holdout_call_probability": part.holdout_call_probabilities,
            "weight": part.weights,
        }
        for name, of_rows in numbers.items():
            if of_rows is not None:
                columns[name] = _numbers(np.append(of_rows, blanks)[order])
        for name, flags in {"called_today": part.called_today, "must_call": part.must_call}.items():
            if flags is not None:
                columns[name] = pa.array(np.append(flags, blanks)[order] == 1)
        if part.shaped is not None:
            columns["shaped"] = pa.array(part.shaped[slots])
        if part.shaped_probabilities is not None:
            columns["shaped_probability"] = _numbers(part.shaped_probabilities[slots])
        if part.shaper_ids is not None:
            columns["shaper_id"] = pa.array(part.shaper_ids.tolist(), pa.string()).take(slots)
        if part.auction is not None:
            columns["auction_type"] = pa.repeat(part.auction, len(slots))
        features = {name: values[slots] for name, values in part.features.items()}
        features |= {n: np.append(v, blanks)[order] for n, v in part.bidder_features.items()}
        for name, values in features.items():
            if name == "reserve" and part.floors is not None:
                continue  # the reader takes this feature from the floors
            column = _numbers(values)
            if name in columns:
                _check_shared_name(name, column, columns[name])
            columns[name] = levels[name].take(column.cast(pa.int64())) if name in levels else column
        yield pa.table(columns)


def _check_shared_name(name: str, feature: pa.Array, column: pa.Array) -> None:
    """A feature may replace the log's column of its name only if that column follows from it."""
    pairs = pa.table({"feature": feature, "column": column}).group_by(["feature", "column"])
    if name not in _MAY_BE_FEATURES or len(pairs.aggregate([])) > len(feature.unique()):
        raise CalloutError(
            f"The feature {shown(name)} would be written over the log's own column of that name, "
            "which holds something else. Rename the feature."
        )


def _numbers(values: Floats) -> pa.Array:
    return pa.array(values, mask=np.isnan(values))


def _placeholder_rows(log: LogArrays) -> tuple[Ints, Ints]:
    """The fewest rows to add so that every slot and bidder, and who was called, stay known.

    Returns:
        Their slots and bidders. Each is a `not_called` row, or has no bidder where that is -1.
    """
    sizes = np.diff(log.offsets)
    unseen = np.flatnonzero(np.bincount(log.bidders, minlength=log.n_bidders) == 0)
    # Where the reader keeps `not_called` rows, one more would add a candidate to the auction.
    keeps_them = log.features or log.bidder_features or log.call_probabilities is not None
    is_harmless = log.says_who_was_called and not keeps_them and log.holdout is None
    markers = {(int(slot), 0 if is_harmless else -1) for slot in np.flatnonzero(sizes == 0)}
    if log.holdout is None or not log.holdout.all():
        slot = 0 if log.holdout is None else int(log.holdout.argmin())
        markers |= {(slot, int(bidder)) for bidder in unseen}
    shows_it = log.records_no_bids or log.n_calls < len(log.bids)
    if log.says_who_was_called and not shows_it and sizes.min() < log.n_bidders:
        slot = int((sizes < log.n_bidders).argmax())
        markers.add((slot, int(log.called(slot, slot + 1).argmin())))
    slots, bidders = np.array(sorted(markers), np.int64).reshape(-1, 2).T
    return slots, bidders
