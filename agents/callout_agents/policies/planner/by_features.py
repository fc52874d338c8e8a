"""Forecasts from a market's features, for as long as they beat those from its segments.

Both models learn from every answer. The one whose recent forecasts had the higher likelihood is
used, so features that say nothing cost nothing. It explores by optimism: a score is raised in
proportion to its standard error, for as long as there are slots left to profit on.
"""

import math
from typing import NamedTuple

import numpy as np

from callout_agents.models import (
    LOG_BID,
    LOG_ODDS,
    BidModel,
    FeatureModel,
    estimate,
    feature_score,
    learn_answers,
    offer_slot,
    reset_features,
)
from callout_agents.policies.slot_features import column_names, levels_of
from callout_gym import Settings
from callout_gym.core import Bools, Floats, Floats32, Ints, hot_kernel, inlined, require_memory

_OPTIMISM = 0.5  # in standard errors
_LEAD_MEMORY = 2000.0  # slots
_LAST_PART = 0.2  # of the episode, over which the optimism ends


class ByFeatures(NamedTuple):
    """Without features, it has no lanes."""

    model: FeatureModel
    leads: Floats  # [lanes]: the recent log-likelihood, less that of the segments' model
    slots: Ints  # [lanes], as are the segments: those that were last on offer
    segments: Ints
    forecasts: Floats32  # [lanes, 3, n]: chances, the means of log-bids, and their spreads

    @classmethod
    def allocate(cls, settings: Settings) -> "ByFeatures":
        columns = range(1, len(column_names(settings)))  # the segment, and then the features
        named = (levels_of(settings, column) for column in columns)
        levels = [None if names is None else len(names) for names in named]
        lanes = settings.num_envs if len(levels) > 1 else 0
        n = settings.n_bidders
        size = lanes * FeatureModel.bytes_per_lane(n, levels)
        require_memory(size, "planner", "Use fewer lanes, bidders or features.")
        return cls(
            FeatureModel.allocate(lanes, n, levels),
            np.zeros(lanes),
            np.full(lanes, np.iinfo(np.int64).max),  # so that any first slot is a fall
            np.zeros(lanes, np.int64),
            np.zeros((lanes, 3, n), np.float32),
        )


@hot_kernel
def forecast_by_features(
    state: ByFeatures,
    by_segment: BidModel,
    columns: Floats,
    slots: Ints,
    seen: Bools,
    bids: Floats,
    explore: float,
    horizon: int,
) -> None:
    """Learn from each lane's last slot, which `by_segment` has not seen yet, and forecast this one.

    `columns` are the `slot_columns`.
    """
    model = state.model
    for index, slot in enumerate(slots):
        if slot == 0 or slot < state.slots[index]:
            reset_features(model, index)
            state.leads[index] = 0.0
        elif slot > state.slots[index]:
            _compare(state, by_segment, index, seen[index], bids[index])
            learn_answers(model, index, seen[index], bids[index])
        else:
            continue
        state.slots[index] = slot
        state.segments[index] = columns[index, 0, 1]
        offer_slot(model, index, columns[index, 0, 0], columns[index, :, 1:])

        optimism = explore * _OPTIMISM * min((1 - slot / horizon) / _LAST_PART, 1.0)
        lane = model.lanes[index]
        # A factor that all bids share only multiplies revenue by its mean.
        common = min(max(lane.common, 0.0), 0.9 * lane.noise)
        forecast = state.forecasts[index]
        for bidder in range(forecast.shape[1]):
            log_odds, variance = feature_score(model, index, LOG_ODDS, bidder)
            forecast[0, bidder] = _chance(log_odds + optimism * math.sqrt(variance), variance)
            log_bid, variance = feature_score(model, index, LOG_BID, bidder)
            forecast[1, bidder] = log_bid + common / 2 + optimism * math.sqrt(variance)
            forecast[2, bidder] = math.sqrt(lane.noise - common + variance)


@inlined
def _chance(log_odds: float, variance: float) -> float:
    chance = 1.0 / (1.0 + math.exp(-log_odds / math.sqrt(1.0 + variance * math.pi / 8)))
    return min(max(chance, 1e-4), 0.995)


@inlined
def _compare(
    state: ByFeatures, by_segment: BidModel, index: int, seen: Bools, bids: Floats
) -> None:
    """Add the last slot's answers to the lead."""
    model = state.model
    segment = state.segments[index]
    lead = state.leads[index] * (1 - 1 / _LEAD_MEMORY)
    for bidder in range(len(bids)):
        if not seen[bidder]:
            continue
        log_odds, variance = feature_score(model, index, LOG_ODDS, bidder)
        own = _chance(log_odds, variance)
        other = min(max(estimate(by_segment.chance, index, segment, bidder)[0], 1e-4), 0.995)
        lead += math.log(own / other if bids[bidder] > 0 else (1 - own) / (1 - other))
        if bids[bidder] > 0 and model.lanes[index].has_unit:
            own = feature_score(model, index, LOG_BID, bidder)[0]
            other = estimate(by_segment.log_bid, index, segment, bidder)[0]
            other += by_segment.reserve_effect.lanes[index].shift
            log_bid = math.log(bids[bidder])
            gap = ((log_bid - other) ** 2 - (log_bid - own) ** 2) / (2 * model.lanes[index].noise)
            lead += min(max(gap, -3.0), 3.0)
    state.leads[index] = lead
