"""`callout export`."""

import argparse
import json
from pathlib import Path

from callout_agents.cli.market_flags import (
    add_market_arguments,
    add_seed_arguments,
    input_paths,
    keywords_from,
    seeds_from,
)
from callout_agents.cli.output import print_warnings, tell

HELP = "Turn a policy into a call table that an exchange can deploy, and score it on your log."
_FILE_NAME = "call_table.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the table")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add(
        "--policy",
        default="planner",
        metavar="NAME",
        help="any that `callout evaluate --policies` takes (default: planner)",
    )
    either("--share", type=float, metavar="P", help="the fraction of calling everyone")
    either(
        "--cut",
        type=float,
        metavar="P",
        help="this fraction fewer calls than today (default: 0.5, unless there are --quotas)",
    )
    add(
        "--split",
        type=float,
        default=0.5,
        metavar="P",
        help="the earlier part of the log, to learn on; the rest scores the table (default: 0.5)",
    )
    add(
        "--floor",
        type=float,
        metavar="P",
        help="the least chance of a call (default: 0.01, or a tenth of the share if that is less)",
    )
    add_seed_arguments(add, 1, "runs to average (default: 1)")
    add(
        "--out",
        default=_FILE_NAME,
        metavar="FILE",
        help=f"a name that ends in .csv, or a folder (default: {_FILE_NAME})",
    )
    add("--json", action="store_true", help="print the scores as JSON")
    add_market_arguments(parser, default_market=None)


def run(args: argparse.Namespace) -> None:
    from callout_agents.policies.tables.call_table import SIGNATURE
    from callout_agents.shaping.export import export
    from callout_gym import CalloutError
    from callout_gym.toolkit import check_outputs

    path = Path(args.out)
    if path.is_dir() or not path.suffix:
        path /= _FILE_NAME
    elif path.suffix.lower() != ".csv":
        raise CalloutError(f"A call table is CSV, so --out must end in .csv, not {path.suffix}.")
    check_outputs(path.parent, {path.name: SIGNATURE}, input_paths(args, args.policy))
    exported = export(
        args.policy,
        share=args.share,
        cut=args.cut,
        limit=args.limit,
        split=args.split,
        floor=args.floor,
        seeds=seeds_from(args, args.seeds),
        progress=True,
        **keywords_from(args),
    )
    exported.save(path)
    print(json.dumps(exported.summary, indent=2, allow_nan=False) if args.json else exported)
    print_warnings(exported.warnings)
    tell(f"Wrote {path}, with {len(exported.table):,} rows.")
