"""One table from several parts: the files in a zip archive, or the sheets of a workbook."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from callout_gym.core.arrays import Array
from callout_gym.core.errors import CalloutError, listed
from callout_gym.io.archives import Content
from callout_gym.io.delimited import NotOurTable
from callout_gym.io.spool import Spool
from callout_gym.io.table import Table, TablePart


@dataclass
class _Part(Table):
    """A table that passes its rows to a spool, at places that follow the earlier parts'."""

    spool: Spool = field(kw_only=True)
    offset: int = field(kw_only=True)
    last_place: int = 0

    def add(self, chunk: Mapping[str, pa.Array], places: Array) -> None:
        if len(places):
            self.spool.add(chunk, places.astype(np.int64) + self.offset)
            self.last_place = max(self.last_place, int(places.max()))


def read_parts(
    parts: Iterable[tuple[str, Content]], table: Table, read: Callable[[Content, Table], None]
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
            part = _Part(content.name, table.bad_rows, spool=spool, offset=offset)
            try:
                read(content, part)
            except NotOurTable as error:
                others[title] = error
                continue
            table.parts.append(TablePart(offset, title, part.unit))
            offset += part.last_place
            headers = part.headers | headers
            unused |= dict.fromkeys(part.unused)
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
