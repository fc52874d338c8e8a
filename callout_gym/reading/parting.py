"""Whether a bidder's two answers under one id are two bids, or belong to separate auctions.

A column *tells them apart* if it has another value on each, and other bidders' rows have those
values too. A slot's name does that, and a bid's own id does not.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from callout_gym.core import ANOTHER_SHAPE, CalloutError, fixed_by, keyword, plain, shown
from callout_gym.io import FILE_NAME
from callout_gym.logs import FEATURE, ReadReport
from callout_gym.reading.formats.adapter import REQUEST_PLACE
from callout_gym.reading.options import Options
from callout_gym.reading.repeats import Answers, Repeats, read_again
from callout_gym.reading.sources import Part

_SLOT = re.compile(
    r"(.*(ad|page|gam|gpt))?(slot|unit|placement|imp|impression|tag|zone|div|transaction)s?"
    r"(elementid|id|code|name|path|index|number|key)?|gpid"
)
_OF_A_BID = re.compile(
    r"creative|crid|adid|adomain|advertiser|brand|campaign|lineitem|deal|size|width|height|^[wh]$"
    r"|media|format|mtype|seat|buyer|account|bid(id|no|num|ind|seq|type)|rank|latency|respon|dur"
    r"|elapsed|cat|price|cpm|amount|revenue|cur|ttl|w[io]n|status|reason|cache|source|src|metrics"
)
_KIND_OF_RECORD = re.compile(
    r"event|(event|record|log|row|message|msg)?(type|kind)|eventname|stage"
)
_WON = "(?i)won|win|winner"
_MAX_COLUMNS = 60
_LATER = 5.0  # seconds, after which no answer still belongs to the same auction
_OFTEN = 0.2
_MOSTLY = 0.5
_NEARLY_ALL = 0.95


class Parting(NamedTuple):
    """The `columns` that part a log's auctions, and the column that they do it by."""

    columns: dict[str, str]
    by: str


class _Evidence(NamedTuple):
    apart: float  # the part of the repeated calls whose answers differ in a column
    shared: float  # the part of those whose every value another bidder has too


def find_parting(
    parts: Sequence[Part], options: Options, repeats: Repeats, report: ReadReport
) -> Parting | None:
    """How to part the auctions of `repeats` if that is certain, or None if they are whole.

    Raises:
        CalloutError: If they may be separate auctions, but that is not certain.
    """
    if options.merge_repeats or (options.columns or {}).get("ad_unit") == "":
        return None
    headers = report.files[next(iter(repeats.n_rows))].columns
    time = headers.get("timestamp")
    unused = dict.fromkeys(name for file in report.files for name in file.unused_columns)
    names = [*(name for role, name in headers.items() if role.startswith(FEATURE)), *unused]
    names = sorted(_unambiguous(names), key=lambda name: not _is_slot(name))[:_MAX_COLUMNS]
    names += filter(None, (time, FILE_NAME, REQUEST_PLACE))
    of_outcomes = [headers[role] for role in ("status", "outcome") if role in headers]
    answers = read_again(parts, options, repeats, [*names, *of_outcomes])
    if answers is None or (look := _Look(answers, of_outcomes)).repeated.empty:
        return None

    is_proven = look.calls_twice()
    telling = {}  # whether each is certain
    for name in dict.fromkeys(names):
        if name == REQUEST_PLACE or name not in answers.cells:
            continue
        apart, shared = look.evidence(name)
        if _is_slot(name):
            tells = apart >= _OFTEN
            is_certain = shared >= _OFTEN
        elif name == time:
            tells = apart >= _MOSTLY and is_proven
            is_certain = shared == 1 or look.lie_far_apart()
        elif name == FILE_NAME:
            tells = apart >= _NEARLY_ALL and shared >= _OFTEN and (is_proven or look.has_two_bids)
            is_certain = is_proven
        else:
            tells = apart >= _MOSTLY and shared >= _OFTEN and not _OF_A_BID.search(plain(name))
            tells &= is_proven or look.has_two_bids
            is_certain = False
        if tells:
            telling[name] = is_certain
    certain = [name for name, is_certain in telling.items() if is_certain]
    if certain:
        return Parting(_columns_for(certain[0], headers), certain[0])
    if telling or is_proven:
        raise look.refusal(next((name for name in telling if name != time), None), headers)
    return None


def _unambiguous(names: list[str]) -> list[str]:
    spellings = pd.Series([plain(name) for name in names], dtype=object)
    return [
        name for name, twice in zip(names, spellings.duplicated(False), strict=True) if not twice
    ]


def _is_slot(name: str) -> bool:
    return bool(_SLOT.fullmatch(plain(name)) or _SLOT.fullmatch(plain(name.rpartition(".")[2])))


def _columns_for(name: str, headers: dict[str, str]) -> dict[str, str]:
    if "ad_unit" not in headers and name not in (FILE_NAME, headers.get("timestamp")):
        return {"ad_unit": name}
    ids = [header for role, header in headers.items() if role.startswith("auction_id")]
    return {"auction_id": "+".join([*ids, name])}


class _Look:
    """The rows of some auctions, where a *call* is a bidder's rows of one kind in an auction."""

    def __init__(self, answers: Answers, of_outcomes: Sequence[str]) -> None:
        self._answers = answers
        self._of_outcomes = of_outcomes
        self._cells = cells = answers.cells
        kinds = [cells[name] for name in cells if _KIND_OF_RECORD.fullmatch(plain(str(name)))]
        rows = answers.rows
        rows = rows.assign(call=rows.groupby([rows["auction"], rows["bidder"], *kinds]).ngroup())
        # A record may be delivered twice.
        is_copy = rows.duplicated(["call", "price"])
        self._with_copies = rows["auction"][is_copy & (rows["price"] > 0)]
        self._rows = rows
        distinct = rows[~is_copy]
        self.repeated = distinct[distinct.duplicated("call", keep=False)]
        # A request's row and its response's differ too, but only one has a price.
        self.has_two_bids = bool(
            self.repeated["call"][self.repeated["price"] > 0].duplicated().any()
        )

    def evidence(self, name: str) -> _Evidence:
        """How a column goes with the repeated answers."""
        values = self._cells[name]
        rows = self._rows
        n_bidders = rows["bidder"].groupby([rows["auction"], values]).transform("nunique")
        filled = self.repeated.index[values[self.repeated.index] != ""]
        calls = rows["call"][filled]
        is_apart = values[filled].groupby(calls).nunique() > 1
        is_shared = n_bidders[filled].groupby(calls).min() > 1
        n_apart = int(is_apart.sum())
        return _Evidence(
            apart=n_apart / self.repeated["call"].nunique(),
            shared=int((is_apart & is_shared).sum()) / max(n_apart, 1),
        )

    def calls_twice(self) -> bool:
        """Whether the rows often show a second call or winner, which multi-bids cannot explain."""
        rows = self._rows[self._rows["auction"].isin(self.repeated["auction"])]
        has_price = rows["price"] > 0
        if REQUEST_PLACE in self._cells:
            places = self._cells[REQUEST_PLACE]
            requests = (places + self._cells[FILE_NAME]).where(places != "")[rows.index]
            is_twice = requests.groupby([rows["call"], has_price]).transform("nunique") > 1
        else:
            is_twice = ~has_price & rows.duplicated(["call", "status", "price"])
        winners = rows[self._has_won()[rows.index] & has_price].drop_duplicates(
            ["auction", "price"]
        )
        times = self.repeated.groupby(["auction", "call"])["time"]
        n_late = (times.max() - times.min() >= _LATER).groupby("auction").sum()
        proven = {*rows["auction"][is_twice], *n_late.index[n_late > 1]}
        proven |= {*winners["auction"][winners.duplicated("auction")]}
        return len(proven - {*self._with_copies}) >= _OFTEN * rows["auction"].nunique()

    def _has_won(self) -> "pd.Series[bool]":
        found = pd.Series(False, self._rows.index)
        for name, cells in self._cells.items():
            if name in self._of_outcomes:
                found |= cells.str.fullmatch(_WON)
        return found

    def lie_far_apart(self) -> bool:
        """Whether any two rows of an id have one time, or are too far apart for one auction."""
        gaps = self._rows.sort_values("time").groupby("auction")["time"].diff().dropna()
        return bool(((gaps == 0) | (gaps >= _LATER)).all())

    def refusal(self, name: str | None, headers: dict[str, str]) -> CalloutError:
        """The error that names the column which tells the answers apart, if there is one."""
        row = self.repeated.index[self.repeated.duplicated("call")][0]
        opening = (
            f"{self._answers.where(row)}: a bidder answers twice in auction "
            f"{shown(self.repeated['id'][row])}"
        )
        merge = f"If they are bids in one auction, pass {keyword('merge_repeats', True)}."
        if name is None:
            return CalloutError(
                f"{opening}, and the rows show a second call or winner, so the id is used again. "
                "Name a column that parts the auctions, with "
                f"{keyword('columns', {'ad_unit': 'NAME'})} or "
                f"{keyword('columns', {'auction_id': 'ID+NAME'})}. {merge} {ANOTHER_SHAPE}"
            )
        columns = _columns_for(name, headers)
        what = (
            "they are in different files" if name == FILE_NAME else f"column {shown(name)} differs"
        )
        error = CalloutError(
            f"{opening}, and {what}. If they are separate auctions, pass "
            f"{keyword('columns', columns)}. {merge}"
        )
        return fixed_by(error, columns=columns)
