"""Numbering the distinct texts of a column, across all the parts of a log."""

import threading
from collections import Counter
from collections.abc import Iterable

import numpy as np

from callout_gym.core.arrays import Ints
from callout_gym.io.cells import Codes, Labels, merge_spellings


class Vocabulary:
    """Gives each text a code when it is first seen, from any thread. A blank is -1."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self._counts: Counter[str] = Counter()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._codes)

    @property
    def texts(self) -> list[str]:
        """The texts in order of their codes."""
        return list(self._codes)

    def codes_of(self, texts: Iterable[str | None]) -> Codes:
        """The code of each of `texts`."""
        codes = self._codes
        with self._lock:
            return np.array([codes.setdefault(t, len(codes)) if t else -1 for t in texts], np.int32)

    def encode(self, labels: Labels, sizes: Ints | None = None) -> Codes:
        """The code of each row of `labels`, which stands for `sizes` rows of the log."""
        counts = np.bincount(labels.codes, sizes, len(labels.texts))
        used = np.flatnonzero(counts)
        texts = labels.texts.take(used).to_pylist()
        recode = np.full(len(counts), -1, np.int32)
        recode[used] = self.codes_of(texts)
        with self._lock:
            for text, count in zip(texts, counts[used].tolist(), strict=True):
                self._counts[text] += count
        return recode.take(labels.codes)

    def names(self) -> tuple[tuple[str, ...], Codes]:
        """The sorted names, and each code's index among them, as `merge_spellings` gives them."""
        return merge_spellings(self.texts, [self._counts[text] for text in self._codes])
