"""`callout train`."""

import argparse
import shlex
from typing import TYPE_CHECKING

from callout_agents.cli.market_flags import (
    MANY,
    add_reaction_arguments,
    add_rule_arguments,
    add_source_arguments,
    keywords_from,
)
from callout_agents.cli.output import add_details, print_answer, tell

if TYPE_CHECKING:
    from callout_agents.learned.training import Training
    from callout_agents.stats import Estimate

HELP = "Train a policy, keep its best checkpoint, and judge it on seeds that it never saw."
USAGE = "[--market NAME | --log FILE ...] [--algo NAME] [flags]"
_OTHER_LINES = 8  # of progress, validation and the files written


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser, default_market="small")
    add = parser.add_argument
    add(
        "--algo",
        choices=("ppo", "a2c", "sac", "es", "foresight"),
        help="the first three are Stable-Baselines3's, and es is evolution strategies. foresight "
        "learns to steer the planner, on goals, shading and budgets (default: ppo)",
    )
    steps = "slots to play (default: 200000; sac: 60000; es: 10000000; foresight: 8000000 each)"
    add("--steps", type=int, metavar="N", help=steps)
    shares = "fractions of calling everyone (default: the market's own limit; 0.1 or 0.3 on a log)"
    add("--shares", type=float, metavar="P", help=shares, **MANY)
    add("--out", metavar="DIR", help="the checkpoint's folder (default: checkpoints/ALGO)")
    add_details(parser)

    add = parser.add_argument_group("training").add_argument
    add("--seed", type=int, default=0, metavar="S", help="of the training run (default: 0)")
    add("--seeds", type=int, metavar="N", help="for the verdict (default: 100, or fewer if slow)")
    add("--overwrite", action="store_true", help="replace a checkpoint that is in that folder")
    add(
        "--resume",
        metavar="DIR",
        help="go on from this checkpoint, or from `learned` or `foresight`. Its folder, algorithm, "
        "market and limits become the defaults",
    )
    add(
        "--hyperparams",
        metavar="NAME:VALUE",
        help="for SB3, as in RL Zoo: learning_rate:0.001 'policy_kwargs:dict(net_arch=[64])' "
        "n_envs:8 callback:module.Class",
        **MANY,
    )
    add("--device", help="for SB3: the torch device (default: cpu)")
    add(
        "--outside-option",
        default=...,
        metavar="POLICY",
        help="bidders must keep 90%% of the welfare that it leaves them, or `none` (default: sha)",
    )
    add("--tensorboard", metavar="DIR", help="also log to TensorBoard, in this folder")
    add_reaction_arguments(parser)
    add_rule_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from callout_agents.learned.callbacks import CURVE
    from callout_agents.learned.rl_extra import require_extra
    from callout_agents.learned.training import train
    from callout_agents.report import as_text
    from callout_gym import CalloutError

    keywords = keywords_from(args)
    if (args.resume or args.algo == "foresight") and not (args.market or args.log):
        if args.reserve is not None:
            raise CalloutError("--reserve changes the market. Add --market or --log to say which.")
        del keywords["market"]
    hyperparams = {}
    if args.hyperparams:
        require_extra("--hyperparams", "torch", "stable_baselines3")
        from callout_agents.learned.sb3.hyperparameters import from_words

        hyperparams = from_words(args.hyperparams)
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
        callback=hyperparams.pop("callback", None),
        hyperparams=hyperparams,
        device=args.device,
        outside_option=args.outside_option,
        tensorboard=args.tensorboard,
        progress=True,
        command=shlex.join(["callout", *args.argv]),
        **keywords,
    )
    text = as_text(
        trained.results.summary,
        details=args.details,
        lead=_answer(trained),
        next_step="Next: compare it with others, by `callout evaluate --policies rqt gra planner "
        f"{shlex.quote(str(trained.folder))}` and this run's flags for the market.",
        for_terminal=True,
    )
    print_answer(text, trained.results.warnings, args.details, used=_OTHER_LINES)
    tell(f"Wrote the checkpoint and {CURVE} to {trained.folder}.")


def _answer(trained: "Training") -> str:
    from callout_agents.report import amount, call_cost, counted, is_log

    summary = trained.results.summary
    unseen = counted(len(summary["settings"]["seeds"]), "unseen seed")
    if is_log(summary):
        unseen = f"the log's last {counted(summary['settings']['horizon'], 'slot')}, never seen"
    revenue = "net revenue" if call_cost(summary) else "revenue"
    baseline = "planner" if trained.vs_planner else "sha"
    (market, first), *others = (trained.vs_planner or {"": trained.vs_sha}).items()
    if first.value is None:
        score = next(row["score"] for row in summary["scores"] if row["policy"] == "trained")
        earned = f"a {revenue} of {amount(score, 4)}"
        return f"On {unseen}, trained earns {earned}, and {baseline} earns none."
    answer = f"On {unseen}, trained earns {first.value:.3f} times the {revenue} of {baseline}"
    if not others:
        return f"{answer}{_interval(first, '95% interval ')}."
    rest = "".join(
        f", {ratio.value:.3f} times on {name}{_interval(ratio)}"
        for name, ratio in others
        if ratio.value is not None
    )
    return f"{answer} on {market}{_interval(first, '95% interval ')}{rest}. Below is {market}."


def _interval(ratio: "Estimate", label: str = "") -> str:
    return "" if ratio.low is None else f" ({label}{ratio.low:.3f} to {ratio.high:.3f})"
