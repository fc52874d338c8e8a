"""`read_table`: tells a file's form from its content, and says why it cannot be read."""

import gzip
import os
import zlib
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from callout_gym.core.errors import CalloutError, shown
from callout_gym.io.columnar import read_frame, read_parquet
from callout_gym.io.columns import Columns
from callout_gym.io.delimited import read_delimited
from callout_gym.io.files import PathLike
from callout_gym.io.json_rows import Unpacker, read_json
from callout_gym.io.json_values import is_json
from callout_gym.io.table import BadRows, Table
from callout_gym.io.text import TextFile

_OTHER_FORMS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x1f\x8b": "compressed twice",
    b"PAR1": "a Parquet file inside gzip",
    b"ARROW1": "an Arrow file",
    b"Obj\x01": "an Avro file",
    b"SQLite format": "a SQLite database",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}


def read_table(
    source: PathLike | pd.DataFrame,
    columns: Columns,
    bad_rows: BadRows | None = None,
    unpack: Unpacker | None = None,
    consume: Callable[[Table], None] | None = None,
) -> Table:
    """Read the wanted `columns` of a CSV, TSV, JSON, JSON Lines or Parquet file, or a DataFrame.

    The table may have no rows. Without `bad_rows`, the first bad row is an error.
    """
    if isinstance(source, pd.DataFrame):
        table = Table("The DataFrame", bad_rows or BadRows(), consume=consume)
        read_frame(source, columns, table)
        return table
    if not isinstance(source, str | os.PathLike):
        raise CalloutError(f"Expected a path or a pandas DataFrame, not {shown(source)}.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111  (Path's raises for an unknown user)
    table = Table(str(path), bad_rows or BadRows(), consume=consume)
    try:
        _read_file(path, columns, table, unpack)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise CalloutError(
            f"{path} is a truncated or damaged gzip file ({error}). Copy or export it again."
        ) from error
    except UnicodeError as error:
        raise CalloutError(
            f"{path} is truncated or damaged text ({error}). Save it again, as UTF-8."
        ) from error
    except OSError as error:
        raise CalloutError(
            f"Cannot read {path}: {error.strerror or error}. Check the path and its permissions."
        ) from error
    return table


def _read_file(path: Path, columns: Columns, table: Table, unpack: Unpacker | None) -> None:
    if path.is_dir():
        raise CalloutError(f"{path} is a folder. Name the files in it, as in {path / '*.csv'}.")
    if path.exists() and not path.is_file():
        raise CalloutError(f"{path} is a pipe or a device. Save its content to a file first.")
    file = TextFile.at(path)
    if file.head.startswith(b"PAR1") and not file.gzipped:
        read_parquet(path, columns, table)
        return
    for magic, form in _OTHER_FORMS.items():
        if file.head.startswith(magic):
            raise CalloutError(f"{path} is {form}. Unpack it, or export it as CSV or Parquet.")
    if not file.start.strip() and len(file.head) < 2**16:
        raise CalloutError(f"{path} is empty. It needs a header and at least one row.")
    if is_json(file):
        read_json(file, columns, table, unpack)
    else:
        read_delimited(file, columns, table)
