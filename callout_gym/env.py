"""`CalloutEnv`: one lane of the exchange as a Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from callout_gym.core import layout
from callout_gym.core.arrays import Array, Floats, Floats32, Info
from callout_gym.core.errors import CalloutError, whole_number
from callout_gym.core.settings import Settings
from callout_gym.engine.configure import RENDER_MODES, configure
from callout_gym.engine.exchange import Exchange
from callout_gym.engine.lanes import Frame


class ResetNeededError(CalloutError, gym.error.ResetNeeded):
    """A step was taken outside an episode."""


class CalloutEnv(gym.Env[Floats32, Array]):
    """An ad exchange that chooses, slot by slot, which bidders to call.

    Action: `MultiBinary(n)`, the bidders to ask for. Requests beyond a quota are dropped and
    counted in `info["denied"]`. An action that is not n zeros and ones raises `CalloutError`
    and leaves the episode as it was.

    Observation: a flat float32 `Box` of ten features for each bidder and five for the slot.
    `settings.unpack(obs)` names them.

    Reward: `revenue + welfare_weight * welfare` of the slot.

    Ending: `terminated` after `horizon` slots; never `truncated`.

    Keywords:
        market: a `Market` or its JSON form; `SegmentedMarket()` by default.
        horizon: slots per episode; a log's length, else 20,000, by default.
        window: slots, or a duration such as "1s"; the horizon by default.
        bidder_quota: calls to a bidder per window; one number, or one for each bidder.
        slot_quota: calls per slot.
        total_quota: calls to all bidders per window.
        always_call: names or indices of bidders who are called on every slot.
        auction: "second_price" (default) or "first_price".
        feedback: history comes from the "called" bidders (default), or is "full".
        half_life: slots of a segment after which an observation counts half.
        retention: a `Retention` or its JSON form, which lets bidders leave.
        welfare_weight: 0 by default.
        render_mode: "ansi" or "rgb_array".
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(self, **keywords: Any) -> None:
        market, self.settings = configure(keywords)
        self.render_mode = self.settings.render_mode
        self.observation_space, self.action_space = single_spaces(self.settings)
        self._exchange = Exchange(market, self.settings)
        self._action_shape = (self.settings.n_bidders,)
        self._welfare_weight = self.settings.welfare_weight
        self._frame: Frame | None = None
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, Info]:
        seed = None if seed is None else whole_number("seed", seed)
        super().reset(seed=seed)
        self._running = False
        self._frame = frame = self._exchange.blank_frame()
        self._exchange.reset({0: seed}, frame)
        self._running = True
        return frame[0], self._info(frame)

    def step(self, action: Array) -> tuple[Floats32, float, bool, bool, Info]:
        if not self._running:
            cause = "has not started" if self._frame is None else "has ended"
            raise ResetNeededError(f"The episode {cause}. Call reset() before step().")
        frame, attention = self._exchange.step(action, self._action_shape)
        self._frame, info = frame, self._info(frame)
        reward = float(info["revenue"])
        if self._welfare_weight:
            reward += self._welfare_weight * float(info["welfare"])
        if attention:
            self._running = not self._exchange.ended()[0]
        return frame[0], reward, not self._running, False, info

    def action_masks(self) -> Array:
        """For each bidder, whether it may be skipped and whether it may be called: 2n values."""
        return np.asarray(self._exchange.action_masks()[0])

    @property
    def participation(self) -> Floats:
        """Each bidder's chance of taking part. It is for analysis: policies must not read it."""
        return np.asarray(self._exchange.participation[0])

    def render(self) -> Any:
        """The slot just run: who was called, who bid, who won, and the quota that is left."""
        if self.render_mode is None:
            return None
        if self._frame is None:
            raise ResetNeededError("The episode has not started. Call reset() before render().")
        from callout_gym.engine.render import render_lanes

        return render_lanes(self._exchange, self._frame)[0]

    def _info(self, frame: Frame) -> Info:
        counts, prices = self._exchange.state.counts, self._exchange.state.prices
        return {
            "slot": counts[layout.SLOT, 0],
            "segment": counts[layout.SEGMENT, 0],
            "reserve": prices[layout.NEXT_RESERVE, 0],
            "revenue": prices[layout.REVENUE, 0],
            "welfare": prices[layout.WELFARE, 0],
            "winner": counts[layout.WINNER, 0],
            "calls": counts[layout.CALLS, 0],
            "denied": counts[layout.DENIED, 0],
            "called": frame[1],
            "bids": frame[2],
        }


def single_spaces(settings: Settings) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
    largest = float(np.finfo(np.float32).max)
    observations = spaces.Box(0.0, largest, (settings.observation_size,), np.float32)
    return observations, spaces.MultiBinary(settings.n_bidders)
