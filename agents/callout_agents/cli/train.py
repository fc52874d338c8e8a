"""`callout train`."""

import argparse
import shlex
from typing import TYPE_CHECKING

from callout_agents.cli.market_flags import MANY, add_market_arguments, keywords_from
from callout_agents.cli.output import print_warnings, tell

if TYPE_CHECKING:
    from callout_agents.learned.training import Training

HELP = "Train a policy, keep its best checkpoint, and judge it on seeds that it never saw."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("training").add_argument
    add("--algo", choices=("ppo", "a2c", "es"), help="es is evolution strategies (default: ppo)")
    add("--steps", type=int, metavar="N", help="slots to play (default: 500000; es: 10000000)")
    add("--seed", type=int, default=0, metavar="S", help="of the training run (default: 0)")
    shares = "fractions of calling everyone (default: 0.1, or 0.3 for up to 20 bidders)"
    add("--shares", type=float, metavar="P", help=shares, **MANY)
    add("--seeds", type=int, metavar="N", help="for the verdict (default: 100, or fewer if slow)")
    add("--out", metavar="DIR", help="the checkpoint's folder (default: checkpoints/ALGO)")
    add("--overwrite", action="store_true", help="replace a checkpoint that is in that folder")
    add(
        "--resume",
        metavar="DIR",
        help="go on from this checkpoint, or from `learned`. Its folder, algorithm, market and "
        "limits become the defaults",
    )
    add("--tensorboard", metavar="DIR", help="also log to TensorBoard, in this folder")
    add_market_arguments(parser, default_market="small")


def run(args: argparse.Namespace) -> None:
    from callout_agents.learned.callbacks import CURVE
    from callout_agents.learned.training import train
    from callout_agents.report.terminal import print_results
    from callout_gym import CalloutError

    keywords = keywords_from(args)
    if args.resume and not (args.market or args.log):
        if args.reserve is not None:
            raise CalloutError("--reserve changes the market. Add --market or --log to say which.")
        del keywords["market"]
    trained = train(
        args.algo,
        steps=args.steps,
        seed=args.seed,
        out=args.out,
        resume=args.resume,
        overwrite=args.overwrite,
        shares=args.shares,
        limit=args.limit,
        seeds=args.seeds,
        tensorboard=args.tensorboard,
        progress=True,
        command=shlex.join(["callout", *args.argv]),
        **keywords,
    )
    print_results(trained.results.summary)
    print(_against_sha(trained))
    print_warnings(trained.results.warnings)
    tell(
        f"Wrote the checkpoint and {CURVE} to {trained.folder}. "
        f"Use it as a policy: --policies {shlex.quote(str(trained.folder))}"
    )


def _against_sha(trained: "Training") -> str:
    from callout_agents.report.wording import counted, is_log

    summary, (ratio, low, high) = trained.results.summary, trained.vs_sha
    unseen = counted(len(summary["settings"]["seeds"]), "unseen seed")
    if is_log(summary):
        unseen = f"the log's last {counted(summary['settings']['horizon'], 'slot')}, never seen"
    if ratio is None:
        return f"On {unseen}, sha earns nothing, so there is no ratio to it."
    interval = "" if low is None else f" (95% interval {low:.3f} to {high:.3f})"
    return f"On {unseen}, trained earns {ratio:.3f} times the revenue of sha{interval}."
