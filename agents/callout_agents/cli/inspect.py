"""`callout inspect`: show how a bid log was read."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from callout_agents.cli.log_flags import add_reading_arguments, reading_keywords
from callout_agents.report.columns import aligned

if TYPE_CHECKING:
    from callout_gym.log_toolkit import FeatureSummary, FileSummary, Inspection, Summary

HELP = "Show how a bid log is read: its columns, bidders, possible features and anything odd."

_MOST_BIDDERS = 40
_MOST_NAMES = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a file, folder or pattern: tables, or raw OpenRTB or Prebid logs",
    )
    parser.add_argument("--json", action="store_true", help="print the whole summary as JSON")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from callout_gym.log_toolkit import inspect_log

    summary = inspect_log(args.files, **reading_keywords(args))
    if args.json:
        print(json.dumps(summary, indent=2, allow_nan=False))
    else:
        for line in _lines(summary):
            print(_printable(line, sys.stdout.encoding))
    sys.stdout.flush()  # so that the warnings come last in a shared pipe
    for warning in summary["warnings"]:
        print(_printable(f"Warning: {warning}", sys.stderr.encoding), file=sys.stderr)


def _printable(text: str, encoding: str | None = None) -> str:
    """Spell out control characters, and those that the terminal lacks: names come from a file."""
    safe = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
    return safe.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")


def _lines(summary: "Inspection") -> Iterator[str]:
    yield from _files(summary["files"])
    yield ""
    yield from (f"{label:<10}{text}" for label, text in _facts(summary))
    yield ""
    yield from _bidder_table(summary)
    yield from _candidates(summary)


def _files(files: Sequence["FileSummary"]) -> Iterator[str]:
    """Files that were read alike, as a folder's parts are, share one entry."""
    alike: dict[str, list[FileSummary]] = {}
    for file in files:
        alike.setdefault(repr((file["form"], file["columns"], file["unused_columns"])), []).append(
            file
        )
    for first, *others in alike.values():
        more = f" and {len(others):,} more" if others else ""
        n_rows = sum(file["rows"] for file in (first, *others))
        yield f"{first['name']}{more}: {first['form']}, {n_rows:,} rows"
        columns = (
            role if role.endswith(name) else f"{role}={name}"
            for role, name in first["columns"].items()
        )
        yield f"  columns   {', '.join(columns) or 'none'}"
        if first["unused_columns"]:
            yield f"  not used  {_some(first['unused_columns'])}"


def _candidates(summary: "Inspection") -> Iterator[str]:
    candidates = summary["feature_candidates"]
    usable: list[FeatureSummary] = [each for each in candidates if not each["refused"]]
    if usable:
        yield ""
        yield "These could be --features, if they are known before the call:"
        yield from (f"  {text}" for text in _by_owner(usable))
        if summary["time"] and not summary["features"]:
            yield "  from the time: hour, weekday"
    if len(usable) < len(candidates):
        yield ""
        yield "These cannot be features:"
        yield from (f"  {c['feature']}: {c['refused']}" for c in candidates if c["refused"])


def _by_owner(features: Sequence["FeatureSummary"]) -> Iterator[str]:
    for owner in ("request", "bidder"):
        names = [f"{f['feature']} ({_kind(f['levels'])})" for f in features if f["of"] == owner]
        if names:
            yield f"of the {owner}: {', '.join(names)}"


def _kind(levels: int | None) -> str:
    return "number" if levels is None else f"{levels:,} level{'s' * (levels != 1)}"


def _facts(summary: "Summary") -> Iterator[tuple[str, str]]:
    yield "Auctions", f"{summary['auctions']:,}"
    yield "Bidders", f"{summary['bidders']:,}"
    largest = sorted(summary["by_segment"], key=lambda segment: -segment["auctions"])
    sizes = [f"{segment['segment']} ({segment['auctions']:,})" for segment in largest]
    yield "Segments", f"{summary['segments']:,}: {_some(sizes, 4)}"
    time = summary["time"]
    if time is None:
        yield "Time", "not recorded; auctions are in order of first appearance"
    else:
        rate = time["real_auctions_per_second"]
        pace = f", {_number(rate)} auctions a second" if rate else ""
        yield "Time", f"{time['first']} to {time['last']}{pace}"
    floors = " to ".join(dict.fromkeys(map(_number, summary["reserve"].values())))
    yield "Prices", f"in {summary['currency'] or 'an unstated currency'}, floors {floors}"
    answers = ", ".join(f"{count:,} {name}" for name, count in summary["statuses"].items() if count)
    yield "Calls", f"{summary['calls']:,} recorded: {answers or 'none'}"
    yield "Missing", _missing(summary)
    if summary["auction"]:
        yield "Auction", summary["auction"].replace("_", " ")
    if summary["call_probabilities"]:
        yield "Throttle", f"{summary['call_probabilities']:,} rows give a call probability"
    if (held := summary["holdout_auctions"]) is not None:
        yield "Holdout", f"{held:,} auctions ({held / summary['auctions']:.1%})"
    yield from (("Features", text) for text in _by_owner(summary["features"]))
    yield "Rows", f"{summary['rows']:,} read"
    fates = {
        "merged: a bidder's highest bid in an auction counts": summary["merged"],
        "record no call": summary["not_called"],
        **{f"dropped: {reason}": count for reason, count in summary["dropped"].items()},
        **summary["notes"],
    }
    yield from (("", f"{count:,} {fate}") for fate, count in fates.items() if count > 0)


def _missing(summary: "Summary") -> str:
    absent = 1 - summary["calls"] / (summary["auctions"] * summary["bidders"])
    if absent == 0:
        return "nothing: every bidder's answer is recorded in every auction"
    why = "were not called" if summary["says_who_was_called"] else "have no row"
    return f"{absent:.1%} of bidders per auction {why}; --missing auto means {summary['missing']}"


def _bidder_table(summary: "Summary") -> Iterator[str]:
    bidders = summary["by_bidder"]
    rows = [["Bidder", "Calls", "Bids", "Timeouts", "Bid rate", "Median", "Mean", "Highest"]]
    for bidder in sorted(bidders, key=lambda bidder: -bidder["bids"])[:_MOST_BIDDERS]:
        counts = (f"{bidder[key]:,}" for key in ("calls", "bids", "timeouts"))
        rate = "-" if bidder["bid_rate"] is None else f"{bidder['bid_rate']:.1%}"
        prices = (_number(bidder[key]) for key in ("median_bid", "mean_bid", "highest_bid"))
        rows.append([_printable(bidder["bidder"])[:40], *counts, rate, *prices])
    yield from aligned(rows)
    if len(bidders) > _MOST_BIDDERS:
        yield f"and {len(bidders) - _MOST_BIDDERS:,} more with fewer bids; --json lists them all"


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1000 <= value < 1e15 else f"{value:.3g}"


def _some(names: Sequence[str], most: int = _MOST_NAMES) -> str:
    from callout_gym.toolkit import listed

    return listed(names, most)
