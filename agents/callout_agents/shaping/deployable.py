"""The policies that `estimate` can score, and the look-up from what a user names to one."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from callout_agents.estimators.scoring import ALL, LOGGED, Policies
from callout_agents.policies.shaper.shaper import Shaper, parts_of
from callout_agents.policies.shaper.storage import ShaperParts
from callout_agents.policies.tables.call_table import read_call_table
from callout_agents.shaping.calls import shaper_calls, table_calls
from callout_agents.shaping.limits import Caps
from callout_gym import CalloutError, Settings
from callout_gym.toolkit import Log, shown


class Deployable(NamedTuple):
    """A policy that is fixed, so that its calls on any auction can be computed."""

    # Lays it over a log's bidders and levels, and adds to a list of warnings. The result is
    # pickled for a cluster, so it must not hold the log.
    calls_on: Callable[[Log, list[str]], Policies]
    features: tuple[str, ...] = ()  # the columns that the log must be read with
    reads_bidder_features: bool = False
    segment_by: tuple[str, ...] = ()
    auction: str | None = None  # that it was made for
    shaper: ShaperParts | None = None


def open_policy(given: object) -> Deployable:
    """Look up a shaper, a shaper's folder, a call table or its file."""
    if isinstance(given, Shaper):
        return _shaper(parts_of(given))
    if isinstance(given, pd.DataFrame):
        return _table(given)
    if isinstance(given, str | os.PathLike):
        if Path(given).is_dir():
            return _shaper(parts_of(Shaper.load(given)))
        if Path(given).exists():
            return _table(Path(given))
    raise CalloutError(
        f"{shown(given)} is not {LOGGED!r}, a shaper's folder or a call table's file. A policy "
        "that learns as it runs needs evaluate."
    )


def open_policies(policies: object) -> dict[str, Deployable | None]:
    """Open one policy, a list of them, or a dict of them by name. `logged` is None."""
    if isinstance(policies, Mapping):
        named = [(str(name), given) for name, given in policies.items()]
    else:
        several = policies if isinstance(policies, list | tuple) else [policies]
        named = list(zip(_names(several), several, strict=True))
    opened: dict[str, Deployable | None] = {}
    for name, given in named:
        is_logged = isinstance(given, str) and given == LOGGED
        if name in opened or name == ALL or (name == LOGGED) != is_logged:
            raise CalloutError(
                f"The name {name!r} is taken. Give each policy once, or name them in a dict, as "
                'in {"old": old, "new": new}. A file of that name can be given as '
                f"./{name}."
            )
        if isinstance(given, Deployable):
            opened[name] = given
        else:
            opened[name] = None if is_logged else open_policy(given)
    if not opened:
        raise CalloutError(f"Give at least one policy, such as {LOGGED!r}.")
    return opened


def _names(policies: Sequence[object]) -> Iterator[str]:
    """A file is named as it was given. Objects are "shaper", "shaper 2", "table" and so on."""
    counts: Counter[str] = Counter()
    for given in policies:
        if isinstance(given, Shaper | pd.DataFrame):
            kind = "shaper" if isinstance(given, Shaper) else "table"
            counts[kind] += 1
            yield kind if counts[kind] == 1 else f"{kind} {counts[kind]}"
        else:
            yield str(given)


def _shaper(parts: ShaperParts) -> Deployable:
    def calls_on(log: Log, warnings: list[str]) -> Policies:
        return shaper_calls(parts, parts.quotas and Caps.of(parts.quotas, log))

    columns = parts.columns
    reads = (columns.features, bool(columns.bidder_features), columns.segment_by)
    return Deployable(calls_on, *reads, parts.auction, parts)


def _table(source: Path | pd.DataFrame) -> Deployable:
    def calls_on(log: Log, warnings: list[str]) -> Policies:
        settings = Settings(
            n_bidders=len(log.bidder_names),
            n_segments=len(log.segment_names),
            bidder_names=log.bidder_names,
            segment_names=log.segment_names,
            num_envs=1,
            horizon=log.n_slots,
            window=log.n_slots,
            slots_per_window=log.n_slots,
        )
        table = read_call_table(source, settings)
        warnings += table.warnings
        return table_calls(table.probabilities)

    return Deployable(calls_on)
