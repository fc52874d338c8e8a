"""`callout fit`."""

import argparse
import json
from pathlib import Path

from callout_agents.cli.log_flags import (
    add_reading_arguments,
    numbers_from,
    read_as_served,
    scan_from,
)
from callout_agents.cli.market_flags import (
    MANY,
    add_bidding_argument,
    bidding_from,
    input_paths,
    window_from,
)
from callout_agents.cli.output import add_details, print_answer, print_warnings, tell

HELP = "Learn whom to call from the features of your bid log, and estimate what that earns."
USAGE = "--log PATH ... (--keep P | --cut P | --share P | --call-cost C | --from DIR) [flags]"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--log", required=True, metavar="PATH", help="a bid log: files or folders", **MANY)
    add(
        "--auction",
        choices=("first_price", "second_price"),
        help="needed unless the log says",
    )
    add("--out", default="shaper", metavar="DIR", help="where to write (default: shaper)")
    add(
        "--from",
        dest="previous",
        metavar="DIR",
        help="refresh this shaper, with its settings; exit with 1 if the new one is worse",
    )
    add("--json", action="store_true", help="print the results as JSON")
    add_details(parser)
    objectives = parser.add_argument_group("the aim; give one").add_mutually_exclusive_group()
    for flag, value, meaning in (
        ("--keep", "P", "the fewest calls that are shown to keep this part of today's revenue"),
        ("--cut", "P", "this part fewer calls than today"),
        ("--share", "P", "this part of the calls of calling everyone"),
        ("--call-cost", "C", "the calls that add more than this, in the unit of the bids"),
    ):
        objectives.add_argument(flag, type=float, metavar=value, help=meaning)
    add = parser.add_argument_group("money").add_argument
    add("--terms", metavar="FILE", help="a table of bidder, take_rate and cost_per_million")
    add("--objective", choices=("gross", "net"), help="the revenue to choose by (default: gross)")
    add = parser.add_argument_group("exploration and limits").add_argument
    add("--holdout", type=float, metavar="P", help="the part of auctions that call everyone")
    add("--floor", type=float, metavar="P", help="the least chance of any call")
    add("--quotas", metavar="FILE", help="a CSV of bidder and qps, or of bidder and quota")
    add("--window", type=window_from, metavar="W", help="of the quotas (default: 1s)")
    add("--always-call", metavar="BIDDER", help="under contract: called in every auction", **MANY)
    add("--min-share", metavar="BIDDER=P", help="the least part of a bidder's auctions", **MANY)
    add(
        "--max-rise",
        type=float,
        metavar="P",
        help="how far a bidder's calls may rise (default: 0 under --keep and --cut)",
    )
    add_bidding_argument(parser.add_argument_group("what if bidders react?").add_argument)
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from callout_agents.report import fit_lines
    from callout_agents.serving import Shaper
    from callout_agents.shaping import SIGNATURES, KeepServingError, Objective, open_policy
    from callout_agents.shaping.fit import fit
    from callout_gym.core import check_outputs, printable

    check_outputs(args.out, SIGNATURES, input_paths(args, *filter(None, [args.terms])))
    previous = None
    if args.previous:
        previous = Shaper.load(args.previous)
        served = open_policy(previous)
        read_as_served(args, served.features, served.segment_by)
    aims = {name: getattr(args, name) for name in ("keep", "cut", "share", "call_cost")}
    if previous is None:
        Objective.from_arguments(**aims)  # before a long read
    names = ("auction", "terms", "objective", "holdout", "floor", "quotas", "window", "max_rise")
    try:
        shaper = fit(
            scan_from(args.log, args),
            previous=previous,
            always_call=args.always_call,
            min_share=numbers_from("--min-share", args.min_share, "alder=0.2"),
            bidding=bidding_from(args),
            progress=True,
            **aims,
            **{name: getattr(args, name) for name in names},
        )
    except KeepServingError as error:
        tell(str(error))
        return 1
    try:
        shaper.save(args.out)
    finally:  # a full disk should not cost the answer too
        if args.json:
            print(json.dumps(shaper.summary, indent=2, allow_nan=False))
            print_warnings(shaper.warnings)
        else:
            text = "\n".join(map(printable, fit_lines(shaper.summary, args.details)))
            print_answer(text, shaper.warnings, args.details, used=4)
    tell(f"Wrote the shaper to {args.out}. Its report is {Path(args.out) / 'report.html'}.")
    return 0
