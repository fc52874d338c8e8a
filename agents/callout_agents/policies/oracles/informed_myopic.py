"""The calls that earn most now, for an exchange that knows how every bidder bids at present.

It knows each bidder's distribution of values, its multiplier, budget left and pause, and its
chance of taking part. It never sees a slot's own values, and it ignores what its calls do to later
bids. A quota over a window gets a shadow price, by dual mirror descent:

    price = λ · exp(k · z),   λ ← λ · exp(η · k · z)

where the calls are `z` standard deviations ahead of schedule. `λ` is settled beforehand, on other
draws of the same bidders. Scores are measured against this policy, so its rules must not change.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from callout_agents.policies.oracles.bid_levels import (
    CHANCE,
    LOG_MEAN,
    LOG_SD,
    BidGrid,
    fill_levels,
    true_distributions,
)
from callout_agents.policies.oracles.call_sets import CallSearch, best_set
from callout_gym import (
    CalloutError,
    ContextualMarket,
    LogNormalMarket,
    Market,
    SegmentedMarket,
    Settings,
)
from callout_gym.bidding import highest_bid, scale_of
from callout_gym.core import (
    Array,
    Floats,
    Floats32,
    Info,
    Ints,
    Records,
    hot_kernel,
    inlined,
    layout,
)
from callout_gym.engine import Lanes, State, roll_out
from callout_gym.markets import Episode

_RESPONSE = 0.1  # k
_STEP = 0.02
_FIRST_STEPS = 5.0  # η for each call due; at first 5 over the calls due so far
_MAX_AHEAD = 10.0  # the largest |z|
_LOG_PRICES = (-12.0, 8.0)  # the range of log λ, in units of a typical call's bid
_REHEARSAL_SLOTS = 2000


class _Oracle(NamedTuple):
    distributions: Floats32  # [lanes, segments or the block's slots, n, 3]
    payment_weights: Floats  # [lanes, n]
    win_bonuses: Floats  # [lanes, n]
    log_prices: Floats  # [lanes, n + 1]: log λ of each bidder's quota, and of the total
    units: Floats  # [lanes]: a typical call's bid; 0 until the first slot
    levels: BidGrid
    search: CallSearch
    candidates: Ints  # [n], scratch, as are the next two
    probabilities: Floats
    highest_bids: Floats
    no_strategies: Records  # [0]
    by_slot: bool
    values_reach_reserve: bool
    call_cost: float
    window: float


def check(market: Market, settings: Settings) -> None:
    """Raise a `CalloutError` unless the bidders' true distributions are known."""
    built_in = (SegmentedMarket, LogNormalMarket, ContextualMarket)
    if type(market).draw_slots not in [kind.draw_slots for kind in built_in]:
        raise CalloutError(
            "The informed myopic oracle needs a market's true distributions, so it runs only on "
            "the segmented, log-normal and contextual markets."
        )
    form = {} if settings.bidding is None else settings.bidding.to_json()
    if any(rule and rule["kind"] == "custom" for rule in form.get("rules", [form])):
        raise CalloutError(
            "The informed myopic oracle cannot tell how a bidding rule of your own will bid. "
            "Use Shading, Budgets or Goals, or leave the oracle out."
        )


class InformedMyopic:
    """The policy, for lanes that have just begun and that step together.

    A far-sighted rule may set its two attributes at any time. It then maximises the expected
    `payment_weights[winner] * price + win_bonuses[winner]`, where it would maximise the price.

    Attributes:
        payment_weights: [lanes, bidders], at first 1.
        win_bonuses: [lanes, bidders], at first 0.
    """

    def __init__(self, lanes: Lanes) -> None:
        market = lanes.market
        settings = lanes.settings
        check(market, settings)
        count, n = self._shape = (settings.num_envs, settings.n_bidders)
        is_contextual = isinstance(market, ContextualMarket)
        by_slot = is_contextual or getattr(market, "drift_every", None) is not None
        levels = BidGrid.allocate(n, getattr(market, "common_sd", 0.0))
        self.payment_weights = np.ones((count, n))
        self.win_bonuses = np.zeros((count, n))
        self._oracle = _Oracle(
            np.zeros((count, 0, n, 3), np.float32),
            self.payment_weights,
            self.win_bonuses,
            np.full((count, n + 1), -1.0),
            np.zeros(count),
            levels,
            CallSearch.allocate(levels, settings.auction == "second_price"),
            np.zeros(n, np.int64),
            np.zeros(n),
            np.zeros(n),
            np.zeros(0, lanes.state.strategies.dtype),
            by_slot,
            is_contextual,
            settings.call_cost,
            float(settings.slots_per_window),
        )
        self._slots_before = self._known_until = 0
        if settings.bidder_quota is not None or settings.total_quota is not None:
            self._rehearse(lanes)
        self._follow(lanes)

    def __call__(self, obs: Floats32, info: Info) -> Array:
        slot = int(info["slot"][0])
        state = self._lanes.state
        if slot >= self._known_until:
            self._known_until = stop = int(state.lanes["block_stop"][0])
            self._learn_distributions(int(state.lanes["block_start"][0]), stop)
        action = np.zeros(self._shape, np.int8)
        _choose(self._oracle, state, self._slots_before + slot, action)
        return action

    def _follow(self, lanes: Lanes) -> None:
        self._lanes = lanes
        self._known_until = 0

    def _rehearse(self, lanes: Lanes) -> None:
        settings = replace(lanes.settings, horizon=_REHEARSAL_SLOTS, retention=None)
        rehearsal = Lanes(lanes.market, settings, keep_history=False)
        others = {
            lane: Episode(lanes.market, episode.seed, episode.number, "rehearsal")
            for lane, episode in sorted(lanes.episodes.items())
        }
        frame = rehearsal.blank_frame()
        rehearsal.begin(others, frame)
        self._follow(rehearsal)
        info = {"slot": rehearsal.state.counts[layout.SLOT]}
        roll_out(rehearsal, frame, self, view=lambda frame: (frame.obs, info))
        self._slots_before = _REHEARSAL_SLOTS

    def _learn_distributions(self, start: int, stop: int) -> None:
        episodes = [episode for _, episode in sorted(self._lanes.episodes.items())]
        found = {each: true_distributions(each, start, stop - start) for each in set(episodes)}
        tables = np.stack([found[episode] for episode in episodes], dtype=np.float32)
        self._oracle = self._oracle._replace(distributions=tables)


@hot_kernel
def _choose(oracle: _Oracle, state: State, age: int, action: Array) -> None:
    """Write each lane's calls. The shadow prices have been learning for `age` slots."""
    rules = state.rules[0]
    search = oracle.search
    contracts = len(state.contracts)
    for index in range(len(action)):
        lane = state.lanes[index]
        row = lane.slot - lane.block_start
        slot = state.slots[index, row]
        distributions = oracle.distributions[index, row if oracle.by_slot else slot.segment]
        strategies = state.strategies[index] if rules.reacts else oracle.no_strategies
        count = _list_candidates(oracle, state, index, distributions, strategies, age)
        candidates = oracle.candidates[:count]
        for column, bidder in enumerate(candidates):
            search.weights[column] = oracle.payment_weights[index, bidder]
            search.bonuses[column] = oracle.win_bonuses[index, bidder]
        fill_levels(
            oracle.levels,
            candidates,
            distributions,
            oracle.probabilities,
            oracle.highest_bids,
            strategies,
            slot.reserve,
            slot.reserve if oracle.values_reach_reserve else 0.0,
        )
        maximum = min(lane.slot_quota, lane.total_left - contracts * (slot.slots_left - 1))
        for column in search.chosen[: best_set(search, oracle.levels, count, contracts, maximum)]:
            action[index, candidates[column]] = 1


@inlined
def _list_candidates(
    oracle: _Oracle,
    state: State,
    index: int,
    distributions: Floats32,
    strategies: Records,
    age: int,
) -> int:
    """List and price those under contract, and then those whose call could pay. Count them."""
    lane = state.lanes[index]
    bidders = state.bidders[index]
    prices = oracle.search.prices
    n = len(bidders)
    slots_left = state.slots[index, lane.slot - lane.block_start].slots_left
    if oracle.units[index] == 0:
        for bidder in range(n):
            oracle.units[index] += distributions[bidder, CHANCE] * _mean(distributions[bidder]) / n
    log_prices = oracle.log_prices[index]
    unit = oracle.units[index]
    count = len(state.contracts)

    shared = oracle.call_cost
    remaining = lane.total_left - count * slots_left
    if remaining < (min(lane.slot_quota, n) - count) * slots_left:
        rate = max(lane.total_quota / oracle.window - count, 0.0)
        batch = max(rate, 1.0)  # a slot's calls rise and fall together
        shared += unit * _shadow_price(
            log_prices, n, rate / batch, remaining / batch, slots_left, age
        )
    for bidder in range(n):
        chance = distributions[bidder, CHANCE] * state.participation[index, bidder].chance
        oracle.probabilities[bidder] = chance
        oracle.highest_bids[bidder] = layout.MAX_PRICE
        max_gain = chance * _mean(distributions[bidder]) * math.exp(oracle.levels.shifts[-1])
        if len(strategies):
            totals = state.bidder_totals[index, bidder]
            horizon = state.rules[0].horizon
            highest = highest_bid(strategies[bidder], totals, lane.slot, horizon)
            oracle.highest_bids[bidder] = highest
            max_gain = min(max_gain * max(scale_of(strategies[bidder]), 1.0), highest)
        price = shared
        left = bidders[bidder].left
        is_contract = False
        if left < slots_left:
            rate = bidders[bidder].quota / oracle.window
            price += unit * _shadow_price(log_prices, bidder, rate, left, slots_left, age)
        for place, contract in enumerate(state.contracts):
            oracle.candidates[place] = contract
            is_contract |= contract == bidder
        if left > 0 and max_gain > price and not is_contract:
            oracle.candidates[count] = bidder
            prices[count] = price
            count += 1
    return count


@inlined
def _mean(distribution: Floats32) -> float:
    return math.exp(float(distribution[LOG_MEAN]) + float(distribution[LOG_SD]) ** 2 / 2)


@inlined
def _shadow_price(
    log_prices: Floats, which: int, rate: float, left: float, slots_left: int, age: int
) -> float:
    """Step one `λ`, for a quota of `rate` calls a slot, and return the price of a call now."""
    due = rate * slots_left
    ahead = (due - left) / math.sqrt(min(due, left) + 0.25)
    pressure = _RESPONSE * min(max(ahead, -_MAX_AHEAD), _MAX_AHEAD)
    step = rate * max(_STEP, _FIRST_STEPS / (rate * age + _FIRST_STEPS))
    log_prices[which] = min(
        max(log_prices[which] + step * pressure, _LOG_PRICES[0]), _LOG_PRICES[1]
    )
    return math.exp(log_prices[which] + pressure)
