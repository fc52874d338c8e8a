"""`Outcomes`: the tallies of an evaluation, and the samples that its intervals rest on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.rollout import Tally
from callout_agents.evaluation.runs import Entrant
from callout_agents.stats.intervals import Sampling
from callout_gym.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Cell:
    """One entrant at one share. Each array of `tally` starts with a seed axis."""

    entrant: Entrant
    share: float
    tally: Tally
    is_log: bool

    @property
    def label(self) -> str:
        return self.entrant.label

    @property
    def calls(self) -> float:
        return float(self.tally.calls.sum(axis=1).mean())

    @cached_property
    def revenue(self) -> Floats:
        """Samples: seeds, or on a log seeds × blocks, as more seeds are not more of the market."""
        blocks = self.tally.block_revenue
        return blocks / len(blocks) if self.is_log else self.tally.revenue

    @cached_property
    def welfare(self) -> Floats:
        if self.is_log:
            return np.asarray(self.tally.block_utility.sum(axis=2) / len(self.tally.welfare))
        return self.tally.welfare


@dataclass(frozen=True, eq=False)
class Outcomes:
    experiment: Experiment
    cells: list[Cell]  # of the policies, in the order given, then by share
    yardsticks: list[Cell]
    reference: Cell  # today's calls

    @cached_property
    def sampling(self) -> Sampling:
        if self.experiment.is_log:
            return Sampling(np.diff(self.experiment.block_ends, prepend=0).astype(float), 1.0)
        seeds = len(self.experiment.seeds)
        return Sampling(np.ones(seeds), 1 / seeds)

    @cached_property
    def by_policy(self) -> dict[str, list[Cell]]:
        """The policies that ran at every share, which `logged` does not."""
        policies: dict[str, list[Cell]] = {}
        for cell in self.cells:
            if not cell.entrant.ignores_limits:
                policies.setdefault(cell.label, []).append(cell)
        return policies

    def at(self, share: float) -> list[Cell]:
        index = self.experiment.shares.index(share)
        return [cells[index] for cells in self.by_policy.values()]

    def baseline(self, name: str, share: float) -> Cell | None:
        """The run of a built-in policy, without options if there is one such."""
        named = [cell for cell in self.at(share) if cell.entrant.name == name]
        return min(named, key=_has_options, default=None)

    def status_quo(self, share: float) -> Cell | None:
        """What bidders compare a policy with: the logged calls, else `rqt` at the same share."""
        return self.reference if self.experiment.knows_calls else self.baseline("rqt", share)


def cells_of(experiment: Experiment, entrant: Entrant, tally: Tally) -> list[Cell]:
    shares = experiment.shares
    if entrant.ignores_limits:
        everyone = experiment.settings.n_bidders * experiment.settings.horizon
        shares = (round(float(tally.calls[0].sum(axis=1).mean()) / everyone, 6),)
    return [
        Cell(entrant, share, Tally(*(array[index] for array in tally)), experiment.is_log)
        for index, share in enumerate(shares)
    ]


def _has_options(cell: Cell) -> bool:
    return cell.entrant.recipe is not None and bool(cell.entrant.recipe.options)
