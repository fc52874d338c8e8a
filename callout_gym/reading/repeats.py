"""A second look at auctions in which a bidder answers twice, now with the unused columns too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from callout_gym.core import Ints
from callout_gym.io import NO_TIME, Codes, to_numpy
from callout_gym.logs import NO_STATUS, ReadReport, Status
from callout_gym.reading.auctions import YEAR_1973, number_auctions
from callout_gym.reading.formats.unpacker import LogUnpacker
from callout_gym.reading.options import Options
from callout_gym.reading.parsing import PART_BITS, Findings, PartReader
from callout_gym.reading.rows import AS_TEXT
from callout_gym.reading.sorting.runs import SortedBatches, join
from callout_gym.reading.sources import Part

_MAX_AUCTIONS = 200
_MAX_PARTS = 8
_MAX_ROWS = 200_000
_SLACK = 1000  # rows; the readers also count those that they pass over


@dataclass(frozen=True)
class Repeats:
    """Some early auctions in which a bidder has two different answers."""

    ids: list[str] = field(default_factory=list)
    n_rows: dict[int, int] = field(default_factory=dict)  # to read of each part, to see them whole

    def __bool__(self) -> bool:
        return bool(self.ids)

    @classmethod
    def from_rows(cls, runs: SortedBatches, auctions: Codes, rows: Ints) -> "Repeats":
        """From the indices of such answers among the rows of `runs`."""
        if not len(rows):
            return cls()
        their_runs = np.searchsorted(runs.offsets, rows, side="right") - 1
        by_place = their_runs[np.argsort(runs.shared["order"][their_runs])]
        places = runs.shared["order"][by_place]
        # They are spread out, since a log may start with real multi-bids alone.
        early = pd.unique(auctions[by_place[places < places[0] + _MAX_ROWS]])
        if len(early) < _MAX_AUCTIONS:
            early = pd.unique(auctions[by_place])[:_MAX_AUCTIONS]
        chosen = np.flatnonzero(np.isin(auctions, early[:: -(-len(early) // _MAX_AUCTIONS)]))
        ends = np.sort(runs.shared["order"][chosen] + runs.sizes[chosen])
        n_rows = dict(
            zip((ends >> PART_BITS).tolist(), (ends % 2**PART_BITS).tolist(), strict=True)
        )
        return cls(runs.texts["auction_id"].take(chosen).unique().to_pylist(), n_rows)


@dataclass(frozen=True)
class Answers:
    """Some auctions' rows, in order of the files."""

    rows: pd.DataFrame  # with the columns auction, id, bidder, price, status and time
    cells: pd.DataFrame  # the same rows' texts, by the column's name
    where: Callable[[int], str]  # the file and line of the row with this index


def read_again(
    parts: Sequence[Part], options: Options, repeats: Repeats, names: Sequence[str]
) -> Answers | None:
    """Read the auctions of `repeats`, with those of the columns `names` that the files have."""
    options = replace(options, features=None, sample=1, since=None, until=None, skip_bad_rows=True)
    roles = {AS_TEXT + name: name for name in names}
    columns = options.wanted()
    columns = replace(columns, extra={**columns.extra, **roles}, optional=roles)
    findings = Findings([])
    ids = pa.array(repeats.ids, pa.large_string())
    pieces: list[SortedBatches] = []

    def emit(runs: SortedBatches, n_read: int) -> None:
        if len(runs) and sum(piece.n_rows for piece in pieces) < _MAX_ROWS:
            found = np.flatnonzero(to_numpy(pc.is_in(runs.texts["auction_id"], ids)))
            pieces.extend([runs.take(found)] if len(found) else [])

    for number, n_rows in list(repeats.n_rows.items())[:_MAX_PARTS]:
        reader = PartReader(parts[number], number, options, columns, findings, emit)
        reader.read(LogUnpacker(options.columns), max_rows=n_rows + _SLACK)
    return _as_answers(join(pieces), findings, roles) if pieces else None


def _as_answers(runs: SortedBatches, findings: Findings, roles: dict[str, str]) -> Answers:
    is_dated = max(findings.latest_time, default=0) >= YEAR_1973
    runs, auctions = number_auctions(runs, is_dated, ReadReport())
    of_rows = np.repeat(np.arange(len(runs)), runs.sizes)
    times = runs.shared.get("timestamp", np.full(len(runs), NO_TIME))
    prices = np.nan_to_num(runs.rows["bid"])
    stated = runs.rows["status"]
    rows = pd.DataFrame(
        {
            "auction": auctions[of_rows],
            "id": to_numpy(runs.texts["auction_id"])[of_rows],
            "bidder": findings.names["bidder"].names()[1].take(runs.rows["bidder"]),
            "price": prices,
            "status": np.where(stated == NO_STATUS, Status.NO_BID, stated),
            "time": np.where(is_dated & (times != NO_TIME), times / 1e9, np.nan)[of_rows],
        }
    )
    cells = pd.DataFrame(
        {
            name: to_numpy(runs.texts[role])[of_rows]
            for role, name in roles.items()
            if role in runs.texts
        }
    )
    is_call = (rows["bidder"] >= 0) & (rows["status"] != Status.NOT_CALLED)
    return Answers(rows[is_call], cells[is_call], lambda row: findings.where(runs, of_rows[row]))
