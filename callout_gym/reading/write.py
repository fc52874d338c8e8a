"""Writing a `BidLog` so that `read_log` gives it back."""

import csv
import gzip
import io
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from callout_gym.core import (
    NULL_MARKERS,
    PADDING,
    CalloutError,
    PathLike,
    as_cell,
    listed,
    replacing,
    shown,
)
from callout_gym.io import folded, matches
from callout_gym.logs import BidLog, to_tables

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_TEXT_FORMS = (*_DELIMITERS, ".json", ".jsonl", ".ndjson")


def write_log(log: BidLog, path: PathLike, *, overwrite: bool = False) -> None:
    """Write `log` in the form that the suffix of `path` names.

    Args:
        log: The log to write.
        path: A name that ends in `.parquet`, or in `.csv`, `.tsv`, `.json` or `.jsonl`, each with
            or without `.gz`. Its folder is created if need be.
        overwrite: Replace a file that is already there, once the new one is complete.

    Raises:
        CalloutError: If the file exists or cannot be written, or a name would be misread from it.
    """
    path = Path(os.path.expanduser(path))  # noqa: PTH111  (as `read_log` does)
    name = path.name.lower()
    form = Path(name.removesuffix(".gz")).suffix
    if not (form in _TEXT_FORMS or name.endswith(".parquet")):
        raise CalloutError(
            f"Cannot tell a form from the name {shown(path.name)}. End it in .parquet, or in "
            f"{listed(_TEXT_FORMS)}, with or without .gz."
        )
    _check_names("bidder", log.bidder_names)
    _check_names("segment", log.segment_names)

    def refuse_to_replace() -> None:
        if not overwrite and os.path.lexists(path) and not path.is_dir():
            raise CalloutError(
                f"{path} exists, and a written log keeps only the columns that were read. Choose "
                "another name, or pass overwrite=True."
            )

    refuse_to_replace()
    with replacing([path], refuse_to_replace) as (scratch,), ExitStack() as stack:
        file: Any = stack.enter_context(scratch.open("wb"))
        if name.endswith(".gz"):
            # Without a name or a time, the same log always gives the same bytes.
            file = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        if form == ".parquet":
            _write_parquet(to_tables(log), file)
        elif form in _DELIMITERS:
            _write_delimited(to_tables(log), file, _DELIMITERS[form])
        else:
            _write_json(to_tables(log), file, as_array=form == ".json")


def _check_names(kind: str, names: Sequence[str]) -> None:
    if markers := NULL_MARKERS.intersection(names):
        raise CalloutError(
            f"The {kind} name {shown(min(markers))} would be read back as an empty cell. Rename it."
        )
    if len({folded(name) for name in names} - {""}) < len(names):
        raise CalloutError(
            f"These {kind} names would not be told apart when read back: "
            f"{listed(map(shown, names))}. Make them differ by more than case and outer spaces."
        )


def _write_parquet(chunks: Iterator[pa.Table], file: IO[bytes]) -> None:
    first = next(chunks)
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for chunk in chunks:
            writer.write_table(chunk)


def _write_delimited(chunks: Iterator[pa.Table], file: IO[bytes], delimiter: str) -> None:
    for number, chunk in enumerate(chunks):
        if number == 0:
            header = io.StringIO()
            writer = csv.writer(header, delimiter=delimiter, lineterminator="\n")
            writer.writerow(map(as_cell, chunk.column_names))
            file.write(header.getvalue().encode())
        columns = _with_text_times(chunk)
        quoting = "none"
        for name in [field.name for field in chunk.schema if field.type == pa.string()]:
            encoded = columns[name].dictionary_encode()
            # The reader trims a cell before it undoes the escape.
            trimmed = pc.utf8_ltrim(encoded.dictionary, PADDING).to_pylist()
            texts = pa.array(map(as_cell, trimmed), pa.string())
            columns[name] = texts.take(encoded.indices)
            # A spreadsheet may split at a semicolon too, and find a formula after it.
            if matches(texts, r'[",;\t\r\n]').any():
                quoting = "needed"  # which in Arrow is around every text
        options = pyarrow.csv.WriteOptions(
            include_header=False, delimiter=delimiter, quoting_style=quoting
        )
        pyarrow.csv.write_csv(pa.table(columns), file, options)


def _write_json(chunks: Iterator[pa.Table], file: IO[bytes], as_array: bool) -> None:
    opening, between, closing = ("[\n", ",\n", "\n]\n") if as_array else ("", "\n", "\n")
    for number, chunk in enumerate(chunks):
        rows = pa.table(_with_text_times(chunk)).to_pylist()
        file.write(
            ((between if number else opening) + between.join(map(json.dumps, rows))).encode()
        )
    file.write(closing.encode())


def _with_text_times(chunk: pa.Table) -> dict[str, pa.Array]:
    columns = {name: chunk[name].combine_chunks() for name in chunk.column_names}
    if "timestamp" in columns:
        encoded = columns["timestamp"].cast(pa.timestamp("ns")).dictionary_encode()
        texts = encoded.dictionary.cast(pa.string())
        iso = pc.replace_substring_regex(texts, r"^(\S+) ([^.]+)(?:\.0+|(\.\d*?)0*)$", r"\1T\2\3Z")
        columns["timestamp"] = iso.take(encoded.indices)
    return columns
