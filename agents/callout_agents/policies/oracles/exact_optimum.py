"""The most that any calls could earn, less their cost, if every bid were known.

This is the paper's Proposition 1.
Only two calls on a slot matter, the winner's and the price setter's, so an integer program picks
those two for each slot. Windows share no quota, and are solved one by one.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from callout_agents.policies.base import Policy
from callout_gym import CalloutError, Market, Settings
from callout_gym.core import Bools, Floats, Ints, layout
from callout_gym.engine import SLOT_RECORD, Lanes

MAX_BIDS = 50_000  # slots × bidders in a run
MAX_BIDS_PER_WINDOW = 10_000
_SECONDS_PER_WINDOW = 60
_TOP_PRICE = 1e4  # the solver's tolerances are absolute, so prices are scaled to this


class _Room(NamedTuple):
    """The calls that a window's limits leave once the contracts have theirs."""

    bidder: Ints
    slot: int
    total: int
    contracted: Bools  # [n]


def check(market: Market, settings: Settings) -> None:
    """Raise a `CalloutError` if the run is too large, or its bids depend on the calls."""
    for rule in ("retention", "bidding"):
        if getattr(settings, rule) is not None:
            raise CalloutError(
                f"The exact optimum needs bids that do not depend on the calls. Remove {rule}."
            )
    window = min(settings.slots_per_window, settings.horizon)
    in_run, in_window = (round(slots * settings.n_bidders) for slots in (settings.horizon, window))
    if in_run > MAX_BIDS or in_window > MAX_BIDS_PER_WINDOW:
        raise CalloutError(
            f"The exact optimum is limited to {MAX_BIDS:,} slots × bidders in a run and "
            f"{MAX_BIDS_PER_WINDOW:,} in a window, but here they are {in_run:,} and "
            f"{in_window:,}. Use a shorter horizon or window, or the informed plan."
        )


def build(lanes: Lanes) -> Policy:
    """Solve the episode of each lane, and return a policy that plays the solutions back."""
    calls = np.stack([_best_calls(lanes, lane) for lane in range(lanes.settings.num_envs)], axis=1)
    return lambda obs, info: calls[info["slot"][0]]


def _best_calls(lanes: Lanes, index: int) -> Bools:
    """The optimal calls of one lane, [slots, n]."""
    settings = lanes.settings
    lane = lanes.state.lanes[index]
    bidders = lanes.state.bidders[index]
    blocks = list(lanes.episodes[index].blocks(settings.horizon))
    bids = np.concatenate([block.all_bids() for block in blocks])
    reserves = np.concatenate([block.reserves for block in blocks])
    slots = np.zeros(settings.horizon, SLOT_RECORD)
    lanes.windows.describe(0, slots)
    contracted = np.isin(np.arange(settings.n_bidders), settings.always_call)

    calls = []
    starts = np.flatnonzero(slots["refill"] != layout.KEEP)
    for start, stop in itertools.pairwise([*starts, settings.horizon]):
        kind = "partial_" if slots["refill"][start] == layout.REFILL_PARTLY else ""
        remaining = _Room(
            bidders[f"{kind}quota"],
            lane["slot_quota"] - contracted.sum(),
            lane[f"{kind}total_quota"] - contracted.sum() * (stop - start),
            contracted,
        )
        calls.append(_solve(bids[start:stop], reserves[start:stop], remaining, settings))
    return np.concatenate(calls)


def _solve(bids: Floats, reserves: Floats, remaining: _Room, settings: Settings) -> Bools:
    """The optimal calls of one window, [slots, n].

    The bids are listed slot by slot, from the highest down. Each has three variables: whether it
    wins, whether it sets the price, and whether a winner above it still lacks a price setter.
    """
    slots, bidders = _candidates(bids, reserves, remaining)
    calls = np.zeros(bids.shape, np.bool_)
    count = len(slots)
    if count == 0:
        return calls
    prices = bids[slots, bidders]
    reserves = reserves[slots]
    nothing = np.zeros(count)
    first_price = settings.auction == "first_price"
    gains = (prices, nothing) if first_price else (reserves, prices - reserves)

    def sums(groups: Ints, weights: Floats) -> sparse.csr_array:
        return sparse.csr_array((weights, (groups, np.arange(count))))

    paid = (~remaining.contracted[bidders]).astype(float)
    ones = np.ones(count)
    same = sparse.eye_array(count)
    above = sparse.diags_array(1.0 * (slots[1:] == slots[:-1]), offsets=-1, shape=(count, count))
    rules: list[tuple[list[sparse.sparray], int, Ints | int]] = [
        ([-above, same, same - above], 0, 0),  # a price setter comes after a winner
        ([sums(slots, ones), sums(slots, nothing), sums(slots, nothing)], 0, 1),
    ]
    for groups, maximum in (
        (bidders, remaining.bidder[: bidders.max() + 1]),
        (slots, remaining.slot),
        (np.zeros(count, np.int64), remaining.total),
    ):
        made = sums(groups, paid)
        rules.append(([made, made, 0 * made], 0, np.minimum(maximum, 2 * count)))
    net_gains = [gain - settings.call_cost * paid for gain in gains]
    found = milp(
        -np.concatenate([*net_gains, nothing]) * (_TOP_PRICE / prices.max()),
        constraints=[LinearConstraint(sparse.hstack(row), low, high) for row, low, high in rules],
        integrality=np.repeat([1, 1, 0], count),
        bounds=(0, 1),
        options={"mip_rel_gap": 0, "time_limit": _SECONDS_PER_WINDOW},
    )
    if not found.success:
        raise CalloutError(
            f"The exact optimum of a window was not proved within {_SECONDS_PER_WINDOW} s. "
            "Use a shorter window or fewer bidders."
        )
    calls[slots, bidders] = found.x[:count] + found.x[count : 2 * count] > 0.5
    return calls


def _candidates(bids: Floats, reserves: Floats, remaining: _Room) -> tuple[Ints, Ints]:
    """The slot and the bidder of each eligible bid that an optimum might use."""
    order = np.argsort(-bids, axis=1, kind="stable")
    ordered = np.take_along_axis(bids, order, axis=1)
    # Two higher bids from bidders whose quota cannot run out would do as well at the same cost.
    plenty = (remaining.bidder >= len(bids))[order]
    replaceable = (plenty.cumsum(axis=1) - plenty >= 2) & ~remaining.contracted[order]
    slots, places = np.nonzero((ordered > 0) & (ordered >= reserves[:, np.newaxis]) & ~replaceable)
    return slots, order[slots, places]
