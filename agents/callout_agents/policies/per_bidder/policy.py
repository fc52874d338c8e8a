"""From a score for each bidder, given by one network that all of them share, to calls."""

from collections.abc import Callable, Sequence

import numpy as np

from callout_agents.policies.base import Seed
from callout_agents.policies.network.extra_inputs import UsersInputs
from callout_agents.policies.per_bidder.inputs import BidderInputs
from callout_agents.policies.shaper.value_pacing import ValuePacedPolicy
from callout_agents.schemas import ExtraInput
from callout_gym import CalloutError, Settings
from callout_gym.core import Array, Floats, Floats32, Info

LARGEST_SCORE = 5.0
_MEMORY = 0.999  # of the revenue per call, for each slot

# From inputs, [lanes, bidders, inputs], and which lanes start an episode, to [lanes, bidders, 1].
Network = Callable[[Floats32, Array], Array]


def with_constant(inputs: Floats32) -> Floats32:
    """Append a 1, by which a saved model shows that its observations were not normalised."""
    return np.concatenate([inputs, np.ones((*inputs.shape[:-1], 1), np.float32)], axis=-1)


class ScoredCalls(ValuePacedPolicy):
    """Gives the limits to the highest scores. A score is a call's worth, in units of `unit`.

    Args:
        settings: The environment's settings.
        seed: Of the first lane, or one for each lane.
        extras: The inputs that follow the usual ones.
        inputs: The user's function that gives some of those.
        network: What scores the bidders. Training has none, and uses `observe` and `choose`.
    """

    def __init__(
        self,
        settings: Settings,
        seed: Seed,
        extras: Sequence[ExtraInput],
        inputs: UsersInputs | None = None,
        network: Network | None = None,
    ) -> None:
        super().__init__(settings, seed)
        if not self.settings.feature_names + self.settings.bidder_feature_names:
            self.pace_by_segment()
        self.inputs = BidderInputs(self.settings, extras, inputs)
        self._network = network
        self._revenue = np.zeros(self.settings.num_envs)
        self._calls = np.zeros(self.settings.num_envs)

    @property
    def unit(self) -> Floats:
        """The recent revenue of a call plus its cost, [lanes, 1]. It is 0 until there is any."""
        per_call = self._revenue / np.maximum(self._calls, 1)
        return np.asarray(per_call[:, np.newaxis] + self.settings.call_cost)

    @property
    def cost(self) -> Floats:
        """The cost of a call as a score, [lanes, 1]."""
        return self.settings.call_cost / np.maximum(self.unit, 1e-300)

    def observe(self, obs: Floats32, info: Info) -> Floats32:
        """Take in the last slot, and give the network's inputs, [lanes, bidders, inputs]."""
        position = self.position(info)
        goes_on = position[0] > 0
        revenue = self.by_lane(info, "revenue", np.float64)
        self._revenue = goes_on * (_MEMORY * self._revenue + revenue)
        self._calls = goes_on * (_MEMORY * self._calls + self.by_lane(info, "calls", np.int64))
        return with_constant(self.inputs(obs, info, position, self.answers(info)))

    def choose(self, obs: Floats32, info: Info, scores: Array, action: Array) -> None:
        """Write the calls for `scores`, [lanes, bidders]. Without a cost, limits are used up."""
        if np.isnan(scores).any():
            raise CalloutError("A score is NaN. If training diverged, lower its learning rate.")
        lowest = self.cost if self.settings.call_cost else -LARGEST_SCORE
        values = scores.clip(-LARGEST_SCORE, LARGEST_SCORE) - lowest
        slots, segments = self.position(info)
        self.pace(obs, slots, values, action, segments)

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        assert self._network is not None
        scores = self._network(self.observe(obs, info), self.position(info)[0] == 0)
        self.choose(obs, info, scores[..., 0], action)
