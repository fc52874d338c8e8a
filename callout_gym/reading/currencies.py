"""Bringing prices into one currency, at the user's rates."""

from collections.abc import Mapping

import numpy as np

from callout_gym.core import MAX_PRICE, CalloutError, Floats, keyword, listed
from callout_gym.io import Codes, Labels, currency_code
from callout_gym.logs import ReadReport
from callout_gym.reading.rows import Rows
from callout_gym.reading.sorting.runs import SortedBatches


def convert_bids(rows: Rows, rates: Mapping[str, float], report: ReadReport) -> set[str]:
    """Convert the bids, and leave in `rows` the rates that `converted_reserves` needs.

    Returns:
        The currencies of the prices in `rows`.
    """
    of_bids = rows.labels.pop("currency", None)
    of_reserves = rows.labels.pop("reserve_currency", None)
    bids = rows.values["bid"]
    reserves = rows.values.get("reserve")
    in_use = _in_use(of_bids, bids) | _in_use(of_reserves or of_bids, reserves)
    if rates:
        bid_rates = _rates(of_bids, rates, len(bids))
        factors = np.nan_to_num(bid_rates, nan=1.0)
        report.note("bids converted from another currency", ((factors != 1) & (bids > 0)).sum())
        rows.values["bid"] = _checked("bid", bids * factors)
        if reserves is not None:
            rows.values["bid_rate"] = bid_rates
            rows.values["reserve_rate"] = _rates(of_reserves, rates, len(bids))
    return in_use


def common_currency(in_use: set[str], rates: Mapping[str, float]) -> str | None:
    """The currency that prices end up in, if the log or the rates name it."""
    if rates and not in_use:
        raise CalloutError(
            f"{keyword('rates')} was given, but the log states no currency. Name its currency "
            f"column with {keyword('columns', {'currency': 'NAME'})}, or leave the rates out."
        )
    as_they_are = sorted(in_use - rates.keys())
    at_par = sorted(code for code in rates if rates[code] == 1)
    if len(as_they_are) > 1:
        kept = "USD" if "USD" in as_they_are else as_they_are[-1]
        example = {**rates, **{code: 1.25 for code in as_they_are[:8] if code != kept}}
        raise CalloutError(
            f"The log mixes currencies: {listed(sorted(in_use))}, with no rate for "
            f"{listed(as_they_are)}. Say what each but one is worth in that one, as in "
            f"{keyword('rates', example)}."
        )
    return next(iter(as_they_are + at_par), None)


def has_one_floor_for_all_currencies(runs: SortedBatches, auctions: Codes) -> bool:
    """Whether an auction repeats one floor beside bids in different currencies.

    That shows that the log's floors are in the common currency already.
    """
    low_rate, high_rate = _extremes(runs, auctions, "bid_rate")
    low_reserve, high_reserve = _extremes(runs, auctions, "reserve")
    return bool(((low_rate < high_rate) & (low_reserve == high_reserve)).any())


def converted_reserves(runs: SortedBatches, auctions: Codes, follow_bids: bool) -> Floats:
    """Each run's reserve in the common currency.

    One without a currency of its own is in that of its row's bid if `follow_bids`.
    """
    reserves = runs.shared["reserve"]
    if "reserve_rate" not in runs.shared:
        return reserves
    implied = np.ones(len(runs))
    if follow_bids:
        # A no-bid often has no currency, and repeats the floor of the auction's other rows.
        low, high = _extremes(runs, auctions, "bid_rate")
        bid_rates = runs.shared["bid_rate"]
        implied = np.where(np.isnan(bid_rates), np.where(low == high, low, 1)[auctions], bid_rates)
    stated = runs.shared["reserve_rate"]
    return _checked("reserve", reserves * np.where(np.isnan(stated), implied, stated))


def _extremes(runs: SortedBatches, auctions: Codes, column: str) -> tuple[Floats, Floats]:
    """Each auction's least and greatest value, among the runs whose floor states no currency."""
    low, high = np.full((2, auctions.max() + 1), np.nan)
    unstated = np.isnan(runs.shared["reserve_rate"]) & (runs.shared["reserve"] > 0)
    np.fmin.at(low, auctions[unstated], runs.shared[column][unstated])
    np.fmax.at(high, auctions[unstated], runs.shared[column][unstated])
    return low, high


def _checked(role: str, prices: Floats) -> Floats:
    if (prices > MAX_PRICE).any():
        raise CalloutError(f"At these rates a {role} is above {MAX_PRICE:g}. Check them.")
    return prices


def _codes(labels: Labels) -> list[str]:
    return list(map(currency_code, labels.texts.to_pylist()))


def _in_use(labels: Labels | None, prices: Floats | None) -> set[str]:
    if labels is None or prices is None:
        return set()
    codes = _codes(labels)
    return {codes[at] for at in np.flatnonzero(np.bincount(labels.codes[prices > 0]))} - {""}


def _rates(labels: Labels | None, rates: Mapping[str, float], n_rows: int) -> Floats:
    """Each row's rate, with NaN where it states no currency."""
    if labels is None:
        return np.full(n_rows, np.nan)
    by_code = np.array([rates.get(code, 1.0) if code else np.nan for code in _codes(labels)])
    return by_code[labels.codes]
