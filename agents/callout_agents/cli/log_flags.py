"""The flags that say how to read a bid log, shared by every command that takes one."""

import argparse
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from callout_gym import BidLog
    from callout_gym.reading import LogStream, ReadingKeywords


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_from` and `scan_from` use."""
    add = parser.add_argument_group("the log's columns").add_argument
    _add_list(
        add, "--features", "COLUMN", "those known before the call; hour and weekday need none"
    )
    _add_list(add, "--columns", "NAME=YOURS", "your names, as in bid=my_cpm; status= ignores one")
    _add_list(add, "--segment-by", "COLUMN", "those that make a segment, as in: country device")
    add(
        "--max-segments",
        type=int,
        metavar="N",
        help="pool all but the largest segments into one (default: 64, and pool thin ones too)",
    )
    _add_list(add, "--bid-columns", "COLUMN", "each bidder's, where a row is a whole auction")

    add = parser.add_argument_group("a part of the log").add_argument
    add(
        "--sample",
        type=float,
        default=1.0,
        metavar="P",
        help="keep this part of the auctions, chosen by a hash of their id (default: 1)",
    )
    add("--since", metavar="TIME", help="keep the auctions from this time on (UTC)")
    add("--until", metavar="TIME", help="keep the auctions before this time (UTC)")
    add(
        "--sampling-rate",
        type=float,
        default=1.0,
        metavar="P",
        help="the part of the real auctions that the files hold, as in 0.01 (default: 1)",
    )

    add = parser.add_argument_group("the log's values, if a message asks for it").add_argument
    _add_list(add, "--rates", "CUR=RATE", "what each other currency is worth, as in EUR=1.25")
    _add_list(add, "--scale", "PRICE=FACTOR", "multiply bid or reserve, as in bid=1e-6 for micros")
    _add_list(add, "--statuses", "YOURS=STATUS", "your words, as in Winner=bid Blocked=rejected")
    add("--encoding", default="utf-8", metavar="NAME", help="of the text, as in cp1252")
    add("--decimal", choices=("point", "comma"), help="the decimal mark in prices such as 1,234")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="what comes first in 01/02/24")
    add(
        "--merge-repeats",
        action="store_true",
        help="a bidder's answers under one id are all bids in one auction",
    )
    add(
        "--skip-bad-rows",
        action="store_true",
        help="count and leave out the rows that cannot be read, instead of stopping",
    )


def _add_list(add: Callable[..., object], flag: str, metavar: str, meaning: str) -> None:
    add(flag, nargs="+", action="extend", metavar=metavar, help=meaning)


def add_imputation_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `args.missing` and `args.assume_all_bid`, as `ReplayMarket` takes them."""
    group = parser.add_argument_group("bids that a log lacks")
    group.add_argument(
        "--missing",
        choices=("auto", "no_bid", "resample", "matched", "predicted"),
        default="auto",
        help="what a bidder without a recorded call would have bid (default: auto, which is "
        "no_bid unless the log records both no-bids and who was called; then predicted if it has "
        "call probabilities, and otherwise you must choose)",
    )
    group.add_argument(
        "--assume-all-bid",
        action="store_true",
        help="fill a log that records no no-bids, as though every call brings a bid",
    )


def read_from(paths: Sequence[str], args: argparse.Namespace) -> "BidLog":
    """Read the log in `paths` into memory, as the flags say. The caller shows its `warnings`."""
    from callout_gym import read_log

    return read_log(paths, progress=True, **reading_keywords(args))


def scan_from(paths: Sequence[str], args: argparse.Namespace) -> "LogStream":
    """Like `read_from`, for a log of any size."""
    from callout_gym import scan_log

    return scan_log(paths, progress=True, **reading_keywords(args))


def read_as_served(
    args: argparse.Namespace, features: Sequence[str], segment_by: Sequence[str]
) -> None:
    """Add to the flags what a deployed policy reads: its features, and its segments unpooled."""
    args.features = [*(args.features or ()), *features]
    args.segment_by = args.segment_by or list(segment_by)
    args.max_segments = args.max_segments or 10_000


def reading_keywords(args: argparse.Namespace) -> "ReadingKeywords":
    """The keywords of `read_log` that the flags give."""
    return {
        "columns": _pairs("--columns", args.columns, "bid=my_cpm"),
        "segment_by": args.segment_by,
        "max_segments": args.max_segments,
        "rates": numbers_from("--rates", args.rates, "EUR=1.25"),
        "sampling_rate": args.sampling_rate,
        "decimal": args.decimal,
        "date_order": args.date_order,
        "skip_bad_rows": args.skip_bad_rows,
        "features": args.features,
        "bid_columns": args.bid_columns,
        "statuses": _pairs("--statuses", args.statuses, "Winner=bid"),
        "scale": numbers_from("--scale", args.scale, "bid=1e-6"),
        "sample": args.sample,
        "since": args.since,
        "until": args.until,
        "encoding": args.encoding,
        "merge_repeats": args.merge_repeats,
    }


def numbers_from(flag: str, items: Sequence[str] | None, example: str) -> dict[str, float]:
    """The values of a flag that takes NAME=NUMBER pairs."""
    from callout_gym import CalloutError

    numbers = {}
    for name, text in _pairs(flag, items, example).items():
        try:
            numbers[name] = float(text)
        except ValueError:
            raise CalloutError(
                f"{flag} takes a number for {name!r}, as in {example}, not {text!r}."
            ) from None
    return numbers


def _pairs(flag: str, items: Sequence[str] | None, example: str) -> dict[str, str]:
    from callout_gym import CalloutError

    pairs: dict[str, str] = {}
    for item in items or ():
        name, equals, value = item.partition("=")
        if not (name and equals):
            raise CalloutError(
                f"{flag} takes pairs such as {example}, not {item!r}. "
                "If that is a file, name it before the flag."
            )
        if pairs.setdefault(name, value) != value:
            raise CalloutError(f"{flag} gives {name!r} twice. Keep one.")
    return pairs
