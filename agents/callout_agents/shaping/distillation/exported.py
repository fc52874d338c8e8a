"""`ExportedShaper`: a shaper's table or rules, and what that simpler form earns."""

from dataclasses import dataclass
from pathlib import Path

from callout_agents.report import distilled_lines
from callout_agents.schemas import DistilledSummary
from callout_agents.serving import TABLE
from callout_agents.serving.prebid import writing as writing_rules
from callout_agents.serving.tables import call_table
from callout_agents.shaping.result import ShapingResult
from callout_gym.core import PathLike, printable, write_files


@dataclass(frozen=True, eq=False, repr=False)
class ExportedShaper(ShapingResult):
    """What `export` returns for a shaper. Printing it shows what `callout export` prints.

    Its `estimates` are of the file and then of the shaper. They are empty without a log.

    Attributes:
        text: The file: CSV for a table, and JSON for rules.
        summary: What `callout export --json` prints.
    """

    text: str
    summary: DistilledSummary

    def save(self, path: PathLike) -> None:
        """Write the file, whole or not at all.

        Args:
            path: The file. An earlier export there is replaced.

        Raises:
            CalloutError: If `path` is a file that callout-gym did not write.
        """
        folder = Path(path).parent
        name = Path(path).name
        write_files(folder, {name: self.text}, {name: signature_of(self.summary["format"])})

    def __str__(self) -> str:
        return "\n".join(map(printable, distilled_lines(self.summary)))

    def __repr__(self) -> str:
        return f"<Export for {self.summary['format']}: {self.summary['bytes']:,} bytes>"


def signature_of(target: str) -> bytes:
    """What the start of an earlier export in this format matches."""
    return call_table.SIGNATURE if target == TABLE else writing_rules.SIGNATURE
