"""`callout export`."""

import argparse
import json
from pathlib import Path

from callout_agents.cli.log_flags import add_reading_arguments, read_as_served, scan_from
from callout_agents.cli.market_flags import MANY
from callout_agents.cli.output import add_details, print_answer, print_warnings, tell

HELP = "Turn a shaper into a call table or rules for Prebid, and score that file on your log."
USAGE = "--shaper DIR [--format FORMAT] [--log PATH] [flags]"

_TABLE_NAME = "call_table.csv"
_RULES_NAME = "rules.json"
_FORMATS = ("table", "prebid-js", "prebid-server-java", "prebid-server-go")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--shaper", required=True, metavar="DIR", help="what `callout fit` wrote")
    add(
        "--format",
        choices=_FORMATS,
        default="table",
        metavar="FORMAT",
        help=f"{', '.join(_FORMATS)} (default: table)",
    )
    add("--log", metavar="PATH", help="a bid log to score the file on", **MANY)
    add("--by", metavar="COLUMN", help="the features to test (default: all that it can)", **MANY)
    add(
        "--auction",
        choices=("first_price", "second_price"),
        help="default: what the log says, and otherwise the shaper's",
    )
    add(
        "--out",
        default=_TABLE_NAME,
        metavar="FILE",
        help=f"a file or a folder (default: {_TABLE_NAME}, or {_RULES_NAME})",
    )
    add("--json", action="store_true", help="print the scores as JSON")
    add_details(parser)
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from callout_agents.serving import Shaper, choose_keys, model_of
    from callout_agents.shaping import signature_of
    from callout_agents.shaping.export import export
    from callout_gym.core import check_outputs

    _check_flags(args)
    path = _path(args.out, args.format)
    check_outputs(path.parent, {path.name: signature_of(args.format)}, args.log or ())
    shaper = Shaper.load(args.shaper)
    choose_keys(model_of(shaper), args.format, args.by)  # a refusal should come before a long read
    read_as_served(args, shaper.features, model_of(shaper).columns.segment_by)
    log = scan_from(args.log, args) if args.log else None
    exported = export(
        shaper, format=args.format, log=log, by=args.by, auction=args.auction, progress=True
    )
    exported.save(path)
    if args.json:
        print(json.dumps(exported.summary, indent=2, allow_nan=False))
        print_warnings(exported.warnings)
    else:
        print_answer(str(exported), exported.warnings, args.details)
    tell(f"Wrote {path}.")


def _check_flags(args: argparse.Namespace) -> None:
    """Refuse a flag that would have no effect."""
    from callout_gym import CalloutError

    reading = argparse.ArgumentParser()
    add_reading_arguments(reading)
    for name, unset in vars(reading.parse_args([])).items():
        if not args.log and getattr(args, name) != unset:
            flag = f"--{name.replace('_', '-')}"
            raise CalloutError(f"{flag} is about a log. Add --log PATH, or leave it out.")


def _path(out: str, target: str) -> Path:
    from callout_gym import CalloutError

    name = _TABLE_NAME if target == "table" else _RULES_NAME
    path = Path(name if out == _TABLE_NAME else out)
    suffix = Path(name).suffix
    if path.is_dir() or not path.suffix:
        return path / name
    if path.suffix.lower() != suffix:
        form = "A call table is CSV" if target == "table" else "Rules are JSON"
        raise CalloutError(f"{form}, so --out must end in {suffix}, not {path.suffix}.")
    return path
