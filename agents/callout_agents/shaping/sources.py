"""What `fit`, `estimate` and `export` need to know of a log before they start."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from callout_agents.evaluation import about_the_auction, ask_for_the_auction
from callout_agents.models import columns_of
from callout_agents.schemas import LogColumns
from callout_gym import BidLog, CalloutError
from callout_gym.core import one_of, shown
from callout_gym.logs import SEGMENT_BY, Log, request_numbers
from callout_gym.reading import STAND_INS

MIN_AUCTIONS = 40
MAX_SAMPLED_ROWS = 4_000_000
_BEFORE_THE_CALL = ("auction_id", "ad_unit", "timestamp", "segment", "bidder", "reserve")

AuctionSource = Literal["given", "log", "shaper"]


class AuctionType(NamedTuple):
    """The auction type, how it is known, and what must be said about that."""

    name: str
    source: AuctionSource
    warnings: tuple[str, ...] = ()

    @classmethod
    def resolve(cls, given: str | None, log: Log, of_shaper: str | None = None) -> "AuctionType":
        """Take it from the user, else the log, else a shaper. It is never assumed."""
        if given is not None:
            one_of("auction", given, ("first_price", "second_price"))
            return cls(given, "given", tuple(about_the_auction(log, given)))
        if log.auction:
            return cls(log.auction, "log")
        return cls(of_shaper or ask_for_the_auction(), "shaper")


def checked_log(log: object) -> Log:
    """Refuse anything but what `read_log` and `scan_log` return."""
    if not (hasattr(log, "blocks") and hasattr(log, "bidder_names")):
        raise CalloutError(f"log must come from read_log or scan_log, not {shown(log)}.")
    return cast(Log, log)


def log_columns(log: Log, auctions: BidLog) -> LogColumns:
    """The names in a log's files, for a shaper that learns the features of `auctions`."""
    options: Mapping[str, Any] = log.source or {}
    files = report.files if (report := getattr(log, "account", None)) else []
    headers = {role: name for file in files for role, name in file.columns.items()}
    return LogColumns(
        features=(*auctions.features, *auctions.bidder_features),
        bidder_features=tuple(auctions.bidder_features),
        segment_by=tuple(name for role, name in headers.items() if role.startswith(SEGMENT_BY)),
        renamed={role: name for role, name in headers.items() if role in _BEFORE_THE_CALL},
        price_scale=(options.get("scale") or {}).get("reserve", 1.0),
        stand_ins=stand_ins(log),
        unit_features=tuple(_unit_features(auctions)),
    )


def _unit_features(auctions: BidLog) -> Iterator[str]:
    is_same_request = np.diff(request_numbers(auctions)) == 0
    for name, column in columns_of(auctions).items():
        if name in auctions.bidder_features:
            continue
        if np.any(is_same_request & (np.diff(np.nan_to_num(column.values, nan=-1)) != 0)):
            yield name


def stand_ins(log: Log) -> tuple[str, ...]:
    """The features of a raw log that hold more than the field which Prebid's rules test."""
    notes = report.notes if (report := getattr(log, "account", None)) else {}
    return tuple(name for name, note in STAND_INS.items() if note in notes)
