"""The list of raw formats, and the unpacker that hands each record to the right one."""

import re
from collections.abc import Callable, KeysView, Mapping, Sequence

import msgspec

from callout_gym.core import Columns, plain
from callout_gym.io import Nesting, Record, RowCollector, Unpacker, children, decoded, has_nested
from callout_gym.io.records import text
from callout_gym.logs import ROW_NUMBERS
from callout_gym.reading.formats.adapter import REQUEST_PLACE, Adapter, Output
from callout_gym.reading.formats.envelopes import may_be_no_bid, meaning
from callout_gym.reading.formats.fields import LeanDecoder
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
_AD_UNITS = re.compile("(ad)?(units|slots)|imps?|items?|impressions|placements")
_MESSAGES = frozenset(("payload", "value", "message"))  # beside an `offset`, in a dump of a queue
_WRAPPERS = 2  # how many objects may lie around a raw record
_PLAIN_RECORDS = 100  # after so many, the fields of a record are not searched for raw ones
_FLAT_RECORDS = 20
_MAX_UNDECIDED = 10_000
_PER_ROW = (
    "ad_unit",
    "bidder",
    "bid",
    "currency",
    "reserve",
    "reserve_currency",
    "status",
    *ROW_NUMBERS,
)
_UNKNOWN_RECORDS = "Some records are not in the format of those before them, and were passed over."


class SpansFiles(Exception):
    """A file that was to be read alone holds halves of auctions."""


class LogUnpacker(Unpacker):
    """Unpacks the records of a log's files: raw formats, and nested rows in our own columns."""

    def __init__(self, chosen: Mapping[str, str] | None = None, *, is_alone: bool = False) -> None:
        """`chosen` is the user's `columns`, which may hold paths to `ENVELOPE_PARTS`."""
        self._is_alone = is_alone
        self._lean: LeanDecoder | None = None
        self._paths = {part: path for part in ENVELOPE_PARTS if (path := (chosen or {}).get(part))}
        self._adapters = [adapter() for adapter in FORMATS]

    def takes_whole_rows(self, names: Sequence[str], columns: Columns) -> bool:
        if self._paths:
            return any(path.partition(".")[0] in names for path in self._paths.values())
        price = columns.chosen.get("bid")
        if price in names or any(columns.role_of(name) == "bid" for name in names):
            return False
        if "offset" in names and not _MESSAGES.isdisjoint(names):
            return True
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
        self._is_bare = False  # the last record was a raw one, with nothing wrapped around it
        self._is_flat = True  # each record so far was one row, as it stood
        self._usual: tuple[Adapter, KeysView[str]] | None = None  # who read the last record's like
        self._undecided: list[tuple[Record, int]] = []
        for adapter in self._adapters:
            adapter.start(self._output)

    @property
    def has_flat_rows(self) -> bool:
        return self._is_flat and not self._in_use and self._n_plain > _FLAT_RECORDS

    def decode(self, line: str) -> object:
        if self._is_bare:
            self._lean = self._lean or LeanDecoder([*self._output.named, *self._paths.values()])
            try:
                return self._lean.decode(line)
            except (msgspec.MsgspecError, ValueError):  # NaN, a field of another type, or damage
                pass
        return super().decode(line)

    def read(self, record: Record, place: int) -> None:
        if self._usual and record.keys() == self._usual[1]:
            self._usual[0].read(record, place)
            return
        self._usual = None
        if not self._is_bare:
            if self._is_tombstone(record):
                self._output.note("a queue's empty messages passed over")
                return
            record = self._opened(record)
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
        if self._is_alone:
            self._require_whole_auctions()

    def finish(self) -> None:
        self._read_undecided()
        for adapter in self._in_use:
            adapter.finish()
        if self._is_alone:
            self._require_whole_auctions()
        if self._in_use:
            table = self.rows.table
            table.form = f"{' and '.join(each.name for each in self._in_use)} in {table.form}"

    def _require_whole_auctions(self) -> None:
        for adapter in self._in_use:
            if adapter.spans_files:
                raise SpansFiles

    def _is_tombstone(self, record: Record) -> bool:
        is_empty = "offset" in record and all(record.get(name) is None for name in _MESSAGES)
        return (
            is_empty and not _MESSAGES.isdisjoint(record) and not self.nesting.required_in(record)
        )

    def _opened(self, record: Record) -> Record:
        """A queue's record holds its message as JSON in a string, or as an object."""
        required_in = self.nesting.required_in
        if self._paths or required_in(record) or not self.rows.columns.required:
            return record
        if any(adapter.recognises(record) for adapter in self._adapters):
            return record
        for name, value in record.items():
            message = value if meaning(name) else decoded(value)
            if isinstance(message, list) and name in _MESSAGES:  # a batch of rows
                self._is_flat = False
                return record | {name: message}
            if not isinstance(message, dict) or meaning(name):
                continue
            self._is_flat &= message is value
            roles = required_in(message)
            holds_rows = len(roles) > 1 or (roles and has_nested(message))
            if not holds_rows or any(each.recognises(message) for each in self._adapters):
                record = record | {name: message}
                continue
            self._is_flat = False
            taken = set(map(self.nesting.role, message)) - {""}
            outer = (key for key in record if key != name and self.nesting.role(key) not in taken)
            return {key: record[key] for key in outer} | message
        return record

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
                self._is_flat = False
                record = record | {"bids": decoded(record["bids"])}
            n_rows = self.rows.n_rows
            super().read(record, place)
            self._is_flat &= self.rows.n_rows == n_rows + 1

    def _adapter_for(self, record: Record) -> Adapter | None:
        for adapter in self._adapters:
            if adapter.recognises(record):
                self._in_use[adapter] = None
                return adapter
        return None

    def _read_raw(self, record: Record, place: int, depth: int = 0) -> bool:
        """Read a record in a raw format, or those in its fields, and say if there were any."""
        if adapter := self._adapter_for(record):
            self._is_bare = depth == 0
            if self._is_bare and adapter.takes_the_rest:
                self._usual = (adapter, record.keys())
            adapter.read(record, place)
            return True
        self._is_bare = False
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
        self._is_bare = False
        self._usual = None
        return found

    def _is_row(self, record: Record) -> bool:
        return "bid" in map(self.nesting.role, record)


class _AuctionNesting(Nesting):
    """Settles which field counts where an auction and its bids have one of the same name."""

    def __init__(self, columns: Columns, file: str, wanted: Callable[[Record], Record]) -> None:
        super().__init__(columns, file, wanted)
        self._in_bids: set[str] = set()  # the names that the bids' prices have had so far
        self._numbers_lists = columns.knows(REQUEST_PLACE)
        self._n_lists = 0

    def labelled(self, key: str, items: list[Record]) -> list[Record]:
        """Each item in a list of ad units is an auction, even if no field of ours names it."""
        if (
            not _AD_UNITS.fullmatch(plain(key.rpartition(".")[2]))
            or "ad_unit" in self.columns.chosen
        ):
            return items
        if any(self.role(name) in ("ad_unit", "auction_id") for item in items for name in item):
            return items
        names = (text(item, "code") or text(item, "id") or text(item, "name") for item in items)
        return [
            {"ad_unit": name or str(at), **item}
            if has_nested(item) and not self.required_in(item)
            else item
            for at, (name, item) in enumerate(zip(names, items, strict=True), 1)
        ]

    def defaults(self, outer: Record, inner: list[Record]) -> Record:
        """An auction's price is what the winner paid, and must not turn a no-bid into a bid."""
        for name in outer:
            if self.role(name) == "bid" and any(name in row for row in inner):
                self._in_bids.add(name)
        found = {name: None if name in self._in_bids else value for name, value in outer.items()}
        if self._numbers_lists and len(self._bidders_in(inner)) > 1:
            self._n_lists += 1  # a list of rivals' bids is the answer to one request
            found[REQUEST_PLACE] = str(self._n_lists)
        return found

    def _bidders_in(self, rows: list[Record]) -> set[str]:
        return {str(row[name]) for row in rows for name in row if self.role(name) == "bidder"}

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
