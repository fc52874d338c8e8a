"""`callout demo`."""

import argparse
import re
import shlex
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from callout_agents.cli.output import tell

if TYPE_CHECKING:
    from callout_gym import BidLog

HELP = "Go from a made-up bid log to a filter, a ramp, its readout and a refit. It needs no files."
_REQUESTS = 50_000  # in a day
_CUT = 0.55
_TRAFFIC = 0.5
_FEATURES = ("country", "device", "size", "domain")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default="demo", metavar="DIR", help="default: demo")


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from callout_agents import Shaper
    from callout_agents.shaping import exchange_days, ordinary_log, served_log
    from callout_gym.logs import take_slots

    first_day, second_day = exchange_days(2, _REQUESTS, _FEATURES)
    bids = Path(args.out, "bids.parquet")
    live = Path(args.out, "live.parquet")
    first = Path(args.out, "filter")
    second = Path(args.out, "next")
    objective = ("--features", *_FEATURES, "--cut", _CUT)

    log = ordinary_log(first_day)
    _write(take_slots(log, np.flatnonzero(np.diff(log.offsets))), bids)
    tell("1. A day's log has a row for each call that today's throttle made. Fit a filter:")
    _run("fit", "--log", bids, *objective, "--auction", "first_price", "--out", first)

    tell(f"\n2. Serve the next day with Shaper.load(traffic={_TRAFFIC}), and read that out:")
    _write(served_log(Shaper.load(first, traffic=_TRAFFIC), second_day), live)
    _run("estimate", "--log", live, "--policies", "logged", first)

    tell("\n3. The filter explored the calls that the throttle skips. Fit again to add the best:")
    _run("fit", "--log", live, *objective, "--out", second)


def _run(*words: object) -> None:
    from callout_agents.cli import build_parser

    command = list(map(str, words))
    tell(f"$ callout {shlex.join(command)}\n")
    args = build_parser().parse_args(command)
    args.run(args)


def _write(log: "BidLog", path: Path) -> None:
    from callout_gym import write_log
    from callout_gym.core import write_files

    with tempfile.TemporaryDirectory() as scratch:
        write_log(log, Path(scratch, path.name))
        content = Path(scratch, path.name).read_bytes()
    # The log begins alike every time, so its own first bytes tell it from a user's file.
    write_files(path.parent, {path.name: content}, {path.name: re.escape(content[:1000])})
