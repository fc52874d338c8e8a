"""All that the engine remembers, as plain arrays, so that it pickles and copies."""

import math
from typing import NamedTuple

import numpy as np

from callout_gym.bidding import N_SHADES, STRATEGY
from callout_gym.core import (
    ACTIVITY,
    N_COUNTS,
    N_METRICS,
    N_PRICES,
    Array,
    Bools,
    Floats,
    Floats32,
    Ints,
    Records,
    Settings,
    record,
)
from callout_gym.markets import block_size

RULES = record(
    horizon=np.int64,
    obs_size=np.int64,
    first_price=np.bool_,
    full_feedback=np.bool_,
    keeps_history=np.bool_,
    decay=np.float64,  # what an observation's weight is multiplied by on each slot
    reacts=np.bool_,  # there is a bidding rule
    common_epoch=np.int64,
    can_leave=np.bool_,
    tolerance=np.float64,  # this field and the next four are those of Retention
    noise=np.float64,
    fall=np.float64,
    rise=np.float64,
    min_participation=np.float64,
)
LANE = record(
    slot=np.int64,
    block_start=np.int64,
    block_stop=np.int64,
    draws_bids=np.bool_,  # the block gives distributions, not bids
    has_imputed=np.bool_,
    has_floors=np.bool_,
    bid_key=np.uint64,
    tie_key=np.uint64,
    denial_key=np.uint64,
    participation_key=np.uint64,
    slot_quota=np.int64,
    total_quota=np.int64,
    total_left=np.int64,
    partial_total_quota=np.int64,
    denied=np.int64,  # this field and the rest are sums over the episode
    revenue=np.float64,
    welfare=np.float64,
    imputed_revenue=np.float64,
)
BIDDER = record(
    quota=np.int64,
    partial_quota=np.int64,
    left=np.int64,
    calls=np.int64,
    overall_sha=np.float64,
    overall_weight=np.float64,
)
BIDDER_TOTALS = record(
    wins=np.int64, spend=np.float64, utility=np.float64, utility_squared=np.float64
)
PARTICIPATION = record(
    chance=np.float64,
    slots=np.int64,  # how many it took part in
    outside_option=np.float64,
    mean_square=np.float64,
)
SLOT_RECORD = record(
    reserve=np.float64,
    shift=np.float64,
    slots_left=np.int64,  # in its window, itself included
    segment=np.int32,
    window_left=np.float32,
    refill=np.int8,
)


class State(NamedTuple):
    """L lanes, n bidders, S segments, and blocks of B slots."""

    rules: Records  # [1] of RULES
    lanes: Records  # [L] of LANE
    bidders: Records  # [L, n] of BIDDER
    bidder_totals: Records  # [L, n] of BIDDER_TOTALS
    participation: Records  # [L, n] of PARTICIPATION
    contracts: Ints  # the bidders who are always called
    # History is kept twice: exactly for the update, and at half the size for the observation,
    # which reads all of a segment.
    means: Floats  # [L, S, n, metrics + 1]
    obs_history: Floats32  # [L, S, n, metrics + 1]: the metrics, then uncertainty
    obs_overall: Floats32  # [L, 2 * n]: sha_overall, then quota_left
    arrivals: Ints  # [L, S]
    slots: Records  # [L, B] of SLOT_RECORD
    # A market needs only some of the next three; each is empty until it does.
    distributions: Floats  # [L, S, n, 3]: chance of a bid, log-mean, log-sd
    bids: Floats  # [L, B, n]
    filled: Bools  # [L, B, n]
    floors: Floats  # [L, B, n]
    # The next three are empty without `bidding`.
    strategies: Records  # [L, n] of STRATEGY
    shade_credits: Floats  # [L, n, N_SHADES]
    activity: Floats  # [L, 2, 5, n]: recent and overall sums
    counts: Ints  # [N_COUNTS, L]
    prices: Floats  # [N_PRICES, L]


def allocate(settings: Settings, block: int) -> State:
    """A state of zeros, for blocks of `block` slots."""
    lanes = settings.num_envs
    n = settings.n_bidders
    segments = settings.n_segments
    reacting = 0 if settings.bidding is None else lanes
    return State(
        rules=np.zeros(1, RULES),
        lanes=np.zeros(lanes, LANE),
        bidders=np.zeros((lanes, n), BIDDER),
        bidder_totals=np.zeros((lanes, n), BIDDER_TOTALS),
        participation=np.zeros((lanes, n), PARTICIPATION),
        contracts=np.array(settings.always_call, np.int64),
        means=_on_cache_lines((lanes, segments, n, N_METRICS + 1), np.float64),
        obs_history=_on_cache_lines((lanes, segments, n, N_METRICS + 1), np.float32),
        obs_overall=np.zeros((lanes, 2 * n), np.float32),
        arrivals=np.zeros((lanes, segments), np.int64),
        slots=np.zeros((lanes, block), SLOT_RECORD),
        distributions=np.zeros((0, segments, n, 3)),
        bids=np.zeros((0, block, n)),
        filled=np.zeros((0, block, n), np.bool_),
        floors=np.zeros((0, block, n)),
        strategies=np.zeros((reacting, n), STRATEGY),
        shade_credits=np.zeros((reacting, n, N_SHADES)),
        activity=np.zeros((reacting, 2, len(ACTIVITY), n)),
        counts=np.zeros((N_COUNTS, lanes), np.int64),
        prices=np.zeros((N_PRICES, lanes)),
    )


def _on_cache_lines(shape: tuple[int, ...], dtype: type) -> Array:
    """Zeros whose rows of eight each lie in one line of the processor's cache, not in two."""
    padded: Array = np.zeros(math.prod(shape) + 15, dtype)
    start = -padded.ctypes.data % 64 // padded.itemsize
    return padded[start : start + math.prod(shape)].reshape(shape)


def bytes_per_lane(n_bidders: int, n_segments: int, feature_values: int = 0) -> int:
    """An upper bound that covers the state, the market's tables and one observation."""
    block = block_size(n_bidders)
    per_slot = SLOT_RECORD.itemsize + 9 * n_bidders + 8 * feature_values
    return n_bidders * (160 * n_segments + 800) + block * per_slot + 160 * feature_values
