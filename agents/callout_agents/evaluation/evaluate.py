"""`evaluate`: paired runs over policies, shares and seeds."""

import json
import warnings
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from callout_agents.evaluation.environments import MakeEnv
from callout_agents.evaluation.experiment import plan
from callout_agents.evaluation.outcomes import Outcomes
from callout_agents.evaluation.results import Results
from callout_agents.evaluation.runs import oracle_runs, policy_runs, reference_run
from callout_agents.evaluation.scenarios import add_scenarios, scenario_rules, take_rules
from callout_agents.evaluation.seed_effects import replicate_work, with_seed_effects
from callout_agents.evaluation.summary import bidders_table, runs_table, summarise
from callout_agents.evaluation.sweep import sweep
from callout_agents.evaluation.warm_up import warmed_up
from callout_agents.parallel import workers_for
from callout_gym import CalloutError
from callout_gym.core import printable, progress_bar


class PolicyFailedWarning(RuntimeWarning):
    """A user's policy raised an error, and the results lack it."""


def evaluate(
    policies: Iterable[Any] | Mapping[str, Any],
    *,
    env: str | MakeEnv | None = None,
    shares: Iterable[float] | None = None,
    limit: str | None = None,
    seeds: int | Iterable[int] | None = None,
    discount: float = 0.95,
    cut: float | None = None,
    yardsticks: Iterable[str] = (),
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    **environment_keywords: Any,
) -> Results:
    """Run every policy on the same slots and bids, and judge it against the baselines.

    Args:
        policies: names as `make_policy` takes them, or a dict from label to name or factory.
            The verdict needs `rqt` and `gra` among them.
        env: an id, or a function that returns a new environment, wrappers and all. Without
            `shares` it keeps its own limits. Shares and `environment_keywords` are passed to the
            function as keywords. Your policies see the wrappers' observations and act in their
            space, and the built-in ones read the plain observation. Rewards are never used.
        shares: fractions of calling everyone, each of which sets `limit`. Without them, a quota
            given as a keyword is used as it is; without that too, the market has defaults.
        limit: "slot", "bidder" or "total".
        seeds: how many, from 0 on, or the seeds themselves.
        discount: per window, for long-term revenue.
        cut: adds the share that makes this fraction fewer calls than today.
        yardsticks: "informed_plan" or "exact_optimum", which see the market and are not ranked.
        jobs: local processes; -1 is one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        progress: whether to show progress on standard error.
        **environment_keywords: those of `CalloutEnv`. `market` may also be "paper", "segmented",
            "small", "strategic", "context", "shading", "budgets" or "goals", which brings the
            other keywords of that environment. On a log, `bidding` is a rule, a list of rules or
            "all", and each is a scenario beside the replay: see `Results.scenarios`.

    Returns:
        The runs, the verdicts and their plots. A user's policy that raises or exits is left out,
        with a `PolicyFailedWarning`, and the others are kept.
    """
    asked_rules = None if env is not None else take_rules(environment_keywords)
    experiment = plan(
        environment_keywords,
        env=env,
        shares=shares,
        limit=limit,
        seeds=seeds,
        discount=discount,
        cut=cut,
    )
    rules = [] if asked_rules is None else scenario_rules(asked_rules, experiment.settings.auction)
    asked = policy_runs(policies, experiment)
    runs = [*asked, *oracle_runs(yardsticks, experiment), reference_run(experiment)]
    work = sum(run.work(experiment) for run in runs)
    per_rule = work // 3  # a rough guess, for the progress bar
    work += replicate_work(experiment, asked) + len(rules) * per_rule
    with (
        workers_for(jobs, scheduler) as workers,
        progress_bar("Evaluating", work, progress) as advance,
        warmed_up([run.spec for run in runs], experiment.settings),
    ):
        (*by_run, (reference,)), failures = sweep(experiment, runs, advance, workers)
        if len(failures) == len(asked):
            error = CalloutError("\n".join(map(str, failures)))
            error.add_note(failures[0].traceback)
            raise error
        cells = list(chain(*by_run[: len(asked)]))
        oracles = list(chain(*by_run[len(asked) :]))
        outcomes = with_seed_effects(
            Outcomes(experiment, cells, oracles, reference), workers, advance
        )
        summary = summarise(outcomes, failures)
        if rules:
            add_scenarios(summary, outcomes, rules, workers, lambda done: advance(done * per_rule))

    for failure in failures:
        warnings.warn(printable(str(failure)), PolicyFailedWarning, stacklevel=2)
    # Through JSON, so that fresh results and loaded ones are alike.
    summary = json.loads(json.dumps(summary, allow_nan=False))
    return Results(runs_table(outcomes), bidders_table(outcomes), summary)
