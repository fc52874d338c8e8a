"""`callout evaluate`."""

import argparse
import shlex
import warnings
from pathlib import Path

from callout_agents.cli.market_flags import (
    MANY,
    add_market_arguments,
    add_seed_arguments,
    input_paths,
    keywords_from,
    seeds_from,
)
from callout_agents.cli.output import print_warnings, tell
from callout_agents.policies.specs import BUILT_IN, ORACLES

HELP = "Compare policies on a simulated market or on your bid log."
_POLICY_FAILED = 1
_WITHOUT_EFFECT_ON_RESULTS = ("--out", "--jobs", "--scheduler")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the comparison").add_argument
    names = [f"{name} ({spec.title})" for name, spec in BUILT_IN.items() if name not in ORACLES]
    add(
        "--policies",
        metavar="NAME",
        help=f"from: {', '.join(names)}; or a checkpoint folder, a call table or module:factory. "
        "Options follow commas, as in sha,threshold=0.1",
        **MANY,
    )
    add("--shares", type=float, metavar="P", help="fractions of calling everyone", **MANY)
    add("--cut", type=float, metavar="P", help="ask for this fraction fewer calls than today")
    add_seed_arguments(add, None, "runs of each (default: 10, or fewer if slow)")
    add("--discount", type=float, default=0.95, metavar="D", help="per window (default: 0.95)")
    add(
        "--yardsticks",
        nargs="*",
        choices=ORACLES,
        help="also measure against plans that see the market (alone: informed_plan)",
    )
    add("--out", default="results", metavar="DIR", help="where to write (default: results)")
    add("--jobs", type=int, default=1, metavar="N", help="local processes; -1 is every core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add_market_arguments(parser, default_market="paper")


def run(args: argparse.Namespace) -> int:
    from callout_agents.evaluation.evaluate import PolicyFailedWarning, evaluate
    from callout_agents.evaluation.presets import default_policies, default_seeds
    from callout_agents.evaluation.storage import SIGNATURES
    from callout_agents.report.terminal import print_results
    from callout_gym.toolkit import check_outputs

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
        print_results(results.summary)
        print_warnings(results.warnings)
    report = Path(args.out) / "report.html"
    tell(f"Wrote {report}, with runs.csv, bidders.csv and summary.json.")
    return _POLICY_FAILED if results.summary["failures"] else 0


def repeating_command(argv: list[str]) -> str:
    """The command as it was typed, less the flags that cannot change its results."""
    kept, words = ["callout"], iter(argv)
    for word in words:
        if word in _WITHOUT_EFFECT_ON_RESULTS:
            next(words)
        elif word.partition("=")[0] not in _WITHOUT_EFFECT_ON_RESULTS:
            kept.append(word)
    return shlex.join(kept)
