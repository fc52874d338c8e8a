"""The named markets, and what an evaluation of each does unless told otherwise."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

from callout_agents.policies import BUILT_IN, PAPER_POLICIES
from callout_gym import (
    Budgets,
    CalloutError,
    ContextualMarket,
    Goals,
    LogNormalMarket,
    Market,
    ReplayMarket,
    Settings,
)
from callout_gym.core import keyword, one_of
from callout_gym.engine.configure import configure
from callout_gym.logs import check_floors, count_bids_over_floors
from callout_gym.markets import as_market
from callout_gym.registration import ENVIRONMENTS

NAMED_MARKETS = {
    "paper": "CalloutPaper-v0",
    "segmented": "Callout-v0",
    "small": "CalloutSmall-v0",
    "strategic": "CalloutStrategic-v0",
    "context": "CalloutContext-v0",
    "shading": "CalloutShading-v0",
    "budgets": "CalloutBudgets-v0",
    "goals": "CalloutGoals-v0",
}
_LOG_BLOCKS = 20
_FEW_SHARES = (0.05, 0.1, 0.2, 0.4)
_SLOT_SHARES = (0.083, 0.167, 0.333, 0.5)  # 2, 4, 8 and 12 calls of 24


class Defaults(NamedTuple):
    limit: str
    shares: tuple[float, ...]
    seeds: int


def _steps(count: int) -> tuple[float, ...]:
    return tuple(step / count for step in range(1, count + 1))


def environment_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords with `market` as an object. A name brings its id's keywords, a log its auction."""
    keywords = dict(keywords)
    if isinstance(keywords.get("market"), str):
        name = one_of("market", keywords.pop("market"), NAMED_MARKETS)
        keywords = ENVIRONMENTS[NAMED_MARKETS[name]] | keywords
    market = keywords["market"] = as_market(keywords.get("market"))
    if isinstance(market, ReplayMarket):
        if market.reserve is None:
            check_floors(*count_bids_over_floors(market.log))
        # A bare table of bids records no auction, and runs under the rules that it is given.
        if not keywords.get("auction") and (
            market.log.auction or market.log.auction_ids is not None
        ):
            keywords["auction"] = market.log.auction or ask_for_the_auction()
    if market.n_slots is not None and "window" not in keywords:
        horizon = keywords.get("horizon")
        slots = horizon if isinstance(horizon, int) and horizon > 0 else market.n_slots
        keywords["window"] = min(1000, math.ceil(slots / _LOG_BLOCKS))
    return keywords


def ask_for_the_auction() -> NoReturn:
    """Stop, since every revenue depends on the auction."""
    raise CalloutError(
        "The log does not say which auction it ran, and every figure depends on that. Give "
        f"{keyword('auction', 'first_price')} if winners pay their own bids, or "
        f"{keyword('auction', 'second_price')}. A column auction_type can say it too."
    )


def defaults_for(market: Market, settings: Settings) -> Defaults:
    """Choose the limit, shares and seeds that suit a market, and keep its evaluation quick."""
    horizon = settings.horizon
    if market.n_slots is not None:
        # Tenths of today's calls: a log that is throttled already has nothing to save above them.
        today = market.logged_share(horizon) if isinstance(market, ReplayMarket) else 1.0
        shares = {max(1e-6, float(f"{step * today:.3g}")) for step in _steps(10)}
        return Defaults("total", tuple(sorted(shares)), 1)
    limit = "bidder" if market.n_segments > 1 else "slot"
    if isinstance(market, ContextualMarket):
        limit = "total"
    elif isinstance(settings.bidding, Budgets | Goals) and market.n_segments > 1:
        return Defaults("slot", _SLOT_SHARES, 10)  # as the ids of these rules do
    if horizon * market.n_bidders > 200_000:
        return Defaults(limit, _FEW_SHARES, 5)
    if settings.bidding is not None:
        return Defaults(limit, _FEW_SHARES, 10)
    return Defaults(limit, _steps(20), 10)


def default_seeds(keywords: Mapping[str, Any]) -> int:
    """Return how many seeds `evaluate` runs on these environment keywords."""
    keywords = environment_keywords(keywords) | {"always_call": None}
    if keywords["market"].n_slots is not None:
        return 1
    market, settings = configure(keywords)
    return defaults_for(market, settings).seeds


def default_policies(keywords: Mapping[str, Any]) -> list[str]:
    """List the policies that `callout evaluate` runs when none is named."""
    market = environment_keywords(keywords)["market"]
    if isinstance(market, LogNormalMarket):
        return list(PAPER_POLICIES)
    defaults = (name for name, spec in BUILT_IN.items() if spec.is_default)
    return [name for name in defaults if name != "logged" or market.logged_calls(0, 1) is not None]
