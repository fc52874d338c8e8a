"""`callout demo`."""

import argparse
import re
import shlex
import tempfile
from pathlib import Path

from callout_agents.cli import fit
from callout_agents.cli.output import add_details, tell

HELP = "Make up a throttled bid log and fit a shaper to it. It needs no files."
_LOG = "bids.parquet"
_AUCTIONS, _HOLDOUT = 40_000, 0.05
_FEATURES = ("country", "device", "size", "domain", "user_matched")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default="demo", metavar="DIR", help="default: demo")
    add_details(parser)


def run(args: argparse.Namespace) -> None:
    from callout_agents.shaping.simulation import complete_log, match_throttle, throttled
    from callout_gym import ContextualMarket, write_log
    from callout_gym.toolkit import write_files

    everyone = complete_log(ContextualMarket(), seed=0, count=_AUCTIONS)
    with tempfile.TemporaryDirectory() as scratch:
        write_log(throttled(everyone, match_throttle(everyone), _HOLDOUT, 0), Path(scratch, _LOG))
        content = Path(scratch, _LOG).read_bytes()
    # The log is the same every time, so its own first bytes tell it from a user's file.
    write_files(args.out, {_LOG: content}, {_LOG: re.escape(content[:1000])})

    words = ["--log", str(Path(args.out, _LOG)), "--features", *_FEATURES]
    aim = ["--auction", "first_price", "--cut", "0.5", "--out", str(Path(args.out, "shaper"))]
    tell(f"Made up {_AUCTIONS:,} auctions, behind a throttle that makes half the calls. Running:")
    tell(f"  callout fit {shlex.join(words)} \\")
    tell(f"      {shlex.join(aim)}")
    parser = argparse.ArgumentParser()
    fit.add_arguments(parser)
    fit.run(parser.parse_args([*words, *aim, *["--details"] * args.details]))
