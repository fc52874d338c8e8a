"""Grouping runs into auctions: which belong together, what they must agree on, and their order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from callout_gym.core import Array, Bools, CalloutError, Ints, keyword, shown
from callout_gym.io import NO_TIME, BadRows, Codes, to_numpy
from callout_gym.logs import MAX_CALLS, NO_STATUS, SEGMENT_BY, ReadReport, Status
from callout_gym.reading.parsing import Findings
from callout_gym.reading.rows import if_it_means_something_else
from callout_gym.reading.sorting.runs import SortedBatches

YEAR_1973 = 10**17  # earlier times are counts of something, and not dates

_MINUTE = 60 * 10**9
_REUSED_AFTER = 30 * _MINUTE
_LONG_AUCTION = 5 * _MINUTE
_ANOTHER_REQUEST = 3 * 10**9  # a page that asks for an ad unit this much later has called again
_OFTEN = 0.05  # of the auctions


def number_auctions(
    runs: SortedBatches, is_dated: bool, report: ReadReport
) -> tuple[SortedBatches, Codes]:
    """Find each run's auction: its id, at one time, on one ad unit.

    Returns:
        The runs, with a copy for each ad unit of those that name none, and their auctions'
        numbers, which run from 0 without gaps.
    """
    auctions = to_numpy(runs.texts["auction_id"].dictionary_encode().indices)
    if is_dated and "timestamp" in runs.shared:
        auctions = _split_reused_ids(auctions, runs.shared["timestamp"], report)
    if "ad_unit" not in runs.texts:
        return runs, auctions
    runs, auctions = _fill_ad_units(runs, auctions, report)
    units = runs.texts["ad_unit"].dictionary_encode()
    return runs, renumbered(auctions * np.int64(len(units.dictionary)) + to_numpy(units.indices))


def renumbered(keys: Array) -> Codes:
    """Number the distinct keys from 0."""
    return pd.factorize(keys)[0].astype(np.int32)


def reduced(how: np.ufunc, values: Array, auctions: Codes, start: float) -> Array:
    """One value for each auction, such as the least of its runs'."""
    result = np.full(auctions.max(initial=-1) + 1, start, values.dtype)
    how.at(result, auctions, values)
    return result


def time_spans(times: Ints, auctions: Codes) -> Ints:
    """How long after each auction's first run its last one began."""
    earliest = reduced(np.minimum, times, auctions, NO_TIME)
    latest = reduced(np.maximum, np.where(times == NO_TIME, 0, times), auctions, 0)
    spans: Ints = latest - np.minimum(earliest, latest)
    return spans


def join_requests(auctions: SortedBatches, is_dated: bool) -> None:
    """Give a request's ad units the time and the place of its first, so that they stay together."""
    shared = auctions.shared
    requests = to_numpy(auctions.texts["auction_id"].dictionary_encode().indices)
    if is_dated:
        times = shared["timestamp"]
        order = np.lexsort((times, requests))
        is_new = np.diff(requests[order], prepend=-1) != 0
        is_new |= np.diff(times[order], prepend=0) >= _ANOTHER_REQUEST
        requests = np.empty(len(order), np.int32)
        requests[order] = np.cumsum(is_new) - 1
    if "timestamp" in shared:
        shared["timestamp"] = reduced(np.minimum, shared["timestamp"], requests, NO_TIME)[requests]
    shared["request_order"] = reduced(np.minimum, shared["order"], requests, 2**62)[requests]


def time_order(auctions: SortedBatches, by_id: bool) -> Ints:
    """Sort by time, then by id and ad unit if `by_id`, and otherwise as they first appeared."""
    appeared = auctions.shared.get("request_order", auctions.shared["order"])
    first = auctions.shared.get("timestamp", appeared)
    order = np.argsort(first)
    is_tied = np.zeros(len(order) + 1, bool)
    is_tied[1:-1] = np.diff(first[order]) == 0
    places = np.flatnonzero(is_tied[1:] | is_tied[:-1])
    tied = order[places]
    keys = {"time": first[tied]}
    for name in ("auction_id", "ad_unit") if by_id else ():
        if name in auctions.texts:  # the shorter first, which puts 9 before 10
            texts = auctions.texts[name].take(tied)
            keys |= {f"length of {name}": pc.utf8_length(texts), name: texts}
    keys["request"] = appeared[tied]
    keys["order"] = auctions.shared["order"][tied]
    order[places] = tied[
        to_numpy(pc.sort_indices(pa.table(keys), [(k, "ascending") for k in keys]))
    ]
    return order


def _split_reused_ids(ids: Codes, times: Ints, report: ReadReport) -> Codes:
    spans = time_spans(times, ids)
    suspects = np.flatnonzero((spans >= _REUSED_AFTER)[ids])
    if len(suspects):
        suspects = suspects[np.lexsort((times[suspects], ids[suspects]))]
        is_new_id = np.diff(ids[suspects], prepend=-1) != 0
        is_later = np.diff(times[suspects], prepend=0) >= _REUSED_AFTER
        is_reuse = is_later & ~is_new_id & (times[suspects] != NO_TIME)
        keys = ids.astype(np.int64)
        keys[suspects] = -np.cumsum(is_new_id | is_reuse)
        ids = renumbered(keys)
        note = "ids that came again after 30 minutes or more, read as separate auctions"
        report.note(note, is_reuse.sum(), doubtful=True)
        spans = time_spans(times, ids)
    joined = keyword("columns", {"auction_id": "ID+TIME"})
    note = f"ids whose rows lie over 5 minutes apart, read as one request ({joined} parts them)"
    report.note(note, (spans > _LONG_AUCTION).sum(), doubtful=True)
    return ids


def _fill_ad_units(
    runs: SortedBatches, ids: Codes, report: ReadReport
) -> tuple[SortedBatches, Codes]:
    """A no-bid or a timeout without an ad unit answers the whole request, and so each of them."""
    units = runs.texts["ad_unit"]
    is_blank = to_numpy(pc.binary_length(units)) == 0
    if is_blank.all() or not is_blank.any():
        return runs, ids
    has_price = np.logical_or.reduceat(runs.rows["bid"] > 0, runs.offsets[:-1])
    is_own_auction = reduced(np.logical_or, is_blank & has_price, ids, False)
    codes = to_numpy(units.dictionary_encode().indices)
    frame = pd.DataFrame({"id": ids, "unit": codes, "run": np.arange(len(runs))})
    named = frame[~is_blank].drop_duplicates(["id", "unit"])
    blanks = frame[is_blank & ~is_own_auction[ids]]
    n_units = np.bincount(named["id"], minlength=ids.max() + 1)
    n_rows = np.bincount(blanks["id"], runs.sizes[blanks["run"]], len(n_units))
    if (n_calls := int((n_units * n_rows).max())) > MAX_CALLS:
        raise CalloutError(
            f"A request's rows without an ad unit stand for {n_calls:,} calls, and the limit is "
            f"{MAX_CALLS:,}. Check that an auction id names one request."
        )
    pairs = blanks.merge(named, on="id", suffixes=("", "_named"))
    copied = pairs["run"].to_numpy()
    examples = pairs["run_named"].to_numpy()
    others = np.setdiff1d(np.arange(len(runs)), copied)
    filled = runs.take(np.concatenate([others, copied]))
    filled.texts["ad_unit"] = units.take(np.concatenate([others, examples]))
    for role, values in filled.shared.items():
        if role == "reserve" or is_segment(role):  # the ad unit's own rows know better
            values[len(others) :] = runs.shared[role][examples]
    report.note(
        "rows without an ad unit joined to their auction's", runs.sizes[np.unique(copied)].sum()
    )
    report.merged -= filled.n_rows - runs.n_rows  # so that the rows read still add up
    return filled, ids[np.concatenate([others, copied])]


def is_segment(role: str) -> bool:
    """Whether a column in this role is part of the segment."""
    return role == "segment" or role.startswith(SEGMENT_BY)


@dataclass
class Checker:
    """Finds the value that an auction's rows agree on, or else marks the auction in `bad`.

    An empty cell takes the value of the auction's other rows.
    """

    runs: SortedBatches
    auctions: Codes
    findings: Findings
    bad_rows: BadRows

    def __post_init__(self) -> None:
        self.bad = np.zeros(self.auctions.max() + 1, bool)

    def earliest(self) -> Ints:
        """[auctions], the time of each one's first row. One without any time is bad."""
        times = self.runs.shared.get("timestamp", np.full(len(self.runs), NO_TIME))
        earliest = reduced(np.minimum, times, self.auctions, NO_TIME)
        fix = f"Give it one, ignore all times with {keyword('columns', {'timestamp': ''})}"
        untimed = (earliest == NO_TIME)[self.auctions]
        self._report(untimed, "timestamp", "has no time", ", though others do", fix)
        return earliest

    def segments(self, role: str, names: tuple[str, ...], recode: Codes) -> Codes:
        """[auctions], each one's index among `names` in the segment column `role`, or -1."""
        codes = recode.take(self.runs.shared.get(role, np.full(len(self.runs), -1)))
        agreed, differs = self._agreed(codes, codes >= 0, -1)
        if differs.any():
            what = self._both(differs, codes >= 0, np.array(names, object)[codes])
            header = self.findings.header(role)
            instead = f"in place of {keyword('segment_by')}"
            if role == "segment":
                instead = f"and {keyword('columns', {'segment': ''})}"
            by_unit = keyword("columns", {"ad_unit": "NAME"})
            fix = (
                f"If it differs by bidder, pass {keyword('features', [header])} {instead}. If it "
                f"differs by ad unit, name their column with {by_unit}"
            )
            n_conflicts = len(np.unique(self.auctions[differs]))
            if n_conflicts >= min(max(2, _OFTEN * len(self.bad)), len(self.bad)):
                opening = self._opening(differs, role)
                raise CalloutError(f"{opening} has conflicting segments{what}. {fix}.")
            self._report(differs, role, "has conflicting segments", what, fix)
        return agreed

    def flag(self, role: str, meaning: str) -> Array:
        """[auctions], 1 or 0, and `NO_STATUS` where the log does not say."""
        flags = self.runs.shared.get(role, np.full(len(self.runs), NO_STATUS, np.uint8))
        agreed, differs = self._agreed(flags, flags != NO_STATUS, NO_STATUS)
        fix = f"Flag whole auctions. {if_it_means_something_else(role)}"
        self._report(differs, role, f"is {meaning} on some rows only", "", fix)
        return agreed

    def shaper_ids(self) -> Codes:
        """[auctions], the code of each one's shaper, or -1."""
        codes = self.runs.shared.get("shaper_id", np.full(len(self.runs), -1, np.int32))
        return reduced(np.maximum, codes, self.auctions, -1)

    def holdout(self) -> Array:
        """1 in the holdout, 0 outside it, and `NO_STATUS` where the log does not say."""
        agreed = self.flag("holdout", "in the holdout")
        otherwise = if_it_means_something_else("holdout")
        is_held = (agreed == 1)[self.auctions]
        rows = self.runs.rows
        starts = self.runs.offsets[:-1]
        called = rows["status"] != Status.NOT_CALLED.value
        if is_held.any():
            is_capped = rows.get("holdout_call_probability", np.ones(1)) < 1
            skips = is_held & np.logical_or.reduceat(~called & ~is_capped, starts)
            fix = (
                "A holdout calls every bidder that may be called, so delete the rows of bidders "
                f"that were not eligible. {otherwise}"
            )
            self._report(skips, "holdout", "is in the holdout but has not_called rows", "", fix)
        if "call_probability" in rows:
            impossible = called & (rows["call_probability"] == 0) & (rows["bidder"] >= 0)
            fix = (
                "Log the chance with which the call was made, or flag the auction in a column "
                f"holdout. {if_it_means_something_else('call_probability')}"
            )
            found = ~is_held & np.logical_or.reduceat(impossible, starts)
            reason = "has a call with probability 0 outside the holdout"
            self._report(found, "call_probability", reason, "", fix)
        return agreed

    def probability(self, group: str, meaning: str) -> Array:
        """[auctions], each one's chance of being in the group `holdout` or `shaped`, or NaN."""
        role = f"{group}_probability"
        values = self.runs.shared.get(role, np.full(len(self.runs), np.nan))
        agreed = reduced(np.fmax, values, self.auctions, np.nan)
        differs = values < agreed[self.auctions] * (1 - 1e-6)
        fix = f"Make its rows agree. {if_it_means_something_else(role)}"
        self._report(differs, role, f"has several {group} probabilities", "", fix)
        if group in self.runs.shared:
            impossible = (values == 0) & (self.runs.shared[group] == 1)
            reason = f"is {meaning} with probability 0"
            self._report(impossible, role, reason, "", "Log the chance that it had")
        return agreed

    def _agreed(self, values: Array, given: Bools, blank: int) -> tuple[Array, Bools]:
        """The first value that each auction gives, and the runs that give another."""
        agreed = np.append(values, np.array(blank, values.dtype))[self._first(given)]
        return agreed, given & (values != agreed[self.auctions])

    def _first(self, among: Bools) -> Ints:
        """Each auction's first run `among` these, or the number of runs if it has none."""
        places = np.where(among, np.arange(len(among)), len(among))
        return reduced(np.minimum, places, self.auctions, len(among))

    def _both(self, differs: Bools, given: Bools, values: Array) -> str:
        run = int(differs.argmax())
        other = int(self._first(given)[self.auctions[run]])
        place = self.findings.where(self.runs, other)
        return f": {shown(values[run])} here and {shown(values[other])} at {place}"

    def _opening(self, runs: Bools, role: str) -> str:
        run = int(runs.argmax())
        name = shown(self.runs.texts["auction_id"][run].as_py())
        return f"{self.findings.where(self.runs, run, role)}: auction {name}"

    def _report(self, runs: Bools, role: str, reason: str, detail: str, fix: str) -> None:
        """There is no telling which of its rows is right, so a whole auction goes."""
        runs = runs & ~self.bad[self.auctions]
        if runs.any():
            was_good = ~self.bad
            self.bad[self.auctions[runs]] = True
            count = int(self.runs.sizes[(self.bad & was_good)[self.auctions]].sum())
            message = f"{self._opening(runs, role)} {reason}{detail}"
            self.bad_rows.report(f"auction {reason}", message, fix, count)
