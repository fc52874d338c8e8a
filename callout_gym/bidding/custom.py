"""A bidding rule of the user's own, in plain NumPy."""

import abc
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from callout_gym.core import (
    Bidding,
    Bools,
    CalloutError,
    Draws,
    Floats,
    as_array,
    checked_prices,
    shown,
)


class AuctionResult(NamedTuple):
    """What the bidders learn from one slot. Each array is [bidders], and 0 for the uncalled.

    Attributes:
        slot: The slot's number, from 0.
        reserve: Its reserve price.
        called: Who was called.
        values: What the slot was worth to each bidder.
        bids: What each bid.
        won: Who won.
        paid: What each paid.
        bid_to_win: The least bid that would have won: the best rival's, or else the reserve.
    """

    slot: int
    reserve: float
    called: Bools
    values: Floats
    bids: Floats
    won: Bools
    paid: Floats
    bid_to_win: Floats


class BiddingRule(Bidding, abc.ABC):
    """The base of a rule of your own. Write `bid`, and for bidders who adapt, `start` and `learn`.

    One object serves every lane and episode, so all that changes belongs in the state. Arrays
    cover all the market's bidders, also where only some of them follow this rule.
    """

    def start(self, n_bidders: int, horizon: int, draws: Draws) -> Any:
        """Make the bidders' state for a new episode.

        Args:
            n_bidders: The number of bidders in the market.
            horizon: The slots in the episode.
            draws: The source of all randomness. A market's `population_seed` fixes it.

        Returns:
            Any object that can be pickled, such as a dict of arrays.
        """
        return None

    @abc.abstractmethod
    def bid(self, state: Any, values: Floats, reserve: float) -> ArrayLike:
        """Say what each bidder would bid if it were called. This must not change the state.

        Args:
            state: What `start` returned.
            values: What the slot on offer is worth to each, [bidders]. One with 0 never bids.
            reserve: The slot's reserve price.

        Returns:
            The bids, [bidders], where 0 is no bid.
        """

    def learn(self, state: Any, result: AuctionResult) -> None:
        """Change the state in place, after each slot.

        Args:
            state: What `start` returned.
            result: The slot just run.
        """
        return


def checked_bids(rule: BiddingRule, state: Any, values: Floats, reserve: float) -> Floats:
    """Ask a user's rule for its bids, and refuse any that the engine could not use."""
    name = f"{type(rule).__name__}.bid"
    given = rule.bid(state, values.copy(), reserve)
    bids = as_array(given)
    if bids.dtype.kind not in "biuf":
        raise CalloutError(f"{name} must return an array of bids, not {shown(given)}.")
    if bids.shape != values.shape:
        raise CalloutError(
            f"{name} returned shape {bids.shape}; it must be {values.shape}, a bid for each bidder."
        )
    return checked_prices(f"{name}(...)", bids.astype(np.float64))
