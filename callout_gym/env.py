"""`CalloutEnv`: one lane of the exchange as a Gymnasium environment."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from callout_gym.core import (
    RENDER_MODES,
    Array,
    Bidding,
    Floats,
    Floats32,
    Info,
    Retention,
    whole_number,
)
from callout_gym.engine import KEYWORDS, BidderStates, observation_space
from callout_gym.env_base import ExchangeEnv, ResetNeededError
from callout_gym.markets import Market


class CalloutEnv(ExchangeEnv, gym.Env[Floats32, Array]):
    """An ad exchange that chooses, slot by slot, which bidders to call.

    Action: `MultiBinary(n)`, the bidders to ask for. Requests beyond a quota are dropped and
    counted in `info["denied"]`. An action that is not n zeros and ones raises `CalloutError`
    and leaves the episode as it was.

    Observation: a flat float32 `Box` of ten features for each bidder and five for the slot,
    then ten more for each bidder under `bidding`, and last any features of the market.
    `settings.unpack(obs)` names them.

    Reward: `revenue + welfare_weight * welfare - call_cost * calls` of the slot.

    Ending: `terminated` after `horizon` slots; never `truncated`.

    Args:
        market: A `Market` or its JSON form. The default is `SegmentedMarket()`.
        horizon: Slots in an episode. The default is a log's length, or else 20,000.
        window: Slots in a quota window, or a duration such as "1s". The default is the horizon.
        bidder_quota: Calls to a bidder per window: one number, or one for each bidder.
        slot_quota: Calls per slot.
        total_quota: Calls to all bidders per window.
        always_call: Names or indices of the bidders who are called on every slot.
        auction: "second_price" or "first_price". The default is a replayed log's own, and
            otherwise the second.
        feedback: "called" keeps history of the called bidders alone, and "full" of everyone.
        half_life: Slots of a segment after which an observation counts half.
        retention: A `Retention` or its JSON form, which lets bidders leave.
        bidding: How bidders turn the market's values into bids: `Shading`, `Budgets`, `Goals`,
            their JSON forms, a `BiddingRule` of your own, or a list with one for each bidder.
            By default they bid their values.
        welfare_weight: The weight of the winner's surplus in the reward.
        call_cost: What each call that is made takes from the reward, in the unit of the bids.
        render_mode: "ansi" or "rgb_array".
        **unknown: Any other keyword raises a `CalloutError` that suggests the nearest.

    Attributes:
        settings: The checked keywords, with the market's sizes and names.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        *,
        market: Market | Mapping[str, Any] | None = None,
        horizon: int | None = None,
        window: int | str | None = None,
        bidder_quota: ArrayLike | None = None,
        slot_quota: ArrayLike | None = None,
        total_quota: ArrayLike | None = None,
        always_call: Sequence[str | int] | None = None,
        auction: str | None = None,
        feedback: str = "called",
        half_life: float | None = None,
        retention: Retention | Mapping[str, Any] | None = None,
        bidding: Bidding | Mapping[str, Any] | Sequence[Any] | None = None,
        welfare_weight: float = 0.0,
        call_cost: float = 0.0,
        render_mode: str | None = None,
        **unknown: Any,
    ) -> None:
        arguments = locals()
        super().__init__({name: arguments[name] for name in KEYWORDS} | unknown)
        self.observation_space = observation_space(self.settings)
        self.action_space = spaces.MultiBinary(self.settings.n_bidders)
        self._action_shape = (self.settings.n_bidders,)
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, Info]:
        """Start an episode.

        Args:
            seed: Fixes this episode and those after it. None goes on to the next episode.
            options: Not used.

        Returns:
            The first observation, and `info`.
        """
        seed = None if seed is None else whole_number("seed", seed)
        self._running = False
        frame = self._exchange.blank_frame()
        self._reset_lanes({0: seed}, frame)
        self._running = True
        return frame.obs, self._exchange.single_info(frame)

    def step(self, action: Array) -> tuple[Floats32, float, bool, bool, Info]:
        """Call bidders, and run the auction for one slot.

        Args:
            action: 1 for each bidder to call and 0 for the others, [bidders].

        Returns:
            The observation, the reward, `terminated`, `truncated` and `info`.
        """
        if not self._running:
            cause = "has not started" if self._frame is None else "has ended"
            raise ResetNeededError(f"The episode {cause}. Call reset() before step().")
        frame, events = self._exchange.step(action, self._action_shape)
        self._frame = frame
        info = self._exchange.single_info(frame)
        reward = float(info["revenue"] if self._rewards_revenue else self.settings.reward(info))
        if events:
            self._running = not self._exchange.ended()[0]
        return frame.obs, reward, not self._running, False, info

    def action_masks(self) -> Array:
        """Tell which actions the quotas and contracts allow.

        Returns:
            Booleans, [2 * bidders]: for each bidder in turn, may it be skipped, and be called.
        """
        return np.asarray(self._exchange.action_masks()[0])

    @property
    def participation(self) -> Floats:
        """Each bidder's chance of taking part. It is for analysis: policies must not read it."""
        return np.asarray(self._exchange.participation[0])

    @property
    def bidder_states(self) -> BidderStates | None:
        """The bidders' hidden state under `bidding`. It is for analysis, and not for policies."""
        states = self._exchange.bidder_states
        return states and BidderStates(*(field[0] for field in states))

    def render(self) -> Any:
        """Show the slot just run: who was called, who bid, who won, and the quota that is left.

        Returns:
            Text for "ansi", a uint8 image [480, 640, 3] for "rgb_array", and otherwise None.
        """
        return self._render_lanes()[0] if self.render_mode else None
