"""Writing files whole or not at all, and keeping users' text as text in a spreadsheet."""

import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from callout_gym.core.errors import CalloutError

PathLike = str | os.PathLike[str]

# Leading apostrophes count too, so that `from_cell` can undo `as_cell` for every name.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def as_cell(text: str) -> str:
    """Prefix an apostrophe where a spreadsheet would run `text` as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def from_cell(text: str) -> str:
    """Undo `as_cell`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


@contextmanager
def replacing(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Yield a scratch path for each of `paths`, and move them into place once all are written.

    An error or Ctrl-C inside the block leaves the earlier files as they were.
    """
    scratch = [path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part") for path in paths]
    try:
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                raise IsADirectoryError(0, f"{path.name} is a folder")
        yield scratch
        for written in scratch:
            with written.open("rb+") as file:
                os.fsync(file.fileno())
        for written, path in zip(scratch, paths, strict=True):
            written.replace(path)
    except OSError as error:
        raise CalloutError(
            f"Cannot write to {paths[0].parent}: {error.strerror or error}. "
            "Choose a folder that is writable and has space."
        ) from error
    finally:
        for written in scratch:
            if os.path.lexists(written):
                written.unlink()


def write_files(folder: PathLike, contents: dict[str, str | bytes]) -> None:
    """Write all of `contents`, by file name, into `folder`, or none of it."""
    with replacing([Path(folder) / name for name in contents]) as scratch:
        for path, content in zip(scratch, contents.values(), strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)


def require_writable(folder: PathLike) -> None:
    """Refuse, before a long job and without creating it, a folder that could not be written."""
    path = Path(folder).absolute()
    nearest = next(place for place in (path, *path.parents) if os.path.lexists(place))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        cause = "is not writable" if nearest.is_dir() else "is a file, not a folder"
        raise CalloutError(f"Cannot write to {folder}: {nearest} {cause}. Choose another folder.")
