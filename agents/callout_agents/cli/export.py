"""`callout export`."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from callout_agents.cli.market_flags import add_market_arguments, keywords_from, print_warnings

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
    add("--seeds", type=int, default=1, metavar="N", help="runs to average (default: 1)")
    add("--seed", type=int, default=0, metavar="FIRST", help="the first seed (default: 0)")
    add(
        "--out",
        default=_FILE_NAME,
        metavar="FILE",
        help=f"a name that ends in .csv, or a folder (default: {_FILE_NAME})",
    )
    add("--json", action="store_true", help="print the scores as JSON")
    add_market_arguments(parser, default_market=None)


def run(args: argparse.Namespace) -> None:
    from callout_agents.shaping.export import export
    from callout_gym.toolkit import printable, whole_number

    path = _destination(Path(args.out), [*args.log, *filter(None, [args.quotas])])
    first, count = whole_number("--seed", args.seed), whole_number("--seeds", args.seeds, 1)
    exported = export(
        args.policy,
        share=args.share,
        cut=args.cut,
        limit=args.limit,
        split=args.split,
        floor=args.floor,
        seeds=range(first, first + count),
        progress=True,
        **keywords_from(args),
    )
    exported.save(path)
    print(json.dumps(exported.summary, indent=2, allow_nan=False) if args.json else exported)
    print_warnings(exported.warnings)
    print(printable(f"Wrote {path}, with {len(exported.table):,} rows."), file=sys.stderr)


def _destination(out: Path, inputs: Sequence[str]) -> Path:
    from callout_gym import CalloutError
    from callout_gym.toolkit import require_writable

    if out.is_dir() or not out.suffix:
        out /= _FILE_NAME
    elif out.suffix.lower() != ".csv":
        raise CalloutError(f"A call table is CSV, so --out must end in .csv, not {out.suffix}.")
    if out.exists() and any(Path(own).exists() and out.samefile(own) for own in inputs):
        raise CalloutError(f"--out would overwrite {out}, which is an input. Choose another name.")
    require_writable(out.parent)
    return out
