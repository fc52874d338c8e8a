"""A share: one limit, set to a fraction of calling everyone."""

import math
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from callout_gym import Settings
from callout_gym.core import layout
from callout_gym.engine import Windows, contract_needs

LIMITS = ("slot", "bidder", "total")


def given_limits(keywords: Mapping[str, Any]) -> list[str]:
    """List the kinds of limit for which these environment keywords set a quota."""
    return [limit for limit in LIMITS if keywords.get(f"{limit}_quota") is not None]


def no_quotas(but: Collection[str] = ()) -> dict[str, Any]:
    """Return the keywords that lift every kind of limit, except those in `but`."""
    return {f"{limit}_quota": None for limit in LIMITS if limit not in but}


def quota_for(share: float, limit: str, n_bidders: int, windows: Windows) -> int:
    """Turn a share into a quota: the nearest call, halves up, at least 1. Share 1 never binds."""
    slots = windows.max_slots if share == 1 else windows.mean_slots
    # As the user wrote it: in binary, 0.35 × 10 falls short of 3.5.
    exact = Fraction(repr(share)) * _everyone(limit, n_bidders, slots)
    return max(1, math.floor(exact + Fraction(1, 2)))


def smallest_share(limit: str, settings: Settings, windows: Windows) -> float:
    """The least share, in steps of 0.001, whose quota has room for the contracts."""
    needed = contract_needs(settings, windows.max_slots)[limit]
    steps = np.arange(1, 1001) / 1000
    fits = (
        share
        for share in steps.tolist()
        if quota_for(share, limit, settings.n_bidders, windows) >= needed
        and share * _everyone(limit, settings.n_bidders, windows.mean_slots) >= needed
    )
    return next(fits, 1.0)


def max_calls(settings: Settings, windows: Windows) -> int:
    """The calls that one lane's limits allow in an episode."""
    limits = settings.limits()
    calls = 0
    for slots, how_many, is_partial in windows.kinds():
        bidder = windows.partial(limits.bidder) if is_partial else limits.bidder
        total = windows.partial(limits.total) if is_partial else limits.total
        by_slot = min(int(limits.slot[0]) * slots, layout.UNLIMITED)
        calls += how_many * min(int(np.minimum(bidder, slots).sum()), by_slot, int(total[0]))
    return calls


def _everyone(limit: str, n_bidders: int, slots_per_window: float) -> Fraction:
    """Return the quota that calling everyone would use up, under this kind of limit."""
    slots = Fraction(slots_per_window)
    return {"slot": Fraction(n_bidders), "bidder": slots, "total": n_bidders * slots}[limit]
