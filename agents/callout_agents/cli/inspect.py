"""`callout inspect`: show how a bid log was read."""

import argparse
import json
import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING

from callout_agents.cli.log_flags import add_reading_arguments, reading_keywords
from callout_agents.cli.output import add_details, print_answer, print_warnings
from callout_agents.cli.spelling import as_flag

if TYPE_CHECKING:
    from callout_gym.reading import Inspection

HELP = "Show how a bid log is read: its bidders, possible features and anything odd."
USAGE = "PATH... [flags]"

_AUCTIONS_TO_FIT = 2_000  # fewer seldom show anything
_CALLS_TO_REPLAY = 10_000_000  # `evaluate` holds its log in memory
_MAX_FEATURES = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="PATH",
        help="a file, folder or pattern: tables, or raw OpenRTB or Prebid logs",
    )
    add_details(parser)
    parser.add_argument("--json", action="store_true", help="print the whole summary as JSON")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from callout_agents.report import describe_log
    from callout_gym.reading import inspect_log

    summary = inspect_log(args.files, **reading_keywords(args))
    if args.json:
        print(json.dumps(summary, indent=2, allow_nan=False))
        print_warnings(summary["warnings"])
    else:
        text = describe_log(summary, list(_next_command(summary, args)), args.details)
        print_answer(text, summary["warnings"], args.details, used=0)


def _next_command(summary: "Inspection", args: argparse.Namespace) -> Iterator[str]:
    """The words of the command that suits this log, with the flags that it was read with."""
    keywords = {name: value for name, value in reading_keywords(args).items() if value}
    for name, default in {"sample": 1, "sampling_rate": 1, "encoding": "utf-8"}.items():
        if keywords[name] == default:
            del keywords[name]
    features = args.features or _suggested_features(summary)
    records_no_bids = summary["statuses"]["no_bid"] + summary["statuses"]["timeout"] > 0
    is_throttled = summary["call_probabilities"] > 0 or summary["says_who_was_called"]
    if (features or is_throttled) and records_no_bids and summary["auctions"] >= _AUCTIONS_TO_FIT:
        command = "fit"
        keywords |= {"features": features, "keep": 0.99} if features else {"keep": 0.99}
    else:
        command = "evaluate"
        if summary["calls"] > 2 * _CALLS_TO_REPLAY:
            keywords["sample"] = f"{args.sample * _CALLS_TO_REPLAY / summary['calls']:.1g}"
    if summary["auction"] is None:
        keywords["auction"] = "first_price"  # the text above the command asks the user to check it
    yield from ("callout", command, "--log", *map(shlex.quote, args.files))
    for name, value in keywords.items():
        yield from map(shlex.quote, shlex.split(as_flag(name, value)))


def _suggested_features(summary: "Inspection") -> list[str]:
    """The candidates that have several values, and are neither ids nor taken for a flag."""
    max_levels = min(summary["auctions"] // 4, 5_000)
    return [
        each["feature"]
        for each in summary["feature_candidates"]
        if not (each["refused"] or each["feature"].startswith("-"))
        and (each["levels"] is None or 1 < each["levels"] <= max_levels)
    ][:_MAX_FEATURES]
