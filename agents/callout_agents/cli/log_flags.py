"""The flags that say how to read a bid log, shared by every command that takes one."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from callout_gym import BidLog
    from callout_gym.log_toolkit import LogStream, ReadingKeywords


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_from` and `scan_from` use."""
    group = parser.add_argument_group("reading a log")
    group.add_argument(
        "--columns",
        nargs="+",
        action="extend",
        metavar="NAME=YOURS",
        help="your names for the columns, as in bid=my_cpm; status= ignores that column",
    )
    group.add_argument(
        "--features",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="the columns that are known before the call; hour and weekday need no column",
    )
    group.add_argument(
        "--segment-by",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="the columns that make a segment, as in: country device",
    )
    group.add_argument(
        "--max-segments",
        type=int,
        metavar="N",
        help="pool all but the largest segments into one (default: 64, and pool thin ones too)",
    )
    group.add_argument(
        "--rates",
        nargs="+",
        action="extend",
        metavar="CUR=RATE",
        help="what one unit of each other currency is worth, as in EUR=1.25",
    )
    group.add_argument(
        "--scale",
        nargs="+",
        action="extend",
        metavar="PRICE=FACTOR",
        help="what to multiply bid or reserve by, as in bid=1e-6 for micros",
    )
    group.add_argument(
        "--statuses",
        nargs="+",
        action="extend",
        metavar="YOURS=STATUS",
        help="our status for each of your words, as in Winner=bid Blocked=rejected",
    )
    group.add_argument(
        "--bid-columns",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="in a table with a row for each auction, the column of each bidder's bids",
    )
    group.add_argument(
        "--sample",
        type=float,
        default=1.0,
        metavar="P",
        help="keep this part of the auctions, chosen by a hash of their id (default: 1)",
    )
    group.add_argument("--since", metavar="TIME", help="keep the auctions from this time on (UTC)")
    group.add_argument("--until", metavar="TIME", help="keep the auctions before this time (UTC)")
    group.add_argument(
        "--sampling-rate",
        type=float,
        default=1.0,
        metavar="P",
        help="the part of the real auctions that the files hold, as in 0.01 (default: 1)",
    )
    group.add_argument(
        "--decimal",
        choices=("point", "comma"),
        help="the decimal mark, where prices such as 1,234 leave it open",
    )
    group.add_argument(
        "--date-order",
        choices=("dmy", "mdy"),
        help="day or month first, where dates such as 01/02/2024 leave it open",
    )
    group.add_argument(
        "--skip-bad-rows",
        action="store_true",
        help="count and leave out the rows that cannot be read, instead of stopping",
    )


def add_filling_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `args.missing` and `args.assume_all_bid`, as `ReplayMarket` takes them."""
    group = parser.add_argument_group("bids that a log lacks")
    group.add_argument(
        "--missing",
        choices=("auto", "no_bid", "resample", "matched"),
        default="auto",
        help="what a bidder without a recorded call would have bid (default: auto, which is "
        "matched if the log records both no-bids and who was called, else no_bid)",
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
