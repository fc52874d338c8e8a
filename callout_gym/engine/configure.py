"""From an environment's keywords to a market and checked `Settings`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from callout_gym.core.errors import (
    CalloutError,
    one_of,
    real_number,
    require_memory,
    shown,
    whole_number,
)
from callout_gym.core.keywords import check_keywords
from callout_gym.core.layout import UNLIMITED
from callout_gym.core.retention import Retention
from callout_gym.core.settings import Quota, Settings
from callout_gym.engine.state import bytes_per_lane
from callout_gym.engine.windows import windows_of
from callout_gym.markets.base import Market
from callout_gym.markets.forms import as_market

AUCTIONS = ("second_price", "first_price")
FEEDBACKS = ("called", "full")
RENDER_MODES = ("ansi", "rgb_array")
DEFAULT_HORIZON = 20_000
_MOST_SLOTS = 10**12


def configure(keywords: Mapping[str, Any], lanes: int | None = None) -> tuple[Market, Settings]:
    """Check every keyword. `lanes` is None for a single environment."""
    check_keywords("environment", keywords, _configure)
    return _configure(lanes, **keywords)


def _configure(
    lanes: int | None,
    *,
    market: Market | Mapping[str, Any] | None = None,
    horizon: int | None = None,
    window: int | str | None = None,
    bidder_quota: ArrayLike | None = None,
    slot_quota: ArrayLike | None = None,
    total_quota: ArrayLike | None = None,
    always_call: Sequence[str | int] | None = None,
    auction: str = "second_price",
    feedback: str = "called",
    half_life: float | None = None,
    retention: Retention | Mapping[str, Any] | None = None,
    welfare_weight: float = 0.0,
    render_mode: str | None = None,
) -> tuple[Market, Settings]:
    market = as_market(market)
    n = whole_number("n_bidders", getattr(market, "n_bidders", None), 1)
    n_segments = whole_number("n_segments", market.n_segments, 1)
    num_envs = 1 if lanes is None else whole_number("num_envs", lanes, 1)
    require_memory(
        num_envs * bytes_per_lane(n, n_segments),
        f"{num_envs:,} lanes of {n:,} bidders and {n_segments:,} segments",
        "Use fewer lanes, bidders or segments.",
    )
    horizon = _horizon(horizon, market)
    if not isinstance(window, str):
        window = horizon if window is None else whole_number("window", window, 1, _MOST_SLOTS)
    windows = windows_of(window, horizon, market.timestamps)

    per_lane = {} if lanes is None else {(num_envs,): "one for each lane"}
    per_bidder: dict[tuple[int, ...], str] = {(n,): "one for each bidder"}
    if lanes is not None:
        per_bidder |= {(num_envs, n): "lanes × bidders", (num_envs, 1): "one for each lane"}
    bidder_names = tuple(market.bidder_names)
    settings = Settings(
        n_bidders=n,
        n_segments=n_segments,
        bidder_names=bidder_names,
        segment_names=tuple(market.segment_names),
        num_envs=num_envs,
        horizon=horizon,
        window=window,
        slots_per_window=windows.mean_slots,
        bidder_quota=_quota("bidder_quota", bidder_quota, per_bidder),
        slot_quota=_quota("slot_quota", slot_quota, per_lane),
        total_quota=_quota("total_quota", total_quota, per_lane),
        always_call=_contracts(always_call, bidder_names),
        auction=one_of("auction", auction, AUCTIONS),
        feedback=one_of("feedback", feedback, FEEDBACKS),
        half_life=None if half_life is None else real_number("half_life", half_life, above=True),
        retention=_retention(retention, n, auction),
        welfare_weight=real_number("welfare_weight", welfare_weight),
        render_mode=render_mode and one_of("render_mode", render_mode, RENDER_MODES),
    )
    _check_contracts_fit(settings, windows.most_slots)
    return market, settings


def _horizon(horizon: int | None, market: Market) -> int:
    if horizon is None:
        return market.n_slots or DEFAULT_HORIZON
    horizon = whole_number("horizon", horizon, 1, _MOST_SLOTS)
    if market.n_slots is not None and horizon > market.n_slots:
        raise CalloutError(
            f"horizon is {horizon}, but the log has only {market.n_slots} slots. "
            "Lower it, or leave it out to replay the whole log."
        )
    return horizon


def _quota(name: str, value: object, shapes: Mapping[Any, str]) -> Quota:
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
    if given is None:
        return ()
    folded = {name.strip().casefold(): index for index, name in enumerate(names)}

    def index_of(bidder: str | int) -> int:
        if not isinstance(bidder, str):
            return whole_number("An index in always_call", bidder, 0, len(names) - 1)
        if bidder not in names and bidder.strip().casefold() in folded:
            return folded[bidder.strip().casefold()]
        return names.index(one_of("bidder", bidder, names))

    return tuple(sorted({index_of(one) for one in np.atleast_1d(np.asarray(given, object))}))


def _retention(given: object, n_bidders: int, auction: str) -> Retention | None:
    if given is None:
        return None
    retention = Retention(**given) if isinstance(given, Mapping) else given
    if not isinstance(retention, Retention):
        raise CalloutError(
            f"retention must be a Retention, a dict of its fields or None, not {shown(given)}."
        )
    if auction == "first_price":
        raise CalloutError(
            "Bidders cannot leave a first_price auction: a bid stands in for the value, so every "
            "utility is 0. Use second_price, or remove retention."
        )
    options = retention.outside_option
    if isinstance(options, tuple) and len(options) != n_bidders:
        raise CalloutError(
            f"outside_option must be one number or {n_bidders}, one for each bidder, "
            f"not {len(options)}."
        )
    return retention


def contract_needs(settings: Settings, most_slots: int) -> dict[str, int]:
    """The least of each limit that leaves room for the bidders who are always called."""
    count = len(settings.always_call)
    return {"slot": count, "total": count * most_slots, "bidder": most_slots if count else 0}


def _check_contracts_fit(settings: Settings, most_slots: int) -> None:
    if not settings.always_call:
        return
    limits = settings.limits()
    limits = limits._replace(bidder=limits.bidder[:, settings.always_call])
    for limit, needed in contract_needs(settings, most_slots).items():
        least = int(getattr(limits, limit).min())
        if least < needed:
            raise CalloutError(
                f"The bidders in always_call need a {limit}_quota of at least {needed}, "
                f"but it is {least}. Raise it, or name fewer bidders."
            )
