"""From an environment's keywords to a market and checked `Settings`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from callout_gym.bidding import as_bidding, require_fit
from callout_gym.core import (
    UNLIMITED,
    CalloutError,
    Quota,
    Retention,
    Settings,
    one_of,
    require_memory,
    shown,
    whole_number,
)
from callout_gym.engine.state import bytes_per_lane
from callout_gym.engine.windows import windows_of
from callout_gym.markets import Market, ReplayMarket, as_market, checked_sizes, feature_names

DEFAULT_HORIZON = 20_000
_MAX_SLOTS = 10**12
KEYWORDS = (
    *("market", "horizon", "window", "bidder_quota", "slot_quota", "total_quota", "always_call"),
    *("auction", "feedback", "half_life", "retention", "welfare_weight", "call_cost"),
    *("bidding", "render_mode"),
)


def configure(keywords: Mapping[str, Any], lanes: int | None = None) -> tuple[Market, Settings]:
    """Check an environment's keywords.

    Args:
        keywords: Those of `CalloutEnv`.
        lanes: The number of lanes, or None for a single environment.

    Returns:
        The market, and the settings.
    """
    for name in keywords:
        one_of("environment keyword", name, KEYWORDS)
    given = dict(keywords)
    market = as_market(given.pop("market", None))
    n, n_segments = checked_sizes(market)
    num_envs = 1 if lanes is None else whole_number("num_envs", lanes, 1)
    require_memory(
        num_envs * bytes_per_lane(n, n_segments),
        f"{num_envs:,} lanes of {n:,} bidders and {n_segments:,} segments",
        "Use fewer lanes, bidders or segments.",
    )
    horizon = _horizon(given.pop("horizon", None), market)
    window = given.pop("window", None)
    if not isinstance(window, str):
        window = horizon if window is None else whole_number("window", window, 1, _MAX_SLOTS)
    windows = windows_of(window, horizon, market.timestamps)

    per_lane = {} if lanes is None else {(num_envs,): "one for each lane"}
    per_bidder: dict[tuple[int, ...], str] = {(n,): "one for each bidder"}
    if lanes is not None:
        per_bidder |= {(num_envs, n): "lanes × bidders", (num_envs, 1): "one for each lane"}
    bidder_names = _names("bidder_names", market.bidder_names, n)
    for limit, shapes in (("bidder", per_bidder), ("slot", per_lane), ("total", per_lane)):
        name = f"{limit}_quota"
        given[name] = _quota(name, given.get(name), shapes)
    given["always_call"] = _contracts(given.get("always_call"), bidder_names)
    given["bidding"] = bidding = as_bidding(given.get("bidding"))
    if given.get("auction") is None:
        logged = market.log.auction if isinstance(market, ReplayMarket) else None
        given["auction"] = logged or "second_price"
    has_utility = bidding is not None or given["auction"] != "first_price"
    given["retention"] = _retention(given.get("retention"), n, has_utility)
    settings = Settings(
        n_bidders=n,
        n_segments=n_segments,
        bidder_names=bidder_names,
        segment_names=_names("segment_names", market.segment_names, n_segments),
        num_envs=num_envs,
        horizon=horizon,
        window=window,
        slots_per_window=windows.mean_slots,
        **feature_names(market, horizon)._asdict(),
        **given,
    )
    if n_values := len(settings.feature_names) + n * len(settings.bidder_feature_names):
        require_memory(
            num_envs * bytes_per_lane(n, n_segments, n_values),
            f"{num_envs:,} lanes with {n_values:,} values of features on each slot",
            "Use fewer lanes or features.",
        )
    if bidding is not None:
        require_fit(bidding, n, settings.auction)
    _check_contracts_fit(settings, windows.max_slots)
    return market, settings


def keywords_of(market: Market, settings: Settings) -> dict[str, Any]:
    """Return the keywords that `configure` would turn into this market and these settings."""
    return {name: market if name == "market" else getattr(settings, name) for name in KEYWORDS}


def _names(field: str, given: object, count: int) -> tuple[str, ...]:
    names = tuple(map(str, given)) if isinstance(given, Iterable) else ()
    if len(names) != count:
        raise CalloutError(f"The market must have {count} {field}, not {shown(given)}.")
    return names


def _horizon(horizon: int | None, market: Market) -> int:
    n_slots = None if market.n_slots is None else whole_number("n_slots", market.n_slots, 1)
    if horizon is None:
        return n_slots or DEFAULT_HORIZON
    horizon = whole_number("horizon", horizon, 1, _MAX_SLOTS)
    if n_slots is not None and horizon > n_slots:
        raise CalloutError(
            f"horizon is {horizon}, but the log has only {n_slots} slots. "
            "Lower it, or leave it out to replay the whole log."
        )
    return horizon


def _quota(name: str, value: object, shapes: Mapping[Any, str]) -> Quota:
    """A quota as an int or nested tuples. `shapes` maps each allowed shape to its meaning."""
    if value is None:
        return None
    given = np.asarray(value, dtype=object)
    if given.ndim and given.shape not in shapes:
        forms = "".join(f", or shape {shape} ({meaning})" for shape, meaning in shapes.items())
        raise CalloutError(
            f"{name} must be one whole number{forms}, not {shown(value)} of shape {given.shape}."
        )

    def checked(entry: Any) -> Any:
        if isinstance(entry, list):
            return tuple(map(checked, entry))
        return UNLIMITED if entry is None else min(whole_number(name, entry), UNLIMITED)

    quota: Quota = checked(given.tolist())
    return quota


def _contracts(given: Sequence[str | int] | None, names: tuple[str, ...]) -> tuple[int, ...]:
    """The indices of the bidders in `always_call`. Names match without regard to case."""
    if given is None:
        return ()
    folded = {name.strip().casefold(): index for index, name in enumerate(names)}

    def index_of(bidder: str | int) -> int:
        if not isinstance(bidder, str):
            return bidder  # `Settings` checks an index
        if bidder not in names and bidder.strip().casefold() in folded:
            return folded[bidder.strip().casefold()]
        return names.index(one_of("bidder", bidder, names))

    return tuple(map(index_of, np.atleast_1d(np.asarray(given, object))))


def _retention(given: object, n_bidders: int, has_utility: bool) -> Retention | None:
    if given is None:
        return None
    retention = Retention(**given) if isinstance(given, Mapping) else given
    if not isinstance(retention, Retention):
        raise CalloutError(
            f"retention must be a Retention, a dict of its fields or None, not {shown(given)}."
        )
    if not has_utility:
        raise CalloutError(
            "Bidders cannot leave a first_price auction: a bid stands in for the value, so every "
            "utility is 0. Use second_price, give them a rule with bidding, or remove retention."
        )
    options = retention.outside_option
    if isinstance(options, tuple) and len(options) != n_bidders:
        raise CalloutError(
            f"outside_option must be one number or {n_bidders}, one for each bidder, "
            f"not {len(options)}."
        )
    return retention


def contract_needs(settings: Settings, max_slots: int) -> dict[str, int]:
    """The least of each limit that leaves room for the bidders who are always called."""
    count = len(settings.always_call)
    return {"slot": count, "total": count * max_slots, "bidder": max_slots if count else 0}


def _check_contracts_fit(settings: Settings, max_slots: int) -> None:
    if not settings.always_call:
        return
    limits = settings.limits()
    limits = limits._replace(bidder=limits.bidder[:, settings.always_call])
    for limit, needed in contract_needs(settings, max_slots).items():
        minimum = int(getattr(limits, limit).min())
        if minimum < needed:
            raise CalloutError(
                f"The bidders in always_call need a {limit}_quota of at least {needed}, "
                f"but it is {minimum}. Raise it, or name fewer bidders."
            )
