"""`Lanes`: the Python side of the engine, which feeds the kernels and hands out their results."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from callout_gym.core import (
    Bools,
    CalloutError,
    Floats,
    Floats32,
    Info,
    Ints,
    Records,
    Settings,
    hot_kernel,
    layout,
)
from callout_gym.engine.actions import READERS, action_error, as_numbers
from callout_gym.engine.features import FeatureFeed, require_features
from callout_gym.engine.reacting import ReactingBidders
from callout_gym.engine.state import SLOT_RECORD, allocate
from callout_gym.engine.step import NEEDS_BLOCK, STEP_LANES, WRITE_OBSERVATION, Scratch
from callout_gym.engine.threads import run_together, split_lanes
from callout_gym.engine.windows import windows_of
from callout_gym.markets import (
    Block,
    Episode,
    LogNormalBids,
    Market,
    Sizes,
    block_size,
    is_steady,
    require_sizes,
)

# A key's purpose seeds its draws, so a change to one would change every seeded episode.
_KEY_PURPOSES = {"tie_key": "tie", "denial_key": "denial", "participation_key": "presence"}
_STOPPED = "An episode stopped at an earlier error. Call reset() to start a new one."
_FLOAT32 = np.dtype(np.float32)
_BOOL = np.dtype(np.bool_)  # made once, as every step needs them
_NO_SHIFTS = np.zeros(0)


class Frame(NamedTuple):
    """The arrays that one step writes. Each is flat, lane after lane."""

    obs: Floats32  # [lanes × observation size]
    called: Bools  # [lanes × bidders]
    bids: Floats  # [lanes × bidders]: those that the feedback mode reveals


class Lanes:
    """Independent episodes of one market that step together.

    Args:
        market: Where the slots come from.
        settings: The rules, and the number of lanes.
        keep_history: False leaves the metrics unwritten, to speed a policy that never reads them.
    """

    def __init__(self, market: Market, settings: Settings, *, keep_history: bool = True) -> None:
        self.market = market
        self.settings = settings
        lanes = settings.num_envs
        n = settings.n_bidders
        self.windows = windows_of(settings.window, settings.horizon, market.timestamps)
        self._block_size = min(block_size(n), settings.horizon)
        self.state = allocate(settings, self._block_size)
        self.episodes: dict[int, Episode] = {}
        self._waiting: set[int] = set()  # lanes stopped by an error in the market or a rule
        self._requested = np.zeros(lanes * n, np.bool_)
        self._parts = [(Scratch.for_bidders(n), *part) for part in split_lanes(lanes, n)]
        self._sizes = (lanes * settings.observation_size, lanes * n)
        self._shapes = ((lanes, settings.observation_size), (lanes, n))
        self._features = FeatureFeed(settings, self._block_size) if settings._encodings else None
        bidding = settings.bidding
        self.reacting = None if bidding is None else ReactingBidders(bidding, settings)
        self._users_rules = self.reacting if self.reacting and self.reacting.custom else None
        self._adaptive = None if bidding is None and settings.retention is None else True
        self._set_rules(keep_history)

    def blank_frame(self) -> Frame:
        """A frame for `begin` or `observe` to write into."""
        observations, bidders = self._sizes
        return Frame(
            np.empty(observations, np.float32), np.zeros(bidders, np.bool_), np.zeros(bidders)
        )

    def begin(self, episodes: dict[int, Episode], frame: Frame) -> None:
        """Start these episodes, by lane, and write their first observations into `frame`."""
        state = self.state
        n = self.settings.n_bidders
        require_sizes(self.market, Sizes(n, self.settings.n_segments))
        if self.reacting:
            self.reacting.begin(state, episodes)
        self.episodes.update(episodes)
        lanes = list(episodes)
        # A slice is much faster than a list as an index.
        chosen = slice(None) if lanes == list(range(len(state.lanes))) else lanes
        history = (state.means, state.obs_history, state.obs_overall, state.arrivals)
        for array in (*history, state.bidder_totals, state.participation):
            array[chosen] = 0
        state.obs_history[chosen, ..., layout.UNCERTAINTY] = 1
        state.participation["chance"][chosen] = 1
        state.counts[:, chosen] = 0
        state.counts[layout.WINNER, chosen] = -1
        state.prices[:, chosen] = 0
        for field in ("calls", "overall_sha", "overall_weight"):
            state.bidders[field][chosen] = 0
        for field in ("slot", "block_stop", "denied", "revenue", "welfare", "imputed_revenue"):
            state.lanes[field][chosen] = 0
        for field, purpose in _KEY_PURPOSES.items():
            keys = [episode.draws.key(f"engine {purpose}") for episode in episodes.values()]
            state.lanes[field][chosen] = keys
        frame.called.reshape(-1, n)[chosen] = False
        frame.bids.reshape(-1, n)[chosen] = 0
        self._load_blocks(lanes, frame.obs)
        self._write_features(frame)

    def step(self, action: Any, shape: tuple[int, ...]) -> tuple[Frame, int]:
        """Run one slot on each unfinished lane.

        Args:
            action: 1 for each bidder to call, and 0 for the others. It is checked here.
            shape: The shape that `action` must have: [bidders], or [lanes, bidders].

        Returns:
            A new frame, and flags that are nonzero if a lane may have ended.
        """
        if self._waiting:
            raise CalloutError(_STOPPED)
        read = READERS.get(action.dtype) if type(action) is np.ndarray else None
        if read is None:
            action = as_numbers(action)
            read = READERS[action.dtype]
        if action.shape != shape or not read(action.ravel(), self._requested):
            raise action_error(action, shape)
        offers = self._users_rules.ask(self.state) if self._users_rules else None
        observations, bidders = self._sizes
        obs = np.empty(observations, _FLOAT32)
        called = np.empty(bidders, _BOOL)
        bids = np.empty(bidders)
        adaptive = self._adaptive
        step_lanes = STEP_LANES[adaptive]
        if len(self._parts) == 1:
            scratch, first, last = self._parts[0]
            events = step_lanes(
                self.state, adaptive, scratch, self._requested, obs, called, bids, first, last
            )
        else:
            calls = [
                (self.state, adaptive, scratch, self._requested, obs, called, bids, first, last)
                for scratch, first, last in self._parts
            ]
            events = run_together(step_lanes, calls, self._parts[0][0].steps)
        if offers and self._users_rules:
            self._waiting.update(offer.lane for offer in offers)  # stays so if a rule raises
            self._users_rules.tell(self.state, offers, called, bids)
            self._waiting.clear()
        if events & NEEDS_BLOCK:
            self._load_next_blocks(obs)
        if self._features:
            self._features.write(self.state.lanes, obs)
        return tuple.__new__(Frame, (obs, called, bids)), events  # twice as fast as Frame(...)

    @property
    def can_step_in_place(self) -> bool:
        """Whether a step is one call of a kernel, with no threads and no user's rule around it."""
        return len(self._parts) == 1 and not (self._users_rules or self._waiting)

    def step_in_place(
        self, decide: Callable[[], object], requested: Bools, frame: Frame, count: int
    ) -> None:
        """Run `count` slots without making an array, which on a few lanes is most of a step's time.

        Args:
            decide: Called before each slot. It reads `frame.obs` and writes `requested`.
            requested: Whom the action asks for, [lanes × bidders].
            frame: Overwritten by each slot.
            count: How many slots.
        """
        scratch, first, last = self._parts[0]
        obs, called, bids = frame
        adaptive = self._adaptive
        step_lanes = STEP_LANES[adaptive]
        for _ in range(count):
            decide()
            events = step_lanes(
                self.state, adaptive, scratch, requested, obs, called, bids, first, last
            )
            if events & NEEDS_BLOCK:
                self._load_next_blocks(obs)
        self._write_features(frame)

    def ended(self) -> Bools:
        """Which lanes have run their last slot, [lanes]."""
        return np.asarray(self.state.lanes["slot"] == self.settings.horizon)

    def observe(self, lanes: Sequence[int], frame: Frame) -> None:
        """Write these lanes' present observations again."""
        if self._waiting.intersection(lanes):
            raise CalloutError(_STOPPED)
        for lane in lanes:
            self._write_observation(lane, False, frame.obs)
        self._write_features(frame)

    def batch(self, frame: Frame) -> tuple[Floats32, Info]:
        """The observation and `info`, with a leading lane axis."""
        obs, called, bids = frame
        state = self.state
        (of_obs, of_bidders) = self._shapes
        counts = state.counts.copy()
        prices = state.prices.copy()
        info = as_info(counts, prices, called.reshape(of_bidders), bids.reshape(of_bidders))
        if self._features:
            info |= self._features.info(slice(None))
        return obs.reshape(of_obs), info

    def single_info(self, frame: Frame) -> Info:
        """The `info` of the only lane, without a lane axis."""
        info = as_info(
            self.state.counts.ravel(), self.state.prices.ravel(), frame.called, frame.bids
        )
        return info | self._features.info(0) if self._features else info

    def _write_observation(self, lane: int, opening: bool, obs: Floats32) -> None:
        WRITE_OBSERVATION[self._adaptive](self.state, self._adaptive, lane, opening, obs)

    def _write_features(self, frame: Frame) -> None:
        if self._features:
            self._features.write(self.state.lanes, frame.obs)

    def _set_rules(self, keep_history: bool) -> None:
        settings = self.settings
        state = self.state
        state.rules["horizon"] = settings.horizon
        state.rules["obs_size"] = settings.observation_size
        state.rules["first_price"] = settings.auction == "first_price"
        state.rules["keeps_history"] = keep_history
        state.rules["full_feedback"] = keep_history and settings.feedback == "full"
        state.rules["decay"] = 0.5 ** (1 / settings.half_life) if settings.half_life else 1.0
        if self.reacting:
            state.rules["reacts"] = True
            state.rules["common_epoch"] = self.reacting.common_epoch
        if settings.retention is not None:
            state.rules["can_leave"] = True
            state.rules["min_participation"] = settings.retention.floor
            for constant in ("tolerance", "noise", "fall", "rise"):
                state.rules[constant] = getattr(settings.retention, constant)
        limits = settings.limits()
        state.lanes["slot_quota"] = limits.slot
        state.lanes["total_quota"] = limits.total
        state.lanes["partial_total_quota"] = self.windows.partial(limits.total)
        state.bidders["quota"] = limits.bidder
        state.bidders["partial_quota"] = self.windows.partial(limits.bidder)

    def _load_next_blocks(self, obs: Floats32) -> None:
        lanes = self.state.lanes
        waiting = (lanes["slot"] == lanes["block_stop"]) & ~self.ended()
        self._load_blocks(np.flatnonzero(waiting).tolist(), obs)

    def _load_blocks(self, lanes: list[int], obs: Floats32) -> None:
        """Give each lane its next block. Lanes that share an episode share the drawing."""
        self._waiting.update(lanes)
        sharing: dict[tuple[int, Episode], list[int]] = {}
        for lane, start in zip(lanes, self.state.lanes["slot"][lanes].tolist(), strict=True):
            sharing.setdefault((start, self.episodes[lane]), []).append(lane)
        schedules: dict[int, np.ndarray] = {}
        for (start, episode), together in sharing.items():
            if start not in schedules:
                count = min(self._block_size, self.settings.horizon - start)
                schedules[start] = np.zeros(count, SLOT_RECORD)
                self.windows.describe(start, schedules[start])
            block = episode.block(start, len(schedules[start]))
            require_features(type(self.market).__name__, block, self.settings)
            # With full feedback each lane would draw them all, and a user's rule reads them all.
            if self._users_rules or (self.settings.feedback == "full" and len(together) > 1):
                block = replace(block, bids=block.all_bids())
            for lane in together:
                self._load(lane, block, schedules[start])
                self._write_observation(lane, True, obs)
                self._waiting.remove(lane)

    def _load(self, index: int, block: Block, slots: np.ndarray) -> None:
        count = len(slots)
        bids = block.bids
        lane = self.state.lanes[index]
        lane["draws_bids"] = isinstance(bids, LogNormalBids)
        lane["has_imputed"] = block.filled is not None
        lane["has_floors"] = block.floors is not None
        shifts = _NO_SHIFTS
        if isinstance(bids, LogNormalBids):
            lane["bid_key"] = bids.key
            shifts = bids.shifts
            if block.start == 0 or not is_steady(self.market):
                self._storage("distributions")[index] = bids.distributions
        else:
            self._storage("bids")[index, :count] = bids
        if block.filled is not None:
            self._storage("filled")[index, :count] = block.filled
        if block.floors is not None:
            self._storage("floors")[index, :count] = block.floors
        if self._features:
            self._features.load(index, block)
        _write_slots(slots, block.reserves, block.segments, shifts, self.state.slots[index])
        lane["block_start"] = block.start
        lane["block_stop"] = block.start + count

    def _storage(self, name: str) -> np.ndarray:
        """One of the state's arrays that stay empty until a market needs them."""
        array: np.ndarray = getattr(self.state, name)
        if len(array) == 0:
            array = np.zeros((self.settings.num_envs, *array.shape[1:]), array.dtype)
            self.state = self.state._replace(**{name: array})
        return array


@hot_kernel
def _write_slots(
    schedule: Records, reserves: Floats, segments: Ints, shifts: Floats, slots: Records
) -> None:
    for row in range(len(schedule)):
        slots[row] = schedule[row]
        slot = slots[row]
        slot.reserve = reserves[row]
        slot.segment = segments[row]
        slot.shift = shifts[row] if len(shifts) else 0.0


def as_info(counts: Ints, prices: Floats, called: Bools, bids: Floats) -> Info:
    """Name the rows of `State.counts` and `State.prices`, for one lane or for all."""
    return {
        "slot": counts[layout.SLOT],
        "segment": counts[layout.SEGMENT],
        "reserve": prices[layout.NEXT_RESERVE],
        "revenue": prices[layout.REVENUE],
        "welfare": prices[layout.WELFARE],
        "winner": counts[layout.WINNER],
        "calls": counts[layout.CALLS],
        "denied": counts[layout.DENIED],
        "called": called,
        "bids": bids,
    }
