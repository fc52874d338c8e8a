"""Keeping the bidders' welfare in training, by a Lagrange multiplier `λ`.

An algorithm maximises `revenue + λ · welfare`. With `s` the shortfall of welfare, as a part of
revenue, `λ` is a running sum of `s` plus a multiple of its recent mean. Revenue and welfare trade
almost one for one, so the sum alone would swing between squeezing and sparing (Stooke, Achiam and
Abbeel, *Responsive Safety in Reinforcement Learning by PID Lagrangian Methods*, ICML 2020).
"""

from collections.abc import Sequence

from callout_agents.evaluation import Experiment, Lane, episode_statistics, outside_option_of
from callout_agents.policies import PolicySpec
from callout_gym.core import Floats

_INTEGRAL = 0.5
_PROPORTIONAL = 3.0
_SMOOTHING = 0.4
# So that the constraint also holds on other seeds, training aims above the outside option: by
# what a little revenue buys, which is more where welfare is cheap.
_MARGIN_COST = 0.015  # of revenue
_MIN_MARGIN = 0.025  # of the outside option, as is the next
_MAX_MARGIN = 0.06


class WelfareDual:
    """The multiplier `weight`, from 0 to `maximum`."""

    def __init__(self, maximum: float = 10.0) -> None:
        self.weight = 0.0
        self._maximum = maximum
        self._sum = 0.0
        self._recent = 0.0

    def update(self, wanted: float, welfare: float, revenue: float, episodes: float = 1.0) -> None:
        """Take in a batch of lanes, which has played that part of an episode."""
        affordable = _MARGIN_COST * revenue / max(self._sum, 1e-9)
        margin = min(max(affordable, _MIN_MARGIN * abs(wanted)), _MAX_MARGIN * abs(wanted))
        part = (wanted + margin - welfare) / max(revenue, 1e-300)
        self._sum = min(max(self._sum + episodes * _INTEGRAL * part, 0.0), self._maximum)
        self._recent += episodes * _SMOOTHING * (part - self._recent)
        self.weight = min(max(self._sum + _PROPORTIONAL * self._recent, 0.0), self._maximum)

    def follow(
        self,
        experiment: Experiment,
        rival: PolicySpec,
        lanes: Sequence[Lane],
        revenue: Floats,
        welfare: Floats,
        batches: float = 1.0,
    ) -> None:
        """Take in whole episodes, against what the rival leaves the bidders on the same seeds."""
        wanted = outside_option_of(episode_statistics(experiment, rival, lanes).welfare.mean())
        self.update(float(wanted), float(welfare.mean()), float(revenue.mean()), batches)
