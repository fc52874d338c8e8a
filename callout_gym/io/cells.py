"""A column's cells, held so that each distinct text is stored and parsed once for each chunk."""

import contextlib
import re
import unicodedata
import uuid
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from callout_gym.core import Array, Bools

Codes = NDArray[np.int32]

PROBE = 2048  # cells that show whether a column repeats itself
_TRUTH = pa.array(["false", "true"])
_DIGITS = re.compile(r"([0-9]+)")
# What autocorrect makes of apostrophes, quotes and hyphens.
_AS_TYPED = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014", "''\"\"---")


def folded(name: str) -> str:
    """What two spellings of one name share, whatever their case, outer spaces or typography."""
    return unicodedata.normalize("NFKC", name).casefold().translate(_AS_TYPED).strip()


def natural_order(name: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that puts `dsp2` before `dsp10`."""
    parts = _DIGITS.split(folded(name))
    return [(len(part) * (at % 2), part) for at, part in enumerate(parts)], name


def merge_spellings(texts: Sequence[str], counts: Sequence[int]) -> tuple[tuple[str, ...], Codes]:
    """Merge the texts that fold alike into one name, spelled the commonest way.

    Returns:
        The sorted names, and each text's index among them. That is -1 for a blank or unused text,
        and for one more entry at the end, so that the code -1 stays -1.
    """
    spellings = defaultdict(list)
    for code, (text, count) in enumerate(zip(texts, counts, strict=True)):
        if text and count:
            spellings[folded(text)].append((count, text, code))
    groups = {unicodedata.normalize("NFC", max(same)[1]): same for same in spellings.values()}
    names = tuple(sorted(groups, key=natural_order))
    recode = np.full(len(texts) + 1, -1, np.int32)
    for index, name in enumerate(names):
        for _, _, code in groups[name]:
            recode[code] = index
    return names, recode


def matches(texts: pa.Array, pattern: str) -> Bools:
    """Which of `texts` hold the regular expression."""
    return to_numpy(pc.match_substring_regex(texts, pattern))


def to_numpy(values: pa.Array) -> Array:
    """An Arrow array as NumPy's, copied if need be."""
    converted: Array = values.to_numpy(zero_copy_only=False)
    return converted


def as_text(values: pa.Array) -> pa.Array:
    """Any column as text, with "" for what is missing. The float 7.0 is `7`."""
    if isinstance(values, pa.ExtensionArray):
        values = values.storage
    if values.type in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(
        values.type
    ):
        return pa.array(map(binary_as_text, values.to_pylist()), pa.string())
    texts = values.cast(pa.string())
    if pa.types.is_floating(values.type):
        whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**53))
        digits = pc.if_else(whole, values, 0.0).cast(pa.int64()).cast(pa.string())
        texts = pc.if_else(pc.is_nan(values), "", pc.if_else(whole, digits, texts))
    return texts.fill_null("")


def encoded_text(values: pa.Array) -> pa.Array:
    """Any column as dictionary-encoded text without nulls. The dictionary may repeat a text.

    Hashing is the slow part of reading, so neighbours that are equal are hashed once, and a column
    that otherwise does not repeat itself, such as one of ids, is not hashed at all.
    """
    if pa.types.is_boolean(values.type):
        values = pa.DictionaryArray.from_arrays(values.cast(pa.int32()), _TRUTH, safe=False)
    elif pa.types.is_dictionary(values.type) and len(values.dictionary) > len(values):
        values = values.dictionary_decode()
    if pa.types.is_dictionary(values.type):
        texts = as_text(values.dictionary)
        indices = values.indices.cast(pa.int32())
        if indices.null_count:
            indices = indices.fill_null(len(texts))
            texts = pa.concat_arrays([texts, pa.array([""])])
        return pa.DictionaryArray.from_arrays(indices, texts, safe=False)
    if isinstance(values, pa.ExtensionArray):
        values = values.storage
    if values.type in (pa.null(), pa.string_view()) or pa.types.is_nested(values.type):
        values = values.cast(pa.string())
    codes = np.arange(len(values), dtype=np.int32)
    if len(pc.run_end_encode(values[:PROBE]).values) < 0.8 * min(len(values), PROBE):
        runs = pc.run_end_encode(values)
        values = runs.values
        sizes = np.diff(to_numpy(runs.run_ends), prepend=0)
        codes = np.repeat(codes[: len(sizes)], sizes)
    if len(values) < PROBE or repeats_itself(values):
        encoded = values.dictionary_encode(null_encoding="encode")
        values = encoded.dictionary
        codes = to_numpy(encoded.indices).take(codes)
    return pa.DictionaryArray.from_arrays(codes, as_text(values), safe=False)


def repeats_itself(values: pa.Array) -> bool:
    """Whether the first values come again later, and not only at once, as an auction's id does."""
    start = values[:PROBE]
    return len(start.unique()) <= max(4, 0.9 * len(pc.run_end_encode(start).values))


def with_texts(encoded: pa.Array, texts: pa.Array) -> pa.Array:
    """A dictionary-encoded chunk with other texts in its dictionary."""
    return pa.DictionaryArray.from_arrays(encoded.indices, texts, safe=False)


def without_structs(table: pa.Table) -> pa.Table:
    """The table with each field of a struct as a column, under a dotted name."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def binary_as_text(value: bytes | None) -> str:
    """Text that was stored as bytes, else a UUID or a digest in its usual spelling."""
    if value is None:
        return ""
    with contextlib.suppress(UnicodeDecodeError):
        if (text := value.decode()).isprintable() or len(value) != 16:
            return text
    return str(uuid.UUID(bytes=value)) if len(value) == 16 else value.hex()


def bytes_of(texts: pa.Array) -> bytes:
    """All of `texts` in one piece, which is far quicker to search than each in turn."""
    return bytes(texts.buffers()[2] or b"")


@dataclass(frozen=True)
class Labels:
    """A text for each row, as an index into `texts`."""

    texts: pa.Array
    codes: Codes

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        """The rows of all `parts`, with one code for each distinct text."""
        texts = [part.texts.cast(pa.large_string()) for part in parts]
        united = pa.chunked_array(texts).dictionary_encode().chunks  # all with one dictionary
        pairs = zip(united, parts, strict=True)
        if len(parts) == 1 and len(united[0].dictionary) == len(texts[0]):
            return cls(texts[0], parts[0].codes)
        codes = [to_numpy(recoded.indices).take(part.codes) for recoded, part in pairs]
        return cls(united[-1].dictionary, np.concatenate(codes))

    def matching(self, pattern: str) -> Bools:
        """Which rows hold the regular expression."""
        return matches(self.texts, pattern)[self.codes]

    def names(self) -> tuple[tuple[str, ...], Codes]:
        """The sorted names in use, and each row's index among them, which is -1 for a blank."""
        counts = np.bincount(self.codes, minlength=len(self.texts)).tolist()
        names, recode = merge_spellings(self.texts.to_pylist(), counts)
        return names, recode[self.codes]


@dataclass(frozen=True)
class Cells:
    """One column. A chunk is dictionary-encoded, trimmed text, or numbers or times as typed."""

    chunks: list[pa.Array]

    def texts(self) -> Iterator[pa.Array]:
        """The distinct texts of each chunk of text."""
        return (chunk.dictionary for chunk in self.chunks if pa.types.is_dictionary(chunk.type))

    def unusual(self) -> "Cells":
        """The chunks of text that hold more than digits and points, which is quick to find."""
        texts = (chunk for chunk in self.chunks if pa.types.is_dictionary(chunk.type))
        return Cells(
            [chunk for chunk in texts if bytes_of(chunk.dictionary).translate(None, b"0123456789.")]
        )

    def first(self, pattern: str) -> str | None:
        """The first text that holds the regular expression."""
        for texts in self.texts():
            found = matches(texts, pattern)
            if found.any():
                return str(texts[int(found.argmax())].as_py())
        return None

    def parsed(self, parse: Callable[[pa.Array], Array]) -> Array:
        """A value for each row, from a function that sees each chunk's distinct cells."""
        return np.concatenate(
            [
                parse(chunk.dictionary).take(to_numpy(chunk.indices))
                if pa.types.is_dictionary(chunk.type)
                else parse(chunk)
                for chunk in self.chunks
            ]
        )

    def labels(self, *, distinct: bool = True) -> Labels:
        """The column as text, whatever its type. Ids are read faster without `distinct`."""
        encoded = [c if pa.types.is_dictionary(c.type) else encoded_text(c) for c in self.chunks]
        parts = [Labels(part.dictionary, to_numpy(part.indices)) for part in encoded]
        if distinct:
            return Labels.joined(parts)
        if len(parts) == 1:
            return Labels(parts[0].texts.cast(pa.large_string()), parts[0].codes)
        starts = np.cumsum([0, *(len(part.texts) for part in parts)], dtype=np.int32)
        return Labels(
            pa.concat_arrays([part.texts.cast(pa.large_string()) for part in parts]),
            np.concatenate([part.codes + at for part, at in zip(parts, starts, strict=False)]),
        )

    def blank_out(self, words: Collection[str]) -> int:
        """Empty the cells that hold one of `words`, and return how many there were."""
        count = 0
        longest = max(map(len, words))
        for at, chunk in enumerate(self.chunks):
            texts = chunk.dictionary if pa.types.is_dictionary(chunk.type) else None
            if texts is None or pc.min(pc.binary_length(texts)).as_py() > longest:
                continue
            found = pc.is_in(texts, pa.array(list(words)))
            if found.true_count:
                count += int(to_numpy(found)[to_numpy(chunk.indices)].sum())
                self.chunks[at] = with_texts(chunk, pc.if_else(found, "", texts))
        return count

    def at(self, row: int) -> str:
        """One cell, for a message."""
        for chunk in self.chunks:
            if row < len(chunk):
                return str(as_text(chunk.slice(row, 1))[0].as_py())
            row -= len(chunk)
        raise IndexError(row)
