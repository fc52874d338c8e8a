"""Numbering the distinct texts of a column, across all the parts of a log."""

import threading
from collections.abc import Sequence
from itertools import repeat

import numpy as np

from callout_gym.core import Ints
from callout_gym.io import Codes, Labels, merge_spellings


class Vocabulary:
    """Gives each text a code when it is first seen, from any thread. A blank is -1."""

    def __init__(self) -> None:
        self._codes: dict[str | None, int] = {}
        self._counts = np.zeros(1)  # rows, by code; the last entry takes the blanks
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._codes)

    @property
    def texts(self) -> list[str]:
        """The texts in order of their codes."""
        return list(filter(None, self._codes))

    def codes_of(self, texts: Sequence[str | None]) -> Codes:
        """The code of each of `texts`."""
        known = self._codes
        with self._lock:
            codes = np.fromiter(map(known.get, texts, repeat(-1)), np.int32, len(texts))
            for at in np.flatnonzero(codes < 0).tolist():
                if texts[at]:
                    codes[at] = known.setdefault(texts[at], len(known))
            if len(known) >= len(self._counts):
                self._counts = np.pad(self._counts[:-1], (0, len(known) + 1))
        return codes

    def encode(self, labels: Labels, sizes: Ints | None = None) -> Codes:
        """The code of each row of `labels`, which stands for `sizes` rows of the log."""
        counts = np.bincount(labels.codes, sizes, len(labels.texts))
        used = np.flatnonzero(counts)
        recode = np.full(len(counts), -1, np.int32)
        recode[used] = self.codes_of(labels.texts.take(used).to_pylist())
        with self._lock:
            np.add.at(self._counts, recode[used], counts[used].astype(float))
        return recode.take(labels.codes)

    def names(self) -> tuple[tuple[str, ...], Codes]:
        """The sorted names, and each code's index among them, as `merge_spellings` gives them."""
        return merge_spellings(self.texts, self._counts[: len(self)].tolist())
