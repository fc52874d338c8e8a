"""The report of a reading: where the rows came from, and what became of each."""

from collections import Counter
from dataclasses import dataclass, field
from typing import SupportsInt


@dataclass(frozen=True)
class FileReport:
    """How one file was understood."""

    name: str
    form: str  # such as "CSV, separated by ';', Windows-1252"
    rows: int
    columns: dict[str, str]  # from our name to the file's
    unused_columns: tuple[str, ...]


@dataclass
class ReadReport:
    """Every row that is read is kept as a call, merged into one, dropped, or `not_called`."""

    files: list[FileReport] = field(default_factory=list)
    merged: int = 0
    not_called: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # rows left out, by reason
    notes: Counter[str] = field(default_factory=Counter)  # other things worth a count
    doubtful: set[str] = field(default_factory=set)  # the notes that deserve a warning
    warnings: list[str] = field(default_factory=list)
    currency: str | None = None
    first_bad_row: str | None = None  # what was wrong with the first row that was skipped

    def note(self, what: str, count: SupportsInt, *, doubtful: bool = False) -> None:
        """Count something that was put right or passed over, if it happened at all."""
        if int(count):
            self.notes[what] += int(count)
            if doubtful:
                self.doubtful.add(what)


def absorb(report: ReadReport, part: ReadReport) -> None:
    """Add to `report` that of a later part of the same reading."""
    report.files += part.files
    report.merged += part.merged
    report.not_called += part.not_called
    report.dropped += part.dropped
    report.notes += part.notes
    report.doubtful |= part.doubtful
    report.warnings += [
        text for text in dict.fromkeys(part.warnings) if text not in report.warnings
    ]
    report.first_bad_row = report.first_bad_row or part.first_bad_row
