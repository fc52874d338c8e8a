"""`Exchange`: lanes with seeds, one episode after another."""

import secrets
from collections.abc import Mapping, Sequence

import numpy as np

from callout_gym.core.arrays import Bools, Floats
from callout_gym.core.errors import CalloutError, shown, whole_number
from callout_gym.engine.calibration import status_quo_utility
from callout_gym.engine.lanes import Frame, Lanes
from callout_gym.markets.base import Episode


class Exchange(Lanes):
    """What the environments and the evaluation drive."""

    def reset(self, seeds: Mapping[int, int | None], frame: Frame) -> None:
        """Start a new episode on these lanes. A seed of None goes on to the lane's next one."""
        drawn: dict[tuple[int, int], Episode] = {}
        episodes = {}
        for lane, seed in seeds.items():
            if seed is not None:
                name = (seed, 0)
            elif lane in self.episodes:
                name = (self.episodes[lane].seed, self.episodes[lane].number + 1)
            else:
                name = (secrets.randbits(63), 0)
            if name not in drawn:
                drawn[name] = Episode(self.market, *name)
            episodes[lane] = drawn[name]
        self.begin(episodes, frame)

        retention = self.settings.retention
        if retention is not None:
            lanes = list(episodes)
            mean, mean_square = status_quo_utility(
                self.market, self.settings.of_lanes(lanes), list(episodes.values())
            )
            given = retention.outside_option
            self.state.participation["outside_option"][lanes] = mean if given is None else given
            self.state.participation["mean_square"][lanes] = mean_square

    def action_masks(self) -> Bools:
        """Lanes × 2n: for each bidder in turn, may it be skipped, and may it be called."""
        state = self.state
        masks = np.ones((*state.bidders.shape, 2), np.bool_)
        lane_open = (state.lanes["total_left"] > 0) & (state.lanes["slot_quota"] > 0)
        masks[..., 1] = (state.bidders["left"] > 0) & lane_open[:, np.newaxis]
        masks[:, state.contracts] = (False, True)
        return masks.reshape(len(masks), -1)

    @property
    def participation(self) -> Floats:
        """Each bidder's chance of taking part, lanes × bidders."""
        return np.array(self.state.participation["chance"])


def lane_seeds(seed: int | Sequence[int | None] | None, lanes: int) -> list[int | None]:
    """One seed for each lane: `seed + i`, or those of a list."""
    if seed is None:
        return [None] * lanes
    if not isinstance(seed, Sequence | np.ndarray) or isinstance(seed, str):
        first = whole_number("seed", seed)
        return [first + lane for lane in range(lanes)]
    if len(seed) != lanes:
        raise CalloutError(
            f"seed must be one integer or a list of {lanes}, one for each lane, not {shown(seed)}."
        )
    return [None if lane_seed is None else whole_number("seed", lane_seed) for lane_seed in seed]
