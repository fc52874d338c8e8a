"""Excel and OpenDocument workbooks, whose sheets become CSV files for the CSV reader."""

import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from callout_gym.core.errors import CalloutError
from callout_gym.io import sheets_to_csv
from callout_gym.io.archives import Content

OLD_EXCEL = b"\xd0\xcf\x11\xe0"

_MAIN_PARTS = ("xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml")


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether a zip archive is an `.xlsx`, `.xlsb` or `.ods` file."""
    return not set(_MAIN_PARTS).isdisjoint(archive.namelist())


@contextmanager
def sheets_of(path: Path, name: str) -> Iterator[list[tuple[str, Content]]]:
    """The title of each visible sheet that has cells, and those cells as CSV.

    The workbook is parsed in a process of its own. The parser holds a whole sheet in memory, from
    its first cell to its last, and ends its process if it cannot.
    """
    with tempfile.TemporaryDirectory(prefix="callout-") as folder:
        # -P keeps this package's `numbers.py` from hiding the standard library's.
        command = [sys.executable, "-P", sheets_to_csv.__file__, str(path.absolute()), folder]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        if done.returncode:
            raise _failure(name, done.stderr.decode(errors="replace"))
        sheets = []
        for csv in sorted(Path(folder).glob("*.csv")):
            title = f"sheet {csv.with_suffix('.title').read_text('utf-8')!r}"
            sheets.append((title, Content.of_file(csv, f"{name}, {title}")))
        yield sheets


def _failure(name: str, output: str) -> CalloutError:
    if re.search("memory allocation|MemoryError|limit exceeded", output):
        return CalloutError(
            f"{name} is too large: the limit for a workbook is {sheets_to_csv.MAX_CELLS:,} cells, "
            f"empty ones included, and {sheets_to_csv.MAX_MEMORY / 2**30:g} GiB of memory. Delete "
            "any cells that lie far from the table, or save it as CSV."
        )
    reason = output.strip().rpartition("\n")[2][:200]
    return CalloutError(
        f"{name} is a damaged or password-protected Excel workbook ({reason}). Save it again, or "
        "as CSV."
    )
