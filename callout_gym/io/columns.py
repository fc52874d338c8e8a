"""Finding our columns among a file's, by name, alias or the user's word."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from callout_gym.core.errors import CalloutError, keyword, listed, shown

_NOT_PART_OF_A_NAME = re.compile(r"\([^()]*\)\s*$|[\W_]")


def plain(name: str) -> str:
    """A name without case, punctuation or a unit: `Bid Price (USD)` is `bidprice`."""
    return _NOT_PART_OF_A_NAME.sub("", unicodedata.normalize("NFKC", name).casefold()) or name


@dataclass(frozen=True)
class Columns:
    """The columns that a reader wants. A *role* is our name for one."""

    aliases: Mapping[str, Sequence[str]]  # for each role, what else files call it
    required: Sequence[str]
    chosen: Mapping[str, str] = field(default_factory=dict)  # by the user; "" ignores a role
    extra: Mapping[str, str] = field(default_factory=dict)  # further roles, by column or by role
    can_choose: bool = False  # whether the reader takes `columns`

    @cached_property
    def _known(self) -> frozenset[str]:
        aliases = [alias for names in self.aliases.values() for alias in names]
        names = (*self.aliases, *aliases, *self.chosen.values(), *self.extra.values())
        return frozenset(plain(name) for name in names if name)

    def knows(self, name: str) -> bool:
        """Whether a column of this name might be picked."""
        return plain(name) in self._known

    def role_of(self, name: str) -> str:
        """The role that has this name or alias, else `name` itself."""
        for role, aliases in self.aliases.items():
            if plain(name) in map(plain, (role, *aliases)):
                return role
        return name

    def pick(self, names: Sequence[str], file: str) -> dict[str, int]:
        """The position among `names` of each role that the file has."""
        picked = {
            role: _named(name, names, file, keyword("columns", {role: name}))
            for role, name in self.chosen.items()
            if name
        }
        free = {at: plain(name) for at, name in enumerate(names) if at not in picked.values()}
        for role, aliases in self.aliases.items():
            if role in self.chosen:
                continue
            others = set(map(plain, aliases))
            exact = [at for at, name in free.items() if name == plain(role)]
            found = exact or [at for at, name in free.items() if name in others]
            found = [at for at in found if names[at] == role] or found
            if len(found) > 1:
                raise self._competing(role, [names[at] for at in found], file)
            if found:
                picked[role] = found[0]
            elif role in self.required:
                raise self._missing(role, names, file)
        for role, name in self.extra.items():
            meant = self.role_of(name)
            if meant in picked and plain(name) not in map(plain, names):
                picked[role] = picked[meant]
            else:
                picked[role] = _named(name, names, file, role)
        return {role: picked[role] for role in (*self.aliases, *self.extra) if role in picked}

    def _competing(self, role: str, names: Sequence[str], file: str) -> CalloutError:
        fix = "Rename one."
        if self.can_choose and len(set(names)) == len(names):
            fix = f"Choose one, as in {keyword('columns', {role: names[0]})}."
        return CalloutError(
            f"{file}: more than one column could be {role}: {listed(map(shown, names))}. {fix}"
        )

    def _missing(self, role: str, names: Sequence[str], file: str) -> CalloutError:
        also = f" (or {listed(self.aliases[role])})" if self.aliases[role] else ""
        fix = "Add or rename one."
        if self.can_choose:
            fix = f"Name yours with {keyword('columns', {role: 'NAME'})}."
        return CalloutError(f"{file} has no column {role}{also}. {_inventory(names)} {fix}")


def _named(name: str, names: Sequence[str], file: str, wanted_for: str) -> int:
    found = [at for at, other in enumerate(names) if other == name]
    found = found or [at for at, other in enumerate(names) if plain(other) == plain(name)]
    if len(found) == 1:
        return found[0]
    if found:
        raise CalloutError(f"{file} has {len(found)} columns named {shown(name)}. Rename one.")
    near = difflib.get_close_matches(name, names, n=1)
    hint = f"Did you mean {shown(near[0])}? " if near else ""
    raise CalloutError(
        f"{file} has no column {shown(name)} ({wanted_for}). {hint}{_inventory(names)}"
    )


def _inventory(names: Sequence[str]) -> str:
    return f"Its columns are: {listed(map(shown, names), 20) or 'none'}."
