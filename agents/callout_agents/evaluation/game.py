"""The paper's two-stage game between the exchange and a bidder, on plain numbers."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from callout_gym import CalloutError
from callout_gym.core import real_number


@dataclass(frozen=True)
class Game:
    """The solution. Mechanisms are named by their keys, or by their places in a list."""

    keeps_bidders: tuple[Hashable, ...]  # those that meet the outside option
    best_policy: Hashable | None  # e*: the one of them with the most revenue
    min_discount: float | None  # from here on, e* is the equilibrium; above 1, no discount will do
    equilibrium: Hashable  # the exchange's choice at the discount given
    long_term_revenue: float  # what that choice earns over both stages


def two_stage_game(
    revenue: Mapping[Any, float] | Sequence[float],
    utility: Mapping[Any, float] | Sequence[float],
    outside_option: float,
    discount: float = 0.95,
) -> Game:
    """Solve the game in which a bidder stays for stage two only if it gets its outside option.

    A mechanism `e` earns `revenue[e] * (1 + discount)` if `utility[e] >= outside_option`, and
    `revenue[e]` otherwise. Where the exchange is indifferent, it keeps the bidder.

    Args:
        revenue: The exchange's revenue in one stage under each mechanism, as a dict or a list.
        utility: The bidder's utility under the same mechanisms.
        outside_option: The utility that the bidder can get elsewhere.
        discount: The weight of the second stage, from 0 to 1.

    Returns:
        The mechanisms that keep the bidder, the best of them, and the exchange's choice.
    """
    earns = _numbers("revenue", revenue, 0)
    gives = _numbers("utility", utility, -math.inf)
    if not earns or earns.keys() != gives.keys():
        raise CalloutError(
            "revenue and utility must cover the same mechanisms, and at least one, "
            f"not {list(earns)} and {list(gives)}."
        )
    outside_option = real_number("outside_option", outside_option, -math.inf)
    discount = real_number("discount", discount, 0, 1)

    keeps = tuple(name for name in earns if gives[name] >= outside_option)
    greediest = max(earns, key=earns.__getitem__)
    if not keeps:
        return Game((), None, None, greediest, earns[greediest])
    best = max(keeps, key=earns.__getitem__)
    min_discount = earns[greediest] / earns[best] - 1 if earns[best] > 0 else None
    if earns[greediest] == 0 or (min_discount is not None and discount >= min_discount):
        return Game(keeps, best, min_discount, best, earns[best] * (1 + discount))
    return Game(keeps, best, min_discount, greediest, earns[greediest])


def _numbers(name: str, given: Any, minimum: float) -> dict[Hashable, float]:
    try:
        pairs = list(given.items() if hasattr(given, "items") else enumerate(given))
    except TypeError as error:
        raise CalloutError(f"{name} must be a dict or a list of numbers, not {given!r}.") from error
    return {key: real_number(f"{name}[{key!r}]", value, minimum) for key, value in pairs}
