"""`reproduce`: the whole paper in one call."""

import json
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from callout_agents.evaluation import PAGE_SIGNATURE, Results
from callout_agents.report import PNG_SIGNATURE, as_png, image, overview, panels, render
from callout_agents.schemas import Summary
from callout_agents.suite.paper.claims import judge_claims
from callout_agents.suite.paper.experiments import SYMBOLS, TOTAL_WORK, run_experiments
from callout_agents.suite.paper.recipe import apply_recipe, evaluate_recipe
from callout_agents.suite.paper.timing import running_times
from callout_gym import BidLog
from callout_gym.core import PathLike, progress_bar, whole_number, write_files

_CLAIMS_FORMAT_VERSION = 1
SIGNATURES = {
    "claims.json": rb'^\[\s*\{\s*"claim":.*"outcome":.*"evidence":',
    "report.html": PAGE_SIGNATURE,
    **{f"{name}.png": PNG_SIGNATURE for name in (*SYMBOLS, "real_data")},
}


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """What `reproduce` found.

    Attributes:
        sweeps: The results by "reserve", "sigma" or "horizon", and then by its value.
        claims: A row for each of the paper's claims, with its outcome and the evidence.
        running_times: Median microseconds per slot, policies × numbers of bidders.
        real_data: The results of the paper's recipe on the log, if one was given.
        warnings: What to keep in mind about that log and the recipe.
        seeds: The seed of each data set.
    """

    sweeps: dict[str, dict[float, Results]]
    claims: pd.DataFrame
    running_times: pd.DataFrame
    real_data: Results | None
    warnings: list[str]
    seeds: range

    @property
    def headline(self) -> str:
        """A sentence that counts the claims that hold."""
        count = self.claims["outcome"].value_counts()
        holds, partly, fails = (int(count.get(name, 0)) for name in ("holds", "partly", "fails"))
        return (
            f"Of the paper's {len(self.claims)} claims, {holds} hold{'s' * (holds == 1)}, "
            f"{partly} hold{'s' * (partly == 1)} only partly and {fails} fail{'s' * (fails == 1)}."
        )

    def figures(self) -> dict[str, Figure]:
        """Draw the paper's grid of revenue, welfare and score.

        Returns:
            A Matplotlib figure for each sweep, by name.
        """
        return {name: overview(rows) for name, rows in self._grids().items()}

    def save(self, folder: PathLike, command: str | None = None) -> None:
        """Write claims.json, a PNG for each figure and report.html: all of them, or none.

        Args:
            folder: Where to write. Only files that callout-gym wrote are replaced.
            command: The command that the page gives for repeating the run.
        """
        claims: list[dict[Any, Any]] = self.claims.to_dict("records")
        versioned = [claim | {"format_version": _CLAIMS_FORMAT_VERSION} for claim in claims]
        images = {
            name: [
                image(panel) for label, summary in rows.items() for panel in panels(label, summary)
            ]
            for name, rows in self._grids().items()
        }
        command = command or f"callout reproduce --seeds {len(self.seeds)} --seed {self.seeds[0]}"
        page = render("paper.html", paper=self, claims=claims, images=images, command=command)
        contents: dict[str, str | bytes] = {
            "claims.json": json.dumps(versioned, indent=1, ensure_ascii=False),
            "report.html": page,
        }
        pictures = {f"{name}.png": as_png(figure) for name, figure in self.figures().items()}
        write_files(folder, contents | pictures, SIGNATURES)

    def _grids(self) -> dict[str, dict[str, Summary]]:
        grids = {
            name: {
                f"{SYMBOLS[name]} = {value:g}": results.summary for value, results in sweep.items()
            }
            for name, sweep in self.sweeps.items()
        }
        if self.real_data is not None:
            grids["real_data"] = {"real data": self.real_data.summary}
        return grids


def reproduce(
    log: BidLog | None = None,
    *,
    reserve: float | None = None,
    seeds: int = 10,
    seed: int = 0,
    jobs: int = 1,
    progress: bool = False,
) -> Reproduction:
    """Run the paper's experiments, and test its claims.

    Args:
        log: If given, the paper's recipe for real data is followed on it too.
        reserve: For that recipe, in place of the log's reserves.
        seeds: How many data sets to draw; at least 2.
        seed: The first data set's seed.
        jobs: Local processes; -1 is one for each core.
        progress: Whether to show progress on standard error.

    Returns:
        The sweeps, the running times and the outcome of each claim.
    """
    first = whole_number("seed", seed)
    data_sets = range(first, first + whole_number("seeds", seeds, 2))
    filled, notes = (None, []) if log is None else apply_recipe(log, reserve, first)
    with progress_bar("Running the paper's experiments", TOTAL_WORK, progress) as advance:
        experiments = run_experiments(data_sets, jobs, advance)
        real_data = None if filled is None else evaluate_recipe(filled, first, jobs)
    times = running_times()
    return Reproduction(
        sweeps=experiments.sweeps,
        claims=pd.DataFrame(judge_claims(experiments, times)),
        running_times=times.pivot_table("microseconds", "policy", "bidders", "median", sort=False),
        real_data=real_data,
        warnings=[*(log.warnings if log else ()), *notes],
        seeds=data_sets,
    )
