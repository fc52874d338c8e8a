"""The `callout` command. Each module has `HELP`, `add_arguments(parser)` and `run(args)`.

Common flags go straight on the parser, and the others in groups, which `--help` prints later.
A module may set `USAGE`, a short synopsis in place of argparse's list of every flag.

Those modules import only the standard library until they run, so that `--help` is instant.
"""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from callout_agents.cli.output import tell
from callout_agents.cli.spelling import as_flag, command_with

_COMMANDS = (
    *("evaluate", "reproduce"),
    *("demo", "inspect", "fit", "estimate", "export"),
    *("train", "benchmark"),
)
_WHERE_TO_START = """where to start:
  with a bid log    callout inspect bids.csv
                    callout fit --log bids.csv --auction first_price --keep 0.99
  without one       callout demo        the same on a made-up log
                    callout evaluate    the paper's comparison of policies

Run `callout COMMAND --help` for a command's flags."""
_BAD_INPUT = 2
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    argv = list(sys.argv[1:] if argv is None else argv)
    args = build_parser().parse_args(argv or ["--help"])
    args.argv = argv
    try:
        return _run(args)
    except KeyboardInterrupt:
        print("\nInterrupted. No file was left half written.", file=sys.stderr)
        return _INTERRUPTED


def _run(args: argparse.Namespace) -> int:
    from callout_gym import CalloutError
    from callout_gym.core.errors import NeedsKeywords, spelling_keywords

    if hasattr(sys.stdout, "reconfigure"):  # a console that lacks a letter must not end the run
        sys.stdout.reconfigure(errors="replace")
    try:
        with spelling_keywords(as_flag):
            status = int(args.run(args) or 0)
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # as when piped into `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except NeedsKeywords as error:
        keywords = dict(error.keywords)
        tell(f"callout {args.command}: error: {error}")
        if error.lacks_auction and args.command in ("fit", "evaluate") and not args.auction:
            tell("The log does not say which auction it ran, either: first_price or second_price.")
            keywords["auction"] = "first_price"
        tell(
            f"Check the guesses in this command, and run it:\n  {command_with(args.argv, keywords)}"
        )
        return _BAD_INPUT
    except (CalloutError, OSError) as error:  # such as a full disk under standard output
        tell(f"callout {args.command}: error: {error}")
        return _BAD_INPUT


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        from callout_gym.core.errors import printable

        super().error(printable(message))  # argparse repeats unknown arguments as they were typed


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of `callout` and all its commands."""
    parser = _Parser(
        prog="callout",
        description="Whom should an ad exchange call? Compare, train and export callout policies.",
        epilog=_WHERE_TO_START,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(
        title="commands", dest="command", required=True, metavar="COMMAND"
    )
    for name in _COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        # No abbreviations, or a later flag could break a script that relied on one.
        command = commands.add_parser(
            name, help=module.HELP, description=module.HELP, allow_abbrev=False
        )
        module.add_arguments(command)
        if hasattr(module, "USAGE"):
            command.usage = f"%(prog)s {module.USAGE}"
        command.set_defaults(run=module.run)
    return parser
