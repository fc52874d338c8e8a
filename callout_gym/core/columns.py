"""Finding our columns among a file's, by name, alias or the user's word."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from callout_gym.core.errors import CalloutError, fixed_by, keyword, listed, shown

ANOTHER_SHAPE = 'To join tables or unnest arrays first, see "Other shapes" in docs/log-formats.md.'

_NOT_PART_OF_A_NAME = re.compile(r"\([^()]*\)\s*$|[\W_]")
_MAX_NAME = 200  # characters; a longer one is matched against no pattern


@lru_cache(2**9)
def plain(name: str) -> str:
    """A name without case, punctuation or a unit: `Bid Price (USD)` is `bidprice`."""
    return _NOT_PART_OF_A_NAME.sub("", unicodedata.normalize("NFKC", name).casefold()) or name


class MissingColumn(CalloutError):
    """A table lacks a column that is required."""


@dataclass(frozen=True)
class Columns:
    """The columns that a reader wants. A *role* is our name for one."""

    aliases: Mapping[str, Sequence[str]]  # for each role, what else files call it
    required: Sequence[str]
    chosen: Mapping[str, str] = field(default_factory=dict)  # by the user; "" ignores a role
    extra: Mapping[str, str] = field(default_factory=dict)  # further roles, by column or by role
    can_choose: bool = False  # whether the reader takes `columns`
    optional: Collection[str] = ()  # the roles in `extra` that a file may lack
    exclusive: Collection[str] = ()  # the roles in `extra` whose columns play no other role
    joinable: Collection[str] = ()  # these may be chosen as `a+b`; the role of b then ends in +
    dispensable: Collection[str] = ()  # left unread where several columns could play them
    any_will_do: Collection[str] = ()  # played by the first of several such columns
    supplied: Sequence[str] = ()  # columns that come from elsewhere, unless the file has them
    # For a role that no name or alias fills: the names that do, and then those that might.
    patterns: Mapping[str, re.Pattern[str]] = field(default_factory=dict)
    guesses: Mapping[str, re.Pattern[str]] = field(default_factory=dict)
    terms: Collection[str] = ()  # roles that may not go unread while there is a guess

    @cached_property
    def _known(self) -> frozenset[str]:
        aliases = [alias for names in self.aliases.values() for alias in names]
        parts = [part for role in self.joinable for part in self.chosen.get(role, "").split("+")]
        names = (*self.aliases, *aliases, *self.chosen.values(), *self.extra.values(), *parts)
        return frozenset(plain(name) for name in names if name)

    def knows(self, name: str) -> bool:
        """Whether a column of this name might be picked."""
        return plain(name) in self._known or any(_fits(p, name) for p in self.patterns.values())

    def role_of(self, name: str) -> str:
        """The role that has this name or alias, else `name` itself."""
        for role, aliases in self.aliases.items():
            if plain(name) in map(plain, (role, *aliases)):
                return role
        return name

    def pick(self, names: Sequence[str], file: str) -> dict[str, int]:
        """The position among `names` of each role that the file has."""
        return {role: at for role, at in self._locate(names, file).items() if at < len(names)}

    def supplied_roles(self, names: Sequence[str], file: str) -> dict[str, str]:
        """The column of `supplied` that plays each role which `names` leave open."""
        located = self._locate(names, file).items()
        return {role: self.supplied[at - len(names)] for role, at in located if at >= len(names)}

    def _locate(self, names: Sequence[str], file: str) -> dict[str, int]:
        """The position of each role among `names` followed by `supplied`."""
        n_in_file = len(names)
        taken = set(map(plain, names))
        names = [*names, *("" if plain(name) in taken else name for name in self.supplied)]
        picked = {}
        for role, name in self.chosen.items():
            is_joined = role in self.joinable and name not in names
            for at, part in enumerate(filter(None, name.split("+") if is_joined else [name])):
                picked[role + "+" * at] = _named(
                    part, names, file, keyword("columns", {role: name})
                )
        for role, name in self.extra.items():
            if role in self.exclusive:
                picked[role] = _named(name, names, file, role)
        free = {at: plain(name) for at, name in enumerate(names) if at not in picked.values()}
        for role, aliases in self.aliases.items():
            if role in self.chosen:
                continue
            others = set(map(plain, aliases))
            found = [at for at, name in free.items() if name == plain(role) or name in others]
            if not found:
                unused = (at for at in free if at not in picked.values())
                found = [at for at in unused if _fits(self.patterns.get(role), names[at])]
            found = [at for at in found if at < n_in_file] or found
            found = [at for at in found if free[at] == plain(role)] or found
            found = [at for at in found if names[at] == role] or found
            if len(found) > 1 and role in self.dispensable:
                continue
            if len(found) > 1 and role not in self.any_will_do:
                likeliest = list(map(plain, aliases))
                found.sort(key=lambda at: likeliest.index(free[at]) if free[at] in others else 0)
                raise self._competing(role, [names[at] for at in found], file)
            if found:
                picked[role] = found[0]
        for role in self.required:
            if role not in picked:
                raise self._missing(role, names, picked, file)
        for role in self.terms:
            if role not in (*picked, *self.chosen) and (guess := self._guess(role, names, picked)):
                raise self._overlooked(role, guess, file)
        for role, name in self.extra.items():
            meant = self.role_of(name)
            is_there = plain(name) in map(plain, names)
            if meant in picked and not is_there:
                picked[role] = picked[meant]
            elif is_there or role not in self.optional:
                picked[role] = _named(name, names, file, role)
        return {role: picked[role] for role in (*self.aliases, *picked) if role in picked}

    def _competing(self, role: str, names: Sequence[str], file: str) -> CalloutError:
        fix = "Rename one."
        if self.can_choose and len(set(names)) == len(names):
            fix = f"Choose one, as in {keyword('columns', {role: names[0]})}."
        error = CalloutError(
            f"{file}: more than one column could be {role}: {listed(map(shown, names))}. {fix}"
        )
        return error if fix.startswith("Rename") else fixed_by(error, columns={role: names[0]})

    def _guess(self, role: str, names: Sequence[str], picked: Mapping[str, int]) -> str | None:
        """The shortest unused name that might be the role's."""
        free = (name for at, name in enumerate(names) if at not in picked.values())
        likely = (name for name in free if _fits(self.guesses.get(role), name))
        return min(likely, key=len, default=None)

    def _overlooked(self, role: str, name: str, file: str) -> CalloutError:
        error = CalloutError(
            f"{file}: column {shown(name)} may be the {role}, which decides who pays what. Read it "
            f"with {keyword('columns', {role: name})}, or leave it out with "
            f"{keyword('columns', {role: ''})}."
        )
        return fixed_by(error, columns={role: name})

    def _missing(
        self, role: str, names: Sequence[str], picked: Mapping[str, int], file: str
    ) -> CalloutError:
        also = f" (or {listed(self.aliases[role])})" if self.aliases[role] else ""
        fix = "Add or rename one."
        guess = self._guess(role, names, picked)
        if self.can_choose:
            fix = f"Name yours with {keyword('columns', {role: guess or 'NAME'})}."
        if self.can_choose and not (guess or picked.keys() & {"bidder", "bid"}):
            wide = keyword("bid_columns", ["NAME", "NAME"])
            fix += f" If it has a column of bids for each bidder, list them with {wide}."
            raw = keyword("columns", {"request": "PATH", "response": "PATH"})
            fix += f" If it holds OpenRTB, say where with {raw}."
        if self.can_choose and not guess:
            fix += f" {ANOTHER_SHAPE}"
        error = MissingColumn(f"{file} has no column {role}{also}. {_inventory(names)} {fix}")
        return fixed_by(error, columns={role: guess}) if guess else error


def _fits(pattern: re.Pattern[str] | None, name: str) -> bool:
    return pattern is not None and len(name) <= _MAX_NAME and bool(pattern.fullmatch(name))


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
    return f"Its columns are: {listed(map(shown, filter(None, names)), 20) or 'none'}."
