"""`Settings`: all that a policy may know about an environment before it starts."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from callout_gym.core.arrays import Ints
from callout_gym.core.bidding import ACTIVITY_FEATURES, Bidding
from callout_gym.core.errors import CalloutError, one_of, real_number, whole_number
from callout_gym.core.features import ObservedFeature, encodings
from callout_gym.core.keywords import set_fields
from callout_gym.core.layout import (
    BIDDER_FEATURES,
    MAX_PRICE,
    N_BIDDER_FEATURES,
    N_SLOT_FEATURES,
    NUMBER,
    SLOT_FEATURES,
    UNLIMITED,
)
from callout_gym.core.retention import Retention

AUCTIONS = ("second_price", "first_price")
FEEDBACKS = ("called", "full")
RENDER_MODES = ("ansi", "rgb_array")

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
    """The sizes, names and keywords of an environment. It holds nothing of the market's bids.

    Read it from `env.unwrapped.settings`. `CalloutEnv` documents the fields that are its keywords.

    Args:
        n_bidders: The number of bidders.
        n_segments: The number of segments.
        bidder_names: A name for each bidder.
        segment_names: A name for each segment.
        num_envs: The number of lanes, which is 1 for a single environment.
        slots_per_window: The slots in a window, or their mean where the window is a duration.
        always_call: The indices of the bidders who are called on every slot, ascending.
        bidding: The bidders' rule. A policy gets it without any sizes, budgets, goals and
            multipliers that it was given.
        feature_names: The request's features, in the order of `info["features"]`.
        bidder_feature_names: The bidders' features, in the order of `info["bidder_features"]`.
        feature_levels: The levels of each feature that is a category. The others are numbers.
    """

    n_bidders: int
    n_segments: int
    bidder_names: tuple[str, ...]
    segment_names: tuple[str, ...]
    num_envs: int
    horizon: int
    window: int | str
    slots_per_window: float
    bidder_quota: Quota = None
    slot_quota: Quota = None
    total_quota: Quota = None
    always_call: tuple[int, ...] = ()
    auction: str = "second_price"
    feedback: str = "called"
    half_life: float | None = None
    retention: Retention | None = None
    bidding: Bidding | None = field(default=None, hash=False)
    welfare_weight: float = 0.0
    call_cost: float = 0.0
    render_mode: str | None = None
    feature_names: tuple[str, ...] = ()
    bidder_feature_names: tuple[str, ...] = ()
    feature_levels: Mapping[str, tuple[str, ...]] = field(
        default_factory=dict, hash=False, repr=False
    )

    def __post_init__(self) -> None:
        # Kernels trust these values, and settings can be built or changed by hand.
        slots = () if isinstance(self.window, str) else ("window",)
        for name in ("n_bidders", "n_segments", "num_envs", "horizon", *slots):
            set_fields(self, **{name: whole_number(name, getattr(self, name), 1)})
        contracts = {
            whole_number("An index in always_call", bidder, 0, self.n_bidders - 1)
            for bidder in self.always_call
        }
        set_fields(
            self,
            always_call=tuple(sorted(contracts)),
            welfare_weight=real_number("welfare_weight", self.welfare_weight),
            call_cost=real_number("call_cost", self.call_cost, 0, MAX_PRICE),
        )
        real_number("slots_per_window", self.slots_per_window, 1)
        one_of("auction", self.auction, AUCTIONS)
        one_of("feedback", self.feedback, FEEDBACKS)
        if self.render_mode:
            one_of("render_mode", self.render_mode, RENDER_MODES)
        if self.half_life is not None:
            set_fields(self, half_life=real_number("half_life", self.half_life, above=True))
        names = [*self.feature_names, *self.bidder_feature_names]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise CalloutError(
                f"Each feature must be named once, but {repeated[0]!r} is repeated among the "
                "features and the bidder_features. Rename one."
            )

    @functools.cached_property
    def _encodings(self) -> tuple[ObservedFeature, ...]:
        names = (self.feature_names, self.bidder_feature_names)
        return encodings(*names, self.feature_levels, self.n_bidders, self._size_without_features)

    @property
    def has_welfare(self) -> bool:
        """Whether welfare is known. In first price, bids without a rule stand in for values."""
        return self.auction == "second_price" or self.bidding is not None

    @property
    def _size_without_features(self) -> int:
        activity = 0 if self.bidding is None else len(ACTIVITY_FEATURES)
        return (N_BIDDER_FEATURES + activity) * self.n_bidders + N_SLOT_FEATURES

    def _public(self) -> "Settings":
        """These settings as a policy may see them."""
        return self if self.bidding is None else replace(self, bidding=self.bidding._public())

    @property
    def observation_size(self) -> int:
        """The number of values in one lane's observation: `10 * n_bidders + 5`, and any more."""
        return self._encodings[-1].stop if self._encodings else self._size_without_features

    def unpack(self, obs: Values) -> Features[Values]:
        """Name the parts of an observation.

        Args:
            obs: An array or a tensor, [..., observation_size].

        Returns:
            Views by name: [..., n_bidders] for a bidder's feature, and [...] for a slot's.
            With `bidding`, ten more features of a bidder tell of its recent and overall activity.
            Where the market has features, three more entries hold views by the market's names:
            `features`, `bidder_features`, and `missing`, which is 1 where a number is missing. A
            category has an axis for its code: [..., width], or [..., width, n_bidders].
        """
        array: Any = obs if hasattr(obs, "shape") else np.asarray(obs)
        if array.shape[-1:] != (self.observation_size,):
            raise CalloutError(
                f"An observation of {self.n_bidders} bidders has {self.observation_size} values "
                f"on its last axis, but this one has shape {tuple(array.shape)}."
            )
        places = _places(self.n_bidders, self.bidding is not None)
        views = Features({name: array[place] for name, place in places})
        if self._encodings:
            views.update(_feature_views(array, self._encodings, self.n_bidders))
        return views

    def reward(self, info: Mapping[str, Any]) -> Any:
        """Work out a slot's reward: `revenue + welfare_weight * welfare - call_cost * calls`.

        Args:
            info: That of one step, or any mapping with those three keys, such as their sums.

        Returns:
            A number, or a new array with one for each lane.
        """
        reward = info["revenue"] + self.welfare_weight * info["welfare"]
        return reward - self.call_cost * info["calls"] if self.call_cost else reward

    def limits(self) -> Limits:
        """Expand the three quotas to full arrays.

        Returns:
            `bidder` [lanes, bidders], `slot` [lanes] and `total` [lanes], with 2**62 for no limit.
        """

        def full(quota: Quota, *shape: int) -> Ints:
            limit = np.full(shape, UNLIMITED if quota is None else quota, np.int64)
            whole_number("A quota", limit.min())
            return limit

        return Limits(
            full(self.bidder_quota, self.num_envs, self.n_bidders),
            full(self.slot_quota, self.num_envs),
            full(self.total_quota, self.num_envs),
        )

    def of_lanes(self, lanes: Sequence[int]) -> "Settings":
        """Take the settings of some lanes alone.

        Args:
            lanes: The indices of the lanes.

        Returns:
            Their settings. Those of one lane are those of a single environment.
        """

        def pick(quota: Quota, rank: int) -> Quota:
            if not isinstance(quota, tuple) or np.ndim(quota) < rank:
                return quota
            if len(lanes) > 1:
                return tuple(quota[lane] for lane in lanes)
            picked: Quota = quota[lanes[0]]
            picked = picked[0] if isinstance(picked, tuple) and len(picked) == 1 else picked
            return None if picked == UNLIMITED else picked

        return replace(
            self,
            num_envs=len(lanes),
            bidder_quota=pick(self.bidder_quota, 2),
            slot_quota=pick(self.slot_quota, 1),
            total_quota=pick(self.total_quota, 1),
        )


def _feature_views(
    obs: Any, encoded: Sequence[ObservedFeature], n: int
) -> dict[str, Features[Any]]:
    views: dict[str, Features[Any]] = {
        group: Features() for group in ("features", "bidder_features", "missing")
    }
    for name, form, of_bidder, width, start, stop in encoded:
        code = obs[..., start:stop]
        if of_bidder:
            code = code.reshape(*obs.shape[:-1], width, n)
        if form == NUMBER:
            code, views["missing"][name] = (
                code[..., row, :] if of_bidder else code[..., row] for row in range(2)
            )
        views["bidder_features" if of_bidder else "features"][name] = code
    return views


@functools.cache
def _places(n: int, has_activity: bool) -> list[tuple[str, Any]]:
    """Each feature's name, and its index into an observation of `n` bidders."""
    blocks = [np.s_[..., block * n : (block + 1) * n] for block in range(N_BIDDER_FEATURES)]
    values = [np.s_[..., N_BIDDER_FEATURES * n + index] for index in range(N_SLOT_FEATURES)]
    places = list(zip(BIDDER_FEATURES + SLOT_FEATURES, [*blocks, *values], strict=True))
    for block, name in enumerate(ACTIVITY_FEATURES if has_activity else (), N_BIDDER_FEATURES):
        start = block * n + N_SLOT_FEATURES
        places.append((name, np.s_[..., start : start + n]))
    return places
