"""What a policy is, and the base of the built-in ones."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from callout_gym import CalloutError, Settings
from callout_gym.core import (
    Array,
    Bools,
    Floats,
    Floats32,
    Info,
    Ints,
    Keys,
    bits,
    derive_key,
    hot_kernel,
    shown,
    uniform,
)
from callout_gym.engine import Budget, lane_seeds

Policy = Callable[[Floats32, Info], Array]
Seed = int | Sequence[int]
Factory = Callable[..., Policy]  # (settings, seed, **options)


class BatchPolicy(abc.ABC):
    """A policy written once for any number of lanes.

    `policy(obs, info)` gives an action of 0 and 1, with a leading lane axis if `obs` has one.

    Args:
        settings: Those of the environment that it acts in, or that environment.
        seed: Lane `i` acts as a single policy with the seed `seed + i`, or item `i` of a list.
    """

    batched = True

    def __init__(self, settings: Settings, seed: Seed = 0) -> None:
        self.settings = settings = settings_of(settings)
        keys = [derive_key("policy", each) for each in seeds_of_lanes(seed, settings)]
        self.budget = Budget.allocate(settings, keys)
        self._keys = np.array(keys, np.uint64)
        self._obs_shape = (settings.num_envs, settings.observation_size)
        self._action_shape = (settings.num_envs, settings.n_bidders)

    def __call__(self, obs: Floats32, info: Info) -> Array:
        obs = np.ascontiguousarray(obs, np.float32)
        single = obs.ndim == 1
        rows = obs[np.newaxis] if single else obs
        if rows.shape != self._obs_shape:
            raise CalloutError(
                f"The observation has shape {obs.shape}, but this policy was made for "
                f"{self._obs_shape[0]} lanes of {self._obs_shape[1]} values. "
                "Make the policy from the environment that it acts in."
            )
        action = np.empty(self._action_shape, np.int8)
        self.decide(rows, info, action)
        return action[0] if single else action

    @abc.abstractmethod
    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        """Choose whom to call.

        Args:
            obs: The observations, [lanes, values].
            info: The environment's `info`.
            action: To be filled with 0 and 1, [lanes, bidders].
        """

    def position(self, info: Info) -> tuple[Ints, Ints]:
        """Read where each lane is.

        Args:
            info: The environment's `info`.

        Returns:
            The slots and the segments, each int64 [lanes].
        """
        return self.by_lane(info, "slot", np.int64), self.by_lane(info, "segment", np.int64)

    def by_lane(self, info: Info, key: str, dtype: type) -> Array:
        """Read one entry of `info` as a contiguous array, which is what kernels take.

        Args:
            info: That of a single or a vector environment.
            key: An entry with one value for each lane.
            dtype: The type to convert it to.

        Returns:
            The values, [lanes].
        """
        return np.ascontiguousarray(info[key], dtype).reshape(self._action_shape[0])

    def coins(self, slots: Ints) -> Floats:
        """Draw uniform numbers that depend only on the seed, the slot and the bidder.

        Args:
            slots: Each lane's slot, [lanes].

        Returns:
            Numbers in [0, 1), [lanes, bidders].
        """
        coins = np.empty(self._action_shape)
        _toss(self._keys, slots, coins)
        return coins

    def answers(self, info: Info) -> tuple[Bools, Floats]:
        """Read the bidders' answers to the last slot.

        Args:
            info: The environment's `info`.

        Returns:
            Whether each answer was seen, and the bids, both [lanes, bidders].
        """
        bids = np.ascontiguousarray(info["bids"], np.float64).reshape(self._action_shape)
        if self.settings.feedback == "full":
            return np.ones(self._action_shape, np.bool_), bids
        return np.ascontiguousarray(info["called"], np.bool_).reshape(self._action_shape), bids


@hot_kernel
def _toss(keys: Keys, slots: Ints, coins: Floats) -> None:
    for lane in range(len(coins)):
        stream = bits(keys[lane], slots[lane])
        for bidder in range(coins.shape[1]):
            coins[lane, bidder] = uniform(stream, bidder)


class LaneByLane:
    """A batch of policies that were each written for a single environment."""

    def __init__(self, policies: Sequence[Policy]) -> None:
        self.policies = policies

    def __call__(self, obs: Floats32, info: Info) -> Array:
        if np.ndim(obs) == 1:
            return self.policies[0](obs, info)
        infos = split_info(info, len(self.policies))
        actions = [policy(obs[lane], infos[lane]) for lane, policy in enumerate(self.policies)]
        try:
            return np.array(actions)
        except ValueError as error:
            raise CalloutError("The policy's actions differ in shape between lanes.") from error


def split_info(info: Info, lanes: int) -> list[Info]:
    """A batch's `info` as that of each lane, without Gymnasium's own entries."""
    keys = [key for key in info if not key.startswith(("_", "final_", "episode"))]
    return [{key: info[key][lane] for key in keys} for lane in range(lanes)]


def seeds_of_lanes(seed: Seed, settings: Settings) -> list[int]:
    """Return a seed for each lane: `seed + i`, or those of a list."""
    seeds = lane_seeds(seed, settings.num_envs)
    if None in seeds:
        raise CalloutError(f"A policy's seed must be a whole number, not {shown(seed)}.")
    return [each for each in seeds if each is not None]


def settings_of(source: Any) -> Settings:
    """The settings of an environment, wrapped or not, or of a batch of separate environments."""
    if isinstance(source, Settings):
        return source._public()
    inner = getattr(source, "unwrapped", source)
    if isinstance(getattr(inner, "settings", None), Settings):
        return settings_of(inner.settings)
    if not hasattr(inner, "get_attr"):
        raise CalloutError(f"Expected a callout environment or its Settings, not {shown(source)}.")
    lanes: Sequence[Settings] = inner.get_attr("settings")
    if all(lane == lanes[0] for lane in lanes):
        return replace(lanes[0], num_envs=len(lanes))
    limits = [lane.limits() for lane in lanes]
    return replace(
        lanes[0],
        num_envs=len(lanes),
        bidder_quota=tuple(tuple(limit.bidder[0].tolist()) for limit in limits),
        slot_quota=tuple(int(limit.slot[0]) for limit in limits),
        total_quota=tuple(int(limit.total[0]) for limit in limits),
    )
