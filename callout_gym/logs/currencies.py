"""Bringing prices into one currency, at the user's rates."""

from collections.abc import Mapping

import numpy as np

from callout_gym.core.arrays import Floats
from callout_gym.core.errors import CalloutError, keyword, listed
from callout_gym.core.layout import MAX_PRICE
from callout_gym.io.cells import Codes, Labels
from callout_gym.io.numbers import currency_code
from callout_gym.logs.read_report import ReadReport
from callout_gym.logs.rows import Rows


def convert(rows: Rows, auctions: Codes, rates: Mapping[str, float], report: ReadReport) -> None:
    """Convert the bids and reserves of `rows` into the one currency that has no rate."""
    of_bids = rows.labels.pop("currency", None)
    of_reserves = rows.labels.pop("reserve_currency", None)
    reserves = rows.values.get("reserve")
    in_use = _in_use(of_bids, rows.values["bid"]) | _in_use(of_reserves or of_bids, reserves)
    report.currency = _common_currency(in_use, rates)
    if rates and not in_use:
        raise CalloutError(
            f"{keyword('rates')} was given, but the log states no currency. Name its currency "
            f"column with {keyword('columns', {'currency': 'NAME'})}, or leave the rates out."
        )
    if not any(rates.get(code, 1) != 1 for code in in_use):
        return
    bid_rates = _rates(of_bids, rates, len(rows))
    factors = np.nan_to_num(bid_rates, nan=1.0)
    converted = (factors != 1) & (rows.values["bid"] > 0)
    report.note("bids converted from another currency", converted.sum())
    rows.values["bid"] = rows.values["bid"] * factors
    if reserves is not None:
        stated = _rates(of_reserves, rates, len(rows))
        implied = _implied_rates(bid_rates, reserves, auctions, np.isnan(stated), report)
        rows.values["reserve"] = reserves * np.where(np.isnan(stated), implied, stated)
    for role in rows.values.keys() & {"bid", "reserve"}:
        if (rows.values[role] > MAX_PRICE).any():
            raise CalloutError(f"At these rates a {role} is above {MAX_PRICE:g}. Check them.")


def _codes(labels: Labels) -> list[str]:
    return list(map(currency_code, labels.texts.to_pylist()))


def _in_use(labels: Labels | None, prices: Floats | None) -> set[str]:
    if labels is None or prices is None:
        return set()
    codes = _codes(labels)
    return {codes[at] for at in np.flatnonzero(np.bincount(labels.codes[prices > 0]))} - {""}


def _common_currency(in_use: set[str], rates: Mapping[str, float]) -> str | None:
    """The currency that prices end up in, if the log or the rates name it."""
    as_they_are = sorted(in_use - rates.keys())
    at_par = sorted(code for code in rates if rates[code] == 1)
    if len(as_they_are) > 1:
        example = next(code for code in as_they_are if code != "USD")
        raise CalloutError(
            f"The log mixes currencies: {listed(sorted(in_use))}, with no rate for "
            f"{listed(as_they_are)}. Say what each but one is worth in that one, as in "
            f"{keyword('rates', {example: 1.25})}."
        )
    return next(iter(as_they_are + at_par), None)


def _rates(labels: Labels | None, rates: Mapping[str, float], n_rows: int) -> Floats:
    """Each row's rate, with NaN where it states no currency."""
    if labels is None:
        return np.full(n_rows, np.nan)
    return np.array([rates.get(code, 1.0) if code else np.nan for code in _codes(labels)])[
        labels.codes
    ]


def _implied_rates(
    bid_rates: Floats, reserves: Floats, auctions: Codes, unstated: np.ndarray, report: ReadReport
) -> Floats:
    """The rates of reserves that have no currency of their own.

    A reserve is in its row's currency, unless the log repeats one figure beside bids in different
    currencies, which shows that its reserves are in the common currency already.
    """

    def extremes(values: Floats) -> tuple[Floats, Floats]:
        low, high = np.full((2, auctions.max() + 1), np.nan)
        values = np.where(unstated & (reserves > 0), values, np.nan)
        np.fmin.at(low, auctions, values)
        np.fmax.at(high, auctions, values)
        return low, high

    low_rate, high_rate = extremes(bid_rates)
    low_reserve, high_reserve = extremes(reserves)
    if ((low_rate < high_rate) & (low_reserve == high_reserve)).any():
        report.warnings.append(
            "Floors were not converted, since auctions have one floor beside bids in several "
            "currencies. If that is wrong, add a column reserve_currency."
        )
        return np.ones(len(reserves))
    # A no-bid often has no currency, and repeats the floor of the auction's other rows.
    of_auction = np.where(low_rate == high_rate, low_rate, 1.0)
    return np.where(np.isnan(bid_rates), of_auction[auctions], bid_rates)
