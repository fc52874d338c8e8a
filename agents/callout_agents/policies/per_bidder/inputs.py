"""What the network knows of one bidder on one slot. Changing it changes the checkpoint format.

In order, a row holds:

- ten inputs of `network.inputs`: some metrics, the uncertainty, the pace and the reserve;
- ten from the planner's model of bids, which pools the segments and notices change;
- the `extra_inputs`: the bidder's activity, the market's features and a user's own.
"""

from collections.abc import Sequence

import numpy as np

from callout_agents.models import BidModel
from callout_agents.policies.network.extra_inputs import ExtraInputs, UsersInputs
from callout_agents.policies.network.inputs import N_INPUTS, network_inputs
from callout_agents.policies.per_bidder.scaling import RunningScale
from callout_agents.policies.planner.forecast import Forecast, follow_slot, predict
from callout_agents.schemas import ExtraInput
from callout_gym import Settings
from callout_gym.core import Bools, Floats, Floats32, Info, Ints, hot_kernel, layout, require_memory
from callout_gym.engine import Budget, UnitFree, read_budget

LARGEST_INPUT = 5.0
_OF_NETWORK = (0, 1, 2, 5, 6, 7, 8, 17, 18, 23)
_N_FORECASTS = 10
_MEMORY = 200  # of a bidder's usual expected bid, in slots
_CALL_STEP = 0.2  # of a bidder's rate of calls in a segment, for each slot of it
_LARGEST_LOG_BID = 20.0


def n_call_inputs(n_extras: int) -> int:
    """The size of a bidder's observation on a slot, with the constant that ends it."""
    return len(_OF_NETWORK) + _N_FORECASTS + n_extras + 1


class BidderInputs:
    """Follows each lane slot by slot.

    Attributes:
        expected: [lanes, bidders] Each bidder's expected bid on the slot on offer, in typical bids.
        optimistic: The same with the planner's optimism about what it has seldom seen.
    """

    def __init__(
        self, settings: Settings, extras: Sequence[ExtraInput], inputs: UsersInputs | None
    ) -> None:
        lanes = settings.num_envs
        n = settings.n_bidders
        require_memory(
            lanes * settings.n_segments * (36 * n + 200), "The model of bids", "Use fewer lanes."
        )
        self._unit_free = UnitFree(settings)
        self._extras = ExtraInputs(settings, extras, inputs)
        self._scale = RunningScale([extra.name for extra in extras], lanes)
        self._rows = [*_OF_NETWORK, *range(N_INPUTS, N_INPUTS + len(extras))]
        self._budget = Budget.allocate(settings, [0] * lanes)
        self._model = BidModel.allocate(lanes, settings.n_segments, n)
        self._forecast = Forecast(*np.zeros((3, n), np.float32))
        self._explore = float(settings.feedback == "called")
        self._forecasts = np.zeros((lanes, 4, n), np.float32)
        self._usual = np.zeros((lanes, n), np.float32)
        self._call_rates = np.zeros((lanes, settings.n_segments, n), np.float32)
        self._segments = np.zeros(lanes, np.int64)
        self._calls = np.zeros(lanes, np.float32)  # on a recent slot
        self.expected = self.optimistic = np.zeros((lanes, n), np.float32)

    def __call__(
        self, obs: Floats32, info: Info, position: tuple[Ints, Ints], answers: tuple[Bools, Floats]
    ) -> Floats32:
        """Learn from the last slot, and give the inputs of this one, [lanes, bidders, inputs]."""
        model = (self._budget, self._model, self._forecast, self._explore)
        _forecast(*model, obs, *position, *answers, self._forecasts)
        extras = self._extras.unclipped(obs, info)
        self._scale.apply(extras, position[0] == 0)
        metrics = network_inputs(self._unit_free(obs, info), extras)[0]
        metrics = metrics[:, self._rows]
        split = len(_OF_NETWORK)
        forecasts = self._from_forecasts(position[0], self._usual_calls(*position, answers[0]))
        parts = [metrics[:, :split], forecasts, metrics[:, split:]]
        return np.concatenate(parts, axis=1).clip(-LARGEST_INPUT, LARGEST_INPUT).swapaxes(1, 2)

    def _usual_calls(self, slots: Ints, segments: Ints, seen: Bools) -> Floats32:
        """[lanes, bidders], the recent rate of calls in this segment, over the calls of a slot."""
        rates = self._call_rates
        last = (np.arange(len(rates)), self._segments)
        rates[last] += _CALL_STEP * (seen - rates[last])
        rates[slots == 0] = 0
        self._segments = segments.copy()
        here = rates[last[0], segments]
        self._calls += (seen.sum(axis=1) - self._calls) / np.minimum(slots + 1, _MEMORY)
        return np.asarray(here / (1 + self._calls[:, np.newaxis]))

    def _from_forecasts(self, slots: Ints, usual_calls: Floats32) -> Floats32:
        probability, log_bid, hoped_probability, hoped_log_bid = self._forecasts.swapaxes(0, 1)
        self.expected = probability * np.exp(log_bid)
        self.optimistic = value = hoped_probability * np.exp(hoped_log_bid)
        seen = np.where(self._budget.lanes["fresh"], 1, np.minimum(slots + 1, _MEMORY))
        step = (1 / seen[:, np.newaxis]).astype(np.float32)
        self._usual = (1 - step) * self._usual + step * value
        of_lane = self._usual.mean(axis=1, keepdims=True)
        of_slot = value.mean(axis=1, keepdims=True)
        demand = usual_calls * self.expected / of_lane
        rivals = demand.sum(axis=1, keepdims=True) - demand  # who would set a second price
        inputs = (  # each lies around 0, with a spread near 1
            np.sqrt(value / of_lane) - 1,
            value / of_lane / 2 - 0.5,
            np.sqrt(self.expected / of_lane) - 1,
            3 * (hoped_probability - 0.3),
            hoped_log_bid,
            np.log(value / self._usual),
            np.log(self._usual / of_lane),
            2 * np.log(of_slot / of_lane),
            np.sqrt(value / of_slot) - 1,
            np.log(rivals + 0.3),
        )
        return np.stack(np.broadcast_arrays(*inputs), axis=1)


@hot_kernel
def _forecast(
    budget: Budget,
    model: BidModel,
    forecast: Forecast,
    explore: float,
    obs: Floats32,
    slots: Ints,
    segments: Ints,
    seen: Bools,
    bids: Floats,
    out: Floats32,
) -> None:
    """Write the probability of a bid and the log of its mean: plain, and then optimistic."""
    n = seen.shape[1]
    for index in range(len(obs)):
        read_budget(budget, index, obs[index], slots[index], segments[index])
        lane = budget.lanes[index]
        per_slot = obs[index, layout.N_BIDDER_FEATURES * n :]
        slots_ahead = follow_slot(model, index, lane, per_slot, seen[index], bids[index])
        for hopeful in range(2):
            predict(model, index, lane.segment, slots_ahead, explore * hopeful, forecast)
            for bidder in range(n):
                log_bid = forecast.log_means[bidder] + forecast.log_sds[bidder] ** 2 / 2
                out[index, 2 * hopeful, bidder] = forecast.probabilities[bidder]
                out[index, 2 * hopeful + 1, bidder] = min(
                    max(log_bid, -_LARGEST_LOG_BID), _LARGEST_LOG_BID
                )
