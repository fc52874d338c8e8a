"""The policies that `estimate` can score, and the look-up from what a user names to one."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from callout_agents.estimators import CallsOnBlock
from callout_agents.models import SEGMENT, columns_of
from callout_agents.schemas import ALL, LOGGED, SHAPED
from callout_agents.serving import (
    SYNCED,
    Calls,
    KeyedTable,
    Rules,
    Shaper,
    ShaperModel,
    key_names,
    model_of,
    read_call_table,
    read_keyed_table,
    why_untestable,
)
from callout_agents.shaping.calls import shaper_calls, table_calls, whole_calls
from callout_agents.shaping.limits import Caps
from callout_agents.shaping.sources import stand_ins
from callout_gym import BidLog, CalloutError, Settings
from callout_gym.core import PathLike, from_cell, plain, shown
from callout_gym.logs import Log


class TargetPolicy(NamedTuple):
    """A policy that is fixed, so that its calls on any auction can be computed."""

    # Lays it over a log's bidders and levels, and adds to a list of warnings. The result is
    # pickled for a cluster, so it must not hold the log.
    calls_on: Callable[[Log, list[str]], CallsOnBlock]
    features: tuple[str, ...] = ()  # the columns that the log must be read with
    segment_by: tuple[str, ...] = ()
    auction: str | None = None  # that it was made for
    shaper: ShaperModel | None = None

    def reads_bidder_features(self, log: Log) -> bool:
        """Whether it needs the features of every candidate. A table does not say whose a key is."""
        if self.shaper is not None:
            return bool(self.shaper.columns.bidder_features) and not self.shaper.is_filter
        return bool(
            self.features and set(self.features) & set(next(log.blocks(0, 1)).bidder_features)
        )


def open_policy(given: object) -> TargetPolicy:
    """Look up a shaper, a shaper's folder, a call table or its file, or a file of rules."""
    if isinstance(given, Shaper):
        return shaper_policy(model_of(given))
    if isinstance(given, pd.DataFrame):
        return _table(given)
    if isinstance(given, str | os.PathLike):
        if Path(given).is_dir():
            return shaper_policy(model_of(Shaper.load(given)))
        if Path(given).is_file() and Path(given).suffix.lower() == ".json" and _is_rules(given):
            return rules_policy(Path(given).read_text("utf-8-sig", "replace"), str(given))
        if Path(given).exists():
            return _table(Path(given))
    raise CalloutError(
        f"{shown(given)} is not {LOGGED!r}, a shaper's folder or a file that export wrote. A "
        "policy that learns as it runs needs evaluate."
    )


def open_policies(policies: object) -> dict[str, TargetPolicy | None]:
    """Open one policy, a list of them, or a dict of them by name. The log's own calls are None."""
    if isinstance(policies, Mapping):
        named = [(str(name), given) for name, given in policies.items()]
    else:
        several = policies if isinstance(policies, list | tuple) else [policies]
        named = list(zip(_names(several), several, strict=True))
    opened: dict[str, TargetPolicy | None] = {}
    for name, given in named:
        is_logged = isinstance(given, str) and given == LOGGED
        if isinstance(given, str) and given == name == SHAPED and not Path(given).exists():
            name = LOGGED
            is_logged = True
        if name in opened or name == ALL or (name == LOGGED) != is_logged:
            raise CalloutError(
                f"The name {name!r} is taken. Give each policy once, or name them in a dict, as "
                'in {"old": old, "new": new}. A file of that name can be given as '
                f"./{name}."
            )
        if isinstance(given, TargetPolicy):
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


def shaper_policy(model: ShaperModel) -> TargetPolicy:
    """A shaper, with its own quotas."""

    def calls_on(log: Log, warnings: list[str]) -> CallsOnBlock:
        return shaper_calls(model, Caps.from_quotas(model.quotas, log) if model.quotas else None)

    columns = model.columns
    reads = (columns.features, columns.segment_by)
    return TargetPolicy(calls_on, *reads, model.auction if model.is_auction_known else None, model)


def rules_policy(text: str, name: str) -> TargetPolicy:
    """The rules for Prebid in the text of a file."""
    rules = Rules.parse(text, name)
    synced = rules.columns.get(SYNCED)

    def calls_on(log: Log, warnings: list[str]) -> CallsOnBlock:
        for column in rules.columns.values():
            if plain(column) in stand_ins(log):
                raise CalloutError(f"{name} tests {shown(column)}, but {why_untestable(column)}.")
        if synced and synced not in next(log.blocks(0, 1)).bidder_features:
            raise CalloutError(
                f"{name} tests each bidder's cookie sync, but the log's {synced!r} is the same for "
                f"all the bidders of an auction. Log it for each, or score only {LOGGED!r}."
            )
        return rules

    return TargetPolicy(calls_on, tuple(rules.columns.values()))


def _is_rules(path: PathLike) -> bool:
    """A call table may be JSON too."""
    with Path(path).open("rb") as file:
        return b'"rulesets"' in file.read(4096).lower()


def _keyed_table(source: Path | pd.DataFrame, keys: Sequence[str]) -> TargetPolicy:
    def calls_on(log: Log, warnings: list[str]) -> CallsOnBlock:
        block = next(log.blocks(0, 1))
        features = (*block.features, *block.bidder_features)
        table = read_keyed_table(source, log.bidder_names, log.segment_names, features)
        warnings += table.warnings
        for key in table.keys:
            levels = columns_of(block)[key.name].levels
            if key.texts and levels is not None and not set(key.texts) & set(levels):
                warnings.append(
                    f"A table lists values of {key.name!r} such as {shown(key.texts[0])}, and the "
                    "log has none of them. Check their spelling, and what makes a segment."
                )
        return partial(_keyed_calls, table)

    return TargetPolicy(calls_on, tuple(from_cell(key) for key in keys if key != SEGMENT))


def _keyed_calls(table: KeyedTable, block: BidLog) -> list[Calls]:
    slots = block.row_slots()
    columns = columns_of(block)
    codes = [key.encode(columns[key.name])[0] for key in table.keys]
    pairs = zip(table.keys, codes, strict=True)
    by_row = [each if key.name in block.bidder_features else each[slots] for key, each in pairs]
    return [whole_calls(block, table.probabilities(by_row, block.bidders))]


def _table(source: Path | pd.DataFrame) -> TargetPolicy:
    if (keys := key_names(source)) is not None:
        return _keyed_table(source, keys)

    def calls_on(log: Log, warnings: list[str]) -> CallsOnBlock:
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

    return TargetPolicy(calls_on)
