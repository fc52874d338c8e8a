"""Finding the rows in a nested record. Nested fields get dotted names, such as `geo.country`."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

from callout_gym.core import ANOTHER_SHAPE, CalloutError, Columns, keyword, listed, plain, shown
from callout_gym.io.records import Record, child, children, flattened, has_nested

# Lists that go with a row, and whose `floor` or `price` is not the row's.
NOT_ROWS = re.compile(r"(?i)param|config|setting|option|deal|seatbid")
_ITEMS_LOOKED_AT = 16


class Nesting:
    """Expands a record's list of rows, and gives each of them the fields around the list."""

    def __init__(self, columns: Columns, file: str, wanted: Callable[[Record], Record]) -> None:
        """`wanted` drops the fields that nobody asked for, before they are copied to each row."""
        self.columns = columns
        self._file = file
        self._wanted = wanted
        self._required = frozenset(columns.required)
        self._chosen = [name for name in columns.chosen.values() if name]
        self._first_items: Record = {}  # of each list so far whose rows need the fields around it
        self.role = lru_cache(2**14)(self._role)

    def rows(self, record: Record, given: frozenset[str] = frozenset()) -> Iterator[Record]:
        """The rows in `record`, which lies in objects that hold the required roles `given`."""
        if not has_nested(record):
            yield record
            return
        by_column = self._from_columns(record)
        if by_column is not None:
            yield from by_column
            return
        flat = flattened(record)
        if in_parallel := self._parallel_lists(flat):
            shared = {key: value for key, value in flat.items() if key not in in_parallel}
            rows = list(zip(*in_parallel.values(), strict=True))
            for cells in rows or [(None,) * len(in_parallel)]:
                yield shared | dict(zip(in_parallel, cells, strict=True))
            return
        lists = {key: children(flat, key) for key in flat if _is_list_of_objects(flat[key])}
        if not lists:
            yield flat
            return
        for key in lists:
            del flat[key]
        given |= self.required_in(flat)
        row_lists = self._row_lists(lists, flat, given)
        if not row_lists:
            yield flat
            return
        outer = self._wanted(flat)
        for key, items in row_lists.items():
            inner = [row for item in self.labelled(key, items) for row in self.rows(item, given)]
            outer_wins = self.outer_wins(outer, inner)
            defaults = self.defaults(outer, inner)
            by_list = self._named_by_list(key)
            for row in inner:
                named = {name: row[part] for name, part in by_list if part in row}
                gaps = {name: value for name, value in defaults.items() if row.get(name) is None}
                yield {**row, **gaps, **outer_wins, **named}

    def labelled(self, key: str, items: list[Record]) -> list[Record]:
        """The items of the list `key`, with any fields that their place in it gives them."""
        return items

    def defaults(self, outer: Record, inner: list[Record]) -> Record:
        """The `outer` fields that an `inner` row gets where its own is absent or null."""
        return outer

    def outer_wins(self, outer: Record, inner: list[Record]) -> Record:
        """The `outer` fields that stand even where an `inner` row has a field of that name."""
        return {}

    def required_in(self, names: Iterable[str]) -> frozenset[str]:
        """The required roles among `names`."""
        return self._required.intersection(map(self.role, names))

    def _role(self, name: str) -> str:
        """The role that a field would play, given the user's choices, or ""."""
        for role, chosen in self.columns.chosen.items():
            if chosen and plain(name) in (plain(chosen), plain(chosen.partition("+")[0])):
                return role
        role = self.columns.role_of(name)
        return role if role in self.columns.aliases and role not in self.columns.chosen else ""

    def _parallel_lists(self, flat: Record) -> dict[str, list[object]]:
        """Lists with a value for each row, as `array_agg` makes of the bidders and their bids."""
        lists = {key: value for key, value in flat.items() if isinstance(value, list)}
        if len(lists) < 2:
            return {}
        lists = {key: v for key, v in lists.items() if not (v and isinstance(v[0], dict | list))}
        sizes = [len(value) for key, value in lists.items() if self.role(key) in self._required]
        if len(sizes) < 2 or len(set(sizes)) > 1:
            return {}
        return {key: value for key, value in lists.items() if len(value) == sizes[0]}

    def _named_by_list(self, key: str) -> list[tuple[str, str]]:
        """The fields that the user named by their list, such as `bids.id`, and their last parts."""
        names = (*self._chosen, *self.columns.extra.values())
        return [(name, name[len(key) + 1 :]) for name in names if name.startswith(f"{key}.")]

    def _row_lists(
        self, lists: dict[str, list[Record]], flat: Record, given: frozenset[str]
    ) -> dict[str, list[Record]]:
        """Those of `lists` that hold rows. A list that only adds fields is merged into `flat`."""
        named = {key: items for key, items in lists.items() if self._is_named(key)}
        if named:
            return {key: items for key, items in named.items() if items}
        found = {}
        is_partial = False
        for key, items in lists.items():
            if NOT_ROWS.search(key.rpartition(".")[2]):
                continue
            roles = self._required_within(items)
            if roles - given or len(roles) > 1:
                found[key] = items
                if roles != self._required:
                    is_partial = True
                    self._first_items.setdefault(key, items[0])
            elif len(items) == 1:
                fields = flattened(items[0]).items()
                flat.update({k: v for k, v in fields if k not in flat and self.columns.knows(k)})
        rivals = [key for key in lists if key in self._first_items or key in found]
        if is_partial and len(rivals) > 1:
            raise self._several_lists(rivals)
        return found

    def _is_named(self, key: str) -> bool:
        return any(name.startswith(f"{key}.") for name in self._chosen)

    def _required_within(self, items: list[Record]) -> frozenset[str]:
        """The required roles that the first few `items` have, in lists of their own too."""
        roles: frozenset[str] = frozenset()
        for item in items[:_ITEMS_LOOKED_AT]:
            flat = flattened(item)
            for key, value in flat.items():
                if _is_list_of_objects(value):
                    if not NOT_ROWS.search(key):
                        roles |= self._required_within(children(flat, key))
                elif (role := self.role(key)) in self._required:
                    roles |= {role}
        return roles

    def _several_lists(self, keys: list[str]) -> CalloutError:
        fix = f"Keep one of them. {ANOTHER_SHAPE}"
        key = next(key for key in self._first_items if key in keys)
        fields = flattened(child(self._first_items, key))
        names = [name for name in fields if self.role(name) in self._required]
        are_alike = len({key.rpartition(".")[2] for key in keys}) == 1  # one for each ad unit, say
        if are_alike:
            fix = f"Join them into one. {ANOTHER_SHAPE}"
        elif self.columns.can_choose and names:
            choice = keyword("columns", {self.role(names[0]): f"{key}.{names[0]}"})
            fix = f"Choose one by naming a field in it, as in {choice}."
        return CalloutError(
            f"{self._file}: more than one list could hold the rows: "
            f"{listed(map(shown, keys))}. {fix}"
        )

    def _from_columns(self, record: Record) -> Iterable[Record] | None:
        """The rows of a table that is stored column by column, in the ways that pandas has."""
        names = record.get("columns")
        data = record.get("data")
        if isinstance(names, list) and isinstance(data, list):
            if all(isinstance(row, list) and len(row) == len(names) for row in data):
                return (dict(zip(map(str, names), row, strict=True)) for row in data)
            return None
        lists = [value for value in record.values() if isinstance(value, list)]
        dicts = [value for value in record.values() if isinstance(value, dict)]
        if len(record) not in (len(lists), len(dicts)):
            return None
        if sum(map(self.columns.knows, record)) < len(self._required):
            return None
        if lists and all(len(value) == len(lists[0]) for value in lists):
            return (dict(zip(record, row, strict=True)) for row in zip(*lists, strict=True))
        if dicts and all(value.keys() == dicts[0].keys() for value in dicts):
            rows = ([column[index] for column in dicts] for index in dicts[0])
            return (dict(zip(record, row, strict=True)) for row in rows)
        return None


def _is_list_of_objects(value: object) -> bool:
    """True of an empty list too, and of one with nulls among its objects."""
    return isinstance(value, list) and all(item is None or isinstance(item, dict) for item in value)
