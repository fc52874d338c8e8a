"""A column's cells, held so that each distinct text is stored and parsed once for each chunk."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from callout_gym.core.arrays import Array, Bools

Codes = NDArray[np.int32]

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


def matches(texts: pa.Array, pattern: str) -> Bools:
    """Which of `texts` hold the regular expression."""
    return to_numpy(pc.match_substring_regex(texts, pattern))


def to_numpy(values: pa.Array) -> Array:
    """An Arrow array as NumPy's, copied if need be."""
    converted: Array = values.to_numpy(zero_copy_only=False)
    return converted


def as_text(values: pa.Array) -> pa.Array:
    """Any column as text, with "" for what is missing. The float 7.0 is `7`."""
    texts = values.cast(pa.string())
    if pa.types.is_floating(values.type):
        whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**53))
        digits = pc.if_else(whole, values, 0.0).cast(pa.int64()).cast(pa.string())
        texts = pc.if_else(pc.is_nan(values), "", pc.if_else(whole, digits, texts))
    return texts.fill_null("")


def _bytes(encoded: pa.Array) -> bytes:
    return bytes(encoded.dictionary.buffers()[2] or b"")


@dataclass(frozen=True)
class Labels:
    """A text for each row, as a code into the distinct texts."""

    texts: pa.Array
    codes: Codes

    @classmethod
    def blank(cls, n_rows: int) -> "Labels":
        return cls(pa.array([""]), np.zeros(n_rows, np.int32))

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        """The rows of all `parts`, with one code for each distinct text."""
        texts = [part.texts.cast(pa.large_string()) for part in parts]
        united = pa.chunked_array(texts).dictionary_encode().chunks  # all with one dictionary
        pairs = zip(united, parts, strict=True)
        codes = [to_numpy(recoded.indices)[part.codes] for recoded, part in pairs]
        return cls(united[-1].dictionary, np.concatenate(codes))

    def matching(self, pattern: str) -> Bools:
        """Which rows hold the regular expression."""
        return matches(self.texts, pattern)[self.codes]

    def names(self) -> tuple[tuple[str, ...], Codes]:
        """The sorted names in use, and each row's index among them, which is -1 for a blank.

        Spellings that fold alike are one name, spelled the commonest way. Nothing depends on the
        order of the rows.
        """
        counts = np.bincount(self.codes, minlength=len(self.texts)).tolist()
        spellings = defaultdict(list)
        for code, text in enumerate(self.texts.to_pylist()):
            if text and counts[code]:
                spellings[folded(text)].append((counts[code], text, code))
        groups = {unicodedata.normalize("NFC", max(same)[1]): same for same in spellings.values()}
        names = tuple(sorted(groups, key=natural_order))
        recode = np.full(len(self.texts), -1, np.int32)
        for index, name in enumerate(names):
            for _, _, code in groups[name]:
                recode[code] = index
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
        return Cells([chunk for chunk in texts if _bytes(chunk).translate(None, b"0123456789.")])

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
                parse(chunk.dictionary)[to_numpy(chunk.indices)]
                if pa.types.is_dictionary(chunk.type)
                else parse(chunk)
                for chunk in self.chunks
            ]
        )

    def labels(self) -> Labels:
        """The column as text, whatever its type."""
        encoded = [
            chunk if pa.types.is_dictionary(chunk.type) else as_text(chunk).dictionary_encode()
            for chunk in self.chunks
        ]
        return Labels.joined([Labels(part.dictionary, to_numpy(part.indices)) for part in encoded])

    def at(self, row: int) -> str:
        """One cell, for a message."""
        for chunk in self.chunks:
            if row < len(chunk):
                return str(as_text(chunk.slice(row, 1))[0].as_py())
            row -= len(chunk)
        raise IndexError(row)
