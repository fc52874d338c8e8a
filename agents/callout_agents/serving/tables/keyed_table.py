"""Call table format 2: the chance of a call, by the key columns that the file names.

Every column but `bidder`, `call_probability`, `format_version` and `note` is a key, and is named
after a feature. Of a bidder's rows that match a request, the one applies that has a value, and not
`*`, in the leftmost key where they differ. A bidder without a matching row is called.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from callout_agents.models import SEGMENT, Feature
from callout_agents.serving.tables.call_table import DEFAULT, VERSION_COLUMN
from callout_gym import CalloutError
from callout_gym.core import Array, Floats, Ints, PathLike, from_cell, listed, plain, shown
from callout_gym.io import (
    Table,
    find_names,
    fractions_in,
    numbers_in,
    read_small_table,
    refuse_repeats,
)
from callout_gym.logs import feature_value

FORMAT_VERSION = 2
MISSING = "(none)"  # the key of a request that lacks the feature

_ALIASES = {"bidder": (), "call_probability": ("probability",)}
_NOTES = ("note", "notes")
_ANY = -1  # the code of `*`, which is also that of a value which the table does not list

# For each code of one key, the node of the next key. After the last key, a chance for each bidder.
Node = Any


@dataclass(frozen=True, eq=False)
class KeyedTable:
    """A table of format 2, laid over the bidders of one market."""

    keys: tuple[Feature, ...]  # each with the values that the table lists
    root: Node
    warnings: tuple[str, ...]

    def probabilities(self, codes: Sequence[Array], bidders: Array) -> Floats:
        """Look up some rows. `bidders` is [rows], as is each key's encoding in `codes`."""
        found = np.full(len(bidders), np.nan)

        def descend(node: Node, depth: int, rows: Ints) -> None:
            if depth == len(codes):
                found[rows] = node[bidders[rows]]
                return
            rows = rows[np.argsort(codes[depth][rows], kind="stable")]
            present, starts = np.unique(codes[depth][rows], return_index=True)
            for code, part in zip(present.tolist(), np.split(rows, starts)[1:], strict=True):
                if code != _ANY and code in node:
                    descend(node[code], depth + 1, part)
            if _ANY in node:
                descend(node[_ANY], depth + 1, rows[np.isnan(found[rows])])

        descend(self.root, 0, np.arange(len(bidders)))
        return np.where(np.isnan(found), 1.0, found)


def keyed_rows(
    keys: Sequence[str],
    paths: Sequence[Sequence[str]],
    bidders: Sequence[str],
    probabilities: Floats,
) -> pd.DataFrame:
    """The file's rows. Each of `paths` has a text for each key, and a row of `probabilities`."""
    rows = pd.DataFrame([(*path, name) for path in paths for name in bidders], dtype=str)
    rows.columns = pd.Index([*keys, "bidder"])
    return rows.assign(call_probability=probabilities.ravel(), **{VERSION_COLUMN: FORMAT_VERSION})


def key_names(source: PathLike | pd.DataFrame) -> tuple[str, ...] | None:
    """The key columns of a table of format 2, or None for one of format 1."""
    table = read_small_table(source, _ALIASES, optional=[VERSION_COLUMN])
    if VERSION_COLUMN not in table.cells:
        return None
    versions = numbers_in(table, VERSION_COLUMN)
    reason = "not 1 or 2, the formats that this version reads"
    table.reject(~np.isin(versions, (1, 2)), VERSION_COLUMN, reason, "Upgrade callout-gym")
    table.reject(versions != versions[0], VERSION_COLUMN, "not that of the first row")
    if versions[0] == 1:
        return None
    return tuple(name for name in table.unused if plain(name) not in _NOTES)


def read_keyed_table(
    source: PathLike | pd.DataFrame,
    bidder_names: Sequence[str],
    segment_names: Sequence[str],
    features: Sequence[str],
) -> KeyedTable:
    """Read a table of format 2 for a market that has these bidders, segments and features."""
    names = key_names(source) or ()
    table = read_small_table(source, _ALIASES | dict.fromkeys(names, ()))
    keys = []
    paths = np.empty((table.n_rows, len(names)), np.int64)
    warnings = []
    for place, header in enumerate(names):
        name = _feature_named(from_cell(header), features, table)
        texts = _texts(table, header, None if name in features else segment_names)
        values = sorted({text for text in texts if text is not None} - {DEFAULT})
        keys.append(key := Feature(name, "category", tuple(values)))
        codes = key.index | {DEFAULT: _ANY}
        paths[:, place] = [key.missing if text is None else codes[text] for text in texts]

    labels = table.cells["bidder"].labels()
    table.reject(labels.matching("^$"), "bidder", "empty", "Fill it in, or delete the row")
    bidders = find_names(labels, bidder_names)
    # A table outlives its log, so a bidder who has left is no error.
    if (bidders < 0).any():
        gone = labels.texts.take(np.unique(labels.codes[bidders < 0])).to_pylist()
        warnings.append(
            f"{table.name} has rows for bidders that are not here: {listed(map(shown, gone))}."
        )
    if new := [name for at, name in enumerate(bidder_names) if at not in bidders]:
        warnings.append(
            f"{table.name} has no rows for {listed(map(shown, new))}, so it calls them."
        )
    cells = np.column_stack([paths, np.where(bidders < 0, -1 - labels.codes, bidders)])
    repeats = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    refuse_repeats(table, "bidder", repeats, "for these keys")
    probabilities = fractions_in(table, "call_probability")

    top: dict[int, Node] = {}
    for *path, bidder, row in np.column_stack([cells, np.arange(len(cells))]).tolist():
        node = top
        last = 0
        for code in path:
            node = node.setdefault(last, {})
            last = code
        if last not in node:
            node[last] = np.full(len(bidder_names), np.nan)
        if bidder >= 0:
            node[last][bidder] = probabilities[row]
    return KeyedTable(tuple(keys), top[0], tuple(warnings))


def _feature_named(key: str, features: Sequence[str], table: Table) -> str:
    """The market's spelling of a key."""
    alike = [name for name in (*features, SEGMENT) if plain(name) == plain(key)]
    if not alike:
        raise CalloutError(
            f"{table.name} has the key column {shown(key)}, but the features here are: "
            f"{listed(features, 20) or 'none'}. Name it among the features. If it is no key, "
            "rename it to note."
        )
    return key if key in alike else alike[0]


def _texts(table: Table, header: str, segment_names: Sequence[str] | None) -> list[str | None]:
    """Each row's value of one key, as a log spells it. None stands for a missing value."""
    labels = table.cells[header].labels()
    fix = f"Give a value, {DEFAULT} for any, or {MISSING} for a missing one"
    table.reject(labels.matching("^$"), header, "empty", fix)
    texts = labels.texts.to_pylist()
    if segment_names is None:
        values = [None if text == MISSING else feature_value(text, True) for text in texts]
        return [values[code] for code in labels.codes]
    found = zip(find_names(labels, segment_names), labels.codes, strict=True)
    return [segment_names[at] if at >= 0 else texts[code] for at, code in found]
