"""The list of raw formats, and the unpacker that hands each record to the right one."""

from collections.abc import Callable, Mapping, Sequence

from callout_gym.core import Columns, plain
from callout_gym.io import Nesting, Record, RowCollector, Unpacker, children, decoded, has_nested
from callout_gym.reading.formats.adapter import Adapter, Output
from callout_gym.reading.formats.envelopes import may_be_no_bid, meaning
from callout_gym.reading.formats.openrtb import OpenRtb
from callout_gym.reading.formats.prebid_js import PrebidBidResponses, PrebidJs
from callout_gym.reading.formats.prebid_server import PrebidServerGo, PrebidServerJava

# The first that recognises a record reads it, so the more general come later.
FORMATS: tuple[type[Adapter], ...] = (
    PrebidJs,
    PrebidBidResponses,
    PrebidServerGo,
    PrebidServerJava,
    OpenRtb,
)
# The keys of `columns` that say where an envelope has the OpenRTB objects.
ENVELOPE_PARTS = ("request", "response")

_RAW_COLUMNS = {"seatbid", "imp", "bidderRequests", "bidsReceived", "auctionContext"}
_WRAPPERS = 2  # how many objects may lie around a raw record
_PLAIN_RECORDS = 100  # after so many, the fields of a record are not searched for raw ones
_MAX_UNDECIDED = 10_000
_PER_ROW = (
    "ad_unit",
    "bidder",
    "bid",
    "currency",
    "reserve",
    "reserve_currency",
    "status",
    "call_probability",
)
_UNKNOWN_RECORDS = "Some records are not in the format of those before them, and were passed over."


class LogUnpacker(Unpacker):
    """Unpacks the records of a log's files: raw formats, and nested rows in our own columns."""

    def __init__(self, chosen: Mapping[str, str] | None = None) -> None:
        """`chosen` is the user's `columns`, which may hold paths to `ENVELOPE_PARTS`."""
        self._paths = {part: path for part in ENVELOPE_PARTS if (path := (chosen or {}).get(part))}
        self._adapters = [adapter() for adapter in FORMATS]

    def takes_whole_rows(self, names: Sequence[str], columns: Columns) -> bool:
        if self._paths:
            return any(path.partition(".")[0] in names for path in self._paths.values())
        price = columns.chosen.get("bid")
        if price in names or any(columns.role_of(name) == "bid" for name in names):
            return False
        kinds = set(map(meaning, names))
        has_both = "response" in kinds and ("request" in kinds or any(map(columns.knows, names)))
        has_list = "bids" in names and price is None and "bidder" not in map(columns.role_of, names)
        return (has_both and not price) or has_list or not _RAW_COLUMNS.isdisjoint(names)

    def start(self, rows: RowCollector) -> None:
        self.rows = rows
        self.nesting = _AuctionNesting(rows.columns, rows.table.name, rows.wanted)
        self._output = Output(rows, self.nesting, self._paths)
        self._in_use: dict[Adapter, None] = {}
        self._n_plain = 0
        self._undecided: list[tuple[Record, int]] = []
        for adapter in self._adapters:
            adapter.start(self._output)

    def read(self, record: Record, place: int) -> None:
        if not (self._in_use or self._n_plain):
            if (
                not self._adapter_for(record)
                and may_be_no_bid(record)
                and len(self._undecided) < _MAX_UNDECIDED
            ):
                self._undecided.append((record, place))
                return
            self._read_undecided()
        self._read(record, place)

    def finish(self) -> None:
        self._read_undecided()
        for adapter in self._in_use:
            adapter.finish()
        if self._in_use:
            table = self.rows.table
            table.form = f"{' and '.join(each.name for each in self._in_use)} in {table.form}"

    def _read_undecided(self) -> None:
        """Read the first records, which waited for one that shows the file's format."""
        records = self._undecided
        self._undecided = []
        for record, place in records:
            self._read(record, place)

    def _read(self, record: Record, place: int) -> None:
        may_be_raw = self._in_use or self._n_plain <= _PLAIN_RECORDS or has_nested(record)
        if may_be_raw and self._read_raw(record, place):
            return
        if adapter := next((each for each in self._in_use if each.takes_the_rest), None):
            adapter.read(record, place)
        elif self._in_use and "auction_id" not in record:
            self._output.note("records in no known format passed over", _UNKNOWN_RECORDS)
        else:
            self._n_plain += 1
            if isinstance(record.get("bids"), str):  # a database's JSON column
                record = record | {"bids": decoded(record["bids"])}
            super().read(record, place)

    def _adapter_for(self, record: Record) -> Adapter | None:
        adapter = next((each for each in self._adapters if each.recognises(record)), None)
        if adapter:
            self._in_use[adapter] = None
        return adapter

    def _read_raw(self, record: Record, place: int, depth: int = 0) -> bool:
        """Read a record in a raw format, or those in its fields, and say if there were any."""
        if adapter := self._adapter_for(record):
            adapter.read(record, place)
            return True
        is_plain_file = self._n_plain > _PLAIN_RECORDS and not self._in_use
        if depth == _WRAPPERS or is_plain_file or self._is_row(record):
            return False
        output = self._output
        found = False
        around = output.around
        output.around = output.plain_fields(record)
        for name, value in record.items():
            items = [value] if isinstance(value, dict) else children(record, name)
            if items and self._read_raw(items[0], place, depth + 1):
                items = items[1:]
            elif not any(map(self._adapter_for, items[1:_PLAIN_RECORDS])):  # after empty responses
                continue
            found = True
            for item in items:
                self._read(item, place)
        output.around = around
        return found

    def _is_row(self, record: Record) -> bool:
        return "bid" in map(self.nesting.role, record)


class _AuctionNesting(Nesting):
    """Settles which field counts where an auction and its bids have one of the same name."""

    def __init__(self, columns: Columns, file: str, wanted: Callable[[Record], Record]) -> None:
        super().__init__(columns, file, wanted)
        self._in_bids: set[str] = set()  # the names that the bids' prices have had so far

    def defaults(self, outer: Record, inner: list[Record]) -> Record:
        """An auction's price is what the winner paid, and must not turn a no-bid into a bid."""
        for name in outer:
            if self.role(name) == "bid" and any(name in row for row in inner):
                self._in_bids.add(name)
        return {name: None if name in self._in_bids else value for name, value in outer.items()}

    def outer_wins(self, outer: Record, inner: list[Record]) -> Record:
        id_name = next((name for name in outer if self.role(name) == "auction_id"), None)
        if id_name is None:
            return {}
        # Inner ids that group the rows are auctions' ids, and the outer one is a batch's.
        ids = [str(row[id_name]) for row in inner if id_name in row]
        if ids and (plain(id_name) == "auctionid" or 1 < len(set(ids)) < len(ids)):
            return {} if set(ids) != {str(outer[id_name])} else self._of_auction(outer)
        return self._of_auction(outer)

    def _of_auction(self, outer: Record) -> Record:
        filled = ((name, value) for name, value in outer.items() if value is not None)
        return {name: value for name, value in filled if self.role(name) not in _PER_ROW}
