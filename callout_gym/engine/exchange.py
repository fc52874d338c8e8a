"""`Exchange`: lanes with seeds, one episode after another."""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from callout_gym.core import Bools, CalloutError, Floats, shown, whole_number
from callout_gym.engine.calibration import status_quo_utility
from callout_gym.engine.lanes import Frame, Lanes
from callout_gym.engine.reacting import BidderStates, bidder_states
from callout_gym.markets import Episode


class Exchange(Lanes):
    """`Lanes` that choose their own episodes, from seeds. It is what every environment steps."""

    @functools.cached_property
    def generators(self) -> dict[int, np.random.Generator]:
        """By lane, what `np_random` is to a single environment. It decides the lane's episodes."""
        return {}

    def follow(self, generator: np.random.Generator) -> None:
        """Give lane 0 this generator, and each other lane one with the next seed in turn."""
        seed, number = _next_episode(copy.deepcopy(generator))
        self.generators[0] = generator
        for lane in range(1, self.settings.num_envs):
            sequence = np.random.SeedSequence(seed + lane, n_children_spawned=number)
            self.generators[lane] = np.random.default_rng(sequence)

    def reset(self, seeds: Mapping[int, int | None], frame: Frame) -> None:
        """Start a new episode on some lanes.

        Args:
            seeds: A seed for each lane to start. None goes on to the lane's next episode.
            frame: Where the first observations are written.
        """
        for lane, seed in seeds.items():
            if seed is not None or lane not in self.generators:
                self.generators[lane] = np.random.default_rng(seed)
        draw = functools.cache(functools.partial(Episode, self.market))  # equal lanes share one
        episodes = {lane: draw(*_next_episode(self.generators[lane])) for lane in seeds}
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

    @property
    def bidder_states(self) -> BidderStates | None:
        """The bidders' hidden state, lanes × bidders, or None without `bidding`."""
        return bidder_states(self.state) if self.reacting else None


def _next_episode(generator: np.random.Generator) -> tuple[int, int]:
    """The seed and the number of the episode that a generator gives next.

    A generator made from an integer gives episodes 0, 1, 2 and so on of that seed. They are
    counted as children of its `SeedSequence`, so a copy of it goes on from the same episode, and
    drawing numbers from it changes none. Any other generator draws a seed for each episode.
    """
    bits: Any = generator.bit_generator
    seed: Any = getattr(bits.seed_seq, "entropy", None)
    is_seeded = type(bits) is np.random.PCG64 and isinstance(seed, int | np.integer)
    # Drawing leaves the increment as it is, while a state that came from elsewhere has its own.
    if is_seeded and bits.state["state"]["inc"] == _increment(seed):
        return int(seed), bits.seed_seq.spawn(1)[0].spawn_key[-1]
    return int(generator.integers(2**63)), 0


@functools.lru_cache(maxsize=4096)
def _increment(seed: int) -> int:
    return np.random.PCG64(seed).state["state"]["inc"]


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
