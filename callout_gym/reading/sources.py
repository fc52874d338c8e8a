"""From what the user names (files, folders, patterns, tables) to the parts of one log."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import pandas as pd

from callout_gym.core import CalloutError, PathLike, shown
from callout_gym.io import (
    PARTITION,
    ArrowStream,
    Content,
    SavedStream,
    natural_order,
    partition_of,
    refuse_lakehouse,
)
from callout_gym.logs import ReadReport

Source = PathLike | pd.DataFrame | ArrowStream

# What Spark, Hadoop, S3, editors and desktops leave beside the data.
_NOT_DATA = re.compile(
    r"^[._]|^~\$|\.(crc|md)$|_\$folder\$$|^(thumbs\.db|desktop\.ini|manifest|readme(\.txt)?)$", re.I
)


@dataclass(frozen=True)
class Part:
    """One file or table."""

    source: PathLike | pd.DataFrame | SavedStream
    partition: dict[str, str]  # the columns that its folders give, as `country=DE/` does
    label: str = ""  # what tells it from the log's other parts


def as_list(source: Source | Iterable[Source]) -> list[Source]:
    """Return the sources that the first argument of `read_log` names."""
    if isinstance(source, str | os.PathLike | pd.DataFrame | ArrowStream):
        return [source]
    is_collection = isinstance(source, Iterable) and not hasattr(source, "read")
    sources = list(source) if is_collection and not isinstance(source, Mapping) else []
    if not sources:
        raise CalloutError(
            "A log is a path, a pandas DataFrame, an Arrow stream or a list of them, "
            f"not {shown(source)}."
        )
    return sources


def find_parts(sources: list[Source], report: ReadReport) -> list[Part]:
    """Expand folders and patterns, and pass over the files in them that hold no data."""
    parts = []
    n_passed = 0
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            is_stream = isinstance(source, ArrowStream) and not isinstance(source, pd.DataFrame)
            table = SavedStream(source) if is_stream else cast(pd.DataFrame, source)
            parts.append(Part(table, {}))
            continue
        path = Path(os.path.expanduser(source))  # noqa: PTH111  (Path's raises for an unknown user)
        if os.path.isdir(path):  # noqa: PTH112  (Path's raises for a name that is too long)
            found = list(_walk(path, set()))
        elif not os.path.lexists(path) and re.search(r"[*?\[]", str(path)):
            found = list(_matches(path))
        else:  # a shell may have expanded a pattern, so an empty one among others is no fault
            found = [(path, len(sources) == 1 or not _is_empty(path))]
        parts += [Part(file, partition_of(file)) for file, is_data in found if is_data]
        n_passed += sum(not is_data for _, is_data in found)
    if not parts:
        raise CalloutError(
            f"{sources[0]} is empty, or holds only empty and hidden files. Name a log's files."
        )
    report.note("empty, hidden or marker files passed over", n_passed)
    return _labelled(parts)


def _labelled(parts: list[Part]) -> list[Part]:
    """A part's label is its file's name, or its number where that would not do."""
    names = [part.source.name if isinstance(part.source, Path) else "" for part in parts]
    if not all(names) or len(set(names)) < len(names):
        names = [str(number) for number in range(1, len(parts) + 1)]
    return [replace(part, label=name) for part, name in zip(parts, names, strict=True)]


def _walk(folder: Path, seen: set[Path]) -> Iterator[tuple[Path, bool]]:
    """Each file below `folder`, and whether it holds data."""
    if folder.resolve() in seen:  # a link that leads back
        return
    seen.add(folder.resolve())
    try:
        entries = sorted(folder.iterdir(), key=lambda entry: natural_order(entry.name))
    except OSError as error:
        raise CalloutError(
            f"Cannot read {folder}: {error.strerror}. Check its permissions."
        ) from error
    refuse_lakehouse(str(folder), (entry.name for entry in entries))
    for entry in entries:
        yield from _entry(entry, seen)


def _entry(path: Path, seen: set[Path]) -> Iterator[tuple[Path, bool]]:
    if _NOT_DATA.search(path.name) and not (path.is_dir() and PARTITION.fullmatch(path.name)):
        yield path, False
    elif path.is_dir():
        yield from _walk(path, seen)
    else:
        yield path, not _is_empty(path)


def _matches(pattern: Path) -> Iterator[tuple[Path, bool]]:
    names = sorted(glob.glob(str(pattern), recursive=True), key=natural_order)  # noqa: PTH207
    if not names:
        raise CalloutError(f"No file matches {pattern}. Check the pattern, or name the folder.")
    seen: set[Path] = set()
    # `**` matches a folder and also what is in it.
    yield from dict.fromkeys(found for name in names for found in _entry(Path(name), seen))


def _is_empty(path: Path) -> bool:
    with suppress(OSError, CalloutError):  # the reader says what is wrong with it
        if path.is_file() and path.stat().st_size < 256:
            return not Content.of_file(path, path.name).head.strip()
    return False
