"""Shading, budgets and goals as kernels: from a value to a bid, and what a bidder learns."""

import math

import numpy as np

from callout_gym.core import MAX_PRICE, Floats, Ints, Records, inlined, record

KINDS = ("value", "shading", "budgets", "goals", "custom")
VALUE, SHADING, BUDGETS, GOALS, CUSTOM = range(5)
N_SHADES = 17
_SHADE_STEP = 0.05  # the multipliers that a shading bidder tries are 1 to `N_SHADES` times this

STRATEGY = record(
    kind=np.int64,
    value=np.float64,  # on the slot just run; 0 unless the bidder's answer was seen
    multiplier=np.float64,
    market_multiplier=np.float64,  # the one already in the market's numbers: 1 if they are values
    target=np.float64,  # the budget, or the goal in wins, for the whole episode
    custom_bid=np.float64,  # what a user's rule bids on the slot on offer
    paused_slots=np.int64,  # in this epoch
    before=np.float64,  # the spend or the wins as this epoch began
    epoch=np.int64,  # this field and the rest are the rule's dials
    step=np.float64,
    memory=np.float64,
    min_multiplier=np.float64,
    max_multiplier=np.float64,
)


@inlined
def place_bids(
    strategies: Records,
    totals: Records,
    seen: Ints,
    reserve: float,
    slot: int,
    horizon: int,
    bids: Floats,
) -> None:
    """Replace the market's numbers in `bids` by bids, and keep the values in `strategies`."""
    for index in range(len(strategies)):
        strategy = strategies[index]
        strategy.value = 0.0
        if strategy.kind == GOALS:
            strategy.paused_slots += is_paused(strategy, totals[index], slot, horizon)
    for index in seen:
        if bids[index] > 0:
            strategy = strategies[index]
            drawn = bids[index]
            base = min(reserve, drawn) if strategy.kind == SHADING else 0.0
            strategy.value = base + (drawn - base) / strategy.market_multiplier
            bids[index] = _bid(strategy, totals[index], drawn, reserve, slot, horizon)


@inlined
def _bid(
    strategy: Records, totals: Records, drawn: float, reserve: float, slot: int, horizon: int
) -> float:
    if strategy.kind == CUSTOM:
        return float(strategy.custom_bid)
    base = reserve if strategy.kind == SHADING else 0.0
    if drawn < base:
        return 0.0
    bid: float = base + (drawn - base) * scale_of(strategy)
    return min(bid, highest_bid(strategy, totals, slot, horizon))


@inlined
def scale_of(strategy: Records) -> float:
    """What multiplies the market's number, or under shading its part above the reserve."""
    return float(strategy.multiplier / strategy.market_multiplier)


@inlined
def highest_bid(strategy: Records, totals: Records, slot: int, horizon: int) -> float:
    """The most that a bidder may bid on a slot: its budget left, or 0 while it pauses."""
    if strategy.kind == BUDGETS:
        left: float = strategy.target - totals.spend
        # Rounding must not take the sum of its payments past the budget.
        return left if totals.spend + left <= strategy.target else left * (1 - 2.0**-52)
    if strategy.kind == GOALS and is_paused(strategy, totals, slot, horizon):
        return 0.0
    return MAX_PRICE


@inlined
def is_paused(strategy: Records, totals: Records, slot: int, horizon: int) -> bool:
    """Whether a bidder with a goal is a whole epoch ahead of even delivery."""
    return bool(float(totals.wins) * horizon >= strategy.target * (slot + strategy.epoch))


@inlined
def credit_shades(
    strategies: Records,
    credits: Floats,
    called: Ints,
    bids: Floats,
    winner: int,
    runner_up: int,
    reserve: float,
) -> None:
    """Credit each multiplier of each called bidder with the surplus that it would have earned."""
    for index in called:
        margin = strategies[index].value - reserve
        if strategies[index].kind == SHADING and margin > 0:
            rival = runner_up if index == winner else winner
            to_beat = bids[rival] if rival >= 0 else -1.0
            for shade in range(N_SHADES):
                above_reserve = (shade + 1) * _SHADE_STEP * margin
                wins = reserve + above_reserve > to_beat
                credits[index, shade] += margin - above_reserve if wins else 0.0


@inlined
def end_epochs(
    strategies: Records, credits: Floats, totals: Records, slots_run: int, horizon: int
) -> None:
    """Move the multiplier of each bidder whose epoch ends after `slots_run` slots."""
    for index in range(len(strategies)):
        strategy = strategies[index]
        if strategy.kind in (VALUE, CUSTOM) or slots_run % strategy.epoch:
            continue
        if strategy.kind == SHADING:
            _move_to_best_shade(strategy, credits[index])
            continue
        if strategy.kind == BUDGETS:
            so_far = totals[index].spend
            slots_left = horizon - slots_run + strategy.epoch
            due = (strategy.target - strategy.before) * strategy.epoch / slots_left
        else:
            so_far = float(totals[index].wins)
            due = strategy.target * strategy.epoch / horizon
        excess = 1.0
        if due > 0:
            paused = strategy.paused_slots / strategy.epoch
            excess = min(1.0, (so_far - strategy.before) / due + paused - 1)
        moved = strategy.multiplier * math.exp(-strategy.step * excess)
        strategy.multiplier = min(max(moved, strategy.min_multiplier), strategy.max_multiplier)
        strategy.before = so_far
        strategy.paused_slots = 0


@inlined
def _move_to_best_shade(strategy: Records, credits: Floats) -> None:
    best = 0
    for shade in range(N_SHADES):
        best = shade if credits[shade] > credits[best] else best
    if credits[best] > 0:
        strategy.multiplier += strategy.step * ((best + 1) * _SHADE_STEP - strategy.multiplier)
        for shade in range(N_SHADES):
            credits[shade] *= strategy.memory
