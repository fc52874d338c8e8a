"""`callout export`."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from callout_agents.cli.log_flags import add_reading_arguments, read_as_served, scan_from
from callout_agents.cli.market_flags import (
    MANY,
    add_market_arguments,
    add_seed_arguments,
    input_paths,
    keywords_from,
    seeds_from,
)
from callout_agents.cli.output import add_details, print_answer, print_warnings, tell

if TYPE_CHECKING:
    from callout_agents.shaping.distilled.exported import ExportedShaper
    from callout_agents.shaping.exported import Exported

HELP = "Write a call table or rules for Prebid, and score that file on your log."
USAGE = "(--shaper DIR [--format FORMAT] [--log PATH] | --log PATH) [flags]"

_TABLE_NAME, _RULES_NAME = "call_table.csv", "rules.json"
_FORMATS = ("table", "prebid-js", "prebid-server-java", "prebid-server-go")
_WITH_A_SHAPER = ("shaper", "format", "by", "log", "auction", "out", "json", "details")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--shaper", metavar="DIR", help="what `callout fit` wrote; --log then scores the file")
    add(
        "--format",
        choices=_FORMATS,
        metavar="FORMAT",
        help=f"for a shaper: {', '.join(_FORMATS)} (default: table)",
    )
    add("--by", metavar="COLUMN", help="the features to test (default: all that it can)", **MANY)
    add(
        "--out",
        default=_TABLE_NAME,
        metavar="FILE",
        help=f"a file or a folder (default: {_TABLE_NAME}, or {_RULES_NAME})",
    )
    add("--json", action="store_true", help="print the scores as JSON")
    add_details(parser)
    group = parser.add_argument_group("a table by segment, from a policy and not a shaper")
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
    add_market_arguments(parser, default_market=None)


def run(args: argparse.Namespace) -> None:
    from callout_agents.shaping.distilled.exported import signature_of
    from callout_gym.toolkit import check_outputs

    _check_flags(args)
    target = args.format or "table"
    path = _path(args.out, target)
    check_outputs(path.parent, {path.name: signature_of(target)}, input_paths(args, args.policy))
    exported = _of_a_shaper(args, target) if args.shaper else _of_a_policy(args)
    exported.save(path)
    if args.json:
        print(json.dumps(exported.summary, indent=2, allow_nan=False))
        print_warnings(exported.warnings)
    else:
        print_answer(str(exported), exported.warnings, args.details)
    rows = f", with {len(exported.table):,} rows" if hasattr(exported, "table") else ""
    tell(f"Wrote {path}{rows}.")


def _check_flags(args: argparse.Namespace) -> None:
    """Refuse a flag that would have no effect."""
    from callout_gym import CalloutError

    if not args.shaper:
        if args.format or args.by:
            raise CalloutError("--format and --by need --shaper DIR, which `callout fit` writes.")
        if not args.log:
            raise CalloutError("Give a shaper with --shaper DIR, or a bid log with --log PATH.")
        return
    every, reading = argparse.ArgumentParser(), argparse.ArgumentParser()
    add_arguments(every)
    add_reading_arguments(reading)
    about_the_log = vars(reading.parse_args([]))
    for name, unset in vars(every.parse_args([])).items():
        if getattr(args, name) == unset or name in _WITH_A_SHAPER:
            continue
        flag = f"--{name.replace('_', '-')}"
        if name not in about_the_log:
            raise CalloutError(
                f"{flag} does not apply to a shaper, which has its aim and limits from `callout "
                "fit`. Leave it out."
            )
        if not args.log:
            raise CalloutError(f"{flag} is about a log. Add --log PATH, or leave it out.")


def _path(out: str, target: str) -> Path:
    from callout_gym import CalloutError

    name = _TABLE_NAME if target == "table" else _RULES_NAME
    path, suffix = Path(name if out == _TABLE_NAME else out), Path(name).suffix
    if path.is_dir() or not path.suffix:
        return path / name
    if path.suffix.lower() != suffix:
        form = "A call table is CSV" if target == "table" else "Rules are JSON"
        raise CalloutError(f"{form}, so --out must end in {suffix}, not {path.suffix}.")
    return path


def _of_a_shaper(args: argparse.Namespace, target: str) -> "ExportedShaper":
    from callout_agents.policies.shaper.shaper import Shaper, parts_of
    from callout_agents.shaping.distilled.targets import choose_keys
    from callout_agents.shaping.export import export

    shaper = Shaper.load(args.shaper)
    choose_keys(parts_of(shaper), target, args.by)  # so that a refusal comes before a long read
    read_as_served(args, shaper.features, parts_of(shaper).columns.segment_by)
    log = scan_from(args.log, args) if args.log else None
    return export(shaper, format=target, log=log, by=args.by, auction=args.auction, progress=True)


def _of_a_policy(args: argparse.Namespace) -> "Exported":
    from callout_agents.shaping.export import export

    return export(
        args.policy,
        format=None,
        share=args.share,
        cut=args.cut,
        limit=args.limit,
        split=args.split,
        floor=args.floor,
        seeds=seeds_from(args, args.seeds),
        progress=True,
        **keywords_from(args),
    )
