"""What the user asks of a shaper, and the price per call that gives it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from callout_agents.evaluation import MIN_SAVING
from callout_agents.schemas import EstimateRow
from callout_agents.shaping.fitting.prices import PriceSearch
from callout_gym import CalloutError
from callout_gym.core import keyword, listed, real_number

# The auctions that choose a price must clear the aim by this many times their interval's lower
# half, so that the test auctions, with noise of their own, are likely to confirm it.
_MARGIN = 1.7


class NoCutError(CalloutError):
    """The log shows no cut that keeps the revenue."""


class Objective(NamedTuple):
    """One of `fit`'s four keywords, and its value."""

    name: str
    value: float

    @classmethod
    def from_arguments(cls, **given: float | None) -> "Objective":
        """Check that there is just one."""
        named = {name: value for name, value in given.items() if value is not None}
        if len(named) != 1:
            raise CalloutError(
                f"Give one aim{f', not {len(named)}' if named else ''}: "
                f"{listed(map(keyword, given))}. For example, {keyword('keep', 0.99)} makes the "
                "fewest calls that are shown to keep 99% of today's revenue."
            )
        ((name, value),) = named.items()
        maximum = {"keep": 2, "cut": 1, "share": 1, "call_cost": math.inf}[name]
        return cls(name, real_number(name, value, 0, maximum, above=name in ("keep", "share")))

    def share(self, today: float, everyone: float) -> float | None:
        """The part of the candidates that it asks to call, given the parts that others call."""
        return {"share": self.value * everyone, "cut": (1 - self.value) * today}.get(self.name)

    def log_price(
        self, search: PriceSearch, share: float | None, cheapest: float, is_final: bool
    ) -> float:
        """The common log-price that calls `share` of the candidates, or else meets the cost.

        `cheapest` is the least that the exchange's terms make a call cost.
        """
        if share is None:
            return math.log(self.value + cheapest) if self.value + cheapest else -math.inf
        minimum = search.calls(math.inf) / search.candidates
        if is_final and minimum > share * (1 + 1e-9):
            raise CalloutError(
                f"{keyword(*self)} allows calls to {share:.1%} of the candidates, but the "
                "holdout, the floor, calls that must be made, limits on each bidder and unseen "
                f"bidders take {minimum:.1%}. Ask for more calls, or lower {keyword('holdout')} or "
                f"{keyword('floor')}. With {keyword('previous')} no bidder loses over a fifth of "
                "its calls, so deepen a cut over several fits."
            )
        return search.log_price_for(share * search.candidates * (1 + 1e-12))


def price_to_keep(
    rows: Sequence[EstimateRow], log_prices: Sequence[float], keep: float
) -> float | None:
    """The highest log-price that keeps the aim with a margin, from estimates at ascending ones."""

    def slack(row: EstimateRow) -> float:
        kept = row["revenue_kept"]
        low = row["revenue_kept_low"]
        if kept is None or low is None:
            return (row["revenue_kept_at_least"] or 0) - keep
        return kept - _MARGIN * (kept - low) - keep

    slacks = [slack(row) for row in rows]
    last = max((place for place, spare in enumerate(slacks) if spare >= 0), default=None)
    if last is None or last == len(rows) - 1:
        return None if last is None else log_prices[last]
    part = slacks[last] / (slacks[last] - slacks[last + 1])
    return log_prices[last] + part * (log_prices[last + 1] - log_prices[last])


def confirm_cut(rows: Sequence[EstimateRow], chosen: int | None, keep: float) -> int:
    """Check the chosen price on the test auctions, and step back from it if they do not confirm it.

    The steps are a fixed-sequence test: from the smallest cut up, stopping at the first that fails.
    So trying many prices does not weaken the bound.
    """
    if chosen is not None and _shows(rows[chosen], keep):
        return chosen
    cuts = [place for place, row in enumerate(rows[:chosen]) if _is_cut(row)]
    confirmed = None
    for place in cuts:
        if not _shows(rows[place], keep):
            break
        confirmed = place
    if confirmed is not None:
        return confirmed
    evidence = "The holdout, the floor and the limits leave no room for one."
    if smallest := next(filter(_is_cut, rows), None):
        low = smallest["revenue_kept_at_least"]
        evidence = (
            f"With {smallest['calls_saved']:.0%} fewer calls, the lower bound "
            f"{'is unknown' if low is None else f'is {low:.1%}'}."
        )
    raise NoCutError(
        f"This log shows no cut in calls that keeps {100 * keep:g}% of today's revenue. {evidence} "
        f"Ask for less, give a longer log, or see what a cut would keep with {keyword('cut', 0.3)}."
    )


def _shows(row: EstimateRow, keep: float) -> bool:
    """Whether it is a cut whose lower bound keeps the aim."""
    return _is_cut(row) and (row["revenue_kept_at_least"] or 0) >= keep


def _is_cut(row: EstimateRow) -> bool:
    return (row["calls_saved"] or 0) >= MIN_SAVING
