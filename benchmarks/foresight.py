"""What `foresight` earns over `planner`, how, and at whose cost.

    python benchmarks/foresight.py [--runs DIR] [--only gains costs controls others]

It prints Markdown tables, with 95% intervals over the test seeds of `callout benchmark`. `--runs`
adds shorter runs of seeds 1 and 2 beside the shipped one, and a run on goals for revenue alone. It
trains those that the folder lacks, which takes about half an hour.
"""

import argparse
import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from callout_agents import train
from callout_agents.evaluation.episodes import play
from callout_agents.policies.checkpoint import Checkpoint
from callout_agents.policies.foresight.steered import CONTROLS
from callout_agents.policies.registry import spec_of
from callout_agents.policies.trained import SHIPPED, spec_for
from callout_agents.stats.intervals import Sampling
from callout_agents.suite.tasks import TASKS, TEST_SEEDS
from callout_gym.engine.configure import configure
from callout_gym.engine.exchange import Exchange
from callout_gym.engine.rollout import Observer
from callout_gym.registration import ENVIRONMENTS

RUNS: dict[str, dict[str, Any]] = {
    "seed-1": {"seed": 1, "steps": 48_000_000},
    "seed-2": {"seed": 2, "steps": 48_000_000},
    "unconstrained": {"market": "goals", "outside_option": None},
}
REACTING = ("goals", "shading", "budgets")
FIXED = ("fixed", "paper", "drift", "context")
MARKETS = {name: ENVIRONMENTS[task.env_id] | dict(task.keywords) for name, task in TASKS.items()}
LARGER = {"market": {"kind": "segmented", "n_bidders": 60, "n_segments": 16}}
CHANGES: dict[str, tuple[str, dict[str, Any]]] = {
    "A third have goals": ("few-goals", {}),
    "Goals, `max_multiplier=1.5`": ("goals", {"bidding": {"kind": "goals", "max_multiplier": 1.5}}),
    "Goals, 60 bidders and 16 segments": ("goals", LARGER),
    "Goals, 10% for each bidder": ("goals", {"slot_quota": None, "bidder_quota": 10}),
    "Budgets half as large": ("tight-budgets", {}),
    "A third have budgets": ("budgets", {"bidding": {"kind": "budgets", "fraction": 1 / 3}}),
    "Budgets, 12,000 slots": ("budgets", {"horizon": 12_000}),
    "Budgets, first price": ("budgets", {"auction": "first_price"}),
    "Shading, 4 calls a slot": ("shading", {"bidder_quota": None, "slot_quota": 4}),
    "Shading by a third": ("shading", {"bidding": {"kind": "shading", "fraction": 1 / 3}}),
}
MARKETS |= {label: MARKETS[task] | keywords for label, (task, keywords) in CHANGES.items()}
Table = Iterator[Sequence[str]]


class Played(NamedTuple):
    revenue: np.ndarray  # [seeds], a slot, as is welfare
    welfare: np.ndarray
    multiplier: float  # the mean over bidders and epochs
    goals_met: float


@functools.cache
def played(market: str, policy: str, without: str | None = None) -> Played:
    """Play the test seeds. `without` is a control that the shipped policy is to leave neutral."""
    spec = spec_of(policy)
    if without:
        saved = Checkpoint.load(SHIPPED[policy])
        kept = np.array([[name != without] for name in CONTROLS])
        heads = {rule: head * kept for rule, head in saved.actor.heads.items()}
        spec = spec_for(replace(saved, actor=saved.actor._replace(heads=heads)))
    exchange = Exchange(*configure(MARKETS[market], len(TEST_SEEDS)))
    horizon, states = exchange.settings.horizon, []
    epochs = Observer(
        range(100, horizon + 1, 100), lambda *_: states.append(exchange.bidder_states)
    )
    play(spec, exchange, TEST_SEEDS, [epochs])
    totals, reacts = exchange.state.lanes, states[-1] is not None
    return Played(
        totals["revenue"] / horizon,
        totals["welfare"] / horizon,
        np.mean([each.multiplier for each in states]) if reacts else np.nan,
        states[-1].goal_met.mean() if reacts else np.nan,
    )


def ratio(top: np.ndarray, bottom: np.ndarray) -> str:
    return "{:.3f} ({:.3f} to {:.3f})".format(*Sampling.mean_of(len(top)).ratio(top, bottom, True))


def gain(market: str, policy: str, without: str | None = None) -> str:
    return ratio(played(market, policy, without).revenue, played(market, "planner").revenue)


def gains(runs: dict[str, str]) -> Table:
    seeds = ["foresight", *(path for name, path in runs.items() if name.startswith("seed"))]
    yield ("Task", "Seed 0, shipped", *(f"Seed {seed}" for seed in range(1, len(seeds))))
    for task in (*REACTING, *FIXED):
        yield (f"`{task}`", *(gain(task, policy) for policy in seeds))


def costs(runs: dict[str, str]) -> Table:
    yield ("Task", "Policy", "Revenue", "Welfare", "Welfare ÷ `sha`'s", "Multiplier", "Goals met")
    for task in REACTING:
        policies = {name: name for name in ("rqt", "sha", "planner", "foresight")}
        if runs and task == "goals":
            policies["--outside-option none"] = runs["unconstrained"]
        for label, policy in policies.items():
            revenue, welfare, multiplier, met = played(task, policy)
            against = "" if policy == "sha" else ratio(welfare, played(task, "sha").welfare)
            figures = (f"{revenue.mean():.2f}", f"{welfare.mean():.2f}", against)
            bidders = (f"{multiplier:.2f}", "" if np.isnan(met) else f"{met:.0%}")
            yield (f"`{task}`", f"`{label}`", *figures, *bidders)


def controls(runs: dict[str, str]) -> Table:
    yield ("Task", "All four", *(f"No `{name}`" for name in CONTROLS))
    for task in REACTING:
        yield (f"`{task}`", *(gain(task, "foresight", name)[:5] for name in (None, *CONTROLS)))


def others(runs: dict[str, str]) -> Table:
    yield ("Market", "`foresight` ÷ `planner`")
    for label in CHANGES:
        yield (label, gain(label, "foresight"))


TABLES = {table.__name__: table for table in (gains, costs, controls, others)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=Path, help="a folder for the further training runs")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    args = parser.parse_args()
    runs = {name: str(args.runs / name) for name in RUNS} if args.runs else {}
    for name, folder in runs.items():
        if not Path(folder).exists():
            train("foresight", out=folder, progress=True, **RUNS[name])
    for name in args.only:
        head, *rows = TABLES[name](runs)
        for row in (head, ["---"] * len(head), *rows):
            print("|", " | ".join(row), "|")
        print(flush=True)


if __name__ == "__main__":
    main()
