"""`CalloutVectorEnv`: many lanes in one compiled call, behind `gym.make_vec`."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from callout_gym.core.arrays import Array, Bools, Floats, Floats32, Info
from callout_gym.core.errors import CalloutError, one_of, shown
from callout_gym.engine.configure import configure
from callout_gym.engine.exchange import Exchange, lane_seeds
from callout_gym.engine.lanes import Frame
from callout_gym.env import CalloutEnv, ResetNeededError, single_spaces

_MODES = {mode.value: mode for mode in AutoresetMode}


class CalloutVectorEnv(VectorEnv[Floats32, Array, Array]):
    """`num_envs` lanes, each equal to a `CalloutEnv` with the same keywords and its own seed.

    A quota may have a leading lane axis; a 1-D `bidder_quota` is always per bidder. A seed is one
    integer, which gives lane `i` the seed `seed + i`, or a list with one for each lane.
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **keywords: Any,
    ) -> None:
        market, self.settings = configure(keywords, num_envs)
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = _MODES[one_of("autoreset_mode", autoreset_mode, _MODES)]
        self.autoreset_mode = autoreset_mode
        self.metadata = {**CalloutEnv.metadata, "autoreset_mode": autoreset_mode}
        self.num_envs, self.render_mode = self.settings.num_envs, self.settings.render_mode
        self.single_observation_space, self.single_action_space = single_spaces(self.settings)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._exchange = Exchange(market, self.settings)
        self._action_shape = (self.num_envs, self.settings.n_bidders)
        self._frame: Frame | None = None
        self._ended: list[int] = []

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Floats32, Info]:
        """Start new episodes, on all lanes or on those of `options["reset_mask"]`."""
        seeds = lane_seeds(seed, self.num_envs)
        chosen = self._reset_mask((options or {}).get("reset_mask"))
        super().reset(seed=seeds[0])
        frame = self._exchange.blank_frame()
        if self._frame is not None and not chosen.all():
            frame[1][:], frame[2][:] = self._frame[1:]
            self._exchange.observe(np.flatnonzero(~chosen).tolist(), frame)
        self._exchange.reset({lane: seeds[lane] for lane in np.flatnonzero(chosen).tolist()}, frame)
        self._frame = frame
        self._ended = [lane for lane in self._ended if not chosen[lane]]
        obs, info = self._exchange.batch(frame)
        return obs, _masked(info, chosen)

    def step(self, actions: Array) -> tuple[Floats32, Floats, Bools, Bools, Info]:
        if self._frame is None:
            raise ResetNeededError("The episodes have not started. Call reset() before step().")
        if self._ended and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeededError(
                f"Lanes {shown(self._ended)} have ended and autoreset is disabled. "
                'Call reset(options={"reset_mask": terminated}) before step().'
            )
        exchange = self._exchange
        frame, attention = exchange.step(actions, self._action_shape)
        self._frame = frame
        if self._ended:
            exchange.reset(dict.fromkeys(self._ended), frame)
        terminated = exchange.ended() if attention else np.zeros(self.num_envs, np.bool_)
        self._ended = np.flatnonzero(terminated).tolist() if attention else []
        obs, info = exchange.batch(frame)
        reward = info["revenue"] + self.settings.welfare_weight * info["welfare"]
        everyone = np.ones(self.num_envs, np.bool_)
        if self._ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = _final_step(obs, info, terminated)
            exchange.reset(dict.fromkeys(self._ended), frame)
            self._ended = []
            info = _masked(exchange.batch(frame)[1], everyone) | final
        else:
            info = _masked(info, everyone)
        return obs, reward, terminated, np.zeros(self.num_envs, np.bool_), info

    def action_masks(self) -> Bools:
        """`CalloutEnv.action_masks` for each lane."""
        return self._exchange.action_masks()

    @property
    def participation(self) -> Floats:
        """`CalloutEnv.participation` for each lane."""
        return self._exchange.participation

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._frame is None:
            raise ResetNeededError("The episodes have not started. Call reset() before render().")
        from callout_gym.engine.render import render_lanes

        return render_lanes(self._exchange, self._frame)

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
    return info | dict.fromkeys(_mask_keys(*info), mask)


@functools.cache
def _mask_keys(*keys: str) -> tuple[str, ...]:
    return tuple(f"_{key}" for key in keys)


def _final_step(obs: Floats32, info: Info, ended: Bools) -> Info:
    final_obs = np.full(len(obs), None, object)
    for lane in np.flatnonzero(ended):
        final_obs[lane] = obs[lane].copy()
    final_info = {key: np.zeros_like(values) for key, values in info.items()}
    for key, values in info.items():
        final_info[key][ended] = values[ended]
    final = {"final_obs": final_obs, "final_info": _masked(final_info, ended.copy())}
    return _masked(final, ended.copy())
