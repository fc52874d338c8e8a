"""The Python side of `bidding`: starting each lane's bidders, users' rules, and hidden state."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from callout_gym.bidding import (
    AuctionResult,
    BiddingRule,
    BuiltInRule,
    checked_bids,
    followers,
    require_fit,
)
from callout_gym.bidding import strategies as kinds
from callout_gym.core import Array, Bidding, Bools, Draws, Floats, Ints, Records, Settings, layout
from callout_gym.engine.state import State
from callout_gym.markets import Episode


class BidderStates(NamedTuple):
    """What policies must not see. Each array is [lanes, bidders], or [bidders] for one lane.

    Attributes:
        rule: "shading", "budgets", "goals", "custom", or "value" for one who bids its value.
        value: Its value for the slot just run, if its answer was seen, and else 0.
        multiplier: Its rule's `m`. It is 1 for "value", and NaN for "custom".
        budget: Its budget for the episode, or NaN.
        goal: The wins that it wants in the episode, or NaN.
        spend: What it has paid so far.
        wins: The slots that it has won so far.
        utility: Its values less its payments so far.
        budget_spent: `spend / budget`, or NaN without a budget.
        goal_met: Its wins over those due by now, at most 1, or NaN without a goal.
    """

    rule: Array
    value: Floats
    multiplier: Floats
    budget: Floats
    goal: Floats
    spend: Floats
    wins: Ints
    utility: Floats
    budget_spent: Floats
    goal_met: Floats


class _Offer(NamedTuple):
    """The slot that a lane is about to run."""

    lane: int
    slot: int
    reserve: float


class ReactingBidders:
    """The rules of every lane's bidders. The built-in ones keep all their state in `State`."""

    def __init__(self, bidding: Bidding, settings: Settings) -> None:
        require_fit(bidding, settings.n_bidders, settings.auction)  # settings may be made by hand
        self._n = settings.n_bidders
        self._horizon = settings.horizon
        groups = [(rule, np.array(who)) for rule, who in followers(bidding, self._n)]
        self._built_in = [(rule, who) for rule, who in groups if isinstance(rule, BuiltInRule)]
        self.custom = [(rule, who) for rule, who in groups if isinstance(rule, BiddingRule)]
        self.custom_states: dict[int, list[Any]] = {}  # by lane, one for each of `custom`
        # Every epoch ends on a multiple of this.
        self.common_epoch = math.gcd(*(rule.epoch for rule, _ in self._built_in)) or self._horizon

    def begin(self, state: State, episodes: Mapping[int, Episode]) -> None:
        """Give these lanes their episodes' bidders. If a user's rule raises, nothing changes."""
        self.custom_states |= {
            lane: [rule.start(self._n, self._horizon, each.population) for rule, _ in self.custom]
            for lane, each in episodes.items()
        }
        for lane, episode in episodes.items():
            state.strategies[lane] = self._first_strategies(episode.population)
            state.shade_credits[lane] = state.activity[lane] = 0

    def _first_strategies(self, draws: Draws) -> Records:
        strategies = np.zeros(self._n, kinds.STRATEGY)
        strategies["multiplier"] = strategies["market_multiplier"] = 1
        for rule, given in self._built_in:
            who = given
            if rule.fraction < 1:
                order = np.argsort(draws.uniform("bidding fraction", self._n)[given])
                who = given[order[: round(rule.fraction * len(given))]]
            strategies[who] = rule._start(self._n, self._horizon, draws)[who]
        for _, who in self.custom:
            strategies["kind"][who] = kinds.CUSTOM
        return strategies

    def ask(self, state: State) -> list[_Offer]:
        """Get the bids of users' rules for the slot on offer in each unfinished lane."""
        offers = []
        custom_bids = state.strategies["custom_bid"]
        for lane in np.flatnonzero(state.lanes["slot"] < self._horizon).tolist():
            slot = int(state.lanes["slot"][lane])
            row = slot - state.lanes["block_start"][lane]
            values = state.bids[lane, row]
            reserve = float(state.slots["reserve"][lane, row])
            for (rule, who), rule_state in zip(self.custom, self.custom_states[lane], strict=True):
                custom_bids[lane, who] = checked_bids(rule, rule_state, values, reserve)[who]
            offers.append(_Offer(lane, slot, reserve))
        return offers

    def tell(self, state: State, offers: list[_Offer], all_called: Bools, all_bids: Floats) -> None:
        """Let users' rules learn from the slots that `ask` returned, which have now been run."""
        for lane, slot, reserve in offers:
            part = slice(lane * self._n, (lane + 1) * self._n)
            for (rule, _), rule_state in zip(self.custom, self.custom_states[lane], strict=True):
                called = all_called[part].copy()
                values = state.strategies["value"][lane] * called
                bids = all_bids[part] * called
                won = np.arange(self._n) == state.counts[layout.WINNER, lane]
                best_rival = np.where(won, bids.max(where=~won, initial=0), bids.max())
                paid = won * state.prices[layout.REVENUE, lane]
                to_win = best_rival.clip(reserve)
                result = (slot, reserve, called, values, bids, won, paid, to_win * called)
                rule.learn(rule_state, AuctionResult(*result))


def bidder_states(state: State) -> BidderStates:
    """Copy the hidden state of every lane of an exchange that has `bidding`."""
    strategies = state.strategies
    totals = state.bidder_totals
    budget, goal = (
        np.where(strategies["kind"] == kind, strategies["target"], np.nan)
        for kind in (kinds.BUDGETS, kinds.GOALS)
    )
    due = goal * state.lanes["slot"][:, np.newaxis] / state.rules["horizon"]
    return BidderStates(
        rule=np.array(kinds.KINDS)[strategies["kind"]],
        value=strategies["value"].copy(),
        multiplier=np.where(strategies["kind"] == kinds.CUSTOM, np.nan, strategies["multiplier"]),
        budget=budget,
        goal=goal,
        spend=totals["spend"].copy(),
        wins=totals["wins"].copy(),
        utility=totals["utility"].copy(),
        budget_spent=np.divide(totals["spend"], budget, np.ones_like(due), where=budget != 0),
        goal_met=np.minimum(np.divide(totals["wins"], due, np.ones_like(due), where=due != 0), 1),
    )
