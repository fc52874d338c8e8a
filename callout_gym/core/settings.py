"""`Settings`: all that a policy may know about an environment before it starts."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from callout_gym.core.arrays import Ints
from callout_gym.core.errors import CalloutError
from callout_gym.core.layout import (
    BIDDER_FEATURES,
    N_BIDDER_FEATURES,
    N_SLOT_FEATURES,
    SLOT_FEATURES,
    UNLIMITED,
)
from callout_gym.core.retention import Retention

Quota = int | tuple[Any, ...] | None
Values = TypeVar("Values")


class Features(dict[str, Values], Generic[Values]):
    """An observation by name: `features.sha` and `features["sha"]` are the same view."""

    def __getattr__(self, name: str) -> Values:
        if name not in self:
            raise AttributeError(f"There is no feature {name!r}. Choose from: {', '.join(self)}.")
        return self[name]


class Limits(NamedTuple):
    """The quotas of every lane, with `UNLIMITED` where there is none."""

    bidder: Ints  # [lanes, bidders]
    slot: Ints  # [lanes]
    total: Ints  # [lanes]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The sizes, names and keywords of an environment. It holds nothing of the market's bids."""

    n_bidders: int
    n_segments: int
    bidder_names: tuple[str, ...]
    segment_names: tuple[str, ...]
    num_envs: int
    horizon: int
    window: int | str
    slots_per_window: float  # the mean, where the window is a duration
    bidder_quota: Quota
    slot_quota: Quota
    total_quota: Quota
    always_call: tuple[int, ...]
    auction: str
    feedback: str
    half_life: float | None
    retention: Retention | None
    welfare_weight: float
    render_mode: str | None

    @property
    def observation_size(self) -> int:
        return N_BIDDER_FEATURES * self.n_bidders + N_SLOT_FEATURES

    def unpack(self, obs: Values) -> Features[Values]:
        """Named views of an observation, for any leading batch shape. Tensors work too."""
        array: Any = obs if hasattr(obs, "shape") else np.asarray(obs)
        if array.shape[-1:] != (self.observation_size,):
            raise CalloutError(
                f"An observation of {self.n_bidders} bidders has {self.observation_size} values "
                f"on its last axis, but this one has shape {tuple(array.shape)}."
            )
        return Features({name: array[place] for name, place in _places(self.n_bidders)})

    def limits(self) -> Limits:
        """The three quotas as full arrays."""

        def full(quota: Quota, *shape: int) -> Ints:
            return np.full(shape, UNLIMITED if quota is None else quota, np.int64)

        return Limits(
            full(self.bidder_quota, self.num_envs, self.n_bidders),
            full(self.slot_quota, self.num_envs),
            full(self.total_quota, self.num_envs),
        )

    def of_lanes(self, lanes: Sequence[int]) -> "Settings":
        """The settings of some lanes alone. One lane gets those of a single environment."""

        def pick(quota: Quota, rank: int) -> Quota:
            if not isinstance(quota, tuple) or np.ndim(quota) < rank:
                return quota
            if len(lanes) > 1:
                return tuple(quota[lane] for lane in lanes)
            own: Quota = quota[lanes[0]]
            own = own[0] if isinstance(own, tuple) and len(own) == 1 else own
            return None if own == UNLIMITED else own

        return replace(
            self,
            num_envs=len(lanes),
            bidder_quota=pick(self.bidder_quota, 2),
            slot_quota=pick(self.slot_quota, 1),
            total_quota=pick(self.total_quota, 1),
        )


@functools.cache
def _places(n: int) -> list[tuple[str, Any]]:
    blocks = [np.s_[..., block * n : (block + 1) * n] for block in range(N_BIDDER_FEATURES)]
    values = [np.s_[..., N_BIDDER_FEATURES * n + index] for index in range(N_SLOT_FEATURES)]
    return list(zip(BIDDER_FEATURES + SLOT_FEATURES, [*blocks, *values], strict=True))
