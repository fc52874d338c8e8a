"""The flags that say how to read a bid log, shared by every command that takes one."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from callout_gym import BidLog


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_from` uses."""
    group = parser.add_argument_group("reading a log")
    group.add_argument(
        "--columns",
        nargs="+",
        action="extend",
        metavar="NAME=YOURS",
        help="your names for the columns, as in bid=my_cpm; status= ignores that column",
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
        "--sampling-rate",
        type=float,
        default=1.0,
        metavar="P",
        help="the part of the real auctions that the log holds, as in 0.01 (default: 1)",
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
    """Read the log in `paths` as the flags say. The caller shows its `warnings`."""
    from callout_gym import CalloutError, read_log

    rates = {}
    for currency, rate in _pairs("--rates", args.rates, "EUR=1.25").items():
        try:
            rates[currency] = float(rate)
        except ValueError:
            raise CalloutError(
                f"--rates takes a number for {currency!r}, as in EUR=1.25, not {rate!r}."
            ) from None
    return read_log(
        paths,
        columns=_pairs("--columns", args.columns, "bid=my_cpm"),
        segment_by=args.segment_by,
        max_segments=args.max_segments,
        rates=rates,
        sampling_rate=args.sampling_rate,
        decimal=args.decimal,
        date_order=args.date_order,
        skip_bad_rows=args.skip_bad_rows,
    )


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
