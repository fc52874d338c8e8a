"""Training `foresight`, by the evolution strategies of Salimans et al. (2017).

Each generation plays pairs of episodes with the weights `θ + σε` and `θ − σε`. The two of a pair
meet the same bidders and values, so that luck cancels out of their difference `d`. Adam then steps
along `Σ d · ε`. Markets take turns: each moves its rule's head, and the layer that all share.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from callout_agents.evaluation import Experiment, Lane, episode_statistics
from callout_agents.learned.es.adam import Adam
from callout_agents.learned.learner import Update
from callout_agents.learned.splits import training_seed
from callout_agents.learned.welfare_dual import WelfareDual
from callout_agents.policies import (
    HEAD_SHAPE,
    HIDDEN_SHAPE,
    SIGNALS,
    Checkpoint,
    PolicySpec,
    SteeringWeights,
    rule_of,
    spec_for,
)
from callout_gym.core import Array, Floats


class _Stage(NamedTuple):
    pairs: int
    spread: float  # σ
    learning_rate: float


_FIRST_RUN = _Stage(pairs=16, spread=0.04, learning_rate=0.025)
# What is left to gain on heads that are already trained is small beside the noise.
_LATER_RUN = _Stage(pairs=32, spread=0.03, learning_rate=0.008)
# Each column of a head has its own scale, for both σ and the steps. Episodes are too noisy to fit
# every weight alike, so the search is bold only where most is likely to be gained.
_USUAL_SCALE = 0.3
_BIAS_SCALE = 2.0
_SIGNAL_SCALES = {"multiplier": 1.2, "target": 0.8, "lead": 0.8}
_LAST_RATE = 0.15  # as a part of the first
_BOLD_GENERATIONS = 40  # of each market; then the rate also falls as one over their square root
_MOMENTUM = 0.6
_DECAY = 0.3  # of the heads, per unit of the learning rate: a weight that only drifts returns to 0
_AVERAGED_PART = 0.25  # of the generations so far


class SteeringSearch:
    """A `Learner` that makes one update for each generation."""

    def __init__(
        self,
        experiments: Sequence[Experiment],
        start: Checkpoint,
        seed: int,
        steps: int,
        rival: PolicySpec | None,
    ) -> None:
        assert isinstance(start.actor, SteeringWeights)
        self._experiments = experiments
        self._seed = seed
        self._steps = steps
        self._rules = [rule_of(experiment.settings) for experiment in experiments]
        self._start = start
        self._weights = start.actor.with_heads(self._rules)
        self._stage = _LATER_RUN if start.actor.heads.keys() >= set(self._rules) else _FIRST_RUN
        self._generator = np.random.default_rng(seed)
        self._scales = np.full(HEAD_SHAPE[1], _USUAL_SCALE)
        self._scales[: len(SIGNALS)] = [_SIGNAL_SCALES.get(name, _USUAL_SCALE) for name in SIGNALS]
        self._scales[-1] = _BIAS_SCALE
        self._duals = {rule: WelfareDual() for rule in self._rules}
        self._rival = rival
        self.start = start
        self.hyperparameters: dict[str, Any] = self._stage._asdict()

    def saved_model(self) -> None:
        return None

    def learn(self, report: Callable[[Update], None]) -> None:
        shared = Adam(_MOMENTUM)
        heads = {rule: Adam(_MOMENTUM) for rule in self._rules}
        average = self._weights
        generation = 0
        done = 0
        while done < self._steps:
            turn = generation % len(self._rules)
            experiment = self._experiments[turn]
            rule = self._rules[turn]
            by_hidden, by_head, diagnostics = self._slopes(experiment, rule, generation)
            settling = min(1, _BOLD_GENERATIONS * len(self._rules) / (generation + 1)) ** 0.5
            rate = self._stage.learning_rate * max(_LAST_RATE, settling * (1 - done / self._steps))
            head: Array = self._weights.heads[rule]
            head = head + rate * (self._scales * heads[rule].step(by_head) - _DECAY * head)
            hidden = self._weights.hidden + rate * shared.step(by_hidden)
            self._weights = _changed(self._weights, hidden, rule, head)

            generation = generation + 1
            done = done + 2 * self._stage.pairs * experiment.settings.horizon
            # The weights keep jittering with the noise; their recent average does not.
            part = 1 / max(1, _AVERAGED_PART * generation / len(self._rules))
            hidden = average.hidden + part / len(self._rules) * (hidden - average.hidden)
            head = average.heads[rule] + part * (head - average.heads[rule])
            average = _changed(average, hidden, rule, head)
            report(Update(done, average, diagnostics))

    def _slopes(
        self, experiment: Experiment, rule: str, generation: int
    ) -> tuple[Floats, Floats, dict[str, float]]:
        """Play a generation. Return the gradients of the shared layer and the head, and figures."""
        pairs, spread, _ = self._stage
        shares = experiment.shares
        weights = self._weights
        lanes = [
            Lane(shares[(generation + k) % len(shares)], training_seed(self._seed, generation, k))
            for k in range(pairs)
        ]
        hiddens = spread * self._generator.standard_normal((pairs, *HIDDEN_SHAPE))
        heads = spread * self._scales * self._generator.standard_normal((pairs, *HEAD_SHAPE))
        candidates = [
            _changed(
                weights, weights.hidden + sign * hidden, rule, weights.heads[rule] + sign * head
            )
            for sign in (1, -1)
            for hidden, head in zip(hiddens, heads, strict=True)
        ]
        spec = spec_for(self._start, actors=candidates)
        stats = episode_statistics(experiment, spec, lanes * 2)
        returns = stats.net_revenue(experiment.settings.call_cost)
        diagnostics = {f"train/{rule}/revenue": float(returns.mean() / experiment.settings.horizon)}
        if self._rival:
            dual = self._duals[rule]
            batches = pairs / _FIRST_RUN.pairs
            dual.follow(experiment, self._rival, lanes, stats.revenue, stats.welfare, batches)
            returns = returns + dual.weight * stats.welfare
            diagnostics[f"train/{rule}/welfare_weight"] = dual.weight

        differences = returns[:pairs] - returns[pairs:]
        # Scaled to one size, so that no market or currency outweighs another in the shared layer.
        differences = differences / max(np.abs(differences).mean(), 1e-300)
        return (
            np.tensordot(differences, hiddens, 1),
            np.tensordot(differences, heads, 1),
            diagnostics,
        )


def _changed(weights: SteeringWeights, hidden: Array, rule: str, head: Array) -> SteeringWeights:
    return SteeringWeights(hidden.astype("f4"), {**weights.heads, rule: head.astype("f4")})
