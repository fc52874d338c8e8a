"""`callout evaluate`."""

import argparse
import shlex
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from callout_agents.cli.market_flags import (
    MANY,
    add_reaction_arguments,
    add_rule_arguments,
    add_seed_arguments,
    add_source_arguments,
    input_paths,
    keywords_from,
    seeds_from,
)
from callout_agents.cli.output import add_details, print_answer, tell
from callout_agents.policies import BUILT_IN, ORACLES

if TYPE_CHECKING:
    from callout_agents.schemas import Summary

HELP = "Compare policies on a simulated market or on your bid log."
USAGE = "[--market NAME | --log FILE ...] [--policies NAME ...] [flags]"
_POLICY_FAILED = 1
_MIN_CUT = 0.01
_WITHOUT_EFFECT_ON_RESULTS = ("--out", "--jobs", "--scheduler")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser, default_market="paper")
    add = parser.add_argument
    add("--policies", metavar="NAME", help="those to compare; see the list below", **MANY)
    add("--shares", type=float, metavar="P", help="fractions of calling everyone", **MANY)
    add("--cut", type=float, metavar="P", help="ask for this fraction fewer calls than today")
    add("--out", default="results", metavar="DIR", help="where to write (default: results)")
    add_details(parser)

    add = parser.add_argument_group("the comparison").add_argument
    add_seed_arguments(add, None, "runs of each (default: 10, 5 if slow, and 1 on a log)")
    add("--discount", type=float, default=0.95, metavar="D", help="per window (default: 0.95)")
    add(
        "--yardsticks",
        nargs="*",
        choices=ORACLES,
        metavar="NAME",
        help=f"also measure against plans that see the market: {', '.join(ORACLES)} (alone: "
        "informed_plan)",
    )
    add("--jobs", type=int, default=1, metavar="N", help="local processes; -1 is every core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add_reaction_arguments(parser)
    add_rule_arguments(parser)
    names = [f"{name} ({spec.title})" for name, spec in BUILT_IN.items() if name not in ORACLES]
    parser.epilog = (
        f"The policies are {', '.join(names)}. A policy may also be the folder of a checkpoint or "
        "a shaper, a call table, or module:factory. Options follow commas, as in sha,threshold=0.1"
    )


def run(args: argparse.Namespace) -> int:
    from callout_agents.evaluation import (
        SIGNATURES,
        PolicyFailedWarning,
        default_policies,
        default_seeds,
    )
    from callout_agents.evaluation.evaluate import evaluate
    from callout_agents.report import as_text
    from callout_gym.core import check_outputs

    check_outputs(args.out, SIGNATURES, input_paths(args, *(args.policies or ())))
    keywords = keywords_from(args)
    seeds = seeds_from(args, default_seeds(keywords) if args.seeds is None else args.seeds)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PolicyFailedWarning)  # it is among the results' warnings
        results = evaluate(
            args.policies or default_policies(keywords),
            shares=args.shares,
            limit=args.limit,
            seeds=seeds,
            discount=args.discount,
            cut=args.cut,
            yardsticks=["informed_plan"] if args.yardsticks == [] else args.yardsticks or [],
            jobs=args.jobs,
            scheduler=args.scheduler,
            progress=True,
            **keywords,
        )
    results.summary["command"] = repeating_command(args.argv)
    try:
        results.save(args.out)
    finally:  # a full disk should not cost the answer too
        step = _next_step(results.summary, args.details)
        text = as_text(results.summary, details=args.details, next_step=step, for_terminal=True)
        print_answer(text, results.warnings, args.details, used=4)
    report = Path(args.out) / "report.html"
    tell(f"Wrote {report}, with runs.csv, bidders.csv and summary.json.")
    return _POLICY_FAILED if results.summary["failures"] else 0


def _next_step(summary: "Summary", details: bool) -> str:
    from callout_agents.report import is_log
    from callout_agents.report.answer import answer

    headline = answer(summary)
    if not is_log(summary):
        step = "open the report for the plots, or try your own bids with --log FILE"
    elif headline.question == "table":
        step = "confirm it with a live test on a part of the traffic"
    elif headline.question == "verdict" or (headline.row["calls_saved"] or 0) < _MIN_CUT:
        step = "try features, with `callout fit --log ... --keep 0.99`"
    else:
        cut = f"{min(headline.row['calls_saved'], 0.99):.2g}"
        step = f"get a rule to deploy, with `callout fit --log ... --cut {cut}`"
    return f"Next: {step}.{'' if details else ' --details prints more.'}"


def repeating_command(argv: list[str]) -> str:
    """The command as it was typed, less the flags that cannot change its results."""
    kept = ["callout"]
    words = iter(argv)
    for word in words:
        if word in _WITHOUT_EFFECT_ON_RESULTS:
            next(words)
        elif word.partition("=")[0] not in (*_WITHOUT_EFFECT_ON_RESULTS, "--details"):
            kept.append(word)
    return shlex.join(kept)
