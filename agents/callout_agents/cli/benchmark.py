"""`callout benchmark`."""

import argparse
import re
from pathlib import Path

from callout_agents.cli.market_flags import MANY
from callout_agents.cli.output import add_details, print_answer, tell

HELP = "Score policies on seven fixed tasks, for one number that others can compare."
USAGE = "[--policies NAME ...] [--tasks NAME ...] [--out DIR] [flags]"
_LABELLED = re.compile(r"([^=,/\\:]+)=(.+)", re.S)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--policies",
        metavar="NAME",
        help="names, checkpoints or module:factory (default: sha planner). LABEL=NAME labels one, "
        "a repeated label adds a training seed, and {task} in a path stands for each task",
        **MANY,
    )
    add("--tasks", metavar="NAME", help="tasks, or a track: main (default) or transfer", **MANY)
    add("--out", default="results/benchmark", metavar="DIR", help="default: results/benchmark")
    add("--merge", metavar="PATH", help="saved results to put beside these, or alone", **MANY)
    seeds = "use the seeds from N up, in place of the public ones, with new references"
    add("--test-seed", type=int, metavar="N", help=seeds)
    add_details(parser)
    add = parser.add_argument_group("running").add_argument
    add("--jobs", type=int, default=-1, metavar="N", help="processes (default: one for each core)")
    add(
        "--timeout",
        type=float,
        default=60,
        metavar="SECONDS",
        help="a policy that takes longer over one step fails that task (default: 60)",
    )


def run(args: argparse.Namespace) -> int:
    from callout_agents.suite import (
        DEFAULT_POLICIES,
        FILE,
        BenchmarkResults,
        chosen_seeds,
        require_mergeable,
        terminal_text,
    )
    from callout_agents.suite.benchmark import benchmark
    from callout_agents.suite.results import SIGNATURES
    from callout_gym.core import check_outputs

    sources = [Path(path, FILE) if Path(path).is_dir() else Path(path) for path in args.merge or ()]
    check_outputs(args.out, SIGNATURES, sources)
    parts = [BenchmarkResults.load(source) for source in sources]
    failed = False
    if args.policies or args.tasks or not parts:
        for part in parts:
            require_mergeable(part, chosen_seeds(args.test_seed))
        policies = _by_label(args.policies or DEFAULT_POLICIES)
        ran = benchmark(
            policies,
            args.tasks,
            test_seed=args.test_seed,
            jobs=args.jobs,
            timeout=args.timeout,
            progress=True,
        )
        parts = [ran, *parts]
        failed = not ran.failures.empty
    results = parts[0].merge(*parts[1:])
    try:
        results.save(args.out)
    finally:  # a full disk should not cost the answer too
        print_answer(*terminal_text(results, args.details), args.details)
    tell(f"Wrote {Path(args.out) / 'report.html'}. To share the results, send {FILE} beside it.")
    return int(failed)


def _by_label(names: list[str] | tuple[str, ...]) -> dict[str, list[str]]:
    runs: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        match = None if Path(name).exists() else _LABELLED.fullmatch(name)
        label, given = match.groups() if match else (name, name)
        runs.setdefault(label, []).append(given)
    return runs
