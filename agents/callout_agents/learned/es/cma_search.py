"""Evolution strategies: CMA-ES on the network's output layer, judged by whole episodes.

An episode's revenue includes what exploring pays back much later, with no bonus for it. The
hidden layers stay as they are, random or from an earlier run, and serve as features.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cma
import numpy as np

from callout_agents.evaluation import Experiment, Lane, episode_statistics
from callout_agents.learned.learner import Update
from callout_agents.learned.splits import training_seed
from callout_agents.learned.welfare_dual import WelfareDual
from callout_agents.policies import Checkpoint, PolicySpec, UsersInputs, Weights, spec_for
from callout_gym.core import Floats

_POPULATION = 16
_SLOTS_PER_CANDIDATE = 4000  # at least, where the steps allow it; fewer would rank by luck
_MIN_GENERATIONS = 40
_FIRST_SPREAD = 1.0
_RESUMED_SPREAD = 0.5
_AVERAGED_PART = 0.1  # of the generations so far


class Evolution:
    """A `Learner` that makes one update for each generation of CMA-ES."""

    def __init__(
        self,
        experiment: Experiment,
        start: Checkpoint,
        seed: int,
        steps: int,
        inputs: UsersInputs | None,
        rival: PolicySpec | None,
    ) -> None:
        assert isinstance(start.actor, Weights)
        self._experiment = experiment
        self._seed = seed
        self._steps = steps
        self._start = replace(start, deterministic=True)
        self._actor = start.actor
        self._inputs = inputs
        self._rival = rival
        self._dual = WelfareDual()
        self.start = start
        self.hyperparameters: dict[str, Any] = {
            "population": _POPULATION,
            "spread": _RESUMED_SPREAD if start.actor.output.any() else _FIRST_SPREAD,
        }

    def saved_model(self) -> None:
        return None

    def learn(self, report: Callable[[Update], None]) -> None:
        generator = np.random.default_rng(self._seed)
        options = {
            "popsize": _POPULATION,
            "CMA_diagonal": True,  # a full covariance takes more generations than a run has
            "randn": lambda *shape: generator.standard_normal(shape),
            "seed": math.nan,  # leaves NumPy's global generator alone
            "verbose": -10,  # reads and writes no files
        }
        average = self._actor.output[0].astype(np.float64)
        search = cma.CMAEvolutionStrategy(average, self.hyperparameters["spread"], options)
        horizon = self._experiment.settings.horizon
        affordable = self._steps // (_MIN_GENERATIONS * _POPULATION)
        episodes = max(1, min(_SLOTS_PER_CANDIDATE, affordable) // horizon)
        per_generation = _POPULATION * episodes * horizon
        shares = itertools.cycle(self._experiment.shares)

        for generation in range(1, math.ceil(self._steps / per_generation) + 1):
            lanes = [
                Lane(next(shares), training_seed(self._seed, generation, episode))
                for episode in range(episodes)
            ]
            candidates = search.ask()
            revenues, welfares = self._played(candidates, lanes)
            if self._rival:
                self._dual.follow(self._experiment, self._rival, lanes, revenues, welfares)
            returns = revenues + self._dual.weight * welfares
            if np.ptp(returns) > 0:  # otherwise there is no ranking to learn from
                search.tell(candidates, (-returns).tolist())
            # The search's own mean keeps jittering with the noise; its recent average does not.
            average = average + (search.mean - average) / max(1, _AVERAGED_PART * generation)
            diagnostics = {
                "train/spread": float(np.mean(search.stds)),
                "train/revenue_per_slot": float(revenues.mean() / horizon),
            }
            report(Update(generation * per_generation, self._with(average), diagnostics))

    def _played(self, candidates: list[Floats], lanes: list[Lane]) -> Floats:
        """Each one's revenue and welfare. All meet the same bids, so that luck cancels out."""
        spec = spec_for(self._start, self._inputs, list(map(self._with, candidates)))
        repeated = [lane for lane in lanes for _ in candidates]
        stats = episode_statistics(self._experiment, spec, repeated)
        net = stats.net_revenue(self._experiment.settings.call_cost)
        return np.asarray(np.reshape([net, stats.welfare], (2, len(lanes), -1)).mean(axis=1))

    def _with(self, output: Floats) -> Weights:
        return self._actor._replace(output=output[np.newaxis].astype(np.float32))
