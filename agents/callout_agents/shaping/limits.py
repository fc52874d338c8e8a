"""What a shaper must honour, whatever its aim: contracts, quotas and minimum traffic."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from callout_agents.schemas import Quotas, Recipe
from callout_agents.serving import Calls
from callout_gym import BidLog, CalloutError
from callout_gym.core import Array, Floats, Ints, PathLike, keyword, layout, one_of, whole_number
from callout_gym.engine import nanoseconds
from callout_gym.logs import CallIndex, Log, request_numbers, request_offsets
from callout_gym.reading import read_quotas

# Windows are taken together until they hold this many requests, so that chance alone, which the
# pacer evens out, does not pass for a peak.
_STEADY_REQUESTS = 200
_BUSY = 0.95  # a quota must hold without pacing for this part of the traffic


class BidderLimits(NamedTuple):
    """Limits by name. A bidder that none of them names is free."""

    contracts: tuple[str, ...]
    min_shares: Mapping[str, float]  # of the requests that it is a candidate for
    max_shares: Mapping[str, float]  # of all requests: its quota over those of a busy window
    moves: Mapping[str, tuple[float, float]] = {}  # the fewest and most calls per request


class Caps(NamedTuple):
    """Quotas as they apply to one log. A stretch is one window, or a run of short ones."""

    calls: Floats  # [bidders of the log], in each stretch; infinite for none
    period: int  # nanoseconds, or requests if `by_clock` is false
    by_clock: bool
    busy_requests: float  # in a busy stretch
    requests: Mapping[int, int]  # in each stretch of the clock, by its number since 1970

    @classmethod
    def from_quotas(cls, quotas: Quotas, log: Log) -> "Caps":
        """Scale real quotas to the log's sampling rate, and find how busy its peaks are."""
        calls = np.array([quotas.calls.get(name, np.inf) for name in log.bidder_names], float)
        if not isinstance(quotas.window, str):
            windows = -(-_STEADY_REQUESTS // quotas.window)
            period = quotas.window * windows
            return cls(calls * windows, period, False, period, {})
        length = nanoseconds(quotas.window)
        numbers = []
        counts = []
        for block in log.blocks():
            if block.timestamps is None:
                raise CalloutError(
                    f"Quotas per {quotas.window} need a log with times. Add a timestamp column, or "
                    f"count the window in auctions, as in {keyword('window', 1000)}."
                )
            found = np.unique(
                block.timestamps[request_offsets(block)[:-1]] // length, return_counts=True
            )
            numbers.append(found[0])
            counts.append(found[1])
        number = np.concatenate(numbers)
        count = np.concatenate(counts)
        usual = count.sum() / (number[-1] - number[0] + 1)
        windows = int(min(np.ceil(_STEADY_REQUESTS / usual), 2**62 // length))
        periods, places = np.unique(number // windows, return_inverse=True)
        sizes = np.bincount(places, count).astype(np.int64)
        requests = dict(zip(periods.tolist(), sizes.tolist(), strict=True))
        sizes = np.sort(sizes)
        busy = float(sizes[np.searchsorted(sizes.cumsum(), _BUSY * sizes.sum())])
        return cls(calls * windows * log.sampling_rate, length * windows, True, busy, requests)

    def paced(self, block: BidLog, calls: Calls, lowers_holdout: bool = False) -> Calls:
        """The calls that are left once a pacer has kept each stretch within the quotas.

        `lowers_holdout` is as for a `Pacer`.
        """
        index = CallIndex.from_log(block)
        periods, parts = self._periods(block)
        slots = block.row_slots()
        cells = periods[slots] * block.n_bidders + block.bidders
        holdout = np.broadcast_to(calls.holdout, block.n_slots)
        in_holdout = np.ones(len(cells)) if calls.in_holdout is None else calls.in_holdout
        is_fixed = np.zeros(len(cells), bool)
        if block.must_call is not None:
            is_fixed = index.highest(block.must_call.astype(float)) * calls.probabilities == 1

        def by_cell(probabilities: Array) -> Array:
            return np.bincount(cells, index.expected(probabilities), len(parts) * block.n_bidders)

        remaining = np.maximum(np.outer(parts, self.calls).ravel() - by_cell(1.0 * is_fixed), 0)
        wanted = holdout[slots] * in_holdout + (1 - holdout[slots]) * calls.probabilities
        fits = _fitting(remaining, by_cell(wanted * ~is_fixed))
        factors = np.where(is_fixed, 1.0, fits[cells])
        if lowers_holdout:
            holdout = holdout * fits.reshape(-1, block.n_bidders).min(axis=1)[periods]
            return Calls(calls.probabilities * factors, holdout)
        return Calls(calls.probabilities * factors, holdout, in_holdout=in_holdout * factors)

    def _periods(self, block: BidLog) -> tuple[Ints, Floats]:
        """Number each auction's stretch from 0, and find the part of each stretch in the block.

        A stretch that spans several blocks must share its quota among them.
        """
        firsts = request_offsets(block)[:-1]
        if not self.by_clock or block.timestamps is None:
            periods = request_numbers(block) // self.period
            return periods, np.bincount(periods[firsts]) / self.period
        numbers, periods = np.unique(block.timestamps // self.period, return_inverse=True)
        return periods, np.bincount(periods[firsts]) / [self.requests[n] for n in numbers.tolist()]


def checked_quotas(
    quotas: Mapping[str, int] | PathLike | None,
    window: int | str | None,
    names: Sequence[str],
    warnings: list[str],
) -> Quotas | None:
    """Check the keywords `quotas` and `window` against a log's bidders."""
    if quotas is None:
        return None
    if window is None:
        warnings.append(
            f"Quotas are taken as calls per second. If they are not, give {keyword('window')}."
        )
    if window is None or isinstance(window, str):
        window = window or "1s"
        seconds: float | None = nanoseconds(window) / 1e9
    else:
        window = whole_number("window", window, 1, 10**12)
        seconds = None
    if not isinstance(quotas, Mapping):
        limits = read_quotas(quotas, names, seconds=seconds).tolist()
        quotas = {
            name: maximum
            for name, maximum in zip(names, limits, strict=True)
            if maximum != layout.UNLIMITED
        }
    calls = {
        bidder_named(name, names): whole_number(f"The quota of {name}", maximum, 0, 2**53)
        for name, maximum in quotas.items()
    }
    return Quotas(calls, window) if calls else None


def bidder_limits(names: Sequence[str], recipe: Recipe, caps: Caps | None) -> BidderLimits:
    """Check the limits against one another."""
    contracts = recipe.always_call
    minimum = recipe.min_share
    shares = np.full(len(names), np.inf) if caps is None else caps.calls / caps.busy_requests
    maximum = {name: float(share) for name, share in zip(names, shares, strict=True) if share < 1}
    for name, needed in (minimum | dict.fromkeys(contracts, 1.0)).items():
        if needed > maximum.get(name, 1):
            raise CalloutError(
                f"{name!r} must get {needed:.0%} of the auctions, but its quota allows "
                f"{maximum[name]:.1%} when traffic is busy. Raise the quota, or ask for less."
            )
    return BidderLimits(contracts, minimum, maximum)


def bidder_named(given: object, names: Sequence[str]) -> str:
    """The log's spelling of a bidder's name."""
    alike = [name for name in names if name.strip().casefold() == str(given).strip().casefold()]
    return alike[0] if len(alike) == 1 else one_of("bidder", str(given), names)


def _fitting(remaining: Floats, wanted: Array) -> Floats:
    """The part of what is wanted that there is room for."""
    return np.divide(remaining, wanted, np.ones(len(remaining)), where=wanted > remaining)
