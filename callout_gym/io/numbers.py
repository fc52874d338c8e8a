"""Numbers as people write them: `1.5`, `"1,50"`, `$1,234.50`, `1 234,5 €`."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from callout_gym.core import CalloutError, Floats, fixed_by, shown
from callout_gym.io.cells import Labels, as_text, folded, matches, to_numpy
from callout_gym.io.table import Table

# What databases, R, pandas and spreadsheets write in an empty cell.
NOTHING = r"(?i:null|none|nan|nat|na|n/a|<na>|undefined|\\N|-|–|—)"
_SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR"}

_UNIT = r"US\$|[$€£¥₹]|[A-Z]{3}"
_UNIT_AT_AN_END = rf"^(-?)(?:{_UNIT}) ?| ?(?:{_UNIT})$"
_MARKS = {"point": r"\.", "comma": ","}
_GROUPINGS = {"point": "[, '’]", "comma": "[. '’]"}


def currency_code(text: str) -> str:
    """One spelling for a currency: `usd`, `Usd.` and `$` are all `USD`."""
    code = folded(text).upper().removesuffix(".")
    return _SIGNS.get(code, code)


def decimal_mark(table: Table, roles: Sequence[str], fix: str) -> str:
    """`point` or `comma`, as these columns show. If only `1,234` is seen, ask the user to `fix`."""
    cells = {role: table.cells[role] for role in roles if role in table.cells}
    with_commas = [role for role in cells if cells[role].unusual().first(r"\d,\d")]
    if not with_commas:
        return "point"
    votes = dict.fromkeys(_MARKS, 0)
    for name, mark in _MARKS.items():
        other = _MARKS["comma" if name == "point" else "point"]
        # A mark that cannot be between thousands, or the other one where it has to be.
        proof = (
            rf"{mark}(\d\d?|\d{{4,}})(\D*$|[eE])|(^\D*0?|\d{{4}}|{other}\d{{3}}){mark}\d+\D*$"
            rf"|{other}\d{{3}}{other}"
        )
        for column in cells.values():
            votes[name] += sum(int(matches(texts, proof).sum()) for texts in column.texts())
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    role = with_commas[0]
    example = str(cells[role].first(r"\d,\d"))
    error = CalloutError(
        f"{table.where_is(example, role)}: the comma in {shown(example)} could mark decimals or "
        f"thousands. {fix}"
    )
    raise fixed_by(error, decimal="comma")


def read_numbers(table: Table, role: str, decimal: str) -> Floats:
    """A column's finite numbers, with NaN for an empty cell. Other rows are rejected."""
    numbers: Floats = table.cells[role].parsed(lambda values: _parse(values, decimal))
    mark = " with a decimal comma" if decimal == "comma" else ""
    table.reject(np.isinf(numbers), role, f"not a number{mark}")
    return numbers


def read_fractions(table: Table, role: str) -> Floats:
    """Numbers up to 1, so a comma marks decimals; `25%` is 0.25. Other cells are not finite."""

    def parse(values: pa.Array) -> Floats:
        texts = pc.replace_substring(as_text(values), ",", ".")
        numbers = _parse(pc.replace_substring_regex(texts, r"(\d)[\s\pZ]?%$", r"\1e-2"), "point")
        return np.where(matches(texts, _UNIT), np.inf, numbers)

    numbers: Floats = table.cells[role].parsed(parse)
    return numbers


def currencies_in(table: Table, role: str) -> Labels | None:
    """The sign or code that is written with each number, if any is."""
    cells = table.cells[role]
    if cells.unusual().first(rf"({_UNIT}).*\d|\d.*({_UNIT})") is None:
        return None
    labels = cells.labels()
    pattern = rf"^-?({_UNIT}) ?[-\d.,].*|^.*[\d.,][\s\pZ]?({_UNIT})$|^(?s:.*)"
    units = pc.replace_substring_regex(labels.texts, pattern, r"\1\2", max_replacements=1)
    return Labels.joined([Labels(units, labels.codes)])


def _parse(values: pa.Array, decimal: str) -> Floats:
    """NaN for an empty cell, and infinity for one that is no number."""
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        return to_numpy(values.cast(pa.float64(), safe=False))
    texts = as_text(values)
    if decimal == "point":
        try:
            return to_numpy(pc.if_else(pc.equal(texts, ""), None, texts).cast(pa.float64()))
        except pa.ArrowInvalid:
            pass  # not all are plain
    texts = pc.utf8_normalize(texts, "NFKC")
    empty = matches(texts, rf"^{NOTHING}?$")
    texts = pc.replace_substring_regex(texts, _UNIT_AT_AN_END, r"\1")
    mark = _MARKS[decimal]
    grouping = _GROUPINGS[decimal]
    whole = rf"(\d+|[1-9]\d{{0,2}}({grouping}\d{{3}})+)"
    valid = matches(texts, rf"^[+-]?({whole}({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?$")
    digits = pc.replace_substring(pc.replace_substring_regex(texts, grouping, ""), ",", ".")
    numbers = to_numpy(pc.if_else(valid, digits, "inf").cast(pa.float64()))
    return np.where(empty, np.nan, numbers)
