"""`train`: learn a policy, keep its best checkpoint, and judge it on what it never saw."""

import math
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from callout_agents.evaluation import (
    RIVAL,
    Experiment,
    Results,
    outside_option_of,
    package_versions,
)
from callout_agents.evaluation.evaluate import evaluate
from callout_agents.learned.algorithms import ALGORITHMS, choose_algorithm, learner_for
from callout_agents.learned.callbacks import (
    OUTPUTS,
    ValidationCallback,
    steps_of,
    tensorboard_writer,
)
from callout_agents.learned.curve import best_point, curve_points
from callout_agents.learned.learner import SB3Options, Update
from callout_agents.learned.measuring import against, per_slot
from callout_agents.learned.rl_extra import require_extra
from callout_agents.learned.splits import Splits, split, training_seed
from callout_agents.learned.tasks import TrainingTask, shared_arguments, tasks_for
from callout_agents.policies import (
    BUILT_IN,
    DESCRIPTION,
    MLP,
    SHIPPED,
    Checkpoint,
    Policy,
    PolicySpec,
    Seed,
    UsersInputs,
    Weights,
    build_policy,
    check_model_is_ours,
    read_sb3_model,
    spec_for,
    spec_of,
)
from callout_agents.schemas import Run
from callout_agents.stats import Estimate
from callout_gym import CalloutError, Settings
from callout_gym.core import (
    PathLike,
    check_outputs,
    claimed,
    keyword,
    progress_bar,
    shown,
    whole_number,
)

# The modules of the `rl` extra that train each kind of network.
_MODULES: dict[type, tuple[str, ...]] = {MLP: ("torch", "stable_baselines3"), Weights: ("cma",)}
_VALIDATIONS = 20
_MIN_VALIDATIONS = 4
_SHORT_OF_WELFARE = (
    "No weights left the bidders their outside option in validation, so the checkpoint has those "
    "that came closest. Train for more steps, or give another {option}."
)


@dataclass(frozen=True, eq=False)
class Training:
    """What `train` made and found.

    Attributes:
        folder: The checkpoint, which is a policy's name for `evaluate` and `make_policy`.
        curve: Revenue per slot in validation, by steps, beside that of the baselines.
        results: On unseen seeds, or the end of a log. The policy's label is "trained". With
            several markets, this and `vs_sha` are of the first.
        vs_sha: Its revenue there as a multiple of sha's: value, low and high.
        vs_planner: For foresight, the same against planner, by each market's name, or under
            "market" for one.
    """

    folder: Path
    curve: pd.DataFrame
    results: Results
    vs_sha: Estimate
    vs_planner: dict[str, Estimate] = field(default_factory=dict)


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
    inputs: UsersInputs | None = None,
    hyperparams: Mapping[str, Any] | None = None,
    callback: Any = None,
    device: str | None = None,
    outside_option: Any = ...,
    tensorboard: PathLike | None = None,
    progress: bool = False,
    command: str | None = None,
    **environment_keywords: Any,
) -> Training:
    """Train a network on a market: by default "small", or for foresight three whose bidders react.

    Args:
        algo: "ppo" (default), "a2c" or "sac" of Stable-Baselines3; "es" for evolution strategies;
            or "foresight" for a network that steers the planner.
        steps: Slots to play; by default 200,000, or 60,000 for "sac", 10 million for "es", and
            8 million a market for "foresight".
        seed: Of the first weights and of the training episodes.
        out: The checkpoint's folder; by default that of `resume`, else checkpoints/ALGO.
        resume: A checkpoint to go on from, or "learned" or "foresight". Its algorithm, market and
            limits are the defaults.
        overwrite: Whether to replace another checkpoint in `out`.
        shares: As in `evaluate`; one network learns them all. Without them, a quota given as a
            keyword is used as it is, else a named market's own share, else 0.1, or 0.3 for up to
            20 bidders.
        limit: "slot", "bidder" or "total".
        seeds: How many unseen seeds the final report uses.
        inputs: `inputs(obs, info)` gives further inputs for the network, as a dict of arrays by
            name, each [lanes, bidders] or [lanes]. `obs` is unpacked, and both have a lane axis.
        hyperparams: Keywords of SB3's algorithm, such as `learning_rate` and `policy_kwargs`, and
            `n_envs` for the number of lanes.
        callback: An SB3 callback, or a list of them.
        device: The torch device to train on; by default "cpu".
        outside_option: The bidders must keep 90% of the welfare that this policy leaves them, where
            it is known. None or "none" trains for revenue alone. The default is that of `resume`,
            or else "sha".
        tensorboard: A folder to log to.
        progress: Whether to show progress on standard error.
        command: A note of how this run was started, which the checkpoint keeps.
        **environment_keywords: As in `evaluate`. A log is split in time: 55% to train on, 15% to
            choose the checkpoint by, and the last 30% for the report.

    Returns:
        The checkpoint's folder, the learning curve, and the verdict on episodes that it never saw.

    Raises:
        CalloutError: If another run is writing to `out`, or it has files that must not be replaced.
    """
    seed = whole_number("seed", seed)
    source = None if resume in SHIPPED else resume
    resumed = None if resume is None else Checkpoint.load(SHIPPED.get(resume, resume))
    last = resumed.runs[-1] if resumed and resumed.runs else None
    algo = choose_algorithm(algo, resumed)
    usual = ALGORITHMS[algo]
    if outside_option is ...:
        outside_option = _last_outside_option(last)
    rival = None if outside_option in (None, "none") else spec_of(outside_option)
    tasks = tasks_for(algo, last, TrainingTask(environment_keywords, shares, limit))
    steps = whole_number("steps", usual.steps * len(tasks) if steps is None else steps, 1)
    folder = Path(out or source or f"checkpoints/{algo}")
    check_outputs(folder, OUTPUTS)
    saved_model = None
    if usual.network is MLP:
        check_model_is_ours(folder)
        saved_model = None if source is None else read_sb3_model(source)

    require_extra(f"Training with {algo}", *_MODULES.get(usual.network, ()))
    markets = [split(*task, seeds, usual.validation_seeds) for task in tasks]
    validations = [each.validation for each in markets]
    if not any(each.settings.has_welfare for each in validations):
        rival = None
    floors = [outside_option_of(per_slot(each, rival).welfare) for each in validations if rival]
    learner = learner_for(
        algo,
        [each.training for each in markets],
        resumed,
        weights_seed=seed,
        seed=training_seed(seed, steps_of(resumed)),
        steps=steps,
        inputs=inputs,
        rival=rival,
        options=SB3Options(
            hyperparams, callback, device, tensorboard, saved_model, next(iter(floors), None)
        ),
    )
    run = _described(markets[0], command, algo, seed, learner.hyperparameters)
    names = [str(task.keywords["market"]) for task in tasks] if len(tasks) > 1 else ["market"]
    if len(tasks) > 1:
        run["markets"] = names
        run["shared"] = shared_arguments(tasks[0])
    run["outside_option"] = str(getattr(outside_option, "__name__", outside_option or "none"))
    count = _count_validations(validations, steps * usual.validation_part)

    with ExitStack() as stack:
        stack.enter_context(claimed(folder))
        if (folder / DESCRIPTION).exists() and not overwrite:
            _require_resumed(folder, source, learner.start)
        board = stack.enter_context(tensorboard_writer(tensorboard))
        advance = stack.enter_context(progress_bar(f"Training {algo}", steps, progress))
        every = progress * math.ceil(count / _MIN_VALIDATIONS)  # so that all fits one screen
        validation = ValidationCallback(validations, floors, learner, run, inputs, board, every)
        done = 0

        def report(update: Update) -> None:
            nonlocal done
            before = done
            done = steps if update.is_last else min(update.steps, steps)
            advance(done - before)
            validation.log(update, update.diagnostics)
            if done * count // steps > before * count // steps:
                validation.validate(update)
                validation.save(folder)

        learner.learn(report)
        saved = Checkpoint.load(folder)

    trained = _Factory(spec_for(saved, inputs))
    rivals = ("rqt", "gra", "sha", "planner") if algo == "foresight" else ("rqt", "gra", "sha")
    policies = {name: name for name in rivals} | {"trained": trained}
    results = evaluate(policies, progress=progress, **markets[0].test_arguments)
    warnings = [*markets[0].warnings, *results.warnings]
    if best_point(saved.runs[-1]).get("welfare_shortfall"):
        warnings.insert(0, _SHORT_OF_WELFARE.format(option=keyword("outside_option")))
    results.summary["warnings"] = list(dict.fromkeys(warnings))
    curve = pd.DataFrame(curve_points(saved.runs)).assign(**saved.runs[-1]["baselines"])
    vs_planner = {
        name: against("planner", each.test, [trained.spec])[0]
        for name, each in zip(names, markets, strict=True)
        if algo == "foresight"
    }
    vs_sha = against("sha", markets[0].test, [trained.spec])[0]
    return Training(folder, curve, results, vs_sha, vs_planner)


@dataclass(frozen=True, eq=False)
class _Factory:
    spec: PolicySpec
    batched = True

    def __call__(self, settings: Settings, seed: Seed) -> Policy:
        return build_policy(self.spec, settings, seed)


def _last_outside_option(last: Run | None) -> str:
    """Only a built-in policy is taken from a checkpoint, since any other name would run code."""
    name = last.get("outside_option", RIVAL) if last else RIVAL
    if name != "none" and name not in BUILT_IN:
        raise CalloutError(
            f"The last run kept the welfare under {shown(name)}, which is no built-in policy. "
            f"Give it again with {keyword('outside_option')}."
        )
    return name


def _described(
    splits: Splits, command: str | None, algo: str, seed: int, hyperparameters: dict[str, Any]
) -> Run:
    packages = (name.replace("_", "-") for name in _MODULES.get(ALGORITHMS[algo].network, ()))
    return {
        "command": command,
        "algo": algo,
        "seed": seed,
        "environment": splits.environment,
        "limit": splits.training.limit,
        "shares": splits.test_arguments["shares"],
        "hyperparameters": hyperparameters,
        "validation_seeds": len(splits.validation.seeds),
        "versions": package_versions("callout-gym", "numpy", *packages),
        "baselines": {},
        "curve": [],
    }


def _count_validations(validations: list[Experiment], affordable_slots: float) -> int:
    slots = sum(len(each.seeds) * len(each.shares) * each.settings.horizon for each in validations)
    return min(_VALIDATIONS, max(_MIN_VALIDATIONS, int(affordable_slots / slots)))


def _require_resumed(folder: Path, source: PathLike | None, start: Checkpoint) -> None:
    """Refuse to replace any checkpoint but the one that this run goes on from."""
    if not (source and folder.samefile(source) and Checkpoint.load(folder).runs == start.runs):
        raise CalloutError(
            f"{folder} already holds a checkpoint. Choose another folder with {keyword('out')}, "
            f"go on from it with {keyword('resume')}, or replace it with "
            f"{keyword('overwrite', True)}."
        )
