"""Writing files safely: whole or not at all, one writer at a time, and never over a user's file.

A command describes what it writes as `Signatures`. It calls `check_outputs` before its work, so
that a refusal comes early, and `write_files` after it.
"""

import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

from callout_gym.core.errors import CalloutError

PathLike = str | os.PathLike[str]
# By file name, a regular expression that is found near the start of every such file that any
# release wrote. It tells an earlier result, which may be replaced, from a user's file.
Signatures = Mapping[str, bytes]

_SIGNATURE_BYTES = 4096
_LOCK = ".callout.lock"
_CLAIM = ".callout.run.lock"
_READY = ".callout.ready"  # a folder of files that are complete, and on their way into place
# Where a formula could start: at the start of a name, or after a character at which a spreadsheet
# may split it. Apostrophes that are there already count too, so that `from_cell` can undo it all.
_FORMULA = r"""^{0}(?='*[=+\-@\t\r])|(?<=[;\t\r\n]){0}(?=['" ]*[=+\-@])"""
_UNESCAPED = re.compile(_FORMULA.format(""))
_ESCAPED = re.compile(_FORMULA.format("'"))


def as_cell(text: str) -> str:
    """Insert an apostrophe wherever a spreadsheet could read a formula in `text`."""
    return _UNESCAPED.sub("'", text)


def from_cell(text: str) -> str:
    """Undo `as_cell`."""
    return _ESCAPED.sub("", text)


def check_outputs(
    folder: PathLike, signatures: Signatures, inputs: Iterable[PathLike] = ()
) -> None:
    """Refuse, without creating anything, outputs that cannot or must not be written.

    Args:
        folder: Where the files would go. It need not exist yet.
        signatures: The files that would be written.
        inputs: Paths that the command reads, which are refused even if we wrote them.
    """
    absolute = Path(folder).absolute()
    nearest = next(place for place in (absolute, *absolute.parents) if os.path.lexists(place))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        cause = "is not writable" if nearest.is_dir() else "is a file, not a folder"
        raise CalloutError(f"Cannot write to {folder}: {nearest} {cause}. Choose another folder.")
    inputs = list(filter(os.path.exists, inputs))
    for name, signature in signatures.items():
        if os.path.lexists(path := Path(folder, name)):
            is_input = path.exists() and any(map(path.samefile, inputs))
            if is_input or not _has_signature(path, signature):
                cause = "is an input" if is_input else "callout-gym did not write"
                raise CalloutError(
                    f"This would overwrite {path}, which {cause}. Write somewhere else, or move it."
                )


def write_files(
    folder: PathLike,
    contents: Mapping[str, str | bytes],
    signatures: Signatures,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write all of `contents`, by file name, or none of it. The rest is as in `check_outputs`."""

    def check() -> None:
        check_outputs(folder, {name: signatures[name] for name in contents}, inputs)

    check()
    with replacing([Path(folder, name) for name in contents], check) as scratch:
        for path, content in zip(scratch, contents.values(), strict=True):
            # A file name that is not UTF-8 becomes escapes, which JSON reads back as that name.
            if isinstance(content, str):
                content = content.encode(errors="backslashreplace")
            path.write_bytes(content)


@contextmanager
def replacing(
    paths: Sequence[Path], check: Callable[[], None] = lambda: None
) -> Iterator[list[Path]]:
    """Yield a scratch path for each of `paths`, and move them into place once all are written.

    The paths share a folder, which is locked while `check` runs and the files move, so that two
    writers never leave a mixture. One rename commits all the files. If the writer dies before it,
    the old files stand. If it dies after it, `read_written` finds the new ones, and the next
    writer finishes the move.
    """
    folder = paths[0].parent
    draft = folder / f".callout.{uuid.uuid4().hex[:8]}.part"
    with _explaining_failure(folder), ExitStack() as stack:
        folder.mkdir(parents=True, exist_ok=True)
        for path in filter(Path.is_dir, paths):
            raise IsADirectoryError(0, f"{path.name} is a folder")
        with locked(folder):
            _clear_up(folder)
            stack.callback(shutil.rmtree, draft, ignore_errors=True)
            (draft / _READY).mkdir(parents=True)
            stack.enter_context(locked(draft))
        scratch = [draft / _READY / path.name for path in paths]
        yield scratch
        for written in scratch:
            with written.open("rb+") as file:
                os.fsync(file.fileno())
        with locked(folder):
            _finish_moving(folder)
            check()
            try:
                (draft / _READY).rename(folder / _READY)
            finally:
                _finish_moving(folder, [path.name for path in paths])


def read_written(folder: Path, name: str, max_bytes: int) -> bytes:
    """Read up to `max_bytes` of a file, as the last `write_files` that was committed left it."""
    try:
        file = (folder / _READY / name).open("rb")
    except FileNotFoundError:
        file = (folder / name).open("rb")
    with file:
        return file.read(min(max_bytes, os.fstat(file.fileno()).st_size))


def _finish_moving(folder: Path, order: Sequence[str] = ()) -> None:
    ready = folder / _READY
    if ready.is_dir():
        for name in order or sorted(path.name for path in ready.iterdir()):
            (ready / name).replace(folder / name)
        ready.rmdir()


def _clear_up(folder: Path) -> None:
    """Delete the drafts of writers that were killed. A live writer holds the lock on its own."""
    for draft in folder.glob(".callout.*.part"):
        with suppress(OSError), locked(draft, wait=0):
            shutil.rmtree(draft, ignore_errors=True)


def locked(
    folder: PathLike, name: str = _LOCK, *, wait: float = -1
) -> AbstractContextManager[object]:
    """The lock that a writer holds while it changes a folder. The system frees it after a kill.

    Entering raises `TimeoutError` after `wait` seconds, or never if that is negative.
    """
    from filelock import FileLock  # slow to import, and stepping writes nothing

    return FileLock(Path(folder, name), timeout=wait)


def locked_for_reading(folder: Path) -> AbstractContextManager[object]:
    """Wait for a writer to finish, without creating anything in a folder that has had none."""
    return locked(folder) if os.access(folder / _LOCK, os.W_OK) else nullcontext()


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Reserve `folder` for a long run that saves many times. A second claim is refused at once."""
    with ExitStack() as stack:
        with _explaining_failure(folder):
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder, _CLAIM, wait=0))
        yield


@contextmanager
def _explaining_failure(folder: Path) -> Iterator[None]:
    try:
        yield
    except TimeoutError as error:
        raise CalloutError(
            f"Another run is writing to {folder}. Wait for it to end, or choose another folder."
        ) from error
    except OSError as error:
        raise CalloutError(
            f"Cannot write to {folder}: {error.strerror or error}. "
            "Choose a folder that is writable and has space."
        ) from error


def _has_signature(path: Path, signature: bytes) -> bool:
    """An empty file passes too, since replacing it loses nothing."""
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    return not start or re.search(signature, start, re.DOTALL) is not None
