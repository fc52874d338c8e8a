"""The second pass over a log: each group of runs becomes whole auctions, in order of time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from callout_gym.core import Array, Bools, CalloutError, Floats, Ints, fixed_by, keyword, shown
from callout_gym.io import BadRows, Codes
from callout_gym.logs import ROW_NUMBERS, ReadReport, Status
from callout_gym.reading.auctions import (
    YEAR_1973,
    Checker,
    is_segment,
    join_requests,
    number_auctions,
    reduced,
    time_order,
    time_spans,
)
from callout_gym.reading.calls import (
    answers,
    bid_was_made,
    lowest_floors,
    one_row_per_call,
    own_floors,
)
from callout_gym.reading.currencies import converted_reserves, has_one_floor_for_all_currencies
from callout_gym.reading.features import FeatureColumn
from callout_gym.reading.leakage import LeakageEvidence
from callout_gym.reading.options import Options
from callout_gym.reading.parsing import NOT_IN_PERIOD, Findings, check_bidder_count
from callout_gym.reading.repeats import Repeats
from callout_gym.reading.sorting.runs import SortedBatches

_ROWS_OF_A_REQUEST = 200


@dataclass(frozen=True)
class Group:
    """Some whole auctions, and what was found while they were put together."""

    auctions: SortedBatches | None  # None if none is left
    report: ReadReport
    evidence: list[LeakageEvidence]  # for each of `Grouper.features`
    uncalled_bidders: Ints  # those with a `not_called` row, which `auctions` may not keep
    repeats: Repeats


class Grouper:
    """Applies the rules about auctions, once the first pass has seen every name in the log."""

    def __init__(self, findings: Findings, options: Options, report: ReadReport) -> None:
        self.findings = findings
        self.options = options
        self.bidder_names, self._bidder_codes = findings.names["bidder"].names()
        check_bidder_count(len(self.bidder_names))
        n_respelt = len(findings.names["bidder"]) - len(self.bidder_names)
        report.note("other spellings of a bidder's name merged", n_respelt)
        roles = [role for role in ("segment", *options.wanted().extra) if is_segment(role)]
        self.segments = {
            role: findings.names[role].names() for role in roles if findings.names[role]
        }
        self.features = [f for f in findings.features if f.is_in_files and not f.is_reserve]
        for feature in self.features:
            feature.settle_type()
        self.is_timed = bool(findings.latest_time)
        self.is_dated = max(findings.latest_time, default=0) >= YEAR_1973
        self.floors_follow_bids = True
        if (options.since or options.until) and not self.is_timed:
            raise CalloutError(
                "The log has no times, so no period can be chosen from it. Name its column of "
                f"times with {keyword('columns', {'timestamp': 'NAME'})}."
            )

    def order_of(self, auctions: SortedBatches) -> Ints:
        """The order of auctions in the finished log."""
        return time_order(auctions, self.is_timed and not self.findings.is_timed_by_folder)

    def shows_common_floors(self, runs: SortedBatches) -> bool:
        """Whether these runs show that floors without a currency are in the common one."""
        if "reserve_rate" not in runs.shared:
            return False
        return has_one_floor_for_all_currencies(*number_auctions(runs, self.is_dated, ReadReport()))

    def group(self, load: Callable[[], SortedBatches]) -> Group:
        """Turn the runs that `load` gives, which hold whole auctions, into one run for each."""
        report = ReadReport()
        bad_rows = BadRows(self.options.skip_bad_rows, can_skip=True)
        runs, numbers = number_auctions(load(), self.is_dated, report)
        shared, keep = self._agreed_values(runs, numbers, bad_rows, report)
        report.dropped += bad_rows.counts
        report.first_bad_row = bad_rows.first
        if not keep.any():
            return Group(None, report, [], np.zeros(0, np.int64), Repeats())
        if not keep.all():
            kept_runs = np.flatnonzero(keep[numbers])
            runs = runs.take(kept_runs)
            numbers = (np.cumsum(keep, dtype=np.int32) - 1)[numbers[kept_runs]]
            shared = {role: values[keep] for role, values in shared.items()}
        return self._assemble(runs, numbers, shared, report)

    def _agreed_values(
        self, runs: SortedBatches, numbers: Codes, bad_rows: BadRows, report: ReadReport
    ) -> tuple[dict[str, Array], Bools]:
        """What each auction's rows say of it, and which auctions are good and in the period."""
        checker = Checker(runs, numbers, self.findings, bad_rows)
        shared = {"order": reduced(np.minimum, runs.shared["order"], numbers, 2**62)}
        for role, (names, recode) in self.segments.items():
            shared[role] = checker.segments(role, names, recode)
        if "holdout" in runs.shared or "call_probability" in runs.rows:
            shared["holdout"] = checker.holdout()
        if "holdout_probability" in self.findings.roles:
            shared["holdout_probability"] = checker.probability("holdout", "in the holdout")
        if "shaped" in runs.shared:
            shared["shaped"] = checker.flag("shaped", "shaped")
        if "shaped_probability" in self.findings.roles:
            shared["shaped_probability"] = checker.probability("shaped", "shaped")
        if self.findings.names["shaper_id"]:
            shared["shaper_id"] = checker.shaper_ids()
        if not self.is_timed:
            return shared, ~checker.bad
        times = shared["timestamp"] = checker.earliest()
        if not self.is_dated and not checker.bad.all():
            self._refuse_latency_as_time(runs, numbers, shared, ~checker.bad)
        since, until = self.options.period
        outside = ~checker.bad & ((times < since) | (times >= until))
        report.dropped[NOT_IN_PERIOD] += int(runs.sizes[outside[numbers]].sum())
        return shared, ~checker.bad & ~outside

    def _refuse_latency_as_time(
        self, runs: SortedBatches, numbers: Codes, shared: dict[str, Array], good: Bools
    ) -> None:
        """Small numbers that vary within an auction and reorder the file are not a clock's."""
        header = self.findings.header("timestamp")
        times = shared["timestamp"][good]
        if "timestamp" in (self.options.columns or {}) or "timestamp" not in runs.shared:
            return
        longest = time_spans(runs.shared["timestamp"], numbers).max()
        reorders = (np.diff(times[np.argsort(shared["order"][good])]) < 0).any()
        if reorders and longest > 0.02 * np.ptp(times):
            error = CalloutError(
                f"Column {shown(header)} holds numbers that are too small to be dates and that "
                "differ within an auction, so it may be a latency. Ignore it with "
                f"{keyword('columns', {'timestamp': ''})}, or confirm that it is the time in "
                f"seconds with {keyword('columns', {'timestamp': header})}."
            )
            raise fixed_by(error, columns={"timestamp": ""})

    def _assemble(
        self, runs: SortedBatches, numbers: Codes, shared: dict[str, Array], report: ReadReport
    ) -> Group:
        made_bid = bid_was_made(runs)
        run_has_bid = np.logical_or.reduceat(made_bid, runs.offsets[:-1])
        shared["has_bid"] = reduced(np.logical_or, run_has_bid, numbers, False)
        floors = np.full(len(runs), np.nan)
        if "reserve" in runs.shared:
            floors = converted_reserves(runs, numbers, self.floors_follow_bids)
        shared["reserve"] = lowest_floors(floors, numbers, run_has_bid, report)
        bids, statuses = answers(runs, floors, np.nan_to_num(shared["reserve"])[numbers], report)
        bidders = self._bidder_codes.take(runs.rows["bidder"])
        rows: dict[str, Array] = {"bidder": bidders, "bid": bids, "status": statuses}
        for role in self.findings.roles.intersection(ROW_NUMBERS):
            rows[role] = runs.rows.get(role, np.full(runs.n_rows, np.nan))
        if (own := own_floors(runs, floors, shared["reserve"][numbers], bids)) is not None:
            rows["floor"] = own
        evidence = []
        for feature in self.features:
            shared[feature.role], values, found = _examine(feature, runs, numbers, made_bid)
            is_placeholder = feature.is_placeholder(shared[feature.role])
            has_bid = shared["has_bid"]
            found.count(1, shared[feature.role], is_placeholder, ~has_bid, has_bid)
            if values is not None:
                rows[feature.role] = values
                shared[feature.by_row] = np.ones(len(has_bid), np.int8)
            evidence.append(found)

        examples = np.empty(len(shared["order"]), np.int64)
        examples[numbers] = np.arange(len(runs))
        texts = {role: column.take(examples) for role, column in runs.texts.items()}
        heads = SortedBatches(np.zeros(len(examples), np.int64), {}, shared, texts)
        if "ad_unit" in texts:
            join_requests(heads, self.is_dated and not self.findings.is_timed_by_folder)
        order = self.order_of(heads)
        heads = heads.take(order)
        slot_of_auction = np.empty(len(order), np.int64)
        slot_of_auction[order] = np.arange(len(order))
        slots = np.repeat(slot_of_auction[numbers], runs.sizes)
        uncalled = np.flatnonzero(np.bincount(bidders[statuses == Status.NOT_CALLED.value]))
        prices = runs.rows["bid"]
        del bids, statuses, bidders
        # A bidder that was not called matters only to a model or to an estimate.
        keep_not_called = bool(self.findings.features) or bool(
            rows.keys() & {"call_probability", "called_today"}
        )
        slots, rows, repeats = one_row_per_call(
            slots, rows, max(len(self.bidder_names), 1), keep_not_called, report
        )
        if repeats.size and (not self.is_timed or self.findings.is_timed_by_folder):
            _note_distant_repeats(runs, numbers, repeats, report)
        sizes = np.bincount(slots, minlength=len(order))
        auctions = SortedBatches(sizes, rows, heads.shared, heads.texts)
        differ = np.nan_to_num(prices[repeats[0]]) != np.nan_to_num(prices[repeats[1]])
        examples_of_repeats = Repeats.from_rows(runs, numbers, repeats[0][differ])
        return Group(auctions, report, evidence, uncalled, examples_of_repeats)


def _examine(
    feature: FeatureColumn, runs: SortedBatches, numbers: Codes, made_bid: Bools
) -> tuple[Floats, Floats | None, LeakageEvidence]:
    """Compare a feature's values within each auction, and count how they go with bids.

    Returns:
        Each auction's greatest value; each row's value, or None if every auction's rows agree;
        and the evidence from the rows.
    """
    starts = runs.offsets[:-1]
    found = LeakageEvidence()
    of_runs = feature.values(runs.shared)
    of_rows = feature.values(runs.rows)
    if of_rows is None:
        values = np.full(len(runs), np.nan) if of_runs is None else of_runs
        highest = reduced(np.fmax, values, numbers, np.nan)
        expected = highest[numbers]
        bids = np.add.reduceat(made_bid, starts, dtype=np.int32)
        found.count(0, values, feature.is_placeholder(values), runs.sizes - bids, bids)
    else:
        values = of_rows if of_runs is None else np.fmax(of_rows, np.repeat(of_runs, runs.sizes))
        highest = reduced(np.fmax, np.fmax.reduceat(values, starts), numbers, np.nan)
        expected = np.repeat(highest[numbers], runs.sizes)
        found.count(0, values, feature.is_placeholder(values), ~made_bid, made_bid)
    found.differs = bool((values < expected).any())
    found.has_gaps = bool((np.isnan(values) & ~np.isnan(expected)).any())
    if not (found.differs or found.has_gaps):
        return highest, None, found
    return highest, np.repeat(values, runs.sizes) if of_rows is None else values, found


def _note_distant_repeats(
    runs: SortedBatches, numbers: Codes, repeats: Ints, report: ReadReport
) -> None:
    """Without times, a reused id shows only in a bidder that answers it again much further on."""
    their_runs = np.searchsorted(runs.offsets, repeats, side="right") - 1
    places = runs.shared["order"][their_runs] + repeats - runs.offsets[their_runs]
    reach = np.bincount(numbers, runs.sizes)[numbers[their_runs[0]]]
    if "ad_unit" in runs.texts:  # the rows of a request's other ad units may lie between
        reach += _ROWS_OF_A_REQUEST
    named = keyword("columns", {"timestamp": "NAME"})
    note = f"calls that come again far on, merged (if ids are reused, name the times with {named})"
    report.note(note, (np.abs(places[1] - places[0]) >= reach).sum(), doubtful=True)
