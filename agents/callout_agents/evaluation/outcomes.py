"""`Outcomes`: what the runs of an evaluation earned, as samples for its intervals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from callout_agents.evaluation.episodes import EpisodeStatistics
from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.runs import PolicyRun
from callout_gym.core import Floats


class SeedEffects(NamedTuple):
    """How far each of several trial runs on a log fell from their mean, as parts of that mean."""

    revenue: Floats
    welfare: Floats


_NOT_MEASURED = SeedEffects(np.zeros(1), np.zeros(1))


@dataclass(frozen=True, eq=False)
class Cell:
    """One policy at one share. Each array of `stats` starts with a seed axis."""

    run: PolicyRun
    share: float
    stats: EpisodeStatistics
    is_log: bool
    call_cost: float = 0.0
    seed_effects: SeedEffects = _NOT_MEASURED

    @property
    def label(self) -> str:
        """The policy's name in the results."""
        return self.run.label

    @property
    def calls(self) -> float:
        """The calls of an episode, as a mean over the seeds."""
        return float(self.stats.calls.sum(axis=1).mean())

    @cached_property
    def revenue(self) -> Floats:
        """Samples for `Experiment.sampling`: [seeds], or on a log [seeds, blocks]."""
        return self._samples(
            self.stats.revenue, self.stats.block_revenue, self.seed_effects.revenue
        )

    @cached_property
    def welfare(self) -> Floats:
        """Samples, shaped as those of `revenue`."""
        blocks = self.stats.block_utility.sum(axis=2)
        return self._samples(self.stats.welfare, blocks, self.seed_effects.welfare)

    @cached_property
    def call_samples(self) -> Floats:
        """Samples, shaped as those of `revenue`."""
        blocks = self.stats.block_calls.astype(float)
        return self._samples(blocks.sum(axis=1), blocks, 0 * self.seed_effects.revenue)

    @cached_property
    def net_revenue(self) -> Floats:
        """Samples of revenue less the cost of the calls, which is what a policy is judged by."""
        return self.revenue - self.call_cost * self.call_samples

    def _samples(self, totals: Floats, blocks: Floats, seed_effects: Floats) -> Floats:
        if not self.is_log:
            return totals
        if len(blocks) > 1:  # the seeds are spread until their mean varies as one run does
            spread = (np.sqrt(len(blocks)) - 1) * seed_effects[:, np.newaxis] * blocks.mean(axis=0)
            return np.asarray((blocks + spread) / len(blocks))
        # One run stands in for several whose mean is that run, and whose mean varies as it does.
        scale = 1 + np.sqrt(len(seed_effects)) * seed_effects[:, np.newaxis]
        return np.asarray(blocks * scale / len(seed_effects))


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The cells of an evaluation, and the ways in which its tables look them up."""

    experiment: Experiment
    cells: list[Cell]  # of the policies, in the order given, then by share
    oracles: list[Cell]
    reference: Cell  # today's calls

    @cached_property
    def by_policy(self) -> dict[str, list[Cell]]:
        """The cells of each policy that ran at every share, which `logged` does not."""
        policies: dict[str, list[Cell]] = {}
        for cell in self.cells:
            if not cell.run.spec.ignores_limits:
                policies.setdefault(cell.label, []).append(cell)
        return policies

    def at(self, share: float) -> list[Cell]:
        """Return each policy's cell at `share`."""
        index = self.experiment.shares.index(share)
        return [cells[index] for cells in self.by_policy.values()]

    def baseline(self, name: str, share: float) -> Cell | None:
        """Find a built-in policy's cell at `share`, preferring one that ran without options."""
        named = [cell for cell in self.at(share) if cell.run.spec.name == name]
        return min(named, key=lambda cell: bool(cell.run.spec.options), default=None)

    def status_quo(self, share: float) -> Cell | None:
        """Find what bidders compare a policy with: the logged calls, else `rqt` at `share`."""
        return self.reference if self.experiment.knows_calls else self.baseline("rqt", share)

    def against_status_quo(self) -> Iterator[tuple[Cell, Cell]]:
        """Yield each cell that has a status quo other than itself, with that status quo."""
        for cells in self.by_policy.values():
            for cell in cells:
                if (base := self.status_quo(cell.share)) and base is not cell:
                    yield cell, base


def score_samples(cells: list[Cell]) -> Floats:
    """Average a policy's samples of net revenue over its shares."""
    return np.asarray(np.mean([cell.net_revenue for cell in cells], axis=0))
