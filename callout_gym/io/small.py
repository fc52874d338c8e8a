"""Small tables that people type or export, such as quotas and call tables.

Each function reads one column and stops at the first bad cell, with its file, line and column.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from callout_gym.core import CalloutError, Columns, Floats, Ints, PathLike, listed, shown
from callout_gym.io.cells import Labels, folded
from callout_gym.io.numbers import decimal_mark, read_fractions, read_numbers
from callout_gym.io.opening import read_table
from callout_gym.io.table import Table

_WHOLE_NUMBER = re.compile(r"0*([1-9]\d*|0)(?:[.,]0{1,2})?")


def read_small_table(
    source: PathLike | pd.DataFrame,
    aliases: Mapping[str, Sequence[str]],
    optional: Sequence[str] | Mapping[str, Sequence[str]] = (),
) -> Table:
    """A table with at least one row, and a column for each key of `aliases`."""
    others = optional if isinstance(optional, Mapping) else dict.fromkeys(optional, ())
    columns = Columns({**aliases, **others}, required=tuple(aliases))
    table = read_table(source, columns)
    if table.n_rows == 0:
        raise CalloutError(f"{table.name} has no rows. Add some, with {listed(aliases)}.")
    return table


def numbers_in(table: Table, role: str, decimal: str | None = None) -> Floats:
    """A number for each row. The decimal mark, `point` or `comma`, is found if not given."""
    decimal = decimal or decimal_mark(table, [role], "Write it with a decimal point.")
    numbers = read_numbers(table, role, decimal)
    table.reject(np.isnan(numbers), role, "not a number", "Enter one")
    return numbers


def fractions_in(table: Table, role: str) -> Floats:
    """A number from 0 to 1 for each row, or a percentage."""
    fractions = read_fractions(table, role)
    table.reject(~np.isfinite(fractions), role, "not a number", "Enter one from 0 to 1")
    fix = "Write it as a fraction, such as 0.25, or with its percent sign"
    table.reject((fractions < 0) | (fractions > 1), role, "outside [0, 1]", fix)
    return fractions


def positions_in(table: Table, role: str, names: Sequence[str]) -> Ints:
    """Each row's position among `names`."""
    labels = table.cells[role].labels()
    table.reject(labels.matching("^$"), role, "empty", "Fill it in, or delete the row")
    positions = find_names(labels, names)
    fix = f"Choose from: {listed(map(shown, names), 20)}"
    table.reject(positions < 0, role, f"not a known {role}", fix)
    return positions


def find_names(labels: Labels, names: Sequence[str]) -> Ints:
    """Each row's position among `names`, or -1. A name may be respelt, if it stays unmistakable."""
    loose = [_as_a_spreadsheet_has_it(name) for name in names]
    counts = Counter(loose)
    loosely = {name: at for at, name in enumerate(loose) if counts[name] == 1}
    exactly = {name: at for at, name in enumerate(names)}
    texts = labels.texts.to_pylist()
    found = [exactly.get(text, loosely.get(_as_a_spreadsheet_has_it(text), -1)) for text in texts]
    positions: Ints = np.array(found, np.int64)[labels.codes]
    return positions


def refuse_repeats(table: Table, role: str, keys: Ints, within: str = "") -> None:
    """Stop at the first row whose key an earlier row has."""
    repeated = pd.Index(keys).duplicated()
    if repeated.any():
        first = table.place(int((keys == keys[repeated][0]).argmax()))
        reason = f"listed twice {within}".strip()
        table.reject(repeated, role, reason, f"Keep either this row or that on {first}")


def _as_a_spreadsheet_has_it(name: str) -> str:
    """Without letter case, and with the id `007` as the number 7."""
    name = folded(name)
    number = _WHOLE_NUMBER.fullmatch(name)
    return number[1] if number else name
