"""What every adapter is built on: the row that it gives, and the output that takes it."""

import hashlib
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from callout_gym.core import plain
from callout_gym.io import Nesting, Record, RowCollector, at_path
from callout_gym.reading.formats.features import FEATURES, OTHER_NAMES

# The roles that an adapter fills in. A field of the record around it never takes their place.
_ADAPTER_ROLES = frozenset(
    ("auction_id", "ad_unit", "bidder", "status", "bid", "currency", "reserve", "reserve_currency")
)
REQUEST_PLACE = "place of the request"  # a column, if it is asked for: which record held the call

_SINGLE = frozenset((str, int, bool))
_MAX_SHAPES = 1000
_MAX_IDS = 50_000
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
        chosen = (
            part for name in self.columns.chosen.values() for part in {name, *name.split("+")}
        )
        names = [*chosen, *self.columns.extra.values()]
        self.named = [name for name in names if name and name not in _ADAPTER_ROLES]
        # A bid has a `size` too, but it is the creative's, and was not known before the call.
        self._named_in_bids = [name for name in self.named if plain(name) not in FEATURES]
        self._keys_of_named = {key for name in self.named for key in _keys_on_the_way(name)}
        self._other_names = {
            other: name for other, name in OTHER_NAMES.items() if self.columns.knows(other)
        }
        # An id that is joined from several columns starts with the envelope's own.
        firsts = {
            role: name.partition("+")[0] if role == "auction_id" else name
            for role, name in self.columns.chosen.items()
        }
        self.chosen_paths = [(role, path) for role, path in firsts.items() if path and path != role]
        self.roles = lru_cache(_MAX_SHAPES)(self._roles)
        self._shows_requests = self.columns.knows(REQUEST_PLACE)
        self._plain_names: dict[tuple[object, ...], list[str]] = {}

    def add(
        self,
        auction_id: object,
        answers: Iterable[BidderAnswer],
        shared: Record,
        place: int,
        request_place: int | None = None,
    ) -> None:
        """Add a row for each of an auction's `answers`, with the columns that they share."""
        if self._shows_requests:
            shared = shared | {REQUEST_PLACE: request_place}
        for answer in answers:
            row = {
                **shared,
                **answer.fields,
                "auction_id": auction_id,
                "ad_unit": answer.ad_unit,
                "bidder": answer.bidder,
                "status": answer.status,
                "bid": answer.bid,
                "currency": answer.currency,
                "reserve": answer.reserve,
                "reserve_currency": answer.reserve_currency,
            }
            for other, name in self._other_names.items():
                if name in row:
                    row.setdefault(other, row[name])
            self._rows.add(row, place)

    def _roles(self, names: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
        """Each role that one of `names` plays, with that name. Our name for it beats an alias."""
        roles: dict[str, str] = {}
        for name in sorted(names, key=lambda name: plain(name) != plain(self.nesting.role(name))):
            if (role := self.nesting.role(name)) in _ADAPTER_ROLES:
                roles.setdefault(role, name)
        return tuple(roles.items())

    def named_fields(self, holder: Record, label: str = "", *, is_bid: bool = False) -> Record:
        """The fields of `holder` that the user named, by their path with or without `label`."""
        found: Record = {}
        if self._keys_of_named.isdisjoint(holder):
            return found
        for name in self._named_in_bids if is_bid else self.named:
            value = at_path(holder, name)
            if value is None and label and name.startswith(f"{label}."):
                value = at_path(holder, name[len(label) + 1 :])
            if type(value) in _SINGLE or (isinstance(value, list) and not is_bid):
                found[name] = str(value) if type(value) is int else value
        return found

    def plain_fields(
        self, envelope: Record, is_read: Callable[[str], object] | None = None
    ) -> Record:
        """The named fields of an envelope, and its single values but for those that were read."""
        key = (is_read, *envelope)
        names = self._plain_names.get(key)
        if names is None:
            names = self._find_plain_names(envelope, is_read)
            if len(self._plain_names) < _MAX_SHAPES:
                self._plain_names[key] = names
        fields = {name: envelope[name] for name in names if type(envelope[name]) in _SINGLE}
        return {**self.around, **fields, **self.named_fields(envelope)}

    def _find_plain_names(
        self, envelope: Record, is_read: Callable[[str], object] | None
    ) -> list[str]:
        names = [
            name
            for name in envelope
            if self.nesting.role(name) not in _ADAPTER_ROLES and not (is_read and is_read(name))
        ]
        # This lists the others as unused columns.
        self._rows.wanted({name: None for name in names if type(envelope[name]) in _SINGLE})
        return list(filter(self.columns.knows, names))

    def refuse(self, place: int, term: str, why: str) -> None:
        """Report a record with a term of sale that a replay cannot apply."""
        fix = "Leave such requests out of the file"
        self.table.unreadable(place, f"has {term}", f"{term} {why}, which a log cannot hold", fix)

    def blank_features(self) -> Record:
        """The usual features that the user named, empty, for rows whose request lies elsewhere."""
        return dict.fromkeys(name for name in self.named if plain(name) in FEATURES)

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


def _keys_on_the_way(path: str) -> Iterator[str]:
    """The keys by which an object can lead to `path`, with or without its first name."""
    for names in (path.split("."), path.split(".")[1:]):
        yield from (".".join(names[:stop]) for stop in range(1, len(names) + 1))


class DistinctIds:
    """Parts the auctions that share an id, in a format whose every record is a whole auction."""

    def __init__(self) -> None:
        self._first_uses: OrderedDict[str, str] = OrderedDict()

    def of(self, auction_id: str, occasion: str, output: Output) -> str:
        """The id, with a digest of `occasion` unless that is its first. A copy gets the same."""
        is_first = self._first_uses.setdefault(auction_id, occasion) == occasion
        if len(self._first_uses) > _MAX_IDS:
            self._first_uses.popitem(last=False)
        if is_first or not auction_id:
            return auction_id
        self._first_uses.move_to_end(auction_id)
        output.note("requests with an earlier one's id, read as separate auctions")
        digest = hashlib.blake2b(occasion.encode(errors="replace"), digest_size=8)
        return f"{auction_id}-{digest.hexdigest()}"


class Adapter(ABC):
    """Reads one raw format. An instance serves all the files of a log, one after another."""

    name: str  # as `inspect` shows it
    takes_the_rest = False  # whether, once in use, it reads the records that none recognises
    spans_files = False  # whether its records so far may have other halves in another file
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
