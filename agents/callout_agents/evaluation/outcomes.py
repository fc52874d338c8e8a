"""`Outcomes`: what the runs of an evaluation earned, as samples for its intervals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from callout_agents.evaluation.episodes import EpisodeStatistics
from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.runs import PolicyRun
from callout_gym.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Cell:
    """One policy at one share. Each array of `stats` starts with a seed axis."""

    run: PolicyRun
    share: float
    stats: EpisodeStatistics
    is_log: bool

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
        blocks = self.stats.block_revenue
        return blocks / len(blocks) if self.is_log else self.stats.revenue

    @cached_property
    def welfare(self) -> Floats:
        """Samples, shaped as those of `revenue`."""
        if self.is_log:
            return np.asarray(self.stats.block_utility.sum(axis=2) / len(self.stats.welfare))
        return self.stats.welfare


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
    """Average a policy's samples of revenue over its shares."""
    return np.asarray(np.mean([cell.revenue for cell in cells], axis=0))
