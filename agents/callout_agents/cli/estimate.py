"""`callout estimate`."""

import argparse
import json

from callout_agents.cli.log_flags import add_reading_arguments, read_as_served, scan_from
from callout_agents.cli.market_flags import MANY
from callout_agents.cli.output import add_details, print_answer, print_warnings

HELP = "Read out a rollout, or compare shapers and tables on a log."
USAGE = "--log PATH [--policies POLICY ...] [flags]"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--log", required=True, metavar="PATH", help="a bid log: files or folders", **MANY)
    add(
        "--policies",
        metavar="POLICY",
        help="logged, shapers' folders and call tables' files (default: logged)",
        **MANY,
    )
    add(
        "--auction",
        choices=("first_price", "second_price"),
        help="needed unless the log or the shapers say",
    )
    add("--terms", metavar="FILE", help="as for fit (default: the first shaper's)")
    add("--json", action="store_true", help="print the results as JSON")
    add_details(parser)
    add = parser.add_argument_group("precision and scale").add_argument
    add(
        "--precision",
        type=float,
        default=0.002,
        metavar="P",
        help="say how much more traffic narrows the interval to this half-width (default: 0.002)",
    )
    add("--scheduler", metavar="ADDRESS", help="score the log on this Dask cluster")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from callout_agents.report import readout_text
    from callout_agents.shaping import open_policies
    from callout_agents.shaping.estimate import estimate

    policies = open_policies(args.policies or ["logged"])
    for policy in filter(None, policies.values()):
        read_as_served(args, policy.features, policy.segment_by)
    readout = estimate(
        scan_from(args.log, args),
        {name: policy or name for name, policy in policies.items()},
        auction=args.auction,
        terms=args.terms,
        precision=args.precision,
        scheduler=args.scheduler,
        progress=True,
    )
    if args.json:
        print(json.dumps(readout.summary, indent=2, allow_nan=False))
        print_warnings(readout.warnings)
    else:
        print_answer(readout_text(readout.summary, args.details), readout.warnings, args.details, 1)
