"""One table from several parts: the files in a zip archive, or the sheets of a workbook."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath

import numpy as np
import pyarrow as pa

from callout_gym.core import Array, CalloutError, Columns, listed
from callout_gym.io.archives import Content
from callout_gym.io.delimited import NotOurTable
from callout_gym.io.hive import FILE_NAME, constant, partition_of
from callout_gym.io.spool import Spool
from callout_gym.io.table import Table, TablePart


@dataclass
class _Part(Table):
    """A table that passes its rows to a spool, at places that follow the earlier parts'."""

    spool: Spool = field(kw_only=True)
    offset: int = field(kw_only=True)
    columns: Columns = field(kw_only=True)
    partition: dict[str, str] = field(kw_only=True)  # the columns that its folders give
    from_folders: dict[str, str] = field(default_factory=dict)  # those in use, by role
    last_place: int = 0

    def use(self, picked: Mapping[str, int], names: Sequence[str]) -> None:
        super().use(picked, names)
        roles = self.columns.supplied_roles(names, self.name).items()
        self.from_folders = {role: name for role, name in roles if name in self.partition}

    def add(self, chunk: Mapping[str, pa.Array], places: Array) -> None:
        if len(places):
            given = self.from_folders.items()
            chunk = {**chunk, **{r: constant(self.partition[n], len(places)) for r, n in given}}
            self.spool.add(chunk, places.astype(np.int64) + self.offset)
            self.last_place = max(self.last_place, int(places.max()))


def read_parts(
    parts: Iterable[tuple[str, Content]],
    table: Table,
    columns: Columns,
    read: Callable[[Content, Table, Columns], None],
) -> None:
    """Read each part with `read`, and give `table` the rows and the columns of them all.

    A part that has none of our columns, such as a page of notes, is passed over with a warning.
    """
    headers: dict[str, str] = {}
    unused: dict[str, None] = {}
    forms: dict[str, None] = {}
    others: dict[str, CalloutError] = {}
    offset = 0
    with Spool() as spool:
        for title, content in parts:
            partition = partition_of(PurePosixPath(title))
            if FILE_NAME in columns.supplied:
                partition[FILE_NAME] = f"{PurePosixPath(table.name).name}/{title}"
            wanted = replace(columns, supplied=[*dict.fromkeys([*partition, *columns.supplied])])
            part = _Part(
                content.name,
                table.bad_rows,
                encoding=table.encoding,
                spool=spool,
                offset=offset,
                columns=wanted,
                partition=partition,
            )
            try:
                read(content, part, wanted)
            except NotOurTable as error:
                others[title] = error
                continue
            table.parts.append(TablePart(offset, title, part.unit))
            offset += part.last_place
            headers = part.headers | part.from_folders | headers
            unused |= dict.fromkeys(
                [*part.unused, *(n for n in partition if n not in headers.values())]
            )
            forms[part.form] = None
            table.notes.update(part.notes)
            table.warnings += part.warnings
            table.n_unreadable += part.n_unreadable
            table.says_who_was_called |= part.says_who_was_called
        if not table.parts:
            empty = CalloutError(f"{table.name} is empty. It needs a header and at least one row.")
            raise next(iter(others.values()), empty)
        if others:
            table.warnings.append(
                f"In {table.name}, these hold no table with our columns, and were passed over: "
                f"{listed(others)}."
            )
        table.form = " and ".join(forms)
        table.use({role: at for at, role in enumerate(headers)}, [*headers.values(), *unused])
        for chunk, places in spool.chunks(headers):
            table.add(chunk, places)
