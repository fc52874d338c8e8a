"""`callout reproduce`."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from callout_agents.cli.evaluate import repeating_command
from callout_agents.cli.log_flags import add_reading_arguments, read_from
from callout_agents.cli.market_flags import add_seed_arguments
from callout_agents.cli.output import add_details, print_answer, tell
from callout_agents.report import wrapped

if TYPE_CHECKING:
    from callout_agents.suite import Reproduction

HELP = "Run the paper's experiments and test each of its claims."
USAGE = "[--out DIR] [--log FILE ...] [flags]"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", default="results/paper", metavar="DIR", help="default: results/paper")
    add("--log", nargs="+", metavar="FILE", help="also follow the paper's recipe for real data")
    add_details(parser)
    add = parser.add_argument_group("the experiments").add_argument
    add(
        "--reserve",
        type=float,
        metavar="R",
        help="for the recipe on --log; overrides the log's floors",
    )
    add_seed_arguments(add, 10, "data sets (default: 10, as the paper)")
    add("--jobs", type=int, default=1, metavar="N", help="local processes; -1 is every core")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from callout_agents.suite import reproduce
    from callout_agents.suite.paper.reproduction import SIGNATURES
    from callout_gym import CalloutError
    from callout_gym.core import check_outputs

    if args.reserve is not None and not args.log:
        raise CalloutError(
            "--reserve is for the real-data recipe. Add --log FILE, or leave it out."
        )
    outputs = {name: SIGNATURES[name] for name in SIGNATURES if args.log or name != "real_data.png"}
    check_outputs(args.out, outputs, args.log or ())
    paper = reproduce(
        read_from(args.log, args) if args.log else None,
        reserve=args.reserve,
        seeds=args.seeds,
        seed=args.seed,
        jobs=args.jobs,
        progress=True,
    )
    paper.save(args.out, repeating_command(args.argv))
    print_answer("\n".join(_lines(paper, args.details)), paper.warnings, args.details)
    report = Path(args.out) / "report.html"
    tell(f"Wrote {report}, with claims.json and the figures.")


def _lines(paper: "Reproduction", details: bool) -> Iterator[str]:
    yield paper.headline
    yield f"Next: open the report for the figures.{'' if details else ' --details prints more.'}"
    yield "\noutcome  checks  claim"
    for claim in paper.claims.to_dict("records"):
        checks = claim["checks"]
        count = f"{sum(check['passed'] for check in checks)}/{len(checks)}"
        yield from wrapped(f"{claim['outcome']:<7}  {count:>6}  {claim['claim']}", " " * 17)
        for check in checks if details else ():
            mark = "✓" if check["passed"] else "✗"
            yield from wrapped(f"{mark:>18} {check['what']}: {check['figures']}", " " * 19)
