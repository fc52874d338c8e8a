"""`read_table`: tells a file's form from its content, and says why it cannot be read."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from callout_gym.core import CalloutError, Columns, PathLike, fixed_by, keyword, shown
from callout_gym.io.archives import Content, members_of, open_zip
from callout_gym.io.arrow_streams import SavedStream
from callout_gym.io.columnar import read_batches, read_frame, read_parquet, reporting_damage
from callout_gym.io.delimited import read_delimited
from callout_gym.io.json_lines import line_values
from callout_gym.io.json_rows import Unpacker, read_records
from callout_gym.io.json_values import JsonForm, document_values, json_form
from callout_gym.io.nested_tables import (
    batch_records,
    frame_holds_records,
    frame_records,
    holds_records,
    parquet_holds_records,
    parquet_records,
)
from callout_gym.io.parts import read_parts
from callout_gym.io.table import BadRows, Table
from callout_gym.io.text import TextFile
from callout_gym.io.workbooks import OLD_EXCEL, is_workbook, sheets_of

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_OTHER_FORMS = {
    rb"\x1f\x8b|\x28\xb5\x2f\xfd|BZh[1-9]1AY&SY|\xfd7zXZ": "compressed twice",
    rb"(?s:.{257})ustar[ \0]": "a tar archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
    rb"\xff\x06\0\0sNaPpY": "compressed with Snappy",
    rb"ARROW1": "an Arrow file",
    rb"Obj\x01": "an Avro file",
    rb"SQLite format": "a SQLite database",
    rb"\x80[\x04\x05]\x95": "a pickle",
}


def read_table(
    source: PathLike | pd.DataFrame | SavedStream,
    columns: Columns,
    bad_rows: BadRows | None = None,
    unpack: Unpacker | None = None,
    consume: Callable[[Table], None] | None = None,
    encoding: str = "utf-8",
) -> Table:
    """Read the wanted columns of a table.

    Args:
        source: A table in memory, or a CSV, JSON, Parquet or Excel file, which may be packed.
        columns: The columns to look for.
        bad_rows: What to do with bad rows. By default the first one is an error.
        unpack: What turns nested records into rows. By default only our own columns are found.
        consume: Called after each chunk of rows, which it may take out of the table.
        encoding: Of a text file without a byte-order mark.

    Returns:
        The table, which may have no rows.
    """
    unpacker = unpack or Unpacker()
    if isinstance(source, pd.DataFrame):
        table = Table("The DataFrame", bad_rows or BadRows(), consume=consume)
        if frame_holds_records(source, columns, unpacker):
            table.form = "DataFrame"
            table.unit = "row"
            read_records(frame_records(source), columns, table, unpacker)
        else:
            read_frame(source, columns, table)
        return table
    if isinstance(source, SavedStream):
        table = Table(source.name, bad_rows or BadRows(), form="Arrow", unit="row", consume=consume)
        if holds_records(source.schema, columns, unpacker):
            read_records(batch_records(source.schema, source.batches()), columns, table, unpacker)
        else:
            read_batches(source, columns, table)
        return table
    if not isinstance(source, str | os.PathLike):
        raise CalloutError(f"Expected a path or a pandas DataFrame, not {shown(source)}.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111  (Path's raises for an unknown user)
    table = Table(str(path), bad_rows or BadRows(), encoding, consume=consume)
    try:
        if path.is_dir():
            raise CalloutError(f"{path} is a folder. Name one file in it.")
        if path.exists() and not path.is_file():
            raise CalloutError(f"{path} is a pipe or a device. Save its content to a file first.")
        _read_content(Content.of_file(path, table.name), table, columns, unpacker)
    except UnicodeError as error:
        fix = "Save it as UTF-8"
        if columns.can_choose:
            fix = f"Name its encoding, as in {keyword('encoding', 'cp1252')}, or save it as UTF-8"
        problem = f"{path} is damaged, or is not {encoding.upper()} text ({error}). {fix}."
        guess = "utf-16-le" if "null" in str(error) else "cp1252"
        raise fixed_by(CalloutError(problem), encoding=guess) from error
    except OSError as error:
        raise CalloutError(
            f"Cannot read {path}: {error.strerror or error}. Check the path and its permissions."
        ) from error
    except MemoryError:
        raise CalloutError(
            f"Reading {path} took more memory than this process may use. Split the file, or any "
            "very large record in it."
        ) from None
    return table


def holds_json(path: Path) -> bool:
    """Whether a file is JSON in any form. One that cannot be opened is not."""
    try:
        return json_form(TextFile(Content.of_file(path, path.name))) is not None
    except (OSError, UnicodeError, CalloutError):
        return False


def _read_content(content: Content, table: Table, columns: Columns, unpacker: Unpacker) -> None:
    if content.head.startswith(b"PAR1"):
        with content.on_disk() as path:
            _read_parquet(path, table, columns, unpacker)
    elif content.head.startswith(OLD_EXCEL):
        with content.on_disk() as path:
            _read_workbook(path, table, columns, unpacker)
    elif content.head.startswith(_ZIP):
        with content.on_disk() as path, open_zip(path, content.name) as archive:
            if is_workbook(archive):
                _read_workbook(path, table, columns, unpacker)
            elif content.packing:
                raise CalloutError(f"{content.name} is a zip archive, packed again. Unpack it.")
            else:
                members = members_of(archive, content.name, path.stat().st_size)
                read_parts(members, table, columns, partial(_read_content, unpacker=unpacker))
    else:
        _read_text(content, table, columns, unpacker)
    if content.packing:
        table.form += f", {content.packing}"


def _read_parquet(path: Path, table: Table, columns: Columns, unpacker: Unpacker) -> None:
    with reporting_damage(table.name):
        if parquet_holds_records(path, columns, unpacker):
            table.form = "Parquet"
            table.unit = "row"
            read_records(parquet_records(path, table.name), columns, table, unpacker)
            return
    read_parquet(path, columns, table)


def _read_workbook(path: Path, table: Table, columns: Columns, unpacker: Unpacker) -> None:
    def read_sheet(content: Content, sheet: Table, columns: Columns) -> None:
        sheet.unit = "row"
        read_delimited(TextFile(content), columns, sheet, unpacker)

    with sheets_of(path, table.name) as sheets:
        read_parts(sheets, table, columns, read_sheet)
    table.form = "Excel workbook"


def _read_text(content: Content, table: Table, columns: Columns, unpacker: Unpacker) -> None:
    for magic, form in _OTHER_FORMS.items():
        if re.match(magic, content.head):
            raise CalloutError(
                f"{table.name} is {form}. Unpack it, or export it as CSV or Parquet."
            )
    file = TextFile(content, table.encoding)
    if file.start[:200].strip("\0").count("\0") > 3:  # UTF-16 without a mark is valid UTF-8
        raise UnicodeError("it has null characters")
    if not file.start.strip() and len(content.head) < 2**16:
        raise CalloutError(f"{table.name} is empty. It needs a header and at least one row.")
    if json := json_form(file):
        table.form = file.described(json.value)
        if json is JsonForm.DOCUMENT:
            records = document_values(file, table)
        else:
            records = line_values(file, table, unpacker, is_log=json is JsonForm.LOG)
        read_records(records, columns, table, unpacker)
    else:
        read_delimited(file, columns, table, unpacker)
