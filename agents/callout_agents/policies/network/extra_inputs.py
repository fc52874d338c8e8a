"""The inputs that follow the usual 24: bidders' activity, a market's features, and a user's own.

A checkpoint knows each by name, so it acts on any market. One that a market lacks is held at its
mean. The network reads `(asinh(value) − centre) / scale`, which tames heavy tails.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from callout_agents.schemas import ExtraInput
from callout_gym import CalloutError, Settings
from callout_gym.core import (
    ACTIVITY_FEATURES,
    Array,
    Features,
    Floats32,
    Info,
    Ints,
    as_array,
    listed,
    shown,
)
from callout_gym.engine import UnitFree

UsersInputs = Callable[[Features[Floats32], Info], Mapping[str, ArrayLike]]
_USERS = "inputs."  # starts the names of a user's inputs
_LARGEST = 5.0  # in standard deviations


class ExtraInputs:
    """Reads extra inputs from the observations of an environment, step after step.

    Args:
        settings: The environment's settings.
        wanted: The inputs that a network takes, in its order.
        inputs: A user's function, as `train` describes it.
    """

    def __init__(
        self, settings: Settings, wanted: Sequence[ExtraInput], inputs: UsersInputs | None = None
    ) -> None:
        if inputs is not None and not callable(inputs):
            raise CalloutError(f"inputs must be a function of (obs, info), not {shown(inputs)}.")
        self._settings = settings
        self._inputs = inputs
        self._shape = (settings.num_envs, settings.n_bidders)
        self._places = _places(settings)
        self._unit_free = UnitFree(settings) if self._places else None
        self._last = slice(-_extra_size(settings), None)
        self.offers_any = bool(self._places) or inputs is not None
        self._names = [each.name for each in wanted]
        self._users = {name for name in self._names if name.startswith(_USERS)}
        if self._users and inputs is None:
            raise CalloutError(
                f"This checkpoint was trained with inputs of your own: {_listed(self._users)}. "
                "Give the same function again, as in make_policy(folder, env, inputs=function)."
            )
        self._centres = np.array([each.centre for each in wanted], np.float32)[:, np.newaxis]
        self._scales = np.array([each.scale for each in wanted], np.float32)[:, np.newaxis]
        self._none = np.zeros((settings.num_envs, 0, settings.n_bidders), np.float32)

    def __call__(self, obs: Floats32, info: Info) -> Floats32:
        """Return the wanted inputs, [lanes, inputs, bidders]."""
        if not self._names:
            return self._none
        return np.asarray(self.unclipped(obs, info).clip(-_LARGEST, _LARGEST))

    def unclipped(self, obs: Floats32, info: Info) -> Floats32:
        """The same, however far they lie from their centres."""
        if not self._names:
            return self._none
        found = self.available(obs, info)
        if missing := self._users - found.keys():
            raise CalloutError(
                f"inputs did not return {_listed(missing)}, which the network was trained with. "
                "Return the same names on every slot."
            )
        values = np.empty((self._shape[0], len(self._names), self._shape[1]), np.float32)
        for row, name in enumerate(self._names):
            values[:, row] = found.get(name, self._centres[row])
        return np.asarray((values - self._centres) / self._scales)

    def available(self, obs: Floats32, info: Info) -> dict[str, Array]:
        """Return `asinh` of every input on offer, by name, each [lanes, bidders] or [lanes, 1]."""
        found = {}
        if self._unit_free is not None:
            values = np.arcsinh(self._unit_free(obs, info)[:, self._last])
            found = {name: values[:, place] for name, place in self._places.items()}
        if self._inputs is not None:
            found |= self._from_user(self._inputs, obs, info)
        return found

    def _from_user(self, inputs: UsersInputs, obs: Floats32, info: Info) -> dict[str, Array]:
        if np.ndim(info["slot"]) == 0:  # so that one function serves training and acting
            info = {key: np.asarray(value)[np.newaxis] for key, value in info.items()}
        given = inputs(self._settings.unpack(obs), info)
        if not isinstance(given, Mapping):
            raise CalloutError(f"inputs must return a dict of arrays by name, not {shown(given)}.")
        found = {}
        for name, value in given.items():
            values = as_array(value)
            if values.dtype.kind not in "biuf" or values.shape not in (
                self._shape,
                self._shape[:1],
            ):
                raise CalloutError(
                    f"The input {shown(name)} must be numbers of shape {self._shape}, for lanes × "
                    f"bidders, or {self._shape[:1]}, for lanes, not {shown(value)}."
                )
            if not np.isfinite(values).all():
                raise CalloutError(f"The input {shown(name)} is not finite. Guard its divisions.")
            found[f"{_USERS}{name}"] = np.arcsinh(values.reshape(len(values), -1), dtype=float)
        return found


def unscaled_inputs(names: Iterable[str]) -> tuple[ExtraInput, ...]:
    """Inputs that are read as their plain `asinh`, and so mean the same to every model."""
    return tuple(ExtraInput(name, 0.0, 1.0) for name in names)


def market_inputs(settings: Settings) -> list[str]:
    """Name the inputs that a market offers."""
    return list(_places(settings))


def _listed(names: set[str]) -> str:
    return listed(sorted(name.removeprefix(_USERS) for name in names))


def _extra_size(settings: Settings) -> int:
    """How many values follow the usual ones, in the plain and the unit-free observation alike."""
    last_usual = settings.unpack(np.arange(settings.observation_size)).segment_share
    return settings.observation_size - int(last_usual) - 1


def _places(settings: Settings) -> dict[str, slice]:
    """Where each input lies among those values.

    A large category is left out, as the binary digits of its levels mean nothing alone.
    """
    size = settings.observation_size
    views = settings.unpack(np.arange(size) - size + _extra_size(settings))
    found: dict[str, Ints] = {name: views[name] for name in ACTIVITY_FEATURES if name in views}
    for group in ("bidder_features", "features", "missing"):
        named: Any = views.get(group, {})
        for name, code in named.items():
            levels = settings.feature_levels.get(name)
            if levels is None:
                found[f"{group}.{name}"] = code
            elif len(levels) == len(code):
                found |= {f"{group}.{name}={level}": code[at] for at, level in enumerate(levels)}
    return {name: slice(int(place.min()), int(place.max()) + 1) for name, place in found.items()}
