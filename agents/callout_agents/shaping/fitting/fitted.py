"""`FittedShaper`: a shaper fresh from `fit`, with what was found about it."""

import json

from callout_agents.report import fit_lines
from callout_agents.schemas import FitSummary
from callout_agents.serving import Shaper, ShaperModel, storage
from callout_agents.shaping.result import ShapingResult
from callout_gym.core import PathLike, printable, write_files

SIGNATURES = storage.SIGNATURES | {
    "fit.json": rb'"format_version".*"estimates"',
    "report.html": rb"<title>A shaper .{1,8} callout-gym</title>",
}


class FittedShaper(Shaper, ShapingResult):
    """What `fit` returns. Printing it shows what `callout fit` prints.

    Its `estimates` are of the log's test auctions, which it was not trained on.

    Attributes:
        summary: What `callout fit --json` prints.
    """

    summary: FitSummary

    def __init__(self, model: ShaperModel, summary: FitSummary) -> None:
        super().__init__(model)
        self.summary = summary

    def save(self, folder: PathLike) -> None:
        """Write the shaper with `report.html` and `fit.json`: all of them, or none.

        Args:
            folder: Where to put the files. An earlier shaper there is replaced.
        """
        from callout_agents.report.fit_page import fit_page  # Matplotlib is slow to import

        report = {
            "fit.json": json.dumps(self.summary, indent=1, allow_nan=False) + "\n",
            "report.html": fit_page(self.summary),
        }
        write_files(folder, report | self._files(), SIGNATURES)

    def __str__(self) -> str:
        return "\n".join(map(printable, fit_lines(self.summary)))
