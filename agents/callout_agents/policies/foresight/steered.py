"""The planner with the signals that a far-sighted agent reads, and the controls that it sets."""

import numpy as np

from callout_agents.policies.base import BatchPolicy, Seed
from callout_agents.policies.foresight.signals import Outcome, Signals
from callout_agents.policies.planner.policy import Planner
from callout_gym import Settings
from callout_gym.core import Array, Floats, Floats32, Info, Ints, whole_number

CONTROLS = ("payment_weight", "win_bonus", "call_price", "welfare_weight")
_EPOCH = 100  # slots, unless the bidders' rule has its own
_MAX_WEIGHT = 10.0
_MAX_BONUS = 4.0
_MAX_PRICE = 0.2  # in typical bids


class SteeredPlanner(BatchPolicy):
    """The planner, which keeps its steering until `steer` changes it.

    Args:
        settings: The environment's settings.
        seed: Of the first lane, or one for each lane.
        epoch: The slots between new signals. The default is the bidding rule's, or 100.
    """

    def __init__(self, settings: Settings, seed: Seed = 0, epoch: int | None = None) -> None:
        super().__init__(settings, seed)
        settings = self.settings
        usual = getattr(settings.bidding, "epoch", _EPOCH)
        self.epoch = whole_number("epoch", usual if epoch is None else epoch, 1, 10**12)
        self.planner = Planner(settings, seed)
        self.signals = Signals(settings, self.epoch)
        self._usual_welfare_weights = self.planner.steering.welfare_weights.copy()

    def decide(self, obs: Floats32, info: Info, action: Array) -> None:
        self.planner.decide(obs, info, action)

    def note(self, info: Info) -> Ints | None:
        """Read a slot's `info`, and return the lanes whose signals are new, if there are any."""
        called = np.ascontiguousarray(info["called"], np.bool_).reshape(self._action_shape)
        sale = self.by_lane(info, "winner", np.int64), self.by_lane(info, "revenue", np.float64)
        return self.signals.note(Outcome(*self.position(info), *sale, called, *self.answers(info)))

    def steer(self, lanes: Ints, controls: Floats) -> None:
        """Set `CONTROLS`, [lanes, 4, n], each in [−1, 1]. All zeros leave the planner as it is."""
        payment, bonus, price, welfare = controls.swapaxes(0, 1)
        steering = self.planner.steering
        steering.payment_weights[lanes] = _MAX_WEIGHT**payment
        steering.win_bonuses[lanes] = _MAX_BONUS * bonus
        steering.call_prices[lanes] = _MAX_PRICE * price
        usual = self._usual_welfare_weights[lanes]
        if self.settings.auction == "first_price":  # steering replaces its allowance for shading
            usual = np.where(np.reshape(controls.any(axis=(1, 2)), (-1, 1)), 1, usual)
        steering.welfare_weights[lanes] = usual + welfare
