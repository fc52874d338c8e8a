"""The bytes of a file, whatever it is packed in, with limits on how far they may expand."""

import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from callout_gym.core import CalloutError

MAX_UNPACKED = 256 * 2**30  # bytes in one packed file
MAX_EXPANSION = 200  # unpacked bytes for each packed one
# Any expansion is allowed within both of these. The time to parse follows the records.
FREELY_UNPACKED = 128 * 2**20
FREE_RECORDS = 1_000_000  # lines, JSON objects, or values in a Parquet column
MAX_MEMBERS = 10_000

_BLOCK = 2**20
_HEAD = 2**16
_CHECKED_AHEAD = 2**21  # packed bytes
_XZ_MEMORY = 2**28  # `xz -9` needs 65 MiB
_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # pzstd starts with a skippable frame
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ",
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


@dataclass(frozen=True)
class Content:
    """A file or a member of a zip archive, which can be read any number of times."""

    name: str  # for messages
    open_packed: Callable[[], IO[bytes]]
    path: Path | None = None  # None for a member
    packed_size: int = 0  # of a member
    allowance: float = 1.0  # its part of what may expand freely, which a zip's members share
    compression: str = ""

    @classmethod
    def of_file(cls, path: Path, name: str) -> "Content":
        """The content of the file at `path`, which messages call `name`."""
        return cls(name, lambda: path.open("rb"), path).decompressed()

    def decompressed(self) -> "Content":
        """The same content, through the decompressor that its first bytes ask for."""
        for compression, magic in _COMPRESSIONS.items():
            if re.match(magic, self.head):
                content = replace(self, compression=compression)
                content.check_ahead(_CHECKED_AHEAD)
                return content
        return self

    def check_ahead(self, n_packed: int | None = None) -> None:
        """Unpack `n_packed` bytes, or all, to refuse a bomb before the much slower parsing."""
        for _ in self._blocks(stop_after=n_packed):
            pass

    @property
    def packing(self) -> str:
        """What the content is packed in, such as `gzip`, or "" for a plain file."""
        return " in ".join(filter(None, (self.compression, "" if self.path else "zip")))

    @cached_property
    def head(self) -> bytes:
        """The first bytes, unpacked."""
        with self.open() as stream:
            return stream.read(_HEAD)

    def open(self) -> IO[bytes]:
        """The unpacked bytes. Reading them raises `CalloutError` at damage or past a limit."""
        return io.BufferedReader(_Stream(self._blocks())) if self.packing else self.open_packed()

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """The path of a plain file with this content, for readers that need to seek."""
        if self.path and not self.compression:
            yield self.path
            return
        with tempfile.TemporaryDirectory(prefix="callout-") as folder:
            copy = Path(folder) / "unpacked"
            with self.open() as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
            yield copy

    def _blocks(self, stop_after: int | None = None) -> Generator[bytes, None, None]:
        """Unpack to the end, or until `stop_after` packed bytes have been read."""
        try:
            with self.open_packed() as packed:
                n_unpacked = n_records = 0
                for block in _unpack(packed, self.compression):
                    n_unpacked += len(block)
                    if n_unpacked <= FREELY_UNPACKED and n_records <= FREE_RECORDS:
                        n_records += max(map(block.count, b"\n\r{"))
                    n_packed = packed.tell() if self.path else self.packed_size
                    check_expansion(self.name, n_packed, n_unpacked, n_records, self.allowance)
                    yield block
                    if stop_after and packed.tell() > stop_after:
                        return
        except _DAMAGE as error:
            raise _damaged(self.name, self.packing, error) from error


def check_expansion(
    name: str, n_packed: int, n_unpacked: int, n_records: int = 0, allowance: float = 1.0
) -> None:
    """Refuse a decompression bomb.

    Args:
        name: The file, for the message.
        n_packed: The bytes that have been read of it.
        n_unpacked: The bytes that they gave.
        n_records: The lines or records in those, if they were counted.
        allowance: Its part of `FREELY_UNPACKED` and `FREE_RECORDS`.
    """
    if n_unpacked > MAX_UNPACKED:
        raise CalloutError(
            f"{name} unpacks to more than the limit of {MAX_UNPACKED / 2**30:g} GiB for one "
            "packed file. Split it into several files."
        )
    is_small = n_unpacked <= FREELY_UNPACKED * allowance and n_records <= FREE_RECORDS * allowance
    if not is_small and n_unpacked > MAX_EXPANSION * n_packed:
        raise CalloutError(
            f"{name} unpacks to more than {MAX_EXPANSION} times its size, which is the limit for "
            f"over {FREELY_UNPACKED / 2**20:g} MiB of content or {FREE_RECORDS:,} records. If it "
            "really is a log, unpack it and read the plain file."
        )


@contextmanager
def open_zip(path: Path, name: str) -> Iterator[zipfile.ZipFile]:
    """Open a zip archive, after checking the sizes that it declares, which `zipfile` holds to."""
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise _damaged(name, "zip", error) from error
    with archive:
        members = archive.infolist()
        if len(members) > MAX_MEMBERS:
            raise CalloutError(
                f"{name} holds {len(members):,} files, and the limit is {MAX_MEMBERS:,}. "
                "Unpack it, and read the folder."
            )
        check_expansion(name, path.stat().st_size, sum(member.file_size for member in members))
        for member in members:
            # `zipfile` unpacks the other methods without a bound on memory.
            is_usual = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            if member.flag_bits & 0x61 or not is_usual:
                how = (
                    "encrypted" if member.flag_bits & 1 else "packed by another method than Deflate"
                )
                raise CalloutError(f"{name} is {how}. Unpack it, and read the plain files.")
        yield archive


def members_of(archive: zipfile.ZipFile, name: str, size: int) -> Iterator[tuple[str, Content]]:
    """The name and content of each file in an archive of `size` bytes, in order of name.

    Empty and hidden files are left out, and so are `_SUCCESS` and `__MACOSX/`.
    """
    members = sorted(archive.infolist(), key=lambda member: member.filename)
    refuse_lakehouse(name, (part for each in members for part in each.filename.split("/")))
    n_packed = max(1, sum(member.compress_size for member in members))
    for member in members:
        parts = PurePosixPath(member.filename).parts
        if member.file_size and not any(part.startswith((".", "_")) for part in parts):
            share = member.compress_size / n_packed
            content = Content(
                f"{member.filename} in {name}",
                partial(archive.open, member),
                packed_size=int(share * size),
                allowance=share,
            )
            if member.file_size > MAX_EXPANSION * content.packed_size:
                content.check_ahead()
            yield member.filename, content.decompressed()


def refuse_lakehouse(name: str, entries: Iterable[str]) -> None:
    """Refuse a folder or an archive whose entries show that its files are not all of the table."""
    if not {"_delta_log", ".hoodie"}.isdisjoint(entries):
        raise CalloutError(
            f"{name} is a Delta Lake or Hudi table, whose files may hold deleted rows. "
            "Export it as plain Parquet."
        )


def _damaged(name: str, packing: str, error: Exception) -> CalloutError:
    return CalloutError(
        f"{name} is a truncated or damaged {packing} file ({error}). Copy or export it again."
    )


def _unpack(packed: IO[bytes], compression: str) -> Iterator[bytes]:
    if compression == "xz":
        return _unpack_xz(packed)
    read = packed.read
    if compression == "gzip":
        read = gzip.GzipFile(fileobj=packed).read
    elif compression:
        read = pa.CompressedInputStream(packed, compression.replace("bzip2", "bz2")).read
    return iter(lambda: read(_BLOCK), b"")


def _unpack_xz(packed: IO[bytes]) -> Iterator[bytes]:
    """Unlike `lzma.open`, this bounds its memory, and reports a damaged second stream."""
    data = b""
    while data := data or packed.read(_HEAD):
        if not (data := data.lstrip(b"\0")):  # padding between streams
            continue
        stream = lzma.LZMADecompressor(lzma.FORMAT_XZ, memlimit=_XZ_MEMORY)
        while not stream.eof:
            if stream.needs_input and not (data := data or packed.read(_HEAD)):
                raise EOFError("the file ends too soon")
            yield stream.decompress(data, _BLOCK)
            data = b""
        data = stream.unused_data


class _Stream(io.RawIOBase):
    """Blocks of bytes as a file."""

    def __init__(self, blocks: Generator[bytes, None, None]) -> None:
        self._blocks = blocks
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._rest:
            self._rest = memoryview(next(filter(None, self._blocks), b""))
        n_bytes = min(len(buffer), len(self._rest))
        buffer[:n_bytes] = self._rest[:n_bytes]
        self._rest = self._rest[n_bytes:]
        return n_bytes

    def close(self) -> None:
        self._blocks.close()
        super().close()
