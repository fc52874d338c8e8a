"""`CalloutVectorEnv`: many lanes in one compiled call, behind `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from callout_gym.core import (
    Array,
    Bools,
    CalloutError,
    Floats,
    Floats32,
    Info,
    check_keywords,
    one_of,
    shares_keywords,
    shown,
    whole_number,
)
from callout_gym.engine import BidderStates, lane_seeds, observation_space
from callout_gym.env import CalloutEnv
from callout_gym.env_base import ExchangeEnv, ResetNeededError

_MODES = {mode.value: mode for mode in AutoresetMode}


class CalloutVectorEnv(ExchangeEnv, VectorEnv[Floats32, Array, Array]):
    """A batch of lanes, each equal to a `CalloutEnv` with the same keywords and its own seed.

    Args:
        num_envs: The number of lanes.
        autoreset_mode: When a lane that has ended starts again, as Gymnasium defines it.
        max_episode_steps: Truncates an episode after so many steps, as `TimeLimit` does.
        **keywords: Those of `CalloutEnv`. A quota may have a leading lane axis, but a 1-D
            `bidder_quota` is always per bidder.
    """

    @shares_keywords(CalloutEnv.__init__)
    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **keywords: Any,
    ) -> None:
        check_keywords("environment", keywords, CalloutVectorEnv.__init__)
        super().__init__(keywords, whole_number("num_envs", num_envs, 1))
        self._max_steps = None
        if max_episode_steps not in (None, -1):  # Gymnasium's two ways to say "no limit"
            self._max_steps = whole_number("max_episode_steps", max_episode_steps, 1)
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = _MODES[one_of("autoreset_mode", autoreset_mode, _MODES)]
        self.autoreset_mode = autoreset_mode
        self.metadata = {**CalloutEnv.metadata, "autoreset_mode": autoreset_mode}
        self.num_envs = self.settings.num_envs
        self.single_observation_space = observation_space(self.settings)
        self.single_action_space = spaces.MultiBinary(self.settings.n_bidders)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape = (self.num_envs, self.settings.n_bidders)
        self._ended: list[int] = []
        self._none = np.zeros(self.num_envs, np.bool_)
        self._all = np.ones(self.num_envs, np.bool_)
        self._mask_keys: tuple[str, ...] = ()

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Floats32, Info]:
        """Start new episodes.

        Args:
            seed: One integer, which gives lane `i` the seed `seed + i`, or a list with one for
                each lane. None goes on to the next episode.
            options: `{"reset_mask": mask}` starts only the lanes where `mask`, [lanes], is True.

        Returns:
            The observations, [lanes, observation size], and `info`.
        """
        seeds = lane_seeds(seed, self.num_envs)
        chosen = self._reset_mask((options or {}).get("reset_mask"))
        frame = self._exchange.blank_frame()
        if self._frame is not None and not chosen.all():
            frame.called[:] = self._frame.called
            frame.bids[:] = self._frame.bids
            self._exchange.observe(np.flatnonzero(~chosen).tolist(), frame)
        self._reset_lanes({lane: seeds[lane] for lane in np.flatnonzero(chosen).tolist()}, frame)
        self._ended = [lane for lane in self._ended if not chosen[lane]]
        obs, info = self._exchange.batch(frame)
        self._mask_keys = tuple(_masked(info, chosen))[len(info) :]
        return obs, _masked(info, chosen)

    def step(self, actions: Array) -> tuple[Floats32, Floats, Bools, Bools, Info]:
        """Run one slot on every lane.

        Args:
            actions: 1 for each bidder to call and 0 for the others, [lanes, bidders].

        Returns:
            Observations, rewards, `terminated`, `truncated` and `info`, each with a lane axis.
        """
        if self._frame is None:
            raise ResetNeededError("The episodes have not started. Call reset() before step().")
        if self._ended and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeededError(
                f"Lanes {shown(self._ended)} have ended and autoreset is disabled. "
                'Call reset(options={"reset_mask": terminated | truncated}) before step().'
            )
        exchange = self._exchange
        frame, events = exchange.step(actions, self._action_shape)
        self._frame = frame
        if self._ended:
            exchange.reset(dict.fromkeys(self._ended), frame)
            self._ended = []
        obs, info = exchange.batch(frame)
        reward = info["revenue"].copy() if self._rewards_revenue else self.settings.reward(info)
        # Copying is the fastest way to make a small array.
        terminated = self._none.copy()
        truncated = self._none.copy()
        everyone = self._all.copy()
        if events or self._max_steps:
            terminated = exchange.ended()
            if self._max_steps:
                truncated = info["slot"] >= self._max_steps
            ended = terminated | truncated
            self._ended = np.flatnonzero(ended).tolist()
            if self._ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
                final = _final_step(obs, info, ended)
                exchange.reset(dict.fromkeys(self._ended), frame)
                self._ended = []
                info = _masked(exchange.batch(frame)[1], everyone) | final
                return obs, reward, terminated, truncated, info
        for key in self._mask_keys:  # as `_masked` does, in less time
            info[key] = everyone
        return obs, reward, terminated, truncated, info

    def action_masks(self) -> Bools:
        """Tell which actions the quotas and contracts allow.

        Returns:
            Booleans, [lanes, 2 * bidders], as `CalloutEnv.action_masks` gives for one lane.
        """
        return self._exchange.action_masks()

    @property
    def participation(self) -> Floats:
        """Each bidder's chance of taking part, [lanes, bidders]. Policies must not read it."""
        return self._exchange.participation

    @property
    def bidder_states(self) -> BidderStates | None:
        """The hidden state under `bidding`, [lanes, bidders] each. Policies must not read it."""
        return self._exchange.bidder_states

    def render(self) -> Any:
        """Show the slot just run.

        Returns:
            A tuple of what `CalloutEnv.render` gives for each lane, or None without a mode.
        """
        return self._render_lanes() if self.render_mode else None

    def _reset_mask(self, given: object) -> Bools:
        if given is None:
            return np.ones(self.num_envs, np.bool_)
        mask = np.array(given)
        if mask.shape != (self.num_envs,) or mask.dtype != np.bool_:
            raise CalloutError(
                f"reset_mask must be {self.num_envs} booleans, one for each lane, "
                f"not {shown(given)}."
            )
        if self._frame is None and not mask.all():
            raise ResetNeededError("The first reset must cover all lanes. Leave out reset_mask.")
        return mask


def _masked(info: Info, mask: Bools) -> Info:
    """Add Gymnasium's `_key` entries, which say for which lanes a key holds."""
    return info | {f"_{key}": mask for key in info}


def _final_step(obs: Floats32, info: Info, ended: Bools) -> Info:
    """The entries of `info` that keep the last step of the lanes that restart in this one."""
    final_obs = np.full(len(obs), None, object)
    for lane in np.flatnonzero(ended):
        final_obs[lane] = obs[lane].copy()
    final_info = {key: np.zeros_like(values) for key, values in info.items()}
    for key, values in info.items():
        final_info[key][ended] = values[ended]
    final = {"final_obs": final_obs, "final_info": _masked(final_info, ended.copy())}
    return _masked(final, ended.copy())
