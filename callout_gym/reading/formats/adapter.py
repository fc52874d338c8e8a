"""What every adapter is built on: the row that it gives, and the output that takes it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from callout_gym.core import plain
from callout_gym.io import Nesting, Record, RowCollector, at_path
from callout_gym.reading.formats.features import FEATURES, OTHER_NAMES

# The roles that an adapter fills in. A field of the record around it never takes their place.
_ADAPTER_ROLES = frozenset(
    ("auction_id", "ad_unit", "bidder", "status", "bid", "currency", "reserve", "reserve_currency")
)

_REJECTED = "Some bids were rejected for another reason than the floor, and count as no bid."
_UNDER_FLOOR = (
    "Some bids were accepted below the floor, as deals can be. The reserve of those auctions was "
    "lowered to let them stand, so a policy that reads the reserve can tell that they are coming."
)


@dataclass(slots=True)
class BidderAnswer:
    """One row: a bid, or a call that brought none. Prices are text, as in the file.

    An answer without a bidder stands for an auction in which no call is known.
    """

    ad_unit: str
    bidder: str = ""
    status: str | None = None  # a status word, or a seat-non-bid code
    bid: object = None
    currency: object = None
    reserve: object = None  # None where the log does not tell
    reserve_currency: object = None
    fields: Record = field(default_factory=dict)  # further columns


class Output:
    """Takes the rows of one file, and what there is to say about them."""

    def __init__(self, rows: RowCollector, nesting: Nesting, paths: Mapping[str, str]) -> None:
        """`paths` says where the user has the `request` and the `response`, if anywhere."""
        self.table = rows.table
        self.columns = rows.columns
        self.paths = paths
        self.nesting = nesting
        self.around: Record = {}  # the fields of the objects that wrap the current record
        self._rows = rows
        names = [*self.columns.chosen.values(), *self.columns.extra.values()]
        self._named = [name for name in names if name and name not in _ADAPTER_ROLES]
        # A bid has a `size` too, but it is the creative's, and was not known before the call.
        self._named_in_bids = [name for name in self._named if plain(name) not in FEATURES]
        self._other_names = {
            other: name for other, name in OTHER_NAMES.items() if self.columns.knows(other)
        }

    def add(
        self, auction_id: object, answers: Iterable[BidderAnswer], shared: Record, place: int
    ) -> None:
        """Add a row for each of an auction's `answers`, with the columns that they share."""
        for answer in answers:
            row = shared | answer.fields
            row["auction_id"] = auction_id
            row["ad_unit"] = answer.ad_unit
            row["bidder"] = answer.bidder
            row["status"] = answer.status
            row["bid"] = answer.bid
            row["currency"] = answer.currency
            row["reserve"] = answer.reserve
            row["reserve_currency"] = answer.reserve_currency
            for other, name in self._other_names.items():
                if name in row:
                    row.setdefault(other, row[name])
            self._rows.add(row, place)

    def named_fields(self, holder: Record, label: str = "", *, is_bid: bool = False) -> Record:
        """The fields of `holder` that the user named, by their path with or without `label`."""
        found: Record = {}
        for name in self._named_in_bids if is_bid else self._named:
            value = at_path(holder, name)
            if value is None and label and name.startswith(f"{label}."):
                value = at_path(holder, name[len(label) + 1 :])
            if isinstance(value, str | bool) or (isinstance(value, list) and not is_bid):
                found[name] = value
        return found

    def plain_fields(self, envelope: Record, read: Collection[str] = ()) -> Record:
        """The named fields of an envelope, and its single values but for those already `read`."""
        role = self.nesting.role
        fields: Record = {
            name: value
            for name, value in envelope.items()
            if isinstance(value, str | bool)
            and role(name) not in _ADAPTER_ROLES
            and name not in read
        }
        return self.around | self._rows.wanted(fields) | self.named_fields(envelope)

    def blank_features(self) -> Record:
        """The usual features that the user named, empty, for rows whose request lies elsewhere."""
        return dict.fromkeys(name for name in self._named if plain(name) in FEATURES)

    def note(self, what: str, warning: str | None = None) -> None:
        """Count something in the file's report, and give a warning the first time."""
        self.table.notes[what] += 1
        if warning:
            self.table.warn(warning)

    def note_rejected(self) -> None:
        """Count a bid that was rejected for another reason than the floor."""
        self.note("rejected bids read as no bid", _REJECTED)

    def note_under_floor(self) -> None:
        """Count a bid that lowered its auction's reserve."""
        self.note("bids accepted below the floor", _UNDER_FLOOR)


class Adapter(ABC):
    """Reads one raw format. An instance serves all the files of a log, one after another."""

    name: str  # as `inspect` shows it
    takes_the_rest = False  # whether, once in use, it reads the records that none recognises
    output: Output

    def start(self, output: Output) -> None:
        """Begin a file."""
        self.output = output

    @abstractmethod
    def recognises(self, record: Record) -> bool:
        """Whether `record` is in this format."""

    @abstractmethod
    def read(self, record: Record, place: int) -> None:
        """Give the output the rows of a record that was recognised, at once or later."""

    def finish(self) -> None:  # noqa: B027
        """End a file, and give up any rows that were held back."""
