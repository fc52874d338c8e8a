"""A feature on its way through the reader: a number or a category, the request's or a bidder's."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from callout_gym.core import NULL_WORDS, Array, Bools, CalloutError, Floats, shown
from callout_gym.io import Cells, Codes, Labels, Table, bytes_of, natural_order, to_arrow, to_numpy
from callout_gym.logs import MAX_EXACT, FeatureSummary, feature_value, interpret
from callout_gym.reading.leakage import PLACEHOLDERS, LeakageEvidence, reason_by_name
from callout_gym.reading.sorting.runs import SortedBatches
from callout_gym.reading.vocabulary import Vocabulary

# In a column with such a name, numbers are codes and their order means nothing.
_CODED = re.compile(r"(?i:^(device|device.?type|placement|ad.?unit|segment)$|[\W_]id$)|[a-z]Id$")
_WITH_THOUSANDS = r"^-?[1-9]\d{0,2}([.\pZ]\d{3})+(,\d+)?$"  # where the decimal mark is a comma


def feature_column(values: pd.Series | pa.Array, category: bool) -> Floats | NDArray[np.object_]:
    """Read a raw column of a feature as `read_log` does. `feature_value` gives the rules.

    Args:
        values: [rows], of any type.
        category: Whether the feature is a category, which is so if it has `feature_levels`.

    Returns:
        [rows]. For a category, each level's text, or None where it is missing. Otherwise floats,
        with NaN where a value is missing or is no number.
    """
    values = to_arrow(values) if isinstance(values, pd.Series) else values
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    if not len(values):
        return np.empty(0, object if category else float)
    is_typed = pa.types.is_integer(values.type) or pa.types.is_float64(values.type)
    if is_typed and not category and (numbers := _as_numbers(values)) is not None:
        return numbers
    labels = Cells(
        [values if not pa.types.is_dictionary(values.type) else values.dictionary_decode()]
    ).labels()
    meanings = [feature_value(text, category) for text in labels.texts.to_pylist()]
    return np.array(meanings, object if category else float)[labels.codes]


class FeatureColumn:
    """One column that was named as a feature.

    The first pass calls `parse` on each piece, and then `settle_type`. The second calls `values`
    on each group of auctions and adds to `evidence`, and `settle_levels` ends it.
    """

    def __init__(self, name: str, role: str) -> None:
        self.name = name
        self.role = role
        self.columns = (role, f"text of {role}")  # in `SortedBatches`: numbers, and codes of texts
        self.by_row = f"{role} is by row"  # in grouped auctions: 1 where the rows have values
        self.is_in_files = False
        self.is_reserve = False
        self.is_category = False
        self.levels: tuple[str, ...] = ()
        self.evidence = LeakageEvidence()
        self._texts = Vocabulary()
        self._levels = Vocabulary()
        self._numbers_seen: set[float] = set()  # the least and the greatest of each piece
        self._text_values = np.array([np.nan])
        self._levels_used: set[int] = set()
        self._level_indices = np.array([np.nan])

    def parse(self, table: Table, decimal: str) -> dict[str, Array]:
        """Return the feature's column of `table`, under one of the names in `columns`."""
        if self.role not in table.cells:
            return {}
        header = table.headers[self.role]
        roles = [role for role, name in table.headers.items() if name == header]
        self.is_in_files = True
        self.is_reserve |= "reserve" in roles
        self.evidence.reason = self.evidence.reason or reason_by_name(header, roles)
        if self.is_reserve or self.evidence.reason:
            return {}
        cells = table.cells[self.role]
        if not any(True for _ in cells.texts()):
            parts = [part for part in map(_as_numbers, cells.chunks) if part is not None]
            if len(parts) == len(cells.chunks):
                return self._numbers(np.concatenate(parts))
        labels = cells.labels()
        texts = labels.texts
        if decimal == "comma":
            is_grouped = pc.match_substring_regex(texts, _WITH_THOUSANDS)
            texts = pc.if_else(is_grouped, pc.replace_substring_regex(texts, r"[.\pZ]", ""), texts)
            texts = pc.replace_substring_regex(texts, r"^(-?\d+),(\d+)$", r"\1.\2")
        numbers = _as_numbers(texts)
        if numbers is not None:  # so that millions of distinct numbers are never held as text
            return self._numbers(numbers[labels.codes])
        return {self.columns[1]: self._texts.encode(Labels(texts, labels.codes))}

    def _numbers(self, numbers: Floats) -> dict[str, Array]:
        if not np.isnan(numbers).all():
            self._numbers_seen |= {float(np.nanmin(numbers)), float(np.nanmax(numbers))}
        return {self.role: numbers}

    def settle_type(self) -> None:
        """It is a category if any value is a word, unless all such words mean "no number"."""
        meanings = [interpret(text) for text in self._texts.texts]
        numbers = self._numbers_seen | {value for value in meanings if isinstance(value, float)}
        words = {value for value in meanings if isinstance(value, str)}
        has_words = bool(words - NULL_WORDS - {"NA"} if numbers else words)
        self.is_category = has_words or bool(_CODED.search(self.name) and numbers - {0, 1})
        if self.is_category:
            self._levels.codes_of(PLACEHOLDERS)  # so that they have the lowest codes
            self._text_values = self._level_codes(self._texts.texts)
        else:
            self._text_values = np.array([*(feature_value(m, False) for m in meanings), np.nan])

    def values(self, columns: Mapping[str, Array]) -> Floats | None:
        """The number, the level's code or NaN of each row or run, or None if `columns` lack it."""
        numbers, texts = map(columns.get, self.columns)
        if numbers is not None and self.is_category:
            codes, distinct = pd.factorize(numbers)
            numbers = self._level_codes(distinct.tolist()).take(codes)
        if texts is None:
            return numbers
        from_texts = self._text_values.take(texts)
        return from_texts if numbers is None else np.fmax(numbers, from_texts)

    def of_rows(self, auctions: SortedBatches) -> Floats:
        """Each row's value in grouped auctions, which hold it only once if their rows agree."""
        by_row = auctions.shared.get(self.by_row, np.zeros(len(auctions))) == 1
        if by_row.all() and len(auctions):
            return auctions.rows[self.role]
        values = np.repeat(auctions.shared[self.role], auctions.sizes)
        if by_row.any():
            np.copyto(values, auctions.rows[self.role], where=np.repeat(by_row, auctions.sizes))
        return values

    def is_placeholder(self, values: Floats) -> Bools:
        """Which values are what people write for "does not apply", such as 0 or `none`."""
        return values < len(PLACEHOLDERS) if self.is_category else (values == 0) | (values == -1)

    def count_levels(self, values: Floats) -> None:
        """Record that these values are in the finished log."""
        if self.is_category:
            codes: Codes = values[~np.isnan(values)].astype(np.int32)
            self._levels_used.update(np.flatnonzero(np.bincount(codes)).tolist())

    def settle_levels(self) -> None:
        """Sort the levels that are in use, so that their indices do not depend on row order."""
        texts = self._levels.texts
        used = sorted(self._levels_used, key=lambda code: natural_order(texts[code]))
        self.levels = tuple(texts[code] for code in used)
        self._level_indices = np.full(len(texts) + 1, np.nan)
        self._level_indices[used] = np.arange(len(used))

    def finished(self, values: Floats) -> Floats:
        """The values as `BidLog` holds them."""
        if not self.is_category:
            return values
        return self._level_indices.take(np.where(np.isnan(values), -1, values).astype(np.int64))

    def summary(self) -> FeatureSummary:
        of = "bidder" if self.evidence.is_of_bidder else "request"
        levels = len(self.levels) if self.is_category else None
        return {"feature": self.name, "of": of, "levels": levels}

    def refusal(self, reason: str) -> CalloutError:
        return CalloutError(
            f"{shown(self.name)} cannot be a feature: {reason}. Leave it out of the features."
        )

    def _level_codes(self, values: list[str] | list[float]) -> Floats:
        """The code of each value's level, with NaN for a missing one and as a last entry."""
        codes = self._levels.codes_of([feature_value(value, True) for value in values])
        return np.append(np.where(codes < 0, np.nan, codes), np.nan)


def _as_numbers(values: pa.Array) -> Floats | None:
    """The usual case, quickly: plain numbers that a float holds exactly. Otherwise None."""
    if pa.types.is_large_string(values.type):
        if bytes_of(values).translate(None, b"0123456789.-e"):
            return None
        values = pc.if_else(pc.equal(values, ""), None, values)
    elif not (pa.types.is_integer(values.type) or pa.types.is_float64(values.type)):
        return None
    try:
        numbers: Floats = to_numpy(values.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    if pa.types.is_float64(values.type):
        return np.where(np.isinf(numbers), np.nan, numbers)
    return None if (np.abs(numbers) >= MAX_EXACT).any() else numbers
