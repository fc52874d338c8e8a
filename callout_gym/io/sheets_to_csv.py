"""A script that saves each sheet of a workbook as CSV: `sheets_to_csv.py WORKBOOK FOLDER`.

`workbooks` runs it. It imports nothing of ours, so that it starts quickly.
"""

import contextlib
import csv
import datetime
import re
import sys
from pathlib import Path

MAX_CELLS = 50_000_000
MAX_MEMORY = 3 * 2**30

_MAX_CHARACTERS = 2**31  # a shared string may be repeated in any number of cells
_LIKE_THOUSANDS = re.compile(r"-?\d{1,3}\.\d{3}")


def save_sheets(workbook: Path, folder: Path) -> None:
    """Write `N.csv` and `N.title` for each visible sheet with cells. Row numbers are kept."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    n_cells = n_characters = 0
    with workbook.open("rb") as source:  # by content, since the suffix may be anything
        book = CalamineWorkbook.from_filelike(source)
    for number, about in enumerate(book.sheets_metadata):
        if about.visible != SheetVisibleEnum.Visible or about.typ != SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_index(number)
        if sheet.end is None:
            continue
        n_cells += (sheet.end[0] + 1) * (sheet.end[1] + 1)
        path = folder / f"{number:06}.csv"
        path.with_suffix(".title").write_text(about.name, "utf-8")
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            for row in sheet.iter_rows():
                n_characters += writer.writerow(map(_as_text, row))
                if n_cells > MAX_CELLS or n_characters > _MAX_CHARACTERS:
                    raise MemoryError


def _as_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell.replace("\n", " ").replace("\r", " ")
    if isinstance(cell, float):
        if abs(cell) >= 1e15:  # Excel keeps 15 digits, and the exponent shows that an id lost some
            return f"{cell:.16e}"
        text = repr(cell).removesuffix(".0")
        return text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


if __name__ == "__main__":
    if sys.platform != "win32":
        import resource

        with contextlib.suppress(ValueError, OSError):  # the limit is lower already
            resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY, MAX_MEMORY))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    save_sheets(Path(sys.argv[1]), Path(sys.argv[2]))
