"""`train`: learn a policy, keep its best checkpoint, and judge it on what it never saw."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from callout_agents.evaluation.evaluate import evaluate
from callout_agents.evaluation.experiment import Experiment
from callout_agents.evaluation.results import Results
from callout_agents.evaluation.shares import LIMITS
from callout_agents.evaluation.summary import package_versions
from callout_agents.learned.callbacks import (
    OUTPUTS,
    ValidationCallback,
    steps_of,
    tensorboard_writer,
)
from callout_agents.learned.curve import curve_points
from callout_agents.learned.learner import Learner
from callout_agents.learned.measuring import against_sha
from callout_agents.learned.splits import split, training_seed
from callout_agents.policies.network.checkpoint import DESCRIPTION, Checkpoint, Run
from callout_agents.policies.network.extra import require_extra
from callout_agents.policies.network.network import Weights
from callout_agents.policies.network.policy import SHIPPED, NetworkFactory
from callout_agents.policies.specs import PolicySpec
from callout_agents.stats.intervals import Estimate
from callout_gym import CalloutError
from callout_gym.toolkit import PathLike, check_outputs, claimed, one_of, progress_bar, whole_number

_VALIDATIONS = 20
_DEFAULT_STEPS = {"ppo": 500_000, "a2c": 500_000, "es": 10_000_000}


@dataclass(frozen=True, eq=False)
class Training:
    """What `train` made and found."""

    folder: Path  # the checkpoint, which is a policy's name for `evaluate` and `make_policy`
    curve: pd.DataFrame  # validation revenue per slot by steps, beside that of rqt and sha
    results: Results  # on unseen seeds, or the end of a log; the policy's label is "trained"
    vs_sha: Estimate  # its revenue there as a multiple of sha's: value, low and high


def train(
    algo: str | None = None,
    *,
    steps: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    resume: PathLike | None = None,
    overwrite: bool = False,
    shares: Iterable[float] | None = None,
    limit: str | None = None,
    seeds: int | None = None,
    tensorboard: PathLike | None = None,
    progress: bool = False,
    command: str | None = None,
    **environment_keywords: Any,
) -> Training:
    """Train the shared network on a market, by default "small".

    Args:
        algo: "ppo" (default), "a2c" or "es".
        steps: slots to play; by default 500,000, or 10 million for "es".
        seed: of the first weights and of the training episodes.
        out: the checkpoint's folder; by default that of `resume`, else checkpoints/ALGO.
        resume: a checkpoint to go on from, or "learned". Its algorithm, market and limits are
            the defaults.
        overwrite: whether to replace another checkpoint in `out`.
        shares: as in `evaluate`; one network learns them all. Without them, a quota given as a
            keyword is used as it is, else the share is 0.1, or 0.3 for up to 20 bidders.
        limit: "slot", "bidder" or "total".
        seeds: how many unseen seeds the final report uses.
        tensorboard: a folder to log to.
        progress: whether to show progress on standard error.
        command: a note of how this run was started, which the checkpoint keeps.
        **environment_keywords: as in `evaluate`. A log is split in time: 55% to train on, 15% to
            choose the checkpoint by, and the last 30% for the report.

    Returns:
        The checkpoint's folder, the learning curve, and the verdict on episodes that it never saw.

    Raises:
        CalloutError: If another run is writing to `out`, or it has files that must not be replaced.
    """
    require_extra("Training", "safetensors")
    seed = whole_number("seed", seed)
    start = Checkpoint(Weights.untrained(np.random.default_rng(seed)))
    if resume is not None:
        start = Checkpoint.load(SHIPPED if resume == "learned" else resume)
    last = start.runs[-1] if start.runs else None
    algo = one_of("algo", algo or (last["algo"] if last else "ppo"), _DEFAULT_STEPS)
    steps = whole_number("steps", _DEFAULT_STEPS[algo] if steps is None else steps, 1)
    source = None if resume == "learned" else resume
    folder = Path(out or source or f"checkpoints/{algo}")
    check_outputs(folder, OUTPUTS)
    splits = split(*_task(last, environment_keywords, shares, limit), seeds)
    learner = _learner(algo, splits.training, start, training_seed(seed, steps_of(start)), steps)
    libraries = ("cma",) if algo == "es" else ("stable-baselines3", "torch")
    run: Run = {
        "command": command,
        "algo": algo,
        "seed": seed,
        "environment": splits.environment,
        "limit": splits.training.limit,
        "shares": splits.test_arguments["shares"],
        "hyperparameters": learner.hyperparameters,
        "validation_seeds": len(splits.validation.seeds),
        "versions": package_versions("callout-gym", "numpy", *libraries),
        "baselines": {},
        "curve": [],
    }

    with ExitStack() as stack:
        stack.enter_context(claimed(folder))
        if (folder / DESCRIPTION).exists() and not overwrite:
            _require_resumed(folder, source, start)
        board = stack.enter_context(tensorboard_writer(tensorboard))
        advance = stack.enter_context(progress_bar(f"Training {algo}", steps, progress))
        callback, done = ValidationCallback(splits.validation, start, run, board, progress), 0
        for update in learner.updates():
            before, done = done, min(update.steps, steps)
            advance(done - before)
            callback.log(update, update.diagnostics)
            if done * _VALIDATIONS // steps > before * _VALIDATIONS // steps:
                callback.validate(update)
                callback.save(folder)
        saved = Checkpoint.load(folder)

    trained = NetworkFactory(saved.actor, saved.deterministic)
    policies = {"rqt": "rqt", "gra": "gra", "sha": "sha", "trained": trained}
    results = evaluate(policies, progress=progress, **splits.test_arguments)
    results.summary["warnings"] = list(dict.fromkeys([*splits.warnings, *results.warnings]))
    curve = pd.DataFrame(curve_points(saved.runs)).assign(**saved.runs[-1]["baselines"])
    return Training(folder, curve, results, against_sha(splits.test, [PolicySpec(trained)])[0])


def _require_resumed(folder: Path, source: PathLike | None, start: Checkpoint) -> None:
    """Refuse to replace any checkpoint but the one that this run goes on from."""
    if not (source and folder.samefile(source) and Checkpoint.load(folder).runs == start.runs):
        raise CalloutError(
            f"{folder} already holds a checkpoint. Choose another folder with --out, go on from "
            "it with --resume, or replace it with --overwrite."
        )


def _task(
    last: Run | None, keywords: dict[str, Any], shares: Iterable[float] | None, limit: str | None
) -> tuple[dict[str, Any], Iterable[float] | None, str | None]:
    """Return the keywords, shares and limit. Given no market, a run repeats the last run's."""
    if last is None or "market" in keywords:
        return {"market": "small"} | keywords, shares, limit
    market = last["environment"].get("market")
    if not isinstance(market, dict) or market.get("kind") == "custom" or not market.get("log", 1):
        raise CalloutError(
            "This checkpoint was trained on a market that was made in Python, which it cannot "
            "make again. Give the market or the log."
        )
    if not any(f"{name}_quota" in keywords for name in LIMITS):
        shares, limit = last.get("shares") if shares is None else shares, limit or last["limit"]
    return last["environment"] | keywords, shares, limit


def _learner(
    algo: str, experiment: Experiment, start: Checkpoint, seed: int, steps: int
) -> Learner:
    if algo == "es":
        require_extra("Training with es", "cma")
        from callout_agents.learned.evolution import Evolution

        return Evolution(experiment, start, seed, steps)
    require_extra(f"Training with {algo}", "torch", "stable_baselines3")
    from callout_agents.learned.gradient import PolicyGradient

    return PolicyGradient(experiment, start, seed, steps, algo)
