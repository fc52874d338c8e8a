"""The network of `foresight`, from one bidder's signals to its controls.

    hidden   = tanh(A · signals)
    controls = B · signals + C · hidden, cut to [−1, 1]

All bidders share it. All bidding rules share `A`, and each has a *head*, `B` and `C`, of its own.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from callout_agents.policies.foresight.signals import SIGNALS
from callout_agents.policies.foresight.steered import CONTROLS
from callout_agents.policies.foresight.targets import reacts
from callout_gym import Settings
from callout_gym.core import Floats, Floats32

_HIDDEN = 6
# Each is outputs × inputs, with the bias last.
HIDDEN_SHAPE = (_HIDDEN, len(SIGNALS) + 1)
HEAD_SHAPE = (len(CONTROLS), len(SIGNALS) + _HIDDEN + 1)


class SteeringWeights(NamedTuple):
    """The shared layer, and a head for each bidding rule that was trained on."""

    hidden: Floats32
    heads: Mapping[str, Floats32]

    @classmethod
    def untrained(cls, generator: np.random.Generator) -> "SteeringWeights":
        """Without a head it leaves the planner as it is."""
        return cls(generator.normal(0, HIDDEN_SHAPE[1] ** -0.5, HIDDEN_SHAPE).astype("f4"), {})

    def head_for(self, rule: str) -> Floats32:
        """A lone head serves every rule, to test transfer. Otherwise a new rule gets zeros."""
        if len(self.heads) == 1:
            return next(iter(self.heads.values()))
        return self.heads.get(rule, np.zeros(HEAD_SHAPE, np.float32))

    def with_heads(self, rules: Iterable[str]) -> "SteeringWeights":
        """Add a head for each of these rules, which steers as `head_for` does now."""
        return self._replace(heads={**self.heads, **{rule: self.head_for(rule) for rule in rules}})


def rule_of(settings: Settings) -> str:
    """Name the bidders' rule, which every policy is told."""
    return getattr(settings.bidding, "kind", "custom") if reacts(settings) else "fixed"


def controls_of(hidden: Floats, head: Floats, signals: Floats32) -> Floats:
    """Map signals, [lanes, signals, n], to controls, [lanes, 4, n], by each lane's weights."""
    units = np.tanh(hidden[..., :-1] @ signals + hidden[..., -1:])
    inputs = np.concatenate([signals, units], axis=1)
    return np.asarray(np.clip(head[..., :-1] @ inputs + head[..., -1:], -1, 1))
