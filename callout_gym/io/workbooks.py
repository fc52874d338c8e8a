"""Excel and OpenDocument workbooks, whose sheets become CSV files for the CSV reader."""

import csv
import datetime
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from callout_gym.core import CalloutError
from callout_gym.io.archives import Content

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
MAX_CELLS = 50_000_000

_MAX_CHARACTERS = 2**31  # a shared string may be repeated in any number of cells
_MAIN_PARTS = ("xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml")
_LIKE_THOUSANDS = re.compile(r"-?\d{1,3}\.\d{3}")


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether a zip archive is an `.xlsx`, `.xlsb` or `.ods` file."""
    return not set(_MAIN_PARTS).isdisjoint(archive.namelist())


@contextmanager
def sheets_of(path: Path, name: str) -> Iterator[list[tuple[str, Content]]]:
    """The title of each visible sheet that has cells, and those cells as CSV."""
    with tempfile.TemporaryDirectory(prefix="callout-") as folder:
        try:
            sheets = list(_saved_sheets(path, name, Path(folder)))
        except CalamineError as error:
            if re.search("too large|limit|exceed", str(error), re.I):
                raise _too_large(name) from error
            raise CalloutError(
                f"{name} is a damaged or password-protected Excel workbook ({error}). Save it "
                "again, or as CSV."
            ) from error
        yield sheets


def _saved_sheets(path: Path, name: str, folder: Path) -> Iterator[tuple[str, Content]]:
    """Empty rows are written too, so that a message gives the sheet's own row number."""
    with path.open("rb") as source:  # by content, since the suffix may be anything
        book = CalamineWorkbook.from_filelike(source)
    n_cells = n_characters = 0
    for number, about in enumerate(book.sheets_metadata):
        if about.visible != SheetVisibleEnum.Visible or about.typ != SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_index(number)
        if sheet.end is None:
            continue
        n_cells += (sheet.end[0] + 1) * (sheet.end[1] + 1)
        saved = folder / f"{number}.csv"
        with saved.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            for row in sheet.iter_rows():
                n_characters += writer.writerow(map(_as_text, row))
                if n_cells > MAX_CELLS or n_characters > _MAX_CHARACTERS:
                    raise _too_large(name)
        title = f"sheet {about.name!r}"
        yield title, Content.of_file(saved, f"{name}, {title}")


def _as_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell.replace("\n", " ").replace("\r", " ")
    if isinstance(cell, float):
        if abs(cell) >= 1e15:  # Excel keeps 15 digits, and the exponent shows that an id lost some
            return f"{cell:.16e}"
        text = repr(cell).removesuffix(".0")
        return text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _too_large(name: str) -> CalloutError:
    return CalloutError(
        f"{name} is too large: the limit for a workbook is {MAX_CELLS:,} cells, empty ones "
        "included. Delete any cells that lie far from the table, or save it as CSV."
    )
