"""What the single and the vector environment have in common."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from enum import Enum
from pathlib import PurePath
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from callout_gym.bidding import bidding_form
from callout_gym.core import Bidding, CalloutError, Retention
from callout_gym.engine import Exchange, Frame, render_lanes
from callout_gym.engine.configure import configure
from callout_gym.markets import Market, MarketForm


class ResetNeededError(CalloutError, gym.error.ResetNeeded):
    """A step was taken outside an episode."""


class ExchangeEnv:
    """An `Exchange` with Gymnasium's generator and spec. It comes before Gymnasium's own base."""

    _spec: EnvSpec | None = None
    _np_random: np.random.Generator | None
    _np_random_seed: int | None

    def __init__(self, keywords: Mapping[str, Any], num_envs: int | None = None) -> None:
        market, settings = configure(keywords, num_envs)
        self.settings = settings._public()
        self.render_mode = self.settings.render_mode
        self._exchange = Exchange(market, settings)
        self._rewards_revenue = not (settings.welfare_weight or settings.call_cost)
        self._frame: Frame | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """How Gymnasium made this environment, with each keyword in its JSON form."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, kwargs=_json_form(spec.kwargs))

    def _reset_lanes(self: Any, seeds: Mapping[int, int | None], frame: Frame) -> None:
        """Start episodes on the lanes of `seeds`, and keep `np_random` as lane 0's generator."""
        generators = self._exchange.generators
        seed = seeds.get(0)
        if seed is None and self.np_random is not generators.get(0):  # it is new, or was assigned
            self._exchange.follow(self.np_random)
        self._exchange.reset(seeds, frame)
        self._frame = frame
        if seed is not None:
            self._np_random = generators[0]
            self._np_random_seed = seed

    def _render_lanes(self) -> tuple[Any, ...]:
        if self._frame is None:
            raise ResetNeededError("The episode has not started. Call reset() before render().")
        return render_lanes(self._exchange, self._frame)


def _json_form(value: Any) -> Any:
    """A keyword's value in a form that JSON can hold, and that the keyword takes back."""
    if isinstance(value, Market):
        return MarketForm.from_market(value)
    if isinstance(value, Bidding):
        return bidding_form(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Retention):
        value = asdict(value)
    if type(value) is dict:
        return {key: _json_form(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_json_form(entry) for entry in value]
    if isinstance(value, Enum):
        return value.value
    return str(value) if isinstance(value, PurePath) else value
